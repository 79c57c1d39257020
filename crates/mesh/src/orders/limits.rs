//! Shares out the air that is left among the flows that have congestion control.

use std::time::Duration;

use faircast_common::class::Terms;
use faircast_common::flow::Tx;
use faircast_common::header::TCP;
use faircast_common::share::Share;

use super::Demands;
use crate::Router;
use crate::meter::{Meter, TRICKLE};
use crate::responsive::{Pace, Pressure};

impl Router {
    pub(super) fn limit_responsive(&mut self, now: Duration, seconds: f32, demands: &Demands) {
        let limited = |meter: &Meter, terms: Terms| {
            let tx = &meter.entry.tx;
            meter.entry.claims_to_respond() && tx.port != 0 && terms.tolerance != Share::NONE
        };
        let concerned = self.concerned(demands).filter(|(_, meter)| {
            meter.limiter.is_on()
                || self.demand(demands, meter).is_some()
                    && limited(meter, self.terms(meter))
                    && meter.is_sending(now)
                    && !meter.is_young()
        });
        let keys: Vec<u64> = concerned.map(|(key, _)| *key).collect();
        let busy = keys
            .iter()
            .map(|key| &self.meters[key])
            .filter(|meter| meter.byte_rate > TRICKLE);
        let rivals = busy.count().max(1) as f32;
        for key in keys {
            let meter = &self.meters[&key];
            let (tuple, terms) = (meter.entry.tuple, self.terms(meter));
            let left = self
                .trunk(meter)
                .entry
                .rx
                .survival(self.epoch)
                .to_f32()
                .max(0.1);
            let acknowledgements = || self.meters.get(&tuple.reversed().id());
            let pace = Pace {
                rate: meter.byte_rate / left,
                latest: meter.latest_byte_rate / left,
                packets: meter.tx_rate,
                ecn: meter.entry.tx.has(Tx::ECN),
                window: (tuple.protocol == TCP)
                    .then(|| acknowledgements().map_or(0, |meter| meter.entry.rx.window)),
            };
            let load = self.departure(meter).load;
            let pressures = self.addressing(demands, meter).map(|complaint| {
                let air = complaint.load.rate / load.dearer(complaint.load) * complaint.headroom;
                Pressure {
                    level: complaint.lambda,
                    share: air * (1.0 - complaint.lambda) * f32::from(terms.weight)
                        / 256.0
                        / rivals,
                    tolerance: terms.tolerance.to_f32(),
                }
            });
            let pressure = pressures
                .filter(|_| limited(meter, terms))
                .min_by(|a, b| a.share.total_cmp(&b.share));
            if let Some(meter) = self.meters.get_mut(&key) {
                meter.limiter.update(seconds, pressure, pace);
            }
        }
    }
}
