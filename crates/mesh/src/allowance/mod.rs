//! The third stage: what the complaints in force leave to each departing flow. It keeps no state, and
//! knows nothing of the kernel's ways to enforce that.

mod ceiling;

use std::collections::{BTreeMap, BTreeSet};

use faircast_common::class::Terms;
use faircast_common::share::Share;

pub use self::ceiling::{Ceiling, Hosts};
use crate::exchange::records::{self, Cause, Complaint, Load, MAX_HOPS, Request};
use crate::exchange::{Exchange, Gossip, GroupLosses};
use crate::level::{NEAR, PEER, Paper};
use crate::measure::radio::Radios;
use crate::measure::{Flows, Meter};
use crate::policy::{Law, Mode, Policy};
use crate::ports::Ports;

/// A flow with less than this share of the subject's air is light, and yields less: it would lose much,
/// and free little (`n-command-post`).
const LIGHT: f32 = 0.25;
/// A download gives up rate and a stream gives up its picture. So a stream yields to a download only while
/// it takes so many times its air (`n-mixed`).
const STREAM_WEIGHT: f32 = 6.0;

/// The complaints that this router obeys, gathered once for all flows.
pub struct Demands<'a> {
    pub(crate) complaints: Vec<Complaint>,
    /// Those of their subjects that back off, and leave this router.
    subjects: BTreeMap<u32, &'a Meter>,
    pub(crate) flows: &'a Flows,
    pub(crate) policy: &'a Policy,
    pub(crate) paper: &'a Paper,
    pub(crate) radios: &'a Radios,
    groups: &'a GroupLosses,
}

/// A flow that leaves this router.
pub struct Departure<'a> {
    pub meter: &'a Meter,
    /// The meter of its arrivals.
    pub trunk: &'a Meter,
    /// As a complaint would name it.
    pub subject: u32,
    pub load: Load,
    pub terms: Terms,
}

/// The level that a flow owes to a complaint.
#[derive(Clone, Copy, Debug)]
pub struct Owed {
    pub level: f32,
    pub to: Complaint,
}

impl Owed {
    pub(crate) fn most(debts: impl Iterator<Item = Self>) -> Option<Self> {
        debts.max_by(|a, b| a.level.total_cmp(&b.level))
    }
}

fn subjects<'a>(flows: &'a Flows, gossip: &Gossip) -> BTreeMap<u32, &'a Meter> {
    let asking = gossip.in_force().filter(|c| c.cause == Cause::Share);
    let named = BTreeSet::from_iter(asking.map(|c| c.subject));
    let flows = flows.awake().take_while(|_| !named.is_empty());
    (flows.map(|(key, meter)| (records::short_id(key), meter)))
        .filter(|(id, meter)| named.contains(id) && meter.slot().is_some())
        .collect()
}

