//! Has the kernel read the flows that end at this router, and follows the frames of those that are video.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use anyhow::Result;
use faircast_common::header::UDP;
use faircast_common::media::{CLOCK, Content, Format, FrameCounts, Frames, MAX_READ};
use faircast_mesh::{Meter, Router};

use crate::plane::Plane;
use crate::snapshot::{self, round};

const PERIOD: Duration = Duration::from_secs(1);
/// Periods over which the share of frames is taken, which hold several groups of pictures, and over
/// which the longest freeze is.
const SHARE_SPAN: usize = 10;
const FREEZE_SPAN: usize = 60;
/// Periods for which a flow is read before it is taken for no video, and how long that then holds.
const PROBATION: usize = 2;
const RETRY: Duration = Duration::from_secs(120);
/// Packets a second below which a flow is not worth reading.
const SPARSE: f32 = 2.0;

#[derive(Default)]
struct Video {
    key: u64,
    /// One for each period, newest first.
    counts: VecDeque<FrameCounts>,
    freezes: VecDeque<u32>,
    frames: Option<snapshot::Frames>,
}

impl Video {
    fn update(&mut self, frames: &Frames) {
        let earliest = self.counts.back().copied().unwrap_or_default();
        self.counts.push_front(frames.counts);
        self.counts.truncate(SHARE_SPAN);
        self.freezes.push_front(frames.longest_freeze());
        self.freezes.truncate(FREEZE_SPAN);
        let freeze = self.freezes.iter().copied().max().unwrap_or(0);
        self.frames = frames.shown_since(&earliest).map(|shown| snapshot::Frames {
            shown: round(shown),
            longest_freeze_s: round(freeze as f32 / CLOCK as f32),
        });
    }
}

#[derive(Default)]
pub struct Playback {
    read: Vec<Video>,
    /// The flows that are no video, and until when they are left alone.
    dismissed: BTreeMap<u64, Duration>,
    due: Duration,
}

fn has_readable_frames(meter: &Meter) -> bool {
    use Content::{Av1, H264, H265, MpegTs, Vp8, Vp9};
    matches!(
        meter.entry.inspector.content(),
        H264 | H265 | Vp8 | Vp9 | Av1 | MpegTs
    )
}

impl Playback {
    /// Of a video that ends here, by the key of its entry.
    pub fn frames(&self, key: u64) -> Option<snapshot::Frames> {
        self.read.iter().find(|video| video.key == key)?.frames
    }

    /// Once an epoch. `is_for_us` tells a flow that is received here from one that is only overheard.
    pub fn update(
        &mut self,
        now: Duration,
        router: &Router,
        plane: &mut Plane,
        is_for_us: impl Fn(&Meter) -> bool,
    ) -> Result<()> {
        if now < self.due {
            return Ok(());
        }
        self.due = (self.due + PERIOD).max(now + PERIOD / 2);
        let ends = |meter: &Meter| {
            meter.entry.tuple.protocol == UDP && meter.slot().is_none() && is_for_us(meter)
        };
        (self.dismissed).retain(|key, until| now < *until && router.meters().contains_key(key));
        for mut video in std::mem::take(&mut self.read) {
            let is_new = video.counts.len() < PROBATION;
            let meter = router.meters().get(&video.key);
            match plane.frames(video.key) {
                Some(frames)
                    if meter.is_some_and(|m| ends(m) && (is_new || has_readable_frames(m))) =>
                {
                    video.update(&frames);
                    self.read.push(video);
                }
                _ => {
                    self.dismissed
                        .extend(meter.map(|_| (video.key, now + RETRY)));
                    plane.read_arrivals(video.key, false)?;
                }
            }
        }

        let is_waiting = |(key, meter): &(&u64, &Meter)| {
            meter.rx_rate >= SPARSE
                && ends(meter)
                && !self.dismissed.contains_key(key)
                && self.read.iter().all(|video| video.key != **key)
                && Format::from_byte(router.classes().terms(&meter.entry.tuple).format).is_read()
        };
        let mut waiting = Vec::from_iter(router.meters().iter().filter(is_waiting));
        while self.read.len() < MAX_READ as usize
            && let Some(busiest) =
                (0..waiting.len()).max_by_key(|&index| waiting[index].1.rx_rate as u32)
        {
            let (&key, _) = waiting.swap_remove(busiest);
            plane.read_arrivals(key, true)?;
            self.read.push(Video {
                key,
                ..Video::default()
            });
        }
        Ok(())
    }
}
