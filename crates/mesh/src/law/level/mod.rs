//! The `level` law. Lambda is a common level of loss: every flow in reach is thinned, once, until
//! it has lost that much. `docs/law.md` gives the reasoning.

mod ceiling;
mod collisions;
mod diversity;
mod floor;
mod groups;
mod link;
mod queue;
mod scope;
mod trial;

use std::collections::BTreeMap;

use faircast_common::control::{Directive, NeighborKey};
use faircast_common::share::Share;

use self::ceiling::Ceiling;
use self::collisions::Collisions;
use self::groups::GroupLosses;
use self::link::Link;
use self::scope::Scope;
use super::{ControlLaw, Departure, Epoch, Observation};
use crate::Ports;
use crate::gossip::Gossip;
use crate::records::{self, Cause, Complaint};

const MAX_LEVEL: f32 = 0.85;
/// Seconds without a stamp after which a link is idle, and after which it is forgotten.
const IDLE: f32 = 1.5;
const FORGET: f32 = 600.0;
const MAX_WATCHED: usize = 256;
/// Hops that a queue complaint travels: one to the sender, and three for its carrier-sense range.
const QUEUE_REACH: u8 = 4;
/// The factor by which a flow's report of its own loss counts.
const OWN_LOSS_MARGIN: f32 = 1.5;
/// The least share of the sufferer's rate that makes a flow its rival.
const RIVAL: f32 = 0.75;
/// A group is light beside one with this many times its rate.
const HEAVIER: f32 = 3.0;
/// Hops within which a sender can be hidden from a receiver, and within which groups are thinned.
const GROUP_REACH: u8 = 2;

/// The heaviest flow on a link, in whose name the link complains.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sufferer {
    id: u32,
    rate: f32,
    /// From its source: all of it, and the part that FairCast did not cause.
    path_loss: f32,
    involuntary: f32,
}

#[derive(Clone, Debug, Default)]
struct Watch {
    link: Link,
    scope: Scope,
    sufferer: Sufferer,
    ceiling: Ceiling,
    backlog: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Subject {
    Link(NeighborKey),
    Group(u64),
}

/// How an incoming link is doing.
#[derive(Clone, Copy, Debug, Default)]
pub struct Health {
    pub loss: Option<f32>,
    /// Seconds.
    pub delay: f32,
    /// What this router asks for on its behalf.
    pub lambda: f32,
    /// Yielding has been found not to help.
    pub tolerated: bool,
}

#[derive(Default)]
pub struct Level {
    links: BTreeMap<NeighborKey, Watch>,
    collisions: BTreeMap<Subject, Collisions>,
    pub groups: GroupLosses,
}

fn bounded<K: Ord, V: Default>(map: &mut BTreeMap<K, V>, key: K) -> Option<&mut V> {
    (map.len() < MAX_WATCHED || map.contains_key(&key)).then(|| map.entry(key).or_default())
}

impl Sufferer {
    fn consider(&mut self, other: Self) {
        if other.id == self.id || other.rate > self.rate {
            *self = other;
        }
    }
}

impl Watch {
    fn update(&mut self, seconds: f32, in_force: f32, groups: &GroupLosses) {
        if let Some(reading) = self.link.take(seconds) {
            self.backlog = reading.backlog;
            self.scope.update(&reading, in_force);
        } else if self.link.silent > IDLE + self.link.delay {
            self.scope.idle(seconds);
        }
        let Sufferer {
            id, involuntary, ..
        } = self.sufferer;
        let loss = groups
            .loss(id)
            .map_or(involuntary, |mean| mean.min(involuntary));
        let complaining = self.scope.demand().is_some();
        let most = self
            .ceiling
            .update(seconds, loss, self.link.delay, complaining);
        if !self.link.carries_unicast() && groups.has_other_than(id) {
            self.scope.limit(most, in_force);
        }
    }
}

impl ControlLaw for Level {
    fn observe(&mut self, hop: &Observation) {
        let (id, meter, interval) = (hop.id, hop.meter, hop.interval);
        let sufferer = Sufferer {
            id: records::short_id(id),
            rate: meter.source_rate(),
            path_loss: meter.path.share().unwrap_or(0.0),
            involuntary: meter.involuntary.share().unwrap_or(0.0),
        };
        let Some(watch) = bounded(&mut self.links, interval.from) else {
            return;
        };
        if interval.responsive {
            watch.link.delay = watch.link.delay_of(interval);
            return;
        }
        watch.sufferer.consider(sufferer);
        watch.link.add(interval, meter);
        let subject = if meter.is_multicast() {
            Some(Subject::Group(id))
        } else {
            (!watch.backlog).then_some(Subject::Link(interval.from))
        };
        if let Some(collisions) = subject.and_then(|key| bounded(&mut self.collisions, key)) {
            collisions.member = hop.member;
            collisions.add(interval.hop, sufferer);
        }
    }

