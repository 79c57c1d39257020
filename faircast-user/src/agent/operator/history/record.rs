//! One incident, as a router keeps it, writes it to its file and tells of it.

use std::net::{IpAddr, SocketAddr};

use faircast_common::Mac;
use serde::{Deserialize, Serialize};

use crate::snapshot::history::Kind;
use crate::snapshot::mesh::Harm;
use crate::snapshot::units::{millis, percent};
use crate::snapshot::{Frames, mac};

/// Another router.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Peer {
    pub mac: Mac,
    pub address: Option<IpAddr>,
}

impl Peer {
    pub fn name(self) -> String {
        (self.address).map_or_else(|| mac(self.mac), |address| address.to_string())
    }
}

/// See [`crate::snapshot::history::Incident`]. A new field takes a new version of the file.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Record {
    /// Seconds since 1970.
    pub time: u64,
    pub seconds: u32,
    pub ongoing: bool,
    pub kind: Kind,
    pub peer: Option<Peer>,
    /// The source and the destination.
    pub flow: Option<[SocketAddr; 2]>,
    pub cause: Option<Harm>,
    pub share: Option<f32>,
    pub delay_ms: Option<f32>,
    pub frames: Option<Frames>,
}

impl Record {
    pub fn new(kind: Kind, peer: Option<Peer>) -> Self {
        Self {
            time: 0,
            seconds: 0,
            ongoing: false,
            kind,
            peer,
            flow: None,
            cause: None,
            share: None,
            delay_ms: None,
            frames: None,
        }
    }

    /// Turns its time into its age at `wall`, or back. Routers' clocks need not agree.
    pub fn mirrored(&self, wall: u64) -> Self {
        Self {
            time: wall.saturating_sub(self.time),
            ..self.clone()
        }
    }

    /// Of two with their ages in place of their times.
    pub fn overlaps(&self, other: &Self) -> bool {
        let ended = |record: &Self| record.time.saturating_sub(record.seconds.into());
        self.time >= ended(other) && other.time >= ended(self)
    }

    /// How much it matters when not all can be kept, in milliseconds of a flow's total loss.
    pub fn gravity(&self) -> u64 {
        let (seconds, share) = (self.seconds as f32, self.share.unwrap_or(0.0));
        // A second of queueing is as bad as losing everything, and yielding does half the harm of loss.
        let seconds = match self.kind {
            Kind::Suffered => {
                let lost = self.frames.map_or(share, |frames| 1.0 - frames.shown);
                seconds * lost.max(self.delay_ms.unwrap_or(0.0) / 1000.0).min(1.0)
            }
            Kind::Yielded | Kind::Bottleneck => seconds * share / 2.0,
            Kind::Slowed => seconds / 10.0,
            Kind::Went | Kind::Came | Kind::Started | Kind::Stopped | Kind::Trial => 10.0,
        };
        (1000.0 * seconds) as u64
    }

    /// `here` names the router that saw it, and `peer` its [`Self::peer`].
    pub fn words(&self, here: &str, peer: Option<&str>) -> String {
        let flow = self.flow.map(|[from, to]| format!("{from} > {to}"));
        let (flow, other) = (flow.unwrap_or_default(), peer.unwrap_or("a neighbour"));
        let share = percent(self.share.unwrap_or(0.0));
        match self.kind {
            Kind::Suffered => {
                let place = match peer {
                    Some(peer) => format!("on the hop from {peer} to {here}"),
                    None => format!("on its way to {here}"),
                };
                let cause = match self.cause {
                    Some(Harm::Queue) => ", in a queue",
                    Some(Harm::Noise) => ", to noise",
                    Some(Harm::Collisions) => ", to collisions",
                    Some(Harm::Yielding) | None => "",
                };
                let delay = millis(self.delay_ms.unwrap_or(0.0));
                let frames = self.frames.map(|frames| format!("; {}", frames.words()));
                format!("{flow} waited {delay} and lost {share} {place}{cause}")
                    + &frames.unwrap_or_default()
            }
            Kind::Yielded => format!("{flow} yielded {share} at {here}, for {other}"),
            Kind::Slowed => format!("{flow} was slowed at {here}, for {other}"),
            Kind::Bottleneck => {
                format!("the hop from {other} to {here} was a bottleneck, at a level of {share}")
            }
            Kind::Went => format!("{other} went out of reach of {here}"),
            Kind::Came => format!("{other} came in reach of {here}"),
            Kind::Started => format!("faircastd started on {here}"),
            Kind::Stopped => format!("faircastd stopped on {here}"),
            Kind::Trial => format!("a trial set the mode of {here}"),
        }
    }
}
