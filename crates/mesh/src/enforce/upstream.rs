//! What this router tells others of the flows that it passes on.

use std::time::Duration;

use faircast_common::share::Share;

use super::Enforcer;
use crate::allowance::{Demands, Owed};
use crate::exchange::Gossip;
use crate::exchange::records::{self, Cause, Complaint, MAX_HOPS, Request};
use crate::measure::Meter;
use crate::ports::Ports;

/// The hop before is asked to thin a flow if its level is lower by more than this.
const BEHIND: f32 = 0.04;
/// Flows that are named to it at once.
const MAX_NAMED: usize = 3;

/// Names one flow to the neighbour that sends it.
fn to_hop_before(meter: &Meter, ports: &Ports, request: Request) -> Option<Complaint> {
    let port = meter.upstream()?.port;
    Some(Complaint {
        hops_left: 1,
        subject: records::short_id(meter.entry.tuple.id()),
        ports: 1 << (port % 8),
        ..ports.blank(port).asking(request)
    })
}

fn is_passed_back(complaint: &Complaint) -> bool {
    !matches!(
        complaint.request(),
        Request::Paper { .. } | Request::ThinLink { is_brief: true, .. }
    )
}

impl Enforcer {
    pub fn complaints(
        &self,
        now: Duration,
        demands: &Demands,
        (gossip, ports): (&Gossip, &Ports),
    ) -> Vec<Complaint> {
        let mut complaints = self.push_back(now, demands, gossip, ports);
        complaints
            .extend((gossip.in_force().next()).and_then(|_| self.relief(now, demands, ports)));
        complaints
    }

    /// Asks the hop before to thin the heaviest unicast flows that this router thins and it does not:
    /// a packet that is dropped here has used the air of every hop so far.
    fn push_back(
        &self,
        now: Duration,
        demands: &Demands,
        gossip: &Gossip,
        ports: &Ports,
    ) -> Vec<Complaint> {
        let is_asked = |subject| {
            let mut own = gossip.in_force().filter(|c| ports.has(c.origin));
            own.any(|c| c.cause == Cause::Downstream && c.subject == subject)
        };
        let ask = |(_, meter): (u64, &Meter)| {
            let sample = meter.entry.rx.fresh_sample(demands.flows.epoch)?;
            let flow = demands.departure(meter);
            let owed = Owed::most(demands.debts(&flow).filter(|it| is_passed_back(&it.to)))?;
            let request = to_hop_before(meter, ports, Request::ThinEarlier { level: owed.level })?;
            // While a complaint travels that way, the hop before hears it for itself.
            let is_unheard = !owed.to.travels() || owed.to.ports & request.ports == 0;
            let is_behind = owed.level > Share::from_byte(sample.stamp.lambda).to_f32() + BEHIND;
            (is_unheard && (is_behind || is_asked(request.subject))).then_some(Complaint {
                load: flow.load,
                ..request
            })
        };
        let flows = (demands.flows.awake()).take_while(|_| !demands.complaints.is_empty());
        let media = flows.filter(|(_, meter)| {
            !meter.is_multicast() && !demands.flows.responds(meter) && meter.is_sending(now)
        });
        let mut requests = Vec::from_iter(media.filter_map(ask));
        requests.sort_by(|a, b| b.load.rate.0.total_cmp(&a.load.rate.0));
        requests.truncate(MAX_NAMED);
        requests
    }

    /// Tells that a flow which was being held back here has just stopped. A flow that is thinned
    /// further up may only have been cut.
    fn relief(&self, now: Duration, demands: &Demands, ports: &Ports) -> Option<Complaint> {
        let flows = demands.flows;
        let (_, stopped) = flows.awake().find(|(key, meter)| {
            let is_whole = flows.trunk(meter).entry.rx.survival(flows.epoch) == Share::ALL;
            let is_held = meter.thinned() != Share::NONE || self.policing.is_holding(*key);
            is_held && is_whole && meter.has_just_stopped(now) || self.policing.has_just_begun(*key)
        })?;
        Some(Complaint {
            hops_left: MAX_HOPS,
            ..ports.blank(stopped.slot()? as u16).asking(Request::Relief)
        })
    }
}
