//! Holds the flows that have congestion control under their hosts' ceiling.

use std::collections::BTreeMap;
use std::time::Duration;

use faircast_common::control::Directive;
use faircast_common::share::Share;
use faircast_common::stamp::Stamp;

use super::Advisor;
use crate::allowance::{Ceiling, Demands, Hosts};
use crate::exchange::records::{Cause, Complaint};
use crate::measure::{DENSEST_CALL, LEAST_SURVIVAL, Meter, TRICKLE};
use crate::units::{Rate, Seconds, smooth};

/// How long hosts are watched before they are held: their tolerance counts from what they then take.
const SHOW: Seconds = Seconds(1.0);
/// How long that rate is averaged over.
const UNHELD_MEMORY: Seconds = Seconds(2.0);
/// Hosts count as held for so long after the policer has last had to act, and are remembered so long
/// after their last flow. TCP takes seconds to grow back into a bucket.
const HOLD: Duration = Duration::from_secs(5);
/// Once they are held, the air that they leave shows within this.
const NEWS: Duration = Duration::from_secs(2);
/// Rates wander. Hosts are held for another's share only from so many times their ceiling, and count as held
/// as far below it (`n-rtsp`).
const WANDER: f32 = 1.25;

#[derive(Clone, Copy, Debug, Default)]
struct Pair {
    age: Seconds,
    /// What the hosts take when left alone.
    unheld: Rate,
    rate: Rate,
    /// Packets that the policers have dropped or marked, and when that began and last happened.
    struck: u64,
    held: Option<[Duration; 2]>,
    is_policed: bool,
    seen: Duration,
}

#[derive(Clone, Copy, Debug)]
struct Limit {
    rate: Rate,
    set_by: Complaint,
    /// The share of their rate that the hosts give up here, while they are held.
    forgone: Option<f32>,
    is_news: bool,
}

#[derive(Default)]
pub struct Policing {
    pairs: BTreeMap<Hosts, Pair>,
    /// By key.
    limits: BTreeMap<u64, Limit>,
}

/// A flow, with its key.
type Member<'a> = (u64, &'a Meter);

fn total(flows: &[Member]) -> Rate {
    Rate(flows.iter().map(|(_, meter)| meter.byte_rate.0).sum())
}

/// The rates for each of the lasting `flows` and for each brief one, at which they take `total` together.
/// Light flows keep their rate, and brief ones ride free up to a point.
fn split(total: Rate, flows: &[Member]) -> [Rate; 2] {
    let rates = |brief| {
        let chosen = flows.iter().filter(move |(_, it)| it.is_brief() == brief);
        chosen.map(|(_, meter)| meter.byte_rate)
    };
    let (lasting, brief) = (rates(false).count(), rates(true).count());
    let owed = (Rate(rates(true).map(|it| it.0).sum()) - total / 2.0).max(Rate::ZERO);
    let left = (total - owed).max(total / flows.len() as f32);
    let light = rates(false).filter(|rate| *rate < left / (2 * lasting) as f32);
    let (count, kept) = light.fold((0, Rate::ZERO), |(count, sum), it| (count + 1, sum + it));
    [
        (left - kept) / (lasting - count).max(1) as f32,
        total / brief.max(1) as f32,
    ]
}

impl Pair {
    /// Flows that were there before anybody asked have shown their rate already.
    fn new(flows: &[Member], survival: f32) -> Self {
        let (rate, has_shown) = (total(flows), flows.iter().any(|(_, it)| !it.is_young()));
        Self {
            age: SHOW * f32::from(has_shown),
            unheld: rate / survival,
            rate,
            ..Self::default()
        }
    }

    fn update(&mut self, now: Duration, seconds: Seconds, flows: &[Member], survival: f32) {
        let meters = || flows.iter().map(|(_, meter)| meter);
        let struck = meters()
            .map(|it| it.totals.all_dropped() + it.totals.marked)
            .sum();
        if std::mem::replace(&mut self.struck, struck) < struck && self.is_policed {
            self.held = Some([self.held.map_or(now, |[since, _]| since), now]);
        }
        self.held.take_if(|[_, last]| now > *last + HOLD);
        let rate = Rate(meters().map(|it| it.latest_byte_rate.0).sum()) / survival;
        smooth(
            &mut self.rate,
            rate * survival,
            seconds,
            self.age.min(UNHELD_MEMORY),
        );
        if self.held.is_none() {
            smooth(&mut self.unheld, rate, seconds, self.age.min(UNHELD_MEMORY));
        }
        (self.age, self.seen) = (self.age + seconds, now);
    }

