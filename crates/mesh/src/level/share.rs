//! What one incoming link asks for its flows that back off.
//!
//! Such a flow hides what it wants, but not that it waits. So the link follows how long each one waits,
//! and claims air for the poorest hosts whose flow does.

use std::collections::BTreeMap;

use super::claim::{Claim, Waiting};
use super::{Epoch, Observation, Subject};
use crate::exchange::records::Complaint;
use crate::measure::{BLAME, MARGIN, Meter, TRICKLE};
use crate::units::{Rate, Seconds, smooth};

/// Flows that are followed on one link.
const MAX_FOLLOWED: usize = 64;
/// A flow has paused after so long without a stamp, and gone after so long.
const PAUSED: Seconds = Seconds(1.0);
const GONE: Seconds = Seconds(2.5);
/// A claim ends so long after all its hosts' flows have paused, so that the air is taken up within 3 s.
const ABSENT: Seconds = Seconds(0.5);
/// How long a flow's delay is averaged over, and its rate: longer than a key frame's burst.
const DELAY_MEMORY: Seconds = Seconds(1.5);
const RATE_MEMORY: Seconds = Seconds(2.0);
/// The mean wait on its path that a camera or a page may have, unless its class says otherwise
/// (`n-web`), and that which shows that a download could use more air (`n-uplink`).
const LATE: Seconds = Seconds(0.04);
const BACKLOG: Seconds = Seconds(0.011);

#[derive(Clone, Copy, Debug, Default)]
struct Followed {
    subject: Subject,
    weight: f32,
    rate: Rate,
    /// Mean queueing on this hop, and that which its class allows on its path.
    delay: Seconds,
    late: Seconds,
    /// It is policed further up, so more air here would not help it.
    is_held: bool,
    age: Seconds,
    silent: Seconds,
}

impl Followed {
    /// How long it waits, over what it should, as far as this hop is to blame.
    fn harm(&self, meter: &Meter) -> f32 {
        let path = meter.path_delay.unwrap_or_default().max(self.delay);
        let allowed = match is_download(meter) {
            true => self.late.min(BACKLOG),
            false => self.late,
        };
        path.min(self.delay * BLAME) / allowed * f32::from(!self.is_held)
    }

    /// A starved flow's stamps wait too.
    fn is_heard_within(&self, time: Seconds) -> bool {
        self.silent < time + self.delay * 2.0
    }
}

fn is_download(meter: &Meter) -> bool {
    meter.is_backlogged() && !meter.is_brief()
}

type Hosts = [[u32; 4]; 2];

fn hosts(meter: &Meter) -> Hosts {
    [meter.entry.tuple.src, meter.entry.tuple.dst]
}

/// The hosts for which the link asks.
#[derive(Clone, Copy, Debug)]
struct Poorest {
    hosts: Hosts,
    flow: Followed,
    /// Since they last had a flow.
    absent: Seconds,
    claim: Claim,
}

#[derive(Clone, Debug, Default)]
pub struct Share {
    flows: BTreeMap<u64, Followed>,
    poorest: Option<Poorest>,
    /// Since the last stamp.
    pub silent: Seconds,
}

impl Share {
    pub fn observe(&mut self, hop: &Observation, delay: Seconds) {
        self.silent = Seconds::ZERO;
        if self.flows.len() >= MAX_FOLLOWED && !self.flows.contains_key(&hop.id) {
            return;
        }
        let (flow, interval) = (self.flows.entry(hop.id).or_default(), hop.interval);
        smooth(
            &mut flow.delay,
            delay,
            interval.seconds,
            flow.age.min(DELAY_MEMORY),
        );
        flow.age += interval.seconds;
        (flow.subject, flow.weight) = (Subject::of(hop), hop.weight);
        flow.late = hop.max_delay.unwrap_or(LATE);
        (flow.is_held, flow.silent) = (interval.survival < 1.0 - MARGIN, Seconds::ZERO);
    }

    pub fn waits(&self, key: u64) -> bool {
        self.flows.get(&key).is_some_and(|it| it.delay > BACKLOG)
    }

    pub fn close_epoch(&mut self, epoch: &Epoch, blank: Complaint) -> Option<Complaint> {
        let (seconds, meters) = (epoch.seconds, &epoch.flows.meters);
        self.silent += seconds;
        self.flows.retain(|key, flow| {
            flow.silent += seconds;
            let rate = meters
                .get(key)
                .map_or(Rate::ZERO, |meter| meter.rx_byte_rate);
            smooth(
                &mut flow.rate,
                rate,
                seconds,
                (flow.age / 2.0).min(RATE_MEMORY),
            );
            flow.is_heard_within(GONE) && meters.contains_key(key)
        });
        let all = || self.flows.iter().map(|(key, flow)| (flow, &meters[key]));
        // A page that loads in a moment takes nothing from its hosts' share.
        let lasting = || all().filter(|(_, meter)| !meter.is_brief());
        let mut totals = BTreeMap::<_, [Rate; 2]>::new();
        for (flow, meter) in lasting() {
            let [all, paced] = totals.entry(hosts(meter)).or_default();
            (*all, *paced) = (
                *all + flow.rate,
                *paced + flow.rate * f32::from(meter.is_paced()),
            );
        }
        let share = |total: Rate, flow: &Followed| total.max(TRICKLE) / flow.weight;
        let waiting = lasting().filter(|(flow, meter)| flow.harm(meter) > 1.0);
        let of_service = |flow: &Meter| {
            let name = |meter: &Meter| (hosts(meter), meter.entry.tuple.service());
            let theirs = lasting().filter(|(_, meter)| name(meter) == name(flow));
            theirs.map(|(it, _)| it.rate.0).sum::<f32>() as u64
        };
        // Of their flows, a stream is named first, and then the lightest service.
        let poorest = waiting.min_by_key(|(flow, meter)| {
            let rate = share(totals[&hosts(meter)][0], flow);
            (rate.0 as u64, !meter.is_paced(), of_service(meter))
        });
        if let Some((&flow, meter)) = poorest {
            let (hosts, rate) = (hosts(meter), share(totals[&hosts(meter)][0], &flow));
            let claim = self.poorest.map_or(Claim::new(rate), |it| it.claim);
            self.poorest = Some(Poorest {
                hosts,
                flow,
                absent: Seconds::ZERO,
                claim,
            });
        }

        let Poorest {
            hosts: ends,
            flow,
            absent,
            claim,
        } = self.poorest.as_mut()?;
        let is_present =
            all().any(|(it, meter)| hosts(meter) == *ends && it.is_heard_within(PAUSED));
        *absent = (*absent + seconds) * f32::from(!is_present);
        if let Some(&[total, paced]) = totals.get(ends) {
            (claim.rate, claim.paced) = (share(total, flow), paced / flow.weight);
        }
        let lateness =
            |(it, meter): (&Followed, &Meter)| meter.path_delay.unwrap_or_default() / it.late;
        let key = flow.subject.key;
        let delay = self.flows.get(&key).map_or(flow.delay, |it| it.delay);
        let waiting = Waiting {
            harm: all().map(|(it, meter)| it.harm(meter)).fold(0.0, f32::max),
            lateness: (all()
                .filter(|(_, meter)| !is_download(meter) || meter.is_paced())
                .map(lateness))
            .fold(0.0, f32::max),
            delay,
            is_behind: delay > BACKLOG && meters.get(&key).is_some_and(Meter::is_behind),
        };
        claim.update(seconds, waiting);
        if *absent > ABSENT || claim.holds_nobody() {
            self.poorest = None;
        }
        self.poorest
            .map(|it| it.claim.complaint(it.flow.subject, blank))
    }
}
