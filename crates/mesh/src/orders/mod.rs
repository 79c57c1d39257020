//! From the complaints in force to what the kernel should do with each flow.

mod advice;
mod limits;
mod marking;

use std::collections::BTreeMap;
use std::time::Duration;

use faircast_common::class::Terms;
use faircast_common::control::{Directive, MAX_DIRECTIVES, MAX_PORTS};
use faircast_common::share::Share;
use faircast_common::stamp::Stamp;

pub use self::advice::Advice;
use super::law::{ControlLaw, Departure};
use super::meter::Meter;
use super::records::{self, Cause, Complaint, Load, MAX_HOPS};
use super::{Mode, Router};

/// The hop before is asked to thin a flow if its level is lower by more than this.
const BEHIND: f32 = 0.04;
const MAX_PUSHED_BACK: usize = 3;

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

/// The complaints that this router obeys, gathered once for all flows.
pub struct Demands {
    pub(crate) complaints: Vec<Complaint>,
}

/// [`Complaint::LEAST`] thins nothing.
fn level(lambda: f32) -> Share {
    Share::from_f32(lambda - Complaint::LEAST)
}

fn responds(meter: &Meter) -> bool {
    meter.entry.claims_to_respond() && !meter.limiter.unresponsive
}

impl Router {
    fn control_law(&self) -> &dyn ControlLaw {
        self.laws.get(self.law)
    }

    /// Terms by flow id, in place of those of the classes. They take no more than those allow.
    pub fn set_overrides(&mut self, overrides: BTreeMap<u64, Terms>) {
        self.overrides = overrides;
    }

    /// Of a departing flow.
    fn terms(&self, meter: &Meter) -> Terms {
        let id = (!self.overrides.is_empty()).then(|| meter.entry.tuple.id());
        *id.and_then(|id| self.overrides.get(&id))
            .unwrap_or(&meter.entry.tx.terms)
    }

    pub fn demands(&self) -> Demands {
        let complaints = match self.mode {
            Mode::Enforce => self.control_law().obeyed(&self.gossip, &self.ports),
            Mode::Observe => Vec::new(),
        };
        Demands { complaints }
    }

