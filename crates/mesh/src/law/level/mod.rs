//! The `level` law. Lambda is a common level of loss: every flow in reach is thinned, once, until
//! it has lost that much. `docs/law.md` gives the reasoning.

mod collisions;
mod link;
mod overflow;
pub mod params;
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
use self::reach::Reach;
use super::{ControlLaw, Departure, Epoch, Observation};
use crate::Ports;
use crate::gossip::Gossip;
use crate::group_loss::GroupLosses;
use crate::records::{self, Cause, Complaint, Load, MAX_HOPS};

/// Seconds without a stamp after which a link is forgotten.
const FORGET: f32 = 600.0;
const MAX_WATCHED: usize = 256;
/// The least share of the sufferer's air that makes a flow its rival.
const RIVAL: f32 = 0.75;

/// The heaviest flow on a link, in whose name the link complains.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sufferer {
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
    /// The hop's delay over some beats, and seconds for which calls are yet to avoid it.
    wait: f32,
    voice: f32,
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
    fn close_epoch(&mut self, from: NeighborKey, epoch: &Epoch) -> [Option<Complaint>; 3] {
        let (blank, queue) = (epoch.blank(from.port), &mut self.queue);
        let in_force = epoch.gossip.level(Cause::Queue, blank.ports);
        self.voice -= epoch.seconds;
        if let Some(reading) = self.link.take(epoch.seconds) {
            let was_asking = queue.is_asking();
            if epoch.gossip.level(Cause::Relief, blank.ports) > 0.0 {
                queue.hurry();
            }
            queue.update(&reading, in_force);
            if P.log > 0.0 && queue.is_asking() {
                eprintln!(
                    "L {:?} {:02}>{:02} d {:.3} lost {:.0}/{:.0} lv {:.2} l {:.3} base {:.3} st {:.3} h {:.2} force {:.3} off {:.2} far {} un {:.2} v {}",
                    epoch.now,
                    from.mac[5],
                    blank.origin[5],
                    reading.delay,
                    reading.hop.lost,
                    reading.hop.sent,
                    reading.level,
                    queue.lambda(),
                    queue.base,
                    queue.stride,
                    queue.headroom,
                    in_force,
                    self.reach.let_off,
                    self.reach.is_far,
                    queue.unaided,
                    self.voice > 0.0
                );
            }
            if !was_asking && queue.is_asking() {
                self.reach.begin(queue.unaided);
            } else if was_asking {
                let leads = queue.base > (in_force - P.follow).max(P.margin);
                self.reach.update(&reading, queue, leads);
            }
            crate::meter::smooth(
                &mut self.wait,
                self.link.delay.min(P.deadline),
                reading.seconds,
                P.steady,
            );
            if self.wait > P.waits * P.target {
                self.voice = P.smooth * 10.0;
            }
        } else if self.link.silent > self.link.beat() + self.link.delay {
            // The flow may be gone, or only cut until its next key frame.
            if self.link.silent > P.steady * P.ease {
                *queue = Queue::default();
            }
            self.sufferer.id = 0;
            return [None; 3];
        }
        let (lambda, let_off) = (queue.lambda(), self.reach.let_off);
        let others = Complaint {
            hops_left: MAX_HOPS,
            spare_hops: if self.reach.is_far {
                0
            } else {
                MAX_HOPS - P.near as u8
            },
            headroom: queue.headroom,
            ..self.sufferer.complaint(
                Cause::Queue,
                (lambda * (1.0 - let_off)).max(Complaint::LEAST),
                blank,
            )
        };
        let own = Complaint {
            cause: Cause::Link,
            // A trial leaves the link a margin, so that a queue can only be the neighbours' doing.
            lambda: (lambda + P.margin * f32::from(let_off < 1.0)).max(Complaint::LEAST),
            subject: records::short_mac(from.mac),
            hops_left: 1,
            spare_hops: 0,
            ..others
        };
        let voice = Complaint {
            cause: Cause::Voice,
            lambda: Complaint::LEAST,
            headroom: 1.0,
            ..own
        };
        [
            (queue.is_asking() && let_off < 1.0).then_some(others),
            (queue.is_asking() && let_off > 0.0).then_some(own),
            (self.voice > 0.0).then_some(voice),
        ]
    }
}

impl ControlLaw for Level {
    fn observe(&mut self, hop: &Observation) {
        let (meter, interval) = (hop.meter, hop.interval);
        let flow = Sufferer {
            id: records::short_id(hop.id),
            load: hop.load,
            path_loss: meter.path.share().unwrap_or(0.0),
            involuntary: meter.involuntary.share().unwrap_or(0.0),
        };
        let Some(watch) = bounded(&mut self.links, interval.from) else {
            return;
        };
        if interval.responsive {
            watch.link.time(interval);
            return;
        }
        let heaviest = &mut watch.sufferer;
        heaviest.load.rate *= 0.99;
        if [flow.id, 0].contains(&heaviest.id) || flow.load.rate > heaviest.load.rate {
            *heaviest = flow;
        }
        (watch.link).add(interval, hop.max_delay, heaviest.id == flow.id);
        if meter.is_multicast()
            && let Some(collisions) = bounded(&mut self.collisions, hop.id)
        {
            collisions.add(interval, flow, hop.member);
        }
    }

    fn close_epoch(&mut self, epoch: &Epoch) -> Vec<Complaint> {
        self.groups.expire(epoch.now);
        self.links.retain(|_, watch| watch.link.silent < FORGET);
        self.collisions.retain(|_, watch| watch.silent < FORGET);
        let queues =
            (self.links.iter_mut()).flat_map(|(from, watch)| watch.close_epoch(*from, epoch));
        let groups = self.collisions.values_mut();
        let collisions = groups.map(|watch| watch.close_epoch(epoch, &mut self.groups));
        queues.chain(collisions).flatten().collect()
    }

    fn obeyed(&self, gossip: &Gossip, ports: &Ports) -> Vec<Complaint> {
        let addressed = |c: &&Complaint| match c.cause {
            Cause::Paper | Cause::OwnLoss | Cause::Relief => false,
            Cause::Link | Cause::Voice => {
                ports.iter().any(|p| records::short_mac(p.mac) == c.subject)
            }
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
            Cause::Queue if group && complaint.hops_left < MAX_HOPS - P.near as u8 => None,
            // A light flow would lose much, and free little air.
            Cause::Queue if is_subject => Some(lambda),
            Cause::Queue => Some(lambda.min(1.0 - P.light * (1.0 - lambda) / air)),
            Cause::Link => (group || towards).then_some(lambda),
            Cause::Downstream => (is_subject && towards).then_some(lambda),
            Cause::Collision => (!is_subject && air > RIVAL).then_some(lambda),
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

    pub fn health(&self, from: NeighborKey) -> Option<Health> {
        let Watch { link, queue, .. } = self.links.get(&from)?;
        Some(Health {
            loss: link.loss.share(),
            delay: link.delay,
            lambda: queue.lambda(),
            tolerated: queue.overflow.noise() > P.margin && !queue.overflow.is_on(),
        })
    }
}