impl<'a> Demands<'a> {
    pub(crate) fn new(
        (flows, radios): (&'a Flows, &'a Radios),
        (exchange, ports): (&'a Exchange, &Ports),
        (policy, paper): (&'a Policy, &'a Paper),
    ) -> Self {
        let gossip = &exchange.gossip;
        let subjects = subjects(flows, gossip);
        let is_addressed = |c: &&Complaint| match c.request() {
            Request::Yield { .. } | Request::Match { .. } => true,
            Request::ThinLink { .. } => {
                ports.iter().any(|p| records::short_mac(p.mac) == c.subject)
            }
            Request::ThinEarlier { .. } => !ports.has(c.origin),
            Request::Share { scope, .. } => !scope.is_local || subjects.contains_key(&c.subject),
            Request::Paper { .. } | Request::Relief => false,
        };
        let complaints = match (policy.mode, policy.law) {
            (Mode::Observe, _) => Vec::new(),
            (_, Law::Level) => gossip.in_force().filter(is_addressed).copied().collect(),
            (_, Law::Paper) => Vec::from_iter(paper.received(gossip, ports)),
        };
        Self {
            complaints,
            subjects,
            flows,
            policy,
            paper,
            radios,
            groups: &exchange.group_losses,
        }
    }

    pub(crate) fn departure<'b>(&'b self, meter: &'b Meter) -> Departure<'b> {
        let (tx, is_group, trunk) = (
            &meter.entry.tx,
            meter.is_broadcast(),
            self.flows.trunk(meter),
        );
        let next_hop = (!is_group).then_some(tx.next_hop);
        let cost = self.radios.cost_to(tx.port.wrapping_sub(1), next_hop);
        Departure {
            meter,
            trunk,
            subject: records::short_id(meter.entry.tuple.id()),
            load: Load::of(trunk, cost, is_group),
            terms: self.policy.terms(&meter.entry),
        }
    }

    /// `None` if the complaint is not meant for the flow.
    fn level(&self, flow: &Departure, complaint: &Complaint) -> Option<f32> {
        let (entry, is_subject) = (&flow.meter.entry, complaint.subject == flow.subject);
        let (is_group, is_towards) = (flow.load.is_group, entry.tx.next_hop == complaint.origin);
        let air = flow.load.over(complaint.load);
        let for_a_rival = |level: f32| {
            // A good queue would lose nothing of telemetry that is lighter than the rest.
            let light = if flow.meter.is_chatter() { PEER } else { LIGHT };
            let most = 1.0 - light * (1.0 - level) / air;
            (most > 0.0).then_some(level.min(most))
        };
        match complaint.request() {
            // A group's other branches keep everything.
            Request::Yield { .. }
                if flow.meter.is_multicast() && complaint.hops_left < MAX_HOPS - NEAR =>
            {
                None
            }
            Request::Yield { level, .. } if is_subject => Some(level),
            Request::Yield { level, .. } => for_a_rival(level),
            Request::ThinLink { level, .. } if is_group => Some(level),
            Request::ThinLink { level, .. } => for_a_rival(level).filter(|_| is_towards),
            Request::ThinEarlier { level } => (is_subject && is_towards).then_some(level),
            Request::Match { level } => (!is_subject && air > PEER).then_some(level),
            Request::Paper { lambda } => {
                (self.paper.must_yield(entry.tuple.id(), complaint)).then_some(lambda)
            }
            Request::Share { .. } if flow.meter.is_chatter() => None,
            Request::Share { level, scope, .. } if scope.is_stream => for_a_rival(level),
            Request::Share {
                level, headroom, ..
            } => {
                let most = 1.0 - STREAM_WEIGHT * headroom / air;
                (most > 0.0).then_some(level.min(most))
            }
            Request::Relief => None,
        }
    }

    /// The complaints about the air of the port in `slot`.
    fn at(&self, slot: Option<usize>) -> impl Iterator<Item = &Complaint> {
        let port = slot.map_or(0, |slot| 1 << slot);
        self.complaints.iter().filter(move |c| c.ports & port != 0)
    }

    /// What a flow owes to each complaint that is meant for it.
    pub(crate) fn debts(&self, flow: &Departure) -> impl Iterator<Item = Owed> {
        (self.at(flow.meter.slot()))
            .filter_map(|to| self.level(flow, to).map(|level| Owed { level, to: *to }))
    }

    /// The most that a departing stream owes.
    pub fn of(&self, meter: &Meter) -> Option<Owed> {
        self.complaints.first()?;
        Owed::most(self.debts(&self.departure(meter)))
    }

    /// The level for a port's unicast media, but for those that owe another.
    pub(crate) fn common_level(&self, slot: usize) -> f32 {
        let levels = self
            .at(Some(slot))
            .filter_map(|complaint| match complaint.request() {
                Request::Yield { level, .. } => Some(level),
                _ => None,
            });
        levels.fold(0.0, f32::max)
    }

    /// The share of a flow that is gone already, if the stamps that the kernel reads do not tell.
    pub(crate) fn gone(&self, flow: &Departure, owed: Option<Owed>) -> Share {
        let survival = flow.trunk.entry.rx.survival(self.flows.epoch);
        let counts_the_air = owed.is_some_and(|owed| match owed.to.request() {
            Request::Yield { .. } => flow.load.is_group,
            request => matches!(request, Request::Match { .. }),
        });
        if counts_the_air {
            // It takes packets that no thinning saves, and they count towards the level.
            let lost = self
                .groups
                .loss(flow.subject)
                .or(flow.trunk.involuntary.share());
            (survival.times(Share::from_f32(lost.unwrap_or(0.0)).rest())).rest()
        } else if flow.trunk.tallied {
            survival.rest()
        } else {
            Share::NONE
        }
    }
}