    /// The complaints that address a departing flow, each with the lambda that it owes.
    fn addressing<'a>(
        &'a self,
        demands: &'a Demands,
        meter: &'a Meter,
    ) -> impl Iterator<Item = Complaint> {
        let (flow, slot) = (self.departure(meter), meter.slot());
        let here = move |c: &&Complaint| slot.is_some_and(|slot| c.ports >> slot & 1 == 1);
        demands
            .complaints
            .iter()
            .filter(here)
            .filter_map(move |complaint| {
                let lambda = self.control_law().owed(&flow, complaint)?;
                (lambda > 0.0).then_some(Complaint {
                    lambda,
                    ..*complaint
                })
            })
    }

    /// The complaint that a departing flow yields to, with the lambda that it owes.
    pub fn demand(&self, demands: &Demands, meter: &Meter) -> Option<Complaint> {
        if demands.complaints.is_empty() {
            return None;
        }
        (self.addressing(demands, meter)).max_by(|a, b| a.lambda.total_cmp(&b.lambda))
    }

    fn departure<'a>(&'a self, meter: &'a Meter) -> Departure<'a> {
        let (tx, is_group) = (&meter.entry.tx, meter.is_multicast());
        let cost =
            (self.radios).cost_to(tx.port.wrapping_sub(1), (!is_group).then_some(tx.next_hop));
        Departure {
            meter,
            trunk: self.trunk(meter),
            epoch: self.epoch,
            subject: records::short_id(meter.entry.tuple.id()),
            load: Load {
                rate: self.trunk(meter).source_rate(),
                cost,
                is_group,
            },
        }
    }

    /// Asks the hop before to thin the heaviest unicast flows that this router thins and it does not:
    /// a packet that is dropped here has used the air of every hop so far.
    pub(super) fn push_back(&self, now: Duration) -> Vec<Complaint> {
        let demands = self.demands();
        if demands.complaints.is_empty() || !self.control_law().is_level() {
            return Vec::new();
        }
        let asked = |id| {
            self.gossip
                .in_force()
                .any(|c| c.cause == Cause::Downstream && c.subject == id && self.is_own(c.origin))
        };
        let ask = |meter: &Meter| {
            let sample = meter.entry.rx.fresh_sample(self.epoch)?;
            let owed = self.demand(&demands, meter)?;
            let subject = records::short_id(meter.entry.tuple.id());
            let port = meter.upstream()?.port;
            // While a complaint travels that way, the hop before hears it for itself.
            let unheard = !owed.travels() || owed.ports >> (port % 8) & 1 == 0;
            let behind = owed.lambda > Share::from_byte(sample.stamp.lambda).to_f32() + BEHIND;
            (unheard && (behind || asked(subject))).then(|| Complaint {
                load: self.departure(meter).load,
                ..self.to_hop_before(meter, port, owed.lambda)
            })
        };
        let media = self
            .awake()
            .map(|(_, meter)| meter)
            .filter(|m| !m.is_multicast() && !responds(m) && m.is_sending(now));
        let mut requests: Vec<_> = media.filter_map(ask).collect();
        requests.sort_by(|a, b| b.load.rate.total_cmp(&a.load.rate));
        requests.truncate(MAX_PUSHED_BACK);
        requests
    }

    /// Names one flow to the neighbour on `port` that sends it.
    fn to_hop_before(&self, meter: &Meter, port: u16, lambda: f32) -> Complaint {
        Complaint {
            cause: Cause::Downstream,
            hops_left: 1,
            lambda,
            subject: records::short_id(meter.entry.tuple.id()),
            ports: 1 << (port % 8),
            ..self.ports.blank(port)
        }
    }

    /// Tells that a flow which was being held back here has just stopped. A flow that is thinned
    /// further up may only have been cut.
    pub(super) fn relief(&self, now: Duration) -> Option<Complaint> {
        self.gossip.in_force().next()?;
        let (_, stopped) = self.awake().find(|(_, meter)| {
            let is_held = meter.thinned() != Share::NONE || meter.limiter.is_on();
            let is_whole = self.trunk(meter).entry.rx.survival(self.epoch) == Share::ALL;
            is_held && is_whole && meter.has_just_stopped(now) || meter.limiter.has_just_yielded()
        })?;
        Some(Complaint {
            cause: Cause::Relief,
            hops_left: MAX_HOPS,
            lambda: Complaint::LEAST,
            ..self.ports.blank(u16::from(stopped.entry.tx.port) - 1)
        })
    }

    /// The meter of a flow's arrivals, which for multicast is not that of a branch.
    pub fn trunk<'a>(&'a self, meter: &'a Meter) -> &'a Meter {
        let trunk = meter
            .is_multicast()
            .then(|| self.meters.get(&meter.entry.tuple.id()));
        trunk
            .flatten()
            .filter(|trunk| trunk.entry.rx.port != 0)
            .unwrap_or(meter)
    }

    /// The flows whose treatment may differ from the kernel's fallback.
    fn concerned(&self, demands: &Demands) -> impl Iterator<Item = (&u64, &Meter)> {
        let is_calm = demands.complaints.is_empty() && self.control_law().is_level();
        self.some(if is_calm { &self.unusual } else { &self.awake })
    }

    pub(super) fn orders(&mut self, now: Duration, seconds: f32, expired: Vec<u64>) -> Orders {
        let demands = self.demands();
        self.limit_responsive(now, seconds, &demands);
        let levels = std::array::from_fn(|slot| {
            let here = |c: &&Complaint| c.cause == Cause::Queue && c.ports >> slot & 1 == 1;
            let asked = demands.complaints.iter().filter(here);
            level(asked.map(|c| c.lambda).fold(0.0, f32::max))
        });
        self.update_advice(now, seconds, &demands);
        self.note_trouble(now, &demands);
        self.demote_calls(now, &demands);
        let voices = self.voices(now);

        let mut wanted = Vec::new();
        for (&key, meter) in self.concerned(&demands) {
            let Some(slot) = meter.slot() else { continue };
            let directive = Directive {
                marking: self.marking(now, slot, meter, voices.contains(&key)),
                forgone: self.forgone(key).to_byte(),
                ..self.directive(&demands, meter)
            };
            if directive != Directive::fallback(levels[slot], &meter.entry) {
                wanted.push((meter.byte_rate, key, directive));
            }
        }
        // Each may need a second directive, for its acknowledgements.
        let room = MAX_DIRECTIVES as usize / 2;
        if wanted.len() > room {
            wanted.select_nth_unstable_by(room, |a, b| b.0.total_cmp(&a.0));
            wanted.truncate(room);
        }
        let mut directives = BTreeMap::from_iter(wanted.iter().map(|&(_, key, d)| (key, d)));
        for (_, key, _) in wanted {
            let Meter { entry, limiter, .. } = &self.meters[&key];
            if limiter.window > 0.0 {
                let acknowledgements = directives.entry(entry.tuple.reversed().id()).or_default();
                acknowledgements.window = limiter.window as u16;
            }
        }
        Orders {
            epoch: self.epoch,
            levels,
            directives,
            expired,
        }
    }

    fn directive(&self, demands: &Demands, meter: &Meter) -> Directive {
        if responds(meter) {
            let action = if meter.limiter.is_holding() {
                Directive::SIGNAL
            } else {
                Directive::LEVEL
            };
            return Directive {
                level: Share::from_f32(meter.limiter.signal),
                action,
                lambda: Stamp::RESPONSIVE,
                ..Directive::default()
            };
        }
        let owed = self.demand(demands, meter);
        let level = level(owed.map_or(0.0, |complaint| complaint.lambda));
        let flow = self.departure(meter);
        let (terms, kernels) = (self.terms(meter), meter.entry.tx.terms);
        // The kernel divides by the weight that it knows.
        let weighted = terms.loss_at(level).to_f32() * f32::from(kernels.weight) / 256.0;
        let mut directive = Directive {
            level: if terms == kernels {
                level
            } else {
                Share::from_f32(weighted)
            },
            lambda: level.to_byte(),
            ..Directive::default()
        };
        if flow.trunk.tallied {
            // The kernel cannot tell that this much is lost already.
            directive.gone = flow.trunk.entry.rx.survival(self.epoch).rest();
        }
        self.control_law().amend(&flow, owed, &mut directive);
        directive
    }
}
