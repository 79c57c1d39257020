//! The last stage: from allowances to what the kernel does with each flow, to advice for encoders, and
//! to what the hop before could do better.

mod advice;
mod marking;
mod policing;
mod upstream;

use std::collections::BTreeMap;
use std::time::Duration;

use faircast_common::control::{Directive, MAX_DIRECTIVES, MAX_PORTS};
use faircast_common::share::Share;
use faircast_common::stamp::Stamp;

use self::advice::Advisor;
use self::marking::Marker;
use self::policing::Policing;
use crate::allowance::Demands;
use crate::exchange::Exchange;
use crate::measure::Meter;
use crate::policy::Law;
use crate::units::Seconds;

#[derive(Clone, Debug, Default)]
pub struct Orders {
    pub epoch: u16,
    /// By slot: for every unicast media flow without a directive.
    pub levels: [Share; MAX_PORTS],
    /// All that should be in the kernel's map.
    pub directives: BTreeMap<u64, Directive>,
    /// Entries to free.
    pub expired: Vec<u64>,
}

#[derive(Default)]
pub struct Enforcer {
    pub advisor: Advisor,
    pub marker: Marker,
    pub policing: Policing,
}

impl Enforcer {
    pub fn orders(
        &mut self,
        (now, seconds): (Duration, Seconds),
        demands: &Demands,
        exchange: &Exchange,
    ) -> Orders {
        self.policing.update(now, seconds, demands, &self.advisor);
        (self.advisor).update(now, seconds, demands, exchange.gossip.has_relief(u8::MAX));
        self.marker.update(now, demands);

        let levels = std::array::from_fn(|slot| Share::from_f32(demands.common_level(slot)));
        // The paper's law has every stamp carry a lambda.
        let all = !demands.complaints.is_empty() || demands.policy.law == Law::Paper;
        let mut wanted = Vec::new();
        for (key, meter) in demands.flows.concerned(all) {
            let Some(slot) = meter.slot() else { continue };
            let responds = demands.flows.responds(meter);
            let mut directive = match responds {
                true => self.policing.directive(key),
                false => thinning(demands, meter),
            };
            directive.forgone = directive.forgone.max(self.advisor.forgone(key).to_byte());
            directive.marking =
                (self.marker).marking(now, (key, meter), responds, demands, exchange);
            if directive != meter.entry.fallback(levels[slot]) {
                wanted.push((meter.byte_rate, key, directive));
            }
        }
        let room = MAX_DIRECTIVES as usize;
        if wanted.len() > room {
            wanted.select_nth_unstable_by(room, |a, b| b.0.0.total_cmp(&a.0.0));
            wanted.truncate(room);
        }
        Orders {
            epoch: demands.flows.epoch,
            levels,
            directives: wanted.into_iter().map(|(_, key, it)| (key, it)).collect(),
            expired: Vec::new(),
        }
    }
}

fn thinning(demands: &Demands, meter: &Meter) -> Directive {
    let (flow, owed) = (demands.departure(meter), demands.of(meter));
    let level = Share::from_f32(owed.map_or(0.0, |owed| owed.level));
    let kernels = meter.entry.tx.terms;
    // The kernel divides by the weight that it knows.
    let weighted = flow.terms.loss_at(level).to_f32() * f32::from(kernels.weight) / 256.0;
    let mut directive = Directive {
        level: match flow.terms == kernels {
            true => level,
            false => Share::from_f32(weighted),
        },
        gone: demands.gone(&flow, owed),
        lambda: level.to_byte(),
        ..Directive::default()
    };
    if demands.policy.law == Law::Paper {
        let lambda = Share::from_f32(demands.paper.lambda(meter.entry.tuple.id()));
        directive.lambda = lambda.to_byte().min(Stamp::RESPONSIVE - 1);
        if directive.level != Share::NONE {
            directive.action = Directive::COMPOUND;
        }
    }
    directive
}
