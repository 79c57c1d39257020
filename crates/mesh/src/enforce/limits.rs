//! Shares out the air that is left among the flows that have congestion control.

use std::collections::BTreeMap;
use std::time::Duration;

use faircast_common::flow::Tx;
use faircast_common::header::TCP;
use faircast_common::share::Share;

use super::limiter::{Limiter, Pace, Pressure};
use crate::allowance::{Demands, Owed};
use crate::measure::{Meter, TRICKLE};
use crate::units::Seconds;

#[derive(Default)]
pub struct Limits(BTreeMap<u64, Limiter>);

impl Limits {
    pub fn get(&self, key: u64) -> Option<&Limiter> {
        self.0.get(&key)
    }

    pub fn responds(&self, key: u64, meter: &Meter) -> bool {
        meter.entry.claims_to_respond() && self.get(key).is_none_or(|it| !it.unresponsive)
    }

    pub fn update(&mut self, now: Duration, seconds: Seconds, demands: &Demands) {
        let (flows, mut old) = (demands.flows, std::mem::take(&mut self.0));
        let is_limited = |meter: &Meter| {
            meter.entry.claims_to_respond()
                && demands.policy.terms(&meter.entry).tolerance != Share::NONE
        };
        let all = flows.concerned(!demands.complaints.is_empty());
        let concerned = Vec::from_iter(all.filter(|(key, meter)| {
            old.contains_key(key)
                || demands.of(meter).is_some()
                    && is_limited(meter)
                    && meter.is_sending(now)
                    && !meter.is_young()
        }));
        let busy = concerned.iter().filter(|(_, it)| it.byte_rate > TRICKLE);
        let rivals = busy.count().max(1) as f32;
        for (key, meter) in concerned {
            let (flow, tuple) = (demands.departure(meter), meter.entry.tuple);
            let left = flow.trunk.entry.rx.survival(flows.epoch).to_f32().max(0.1);
            let acknowledgements = || flows.meters.get(&tuple.reversed().id());
            let pace = Pace {
                rate: meter.byte_rate.0 / left,
                latest: meter.latest_byte_rate.0 / left,
                packets: meter.tx_rate,
                ecn: meter.entry.tx.has(Tx::ECN),
                window: (tuple.protocol == TCP)
                    .then(|| acknowledgements().map_or(0, |meter| meter.entry.rx.window)),
            };
            let pressures = demands.debts(&flow).map(|Owed { level, to }| {
                let air = to.load.rate.0 / flow.load.dearer(to.load) * to.headroom;
                Pressure {
                    level,
                    share: air * (1.0 - level) * f32::from(flow.terms.weight) / 256.0 / rivals,
                    tolerance: flow.terms.tolerance.to_f32(),
                }
            });
            let pressure = pressures
                .filter(|_| is_limited(meter))
                .min_by(|a, b| a.share.total_cmp(&b.share));
            let mut limiter = old.remove(&key).unwrap_or_default();
            limiter.update(seconds.0, pressure, pace);
            self.0.extend(limiter.is_on().then_some((key, limiter)));
        }
    }
}