    /// For the flows that make up `part` of its rate.
    fn limit(&self, now: Duration, ceiling: Ceiling, part: f32, survival: f32) -> Limit {
        let Ceiling { rate, set_by, .. } = ceiling;
        let is_held = self.held.is_some() && self.rate * part > rate * (2.0 - WANDER);
        Limit {
            rate,
            set_by,
            forgone: is_held.then(|| (1.0 - rate / (self.unheld * survival)).max(0.0)),
            is_news: self.held.is_some_and(|[since, _]| now < since + NEWS),
        }
    }
}

impl Policing {
    /// The complaint for which a flow is being held back, if it is.
    pub fn held_by(&self, key: u64) -> Option<Complaint> {
        let limit = self.limits.get(&key)?;
        limit.forgone.map(|_| limit.set_by)
    }

    pub fn is_holding(&self, key: u64) -> bool {
        self.held_by(key).is_some()
    }

    /// Whether it has only now been held, and so left room for others.
    pub fn has_just_begun(&self, key: u64) -> bool {
        self.limits.get(&key).is_some_and(|limit| limit.is_news)
    }

    pub fn directive(&self, key: u64) -> Directive {
        let limit = self.limits.get(&key);
        Directive {
            rate: limit.map_or(0, |limit| limit.rate.0 as u32),
            forgone: Share::from_f32(limit.and_then(|it| it.forgone).unwrap_or(0.0)).to_byte(),
            lambda: Stamp::RESPONSIVE,
            ..Directive::default()
        }
    }

    pub fn update(
        &mut self,
        now: Duration,
        seconds: Seconds,
        demands: &Demands,
        advisor: &Advisor,
    ) {
        self.pairs.retain(|_, pair| now < pair.seen + HOLD);
        self.limits.clear();
        for (hosts, members) in by_hosts(now, demands) {
            let heaviest = members
                .iter()
                .max_by(|a, b| a.1.byte_rate.0.total_cmp(&b.1.byte_rate.0));
            let Some(&(key, meter)) = heaviest else {
                continue;
            };
            let mut flow = demands.departure(meter);
            let upstream = flow.trunk.entry.rx.survival(demands.flows.epoch);
            let survival = upstream
                .times(advisor.forgone(key).rest())
                .to_f32()
                .max(LEAST_SURVIVAL);
            let pair = (self.pairs.entry(hosts)).or_insert_with(|| Pair::new(&members, survival));
            pair.update(now, seconds, &members, survival);
            flow.load.rate = pair.unheld;
            let was_policed = std::mem::take(&mut pair.is_policed);
            for ceiling in demands.ceilings(&flow, pair.unheld).into_iter().flatten() {
                let is_held = |(_, it): &Member| Some(it.entry.tuple.service()) != ceiling.spared;
                let held = Vec::from_iter(members.iter().copied().filter(is_held));
                let is_exact = was_policed || ceiling.set_by.cause != Cause::Share;
                let is_over = is_exact || pair.unheld > ceiling.rate * WANDER;
                if pair.age < SHOW || !is_over || held.is_empty() {
                    continue;
                }
                pair.is_policed = true;
                let limit = pair.limit(now, ceiling, total(&held) / total(&members), survival);
                let rates = split(ceiling.rate, &held);
                for (key, meter) in held {
                    let rate = rates[usize::from(meter.is_brief())];
                    if self.limits.get(&key).is_none_or(|other| rate < other.rate) {
                        self.limits.insert(key, Limit { rate, ..limit });
                    }
                }
            }
            pair.held.take_if(|_| !pair.is_policed);
        }
    }
}

/// The departing flows that can be held, while anybody asks for anything.
fn by_hosts<'a>(now: Duration, demands: &Demands<'a>) -> BTreeMap<Hosts, Vec<Member<'a>>> {
    let flows = demands.flows;
    let mut by_hosts = BTreeMap::<_, Vec<_>>::new();
    for (key, meter) in flows.awake().take_while(|_| !demands.complaints.is_empty()) {
        let is_call = meter.is_chatter() && meter.tx_rate <= DENSEST_CALL;
        if meter.is_sending(now)
            && !meter.has_just_stopped(now)
            && meter.byte_rate > TRICKLE
            && !is_call
            && demands.policy.terms(&meter.entry).tolerance != Share::NONE
            && flows.responds(meter)
        {
            let hosts = Hosts::of(demands, &meter.entry);
            by_hosts.entry(hosts).or_default().push((key, meter));
        }
    }
    by_hosts
}
