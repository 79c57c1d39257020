//! The `level` law. Lambda is a common level of loss: every flow in reach is thinned, once, until
//! it has lost that much. `docs/design/law.md` gives the reasoning.

mod collisions;
mod link;
mod params;
mod queue;
mod reach;
mod trial;

use std::collections::BTreeMap;

use faircast_common::control::{Directive, NeighborKey};
use faircast_common::share::Share;

use self::collisions::Collisions;
use self::link::Link;
use self::params::P;
use self::queue::Queue;
use self::reach::{Reach, Ring};
use super::{ControlLaw, Departure, Epoch, Observation};
use crate::Ports;
use crate::floor::Floor;
use crate::gossip::Gossip;
use crate::group_loss::GroupLosses;
use crate::meter::Meter;
use crate::records::{self, Cause, Complaint, Load, MAX_HOPS};

const MAX_WATCHED: usize = 256;

/// The heaviest flow on a link, in whose name the link complains.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sufferer {
    key: u64,
    pub id: u32,
    pub load: Load,
    /// From its source: all of it, and the part that FairCast did not cause.
    path_loss: f32,
    pub involuntary: f32,
}

#[derive(Clone, Debug, Default)]
struct Watch {
    link: Link,
    queue: Queue,
    reach: Reach,
    sufferer: Sufferer,
    /// The share that [`Self::look_for_queue`] takes, and the beats until it may again.
    pause: f32,
    next_pause: f32,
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

#[derive(Default)]
pub struct Level {
    links: BTreeMap<NeighborKey, Watch>,
    collisions: BTreeMap<u64, Collisions>,
    pub groups: GroupLosses,
}

fn bounded<K: Ord, V: Default>(map: &mut BTreeMap<K, V>, key: K) -> Option<&mut V> {
    (map.len() < MAX_WATCHED || map.contains_key(&key)).then(|| map.entry(key).or_default())
}

impl Sufferer {
    /// A starved flow may lose every stamp.
    fn is_arriving(&self, epoch: &Epoch, within: f32) -> bool {
        let is_recent =
            |meter: &Meter| epoch.now.saturating_sub(meter.last_received).as_secs_f32() < within;
        self.id != 0 && epoch.meters.get(&self.key).is_some_and(is_recent)
    }

    fn complaint(&self, cause: Cause, lambda: f32, blank: Complaint) -> Complaint {
        Complaint {
            cause,
            lambda,
            load: self.load,
            subject: self.id,
            ..blank
        }
    }
}

impl Watch {
    /// A queue that was full before its first stamp shows no delay, and its loss passes for noise.
    /// So a link that loses much thins its own flows for a moment, which would empty such a queue.
    fn look_for_queue(&mut self, beats: f32) {
        self.next_pause -= beats;
        if self.next_pause < P.verdict - P.steady {
            self.pause = 0.0;
        }
        let noise = self.link.noise;
        let is_suspect = !self.queue.is_asking && noise.exceeds(P.light);
        if self.next_pause < 0.0 && is_suspect && !self.sufferer.load.is_group {
            let crossing = 1.0 - noise.share().unwrap_or(0.0);
            (self.pause, self.next_pause) = (1.0 - crossing * (1.0 - P.telling), P.verdict);
        }
    }

    /// Returns what it asks of the neighbours, and of the link's own flows.
    fn close_epoch(&mut self, from: NeighborKey, epoch: &Epoch) -> [Option<Complaint>; 2] {
        let blank = epoch.blank(from.port);
        if self.link.silent > P.steady * P.slowest {
            self.queue = Queue::default();
        }
        let beat = self.link.beat();
        if let Some(reading) = self.link.take(epoch.seconds) {
            if !self.queue.is_asking {
                self.reach = Reach::new(&reading);
            }
            if epoch.gossip.level(Cause::Relief, blank.ports) > 0.0 {
                self.queue.relieve();
            }
            self.queue.update(&reading, self.pause);
            self.reach.update(&reading);
            self.look_for_queue(reading.beats);
            self.sufferer.load.rate *= 1.0 - reading.beats / P.memory;
        } else if self.link.silent > beat && !self.sufferer.is_arriving(epoch, beat) {
            // The flow may be gone, or only cut until its next key frame.
            self.sufferer.id = 0;
            return [None; 2];
        }
        let (queue, ring) = (&self.queue, self.reach.ring);
        let others = Complaint {
            hops_left: MAX_HOPS,
            spare_hops: if ring == Ring::Near {
                MAX_HOPS - P.near
            } else {
                0
            },
            headroom: queue.headroom(),
            ..(self.sufferer).complaint(Cause::Queue, queue.lambda().max(Complaint::LEAST), blank)
        };
        let own = Complaint {
            cause: Cause::Link,
            lambda: others.lambda.max(self.pause),
            subject: records::short_mac(from.mac),
            hops_left: 1,
            spare_hops: 0,
            ..others
        };
        let is_alone = queue.is_asking && ring == Ring::Own;
        // Any complaint has the sender stamp its groups.
        let wants_stamps = self.link.wants_stamps && !queue.is_asking;
        [
            (queue.is_asking && !is_alone).then_some(others),
            (is_alone || wants_stamps || self.pause > 0.0).then_some(own),
        ]
    }
}

impl ControlLaw for Level {
    fn observe(&mut self, hop: &Observation) {
        let (meter, interval) = (hop.meter, hop.interval);
        let flow = Sufferer {
            key: hop.id,
            id: records::short_id(hop.id),
            load: hop.load,
            path_loss: meter.path.share().unwrap_or(0.0),
            involuntary: meter.involuntary.share().unwrap_or(0.0),
        };
        let Some(watch) = bounded(&mut self.links, interval.from) else {
            return;
        };
        let heaviest = &mut watch.sufferer;
        let is_heavier = [flow.id, 0].contains(&heaviest.id) || flow.load.rate > heaviest.load.rate;
        if is_heavier && !interval.responsive {
            *heaviest = flow;
        }
        (watch.link).add(interval, hop.max_delay, heaviest.id == flow.id);
        if meter.is_multicast()
            && !interval.responsive
            && let Some(collisions) = bounded(&mut self.collisions, hop.id)
        {
            collisions.add(interval, flow, hop.member);
        }
    }