    fn close_epoch(&mut self, epoch: &Epoch) -> Vec<Complaint> {
        let (now, seconds, gossip, blank) = (epoch.now, epoch.seconds, epoch.gossip, epoch.blank);
        let mut complaints = Vec::new();
        let in_force = gossip.level(Cause::Queue);
        let on_behalf = |sufferer: &mut Sufferer, cause, lambda, hops_left| {
            let complaint = Complaint {
                cause,
                lambda,
                hops_left,
                rate: sufferer.rate,
                subject: sufferer.id,
                ..blank
            };
            // A flow that has stopped gives up its place to the next.
            sufferer.rate *= 0.95;
            complaint
        };
        for (from, watch) in &mut self.links {
            watch.update(seconds, in_force, &self.groups);
            let (cause, lambda) = watch.scope.demand().unwrap_or((Cause::Queue, 0.0));
            let mut complaint = on_behalf(&mut watch.sufferer, cause, lambda, QUEUE_REACH);
            if cause == Cause::Link {
                // The sender knows this router by the port that it faces.
                complaint.origin = epoch.ports.get(from.port).map_or(blank.origin, |p| p.mac);
                (complaint.subject, complaint.hops_left) = (records::short_mac(from.mac), 1);
            }
            complaints.push(complaint);
        }
        self.groups.expire(now);
        for (subject, watch) in &mut self.collisions {
            if let Subject::Group(_) = subject {
                if watch.is_sampled() {
                    self.groups.add_own(now, blank.origin, watch.sufferer);
                }
                watch.update_group(seconds, gossip, &self.groups);
            } else if let Some(loss) = watch.update_link(seconds, gossip) {
                let own = on_behalf(&mut watch.sufferer, Cause::OwnLoss, loss, QUEUE_REACH);
                complaints.push(own);
            }
            let (sufferer, lambda) = (&mut watch.sufferer, watch.lambda);
            complaints.push(on_behalf(sufferer, Cause::Collision, lambda, GROUP_REACH));
        }
        self.links.retain(|_, watch| watch.link.silent < FORGET);
        self.collisions.retain(|_, watch| watch.silent < FORGET);
        complaints.retain(|complaint| complaint.lambda > 0.0);
        complaints
    }

    fn obeyed(&self, gossip: &Gossip, ports: &Ports) -> Vec<Complaint> {
        let addressed = |c: &&Complaint| match c.cause {
            Cause::Paper => false,
            Cause::Link => ports.iter().any(|p| records::short_mac(p.mac) == c.subject),
            Cause::Downstream => !ports.has(c.origin),
            Cause::Queue | Cause::Collision | Cause::OwnLoss => true,
        };
        gossip.in_force().filter(addressed).copied().collect()
    }

    fn demand(&self, flow: &Departure) -> Option<Complaint> {
        let (meter, rate) = (flow.meter, flow.trunk.source_rate());
        let id = records::short_id(meter.entry.tuple.id());
        let multicast = meter.is_multicast();
        // A light group would lose much, and free little of the air that a heavy one's queue needs.
        let spared = |complaint: &Complaint| {
            complaint.hops_left < QUEUE_REACH - GROUP_REACH
                || complaint.subject != id
                    && complaint.rate > HEAVIER * rate
                    && self.groups.loss(complaint.subject).is_some()
        };
        let owed = |complaint: &Complaint| match complaint.cause {
            Cause::Queue if multicast && spared(complaint) => 0.0,
            Cause::Queue => complaint.lambda,
            Cause::Link if multicast || meter.entry.tx.next_hop == complaint.origin => {
                complaint.lambda
            }
            Cause::Downstream
                if complaint.subject == id && meter.entry.tx.next_hop == complaint.origin =>
            {
                complaint.lambda
            }
            Cause::Collision if is_rival(id, rate, complaint) => complaint.lambda,
            _ => 0.0,
        };
        let all = flow.obeyed.iter().map(|c| Complaint {
            lambda: owed(c),
            ..*c
        });
        all.filter(|c| c.lambda > 0.0)
            .max_by(|a, b| a.lambda.total_cmp(&b.lambda))
    }

    fn amend(&self, flow: &Departure, owed: Option<Complaint>, directive: &mut Directive) {
        let cause = owed.map(|complaint| complaint.cause);
        if cause == Some(Cause::Collision)
            || cause == Some(Cause::Queue) && flow.meter.is_multicast()
        {
            // Here the air takes packets that no thinning saves, and they count towards the level.
            let id = flow.meter.entry.tuple.id();
            let mean = self.groups.loss(records::short_id(id));
            let lost = mean.or(flow.trunk.involuntary.share()).unwrap_or(0.0);
            let lost = Share::from_f32(lost.max(own_loss(flow.obeyed, id)));
            let survival = flow.trunk.entry.rx.survival(flow.epoch);
            directive.gone = survival.times(lost.rest()).rest();
        }
    }

    fn is_level(&self) -> bool {
        true
    }
}

impl Level {
    /// The ids of the groups' flows that should come here by a second path.
    pub fn second_paths(&self) -> impl Iterator<Item = u64> {
        let watched = self.collisions.iter();
        watched.filter_map(|(subject, watch)| match *subject {
            Subject::Group(id) if watch.wants_second_path() => Some(id),
            _ => None,
        })
    }

    pub fn health(&self, from: NeighborKey) -> Option<Health> {
        let watch = self.links.get(&from)?;
        let air = self.collisions.get(&Subject::Link(from));
        let queue = watch.scope.demand().map_or(0.0, |(_, lambda)| lambda);
        Some(Health {
            loss: watch.link.loss.share(),
            delay: watch.link.delay,
            lambda: air.map_or(0.0, |air| air.lambda).max(queue),
            tolerated: watch.scope.is_tolerating() || air.is_some_and(Collisions::is_tolerating),
        })
    }
}

/// Whether a flow of `rate` has to yield to a complaint of collisions. A light flow is seldom the one
/// in the way.
fn is_rival(id: u32, rate: f32, complaint: &Complaint) -> bool {
    complaint.subject != id && rate > RIVAL * complaint.rate
}

/// The share of a flow that is reported lost further on, with a margin: thinning a flow that is
/// itself in trouble costs it for certain, and helps its rival only perhaps.
fn own_loss(complaints: &[Complaint], id: u64) -> f32 {
    let named = complaints
        .iter()
        .filter(|c| c.cause == Cause::OwnLoss && c.subject == records::short_id(id));
    (OWN_LOSS_MARGIN * named.map(|c| c.lambda).fold(0.0, f32::max)).min(1.0)
}
