//! The second stage: from readings to this router's complaints. `docs/design/law.md` gives the reasoning.

mod calls;
mod claim;
mod collisions;
mod paper;
mod queue;
mod reach;
mod share;
mod stake;
mod trial;
mod watch;

use std::collections::BTreeMap;
use std::time::Duration;

use faircast_common::control::NeighborKey;

use self::collisions::Collisions;
pub use self::paper::Paper;
pub use self::reach::NEAR;
use self::watch::Watch;
use crate::exchange::records::{self, Complaint, Load, Request};
use crate::exchange::{Gossip, GroupLosses, Invitation};
use crate::measure::{Flows, Interval, MARGIN, Meter, Nature};
use crate::ports::Ports;
use crate::units::Seconds;

const MAX_WATCHED: usize = 256;
/// A link or a group that has been silent so long is forgotten.
const FORGET: Seconds = Seconds(120.0);
/// A flow with at least this share of another's air is its peer (`random-5`).
pub const PEER: f32 = 0.75;

/// A flow's way to this router, between two of its stamps.
pub struct Observation<'a> {
    pub id: u64,
    pub meter: &'a Meter,
    pub interval: &'a Interval,
    pub load: Load,
    /// The queueing delay that its class allows.
    pub max_delay: Option<Seconds>,
    /// How many shares its class gives it.
    pub weight: f32,
    /// This router is to speak for the flow's group.
    pub member: bool,
}

/// The router at the end of an epoch of `seconds`.
pub struct Epoch<'a> {
    pub now: Duration,
    pub seconds: Seconds,
    pub gossip: &'a Gossip,
    pub ports: &'a Ports,
    pub flows: &'a Flows,
}

/// The flow in whose name a router complains.
#[derive(Clone, Copy, Debug, Default)]
struct Subject {
    key: u64,
    id: u32,
    load: Load,
    /// From its source: all of it, and the part that FairCast did not cause.
    path_loss: f32,
    involuntary: f32,
    nature: Nature,
}

impl Subject {
    fn of(hop: &Observation) -> Self {
        Self {
            key: hop.id,
            id: records::short_id(hop.id),
            load: hop.load,
            path_loss: hop.meter.path.share().unwrap_or(0.0),
            involuntary: hop.meter.involuntary.share().unwrap_or(0.0),
            nature: hop.meter.nature(),
        }
    }

    fn asks(&self, request: Request, blank: Complaint) -> Complaint {
        Complaint {
            load: self.load,
            subject: self.id,
            ..blank.asking(request)
        }
    }
}

/// How an incoming link is doing.
#[derive(Clone, Copy, Debug, Default)]
pub struct Health {
    pub loss: Option<f32>,
    /// Seconds.
    pub delay: f32,
    /// What this router asks for on its behalf.
    pub lambda: f32,
    /// Its loss is of a kind that yielding does not cure.
    pub tolerated: bool,
}

/// The default law. It watches the links under any, for the operator's sake.
#[derive(Default)]
pub struct Level {
    links: BTreeMap<NeighborKey, Watch>,
    collisions: BTreeMap<u64, Collisions>,
}

fn bounded<K: Ord, V: Default>(map: &mut BTreeMap<K, V>, key: K) -> Option<&mut V> {
    (map.len() < MAX_WATCHED || map.contains_key(&key)).then(|| map.entry(key).or_default())
}

impl Level {
    pub fn observe(&mut self, hop: &Observation) {
        let Some(watch) = bounded(&mut self.links, hop.interval.from) else {
            return;
        };
        watch.observe(hop);
        if hop.load.is_group
            && !hop.interval.responsive
            && let Some(collisions) = bounded(&mut self.collisions, hop.id)
        {
            collisions.observe(hop);
        }
    }

    pub fn close_epoch(&mut self, epoch: &Epoch, groups: &mut GroupLosses) -> Vec<Complaint> {
        self.links.retain(|_, watch| watch.silent() < FORGET);
        self.collisions.retain(|_, watch| watch.silent < FORGET);
        let queues =
            (self.links.iter_mut()).flat_map(|(from, watch)| watch.close_epoch(*from, epoch));
        let collisions = (self.collisions.values_mut()).map(|it| it.close_epoch(epoch, groups));
        queues.chain(collisions).flatten().collect()
    }

    /// The ids of the groups' flows that should come here by a second path.
    pub fn second_paths(&self) -> impl Iterator<Item = u64> {
        let watched = self.collisions.iter();
        watched.filter_map(|(id, watch)| watch.wants_second_path().then_some(*id))
    }

    /// Has no link thin streams whose subject, by its key, is harmed by something else than rivals.
    pub fn excuse(&mut self, is_excused: impl Fn(u64) -> bool) {
        (self.links.values_mut()).for_each(|it| it.is_excused = is_excused(it.subject()));
    }

    pub fn forget_clocks(&mut self) {
        (self.links.values_mut()).for_each(|watch| watch.link.forget_clocks());
    }

    /// For the neighbours whose queues to this router are measured.
    pub fn invitations(&self) -> impl Iterator<Item = (NeighborKey, Invitation)> {
        (self.links.iter()).filter_map(|(from, watch)| Some((*from, watch.invitation()?)))
    }

    /// Whether a flow that backs off finds a queue on the hop to this router.
    pub fn waits(&self, meter: &Meter) -> bool {
        let watch = meter.upstream().and_then(|from| self.links.get(&from));
        watch.is_some_and(|watch| watch.share.waits(meter.entry.tuple.id()))
    }

    pub fn health(&self, from: NeighborKey) -> Option<Health> {
        let Watch { link, queue, .. } = self.links.get(&from)?;
        Some(Health {
            loss: link.shown.0.share(),
            delay: link.shown.1.0,
            lambda: queue.level(),
            tolerated: link.noise.share() > Some(MARGIN) && !queue.is_asking,
        })
    }
}