    fn close_epoch(&mut self, epoch: &Epoch) -> Vec<Complaint> {
        self.groups.expire(epoch.now);
        self.links.retain(|_, watch| watch.link.silent < P.verdict);
        self.collisions.retain(|_, watch| watch.silent < P.verdict);
        let queues =
            (self.links.iter_mut()).flat_map(|(from, watch)| watch.close_epoch(*from, epoch));
        let groups = self.collisions.values_mut();
        let collisions = groups.map(|watch| watch.close_epoch(epoch, &mut self.groups));
        queues.chain(collisions).flatten().collect()
    }

    fn obeyed(&self, gossip: &Gossip, ports: &Ports) -> Vec<Complaint> {
        let addressed = |c: &&Complaint| match c.cause {
            Cause::Paper | Cause::OwnLoss | Cause::Relief => false,
            Cause::Link => ports.iter().any(|p| records::short_mac(p.mac) == c.subject),
            Cause::Downstream => !ports.has(c.origin),
            Cause::Queue | Cause::Collision => true,
        };
        gossip.in_force().filter(addressed).copied().collect()
    }

    fn owed(&self, flow: &Departure, complaint: &Complaint) -> Option<f32> {
        let (meter, lambda) = (flow.meter, complaint.lambda);
        let (group, is_subject) = (meter.is_multicast(), complaint.subject == flow.subject);
        let towards = meter.entry.tx.next_hop == complaint.origin;
        let air = flow.load.over(complaint.load);
        match complaint.cause {
            // A group's other branches keep everything.
            Cause::Queue if group && complaint.hops_left < MAX_HOPS - P.near => None,
            // A light flow would lose much, and free little air.
            Cause::Queue if is_subject => Some(lambda),
            Cause::Queue => Some(lambda.min(1.0 - P.light * (1.0 - lambda) / air)),
            Cause::Link => (group || towards).then_some(lambda),
            Cause::Downstream => (is_subject && towards).then_some(lambda),
            Cause::Collision => (!is_subject && air > 1.0 - P.light).then_some(lambda),
            _ => None,
        }
    }

    fn amend(&self, flow: &Departure, owed: Option<Complaint>, directive: &mut Directive) {
        let cause = owed.map(|complaint| complaint.cause);
        if cause == Some(Cause::Collision)
            || cause == Some(Cause::Queue) && flow.meter.is_multicast()
        {
            // Here the air takes packets that no thinning saves, and they count towards the level.
            let mean = self.groups.loss(flow.subject);
            let lost = Share::from_f32(mean.or(flow.trunk.involuntary.share()).unwrap_or(0.0));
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
        watched.filter_map(|(id, watch)| watch.wants_second_path().then_some(*id))
    }

    /// After a stall, or if the neighbour has started anew, the clocks' offset may have changed.
    pub fn forget_clocks(&mut self, of: impl Fn(NeighborKey) -> bool) {
        let links = self.links.iter_mut().filter(|(from, _)| of(**from));
        links.for_each(|(_, watch)| watch.link.floor = Floor::default());
    }

    /// The neighbours whose unicast queues to this router are measured, and short enough to go without
    /// CoDel's drops. Those are all that bounds the queue of a flow that cannot be thinned further.
    pub fn short_queues(&self) -> impl Iterator<Item = NeighborKey> {
        let is_short = |Watch { link, sufferer, .. }: &Watch| {
            link.silent < P.memory && link.delay < P.runaway && !sufferer.load.is_group
        };
        (self.links.iter()).filter_map(move |(from, watch)| is_short(watch).then_some(*from))
    }

    pub fn health(&self, from: NeighborKey) -> Option<Health> {
        let Watch { link, queue, .. } = self.links.get(&from)?;
        Some(Health {
            loss: link.loss.share(),
            delay: link.delay,
            lambda: queue.lambda(),
            tolerated: link.noise.share() > Some(P.margin) && !queue.is_asking,
        })
    }
}
