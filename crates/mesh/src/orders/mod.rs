//! From the complaints in force to what the kernel should do with each flow.

mod limits;

use std::collections::BTreeMap;
use std::time::Duration;

use faircast_common::control::{Directive, MAX_DIRECTIVES};
use faircast_common::share::Share;
use faircast_common::stamp::Stamp;

use super::law::{ControlLaw, Departure};
use super::meter::Meter;
use super::records::{self, Cause, Complaint};
use super::{Mode, Router};

/// The hop before is asked to thin a flow if its level is lower by more than this.
const BEHIND: f32 = 0.04;
const MAX_PUSHED_BACK: usize = 3;

#[derive(Clone, Debug, Default)]
pub struct Orders {
    pub epoch: u16,
    /// For every unicast media flow without a directive.
    pub level: Share,
    /// All that should be in the kernel's map.
    pub directives: BTreeMap<u64, Directive>,
    /// Entries to free.
    pub expired: Vec<u64>,
}

/// The complaints that this router obeys, gathered once for all flows.
pub struct Demands {
    pub(crate) complaints: Vec<Complaint>,
}

impl Demands {
    fn strongest(&self) -> Option<Complaint> {
        let all = || self.complaints.iter().copied();
        let wide =
            all().filter(|c| matches!(c.cause, Cause::Queue | Cause::Collision | Cause::Paper));
        let wide = wide.max_by(|a, b| a.lambda.total_cmp(&b.lambda));
        wide.or_else(|| all().find(|c| c.cause == Cause::Link))
    }
}

fn responds(meter: &Meter) -> bool {
    meter.entry.claims_to_respond() && !meter.limiter.unresponsive
}

impl Router {
    fn control_law(&self) -> &dyn ControlLaw {
        self.laws.get(self.law)
    }

    pub fn demands(&self) -> Demands {
        let complaints = match self.mode {
            Mode::Enforce => self.control_law().obeyed(&self.gossip, &self.ports),
            Mode::Observe => Vec::new(),
        };
        Demands { complaints }
    }

    /// The complaint that a departing flow yields to, with the lambda that it owes.
    pub fn demand(&self, demands: &Demands, meter: &Meter) -> Option<Complaint> {
        if demands.complaints.is_empty() {
            None
        } else if responds(meter) {
            demands.strongest()
        } else {
            self.control_law().demand(&self.departure(demands, meter))
        }
    }

    fn departure<'a>(&'a self, demands: &'a Demands, meter: &'a Meter) -> Departure<'a> {
        Departure {
            meter,
            trunk: self.trunk(meter),
            epoch: self.epoch,
            obeyed: &demands.complaints,
        }
    }

    /// Asks the hop before to thin the heaviest unicast flows that this router thins and it does not:
    /// a packet that is dropped here has used the air of every hop so far.
    pub(super) fn push_back(&self, now: Duration, blank: Complaint) -> Vec<Complaint> {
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
            // A complaint with hops left is passed on, and the hop before hears it for itself.
            let unheard = owed.hops_left == 0
                && owed.lambda > Share::from_byte(sample.stamp.lambda).to_f32() + BEHIND;
            let origin = self.ports.get(meter.upstream()?.port)?.mac;
            (unheard || owed.hops_left == 0 && asked(subject)).then_some(Complaint {
                cause: Cause::Downstream,
                hops_left: 1,
                lambda: owed.lambda,
                rate: meter.byte_rate,
                subject,
                origin,
                ..blank
            })
        };
        let media = self
            .meters
            .values()
            .filter(|m| !m.is_multicast() && !responds(m) && m.is_sending(now));
        let mut requests: Vec<_> = media.filter_map(ask).collect();
        requests.sort_by(|a, b| b.rate.total_cmp(&a.rate));
        requests.truncate(MAX_PUSHED_BACK);
        requests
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
    fn concerned(&self, demands: &Demands) -> Box<dyn Iterator<Item = (&u64, &Meter)> + '_> {
        if demands.complaints.is_empty() && self.control_law().is_level() {
            Box::new(self.unusual())
        } else {
            Box::new(self.meters.iter())
        }
    }

    pub(super) fn orders(&mut self, now: Duration, seconds: f32, expired: Vec<u64>) -> Orders {
        let demands = self.demands();
        self.limit_responsive(now, seconds, &demands);
        let queues = demands
            .complaints
            .iter()
            .filter(|c| c.cause == Cause::Queue);
        let level = Share::from_f32(queues.map(|c| c.lambda).fold(0.0, f32::max));

        let mut wanted = Vec::new();
        for (&key, meter) in self
            .concerned(&demands)
            .filter(|(_, meter)| meter.entry.tx.port != 0)
        {
            let directive = self.directive(&demands, meter);
            if directive != Directive::fallback(level, &meter.entry) {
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
            level,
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
        let level = Share::from_f32(owed.map_or(0.0, |complaint| complaint.lambda));
        let flow = self.departure(demands, meter);
        let mut directive = Directive {
            level,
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
