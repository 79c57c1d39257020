//! Plays a recording through the kernel's programs, in virtual time.

use anyhow::{Context, Result};
use faircast_common::class::{Classes, Terms};
use faircast_common::control::EPOCH_MILLIS;
use faircast_common::media::{Content, Format, Frames};
use faircast_tests::packet::Family;
use faircast_tests::rig::{self, Hook, Rig, Verdict};

use crate::record::Datagram;

const SECOND: usize = 1000 / EPOCH_MILLIS as usize;

pub struct Router<'a>(&'a mut Rig);

pub struct Passage {
    /// What the flow was taken for after its first second.
    pub content: Content,
    pub passed: Vec<bool>,
}

impl Router<'_> {
    pub fn with(work: impl FnOnce(&mut Router) -> Result<()> + Send) -> Result<()> {
        Rig::with(64, |rig| work(&mut Router(rig)))
    }

    /// What the kernel counts of `datagrams` as they arrive at their last router, within one epoch.
    pub fn receive(&mut self, datagrams: &[Datagram]) -> Result<Frames> {
        let (rig, mut packet) = (&mut *self.0, rig::arriving(Family::V4));
        rig.reset()?;
        rig.plane.read_arrivals(rig::key(&packet), true)?;
        for datagram in datagrams {
            packet.payload.clone_from(datagram);
            let outcome = rig.send(Hook::In(rig::WEST), &packet)?;
            assert!(outcome.verdict != Verdict::Drop && outcome.frame == packet.frame());
        }
        rig.plane.frames(rig::key(&packet)).context("no frames")
    }

    /// Spreads `datagrams` evenly over `seconds`, on a port that stands at `level` percent.
    pub fn play(
        &mut self,
        datagrams: &[Datagram],
        seconds: usize,
        level: u16,
        format: Format,
    ) -> Result<Passage> {
        let rig = &mut *self.0;
        rig.reset()?;
        let mut classes = Classes::default();
        classes.default = Terms {
            format: format as u8,
            ..classes.default
        };
        rig.classes(&classes)?;
        rig.level(level)?;
        let mut packet = rig::leaving(Family::V4);
        let (mut content, mut passed) = (Content::Pending, Vec::new());
        for epoch in 1..=seconds * SECOND {
            let due = (datagrams.len() * epoch).div_ceil(seconds * SECOND);
            for datagram in &datagrams[passed.len()..due] {
                packet.payload.clone_from(datagram);
                passed.push(rig.send(Hook::Out, &packet)?.verdict != Verdict::Drop);
            }
            if epoch == SECOND {
                content = rig.flow(&packet).inspector.content();
            }
            rig.next_epoch()?;
        }
        Ok(Passage { content, passed })
    }
}
