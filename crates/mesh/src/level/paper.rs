//! The `paper` law: eq. 1, eq. 18 and Algorithms 1 and 2 of "FairCast: Fair Multi-Media Streaming
//! in Ad Hoc Networks through Local Congestion Control", as printed, for comparison.
//!
//! The paper gives no constants. It also has a node count its own failed transmissions, which Linux
//! does not show, so a hop's loss is counted at the router that the hop leads to.

use std::collections::HashMap;

use super::{Epoch, Observation};
use crate::exchange::Gossip;
use crate::exchange::records::{self, Cause, Complaint, Request};
use crate::measure::{Losses, Meters};
use crate::ports::Ports;

/// Delta t, in seconds.
const INTERVAL: f32 = 1.0;
const GAMMA: f32 = 0.05;
const ALPHA: f32 = 0.5;
const K1: f32 = 0.01;
const K2: f32 = 0.01;
const FIRST_THRESHOLD: f32 = 0.05;
/// "A lambda can be propagated two hops from each node."
const REACH: u8 = 2;

#[derive(Clone, Copy, Debug)]
struct State {
    lambda: f32,
    threshold: f32,
    drop_rate: f32,
    hop: Losses,
    /// The flow's totals when the interval began.
    offered: u64,
    dropped: u64,
}

impl Default for State {
    fn default() -> Self {
        Self {
            lambda: 0.0,
            threshold: FIRST_THRESHOLD,
            drop_rate: 0.0,
            hop: Losses::default(),
            offered: 0,
            dropped: 0,
        }
    }
}

impl State {
    /// One interval, in which `failed` of `routed` packets were lost or dropped.
    fn update(&mut self, routed: f32, failed: f32, competing: f32) {
        // Algorithm 1, with the projection of eq. 1.
        if failed > 0.0 {
            self.drop_rate = (1.0 - ALPHA) * failed / routed + ALPHA * self.drop_rate;
            self.lambda = (self.lambda + GAMMA * (self.drop_rate - self.threshold)).clamp(0.0, 1.0);
        }
        // Eq. 18, with eq. 22 and 23.
        self.threshold = if competing > self.lambda {
            (self.threshold + K1).min(1.0)
        } else {
            (self.threshold - K2 * (1.0 - failed / routed)).max(0.0)
        };
    }
}

#[derive(Default)]
pub struct Paper {
    flows: HashMap<u64, State>,
    elapsed: f32,
    /// The highest lambda read from a stamp in this interval and in the last, and its flow.
    stamped: [Option<Complaint>; 2],
}

impl Paper {
    /// Stamps bear no seal, so they ask nothing where only what is sealed may.
    pub fn observe(&mut self, hop: &Observation, sealed_only: bool) {
        let Observation { id, interval, .. } = *hop;
        if interval.responsive {
            return;
        }
        self.flows.entry(id).or_default().hop.add(interval.hop);
        // Under this law a stamp's lambda is a complaint.
        if !sealed_only && interval.lambda > self.stamped[0].map_or(0.0, |c| c.lambda) {
            self.stamped[0] = Some(Complaint {
                lambda: interval.lambda,
                subject: records::short_id(id),
                ports: u8::MAX,
                ..Complaint::blank(Cause::Paper, interval.from.mac, None)
            });
        }
    }

    /// Complains with the highest local lambda.
    pub fn close_epoch(&mut self, epoch: &Epoch) -> Option<Complaint> {
        let received = self.received(epoch.gossip, epoch.ports);
        self.elapsed += epoch.seconds.0;
        if self.elapsed >= INTERVAL {
            self.elapsed %= INTERVAL;
            self.stamped = [None, self.stamped[0]];
            self.close_interval(&epoch.flows.meters, received);
        }
        let suffering = self.flows.iter().filter(|(_, state)| state.lambda > 0.0);
        let worst = suffering.max_by(|a, b| a.1.lambda.total_cmp(&b.1.lambda).then(a.0.cmp(b.0)));
        worst.map(|(&id, &State { lambda, .. })| Complaint {
            hops_left: REACH,
            subject: records::short_id(id),
            ..epoch
                .ports
                .blank_for_all()
                .asking(Request::Paper { lambda })
        })
    }

    /// Lambda_r of Algorithm 2: the highest that has been received and has not expired.
    pub fn received(&self, gossip: &Gossip, ports: &Ports) -> Option<Complaint> {
        let theirs = |c: &&Complaint| c.cause == Cause::Paper && !ports.has(c.origin);
        let stamped = self.stamped.iter().flatten();
        let all = gossip.in_force().filter(theirs).chain(stamped);
        all.max_by(|a, b| a.lambda.total_cmp(&b.lambda)).copied()
    }

    /// A flow's own.
    pub fn lambda(&self, id: u64) -> f32 {
        self.flows.get(&id).map_or(0.0, |state| state.lambda)
    }

    fn close_interval(&mut self, meters: &Meters, received: Option<Complaint>) {
        let mut totals = HashMap::<u64, (u64, u64)>::new();
        for meter in meters.values() {
            let (offered, dropped) = totals.entry(meter.entry.tuple.id()).or_default();
            *offered += meter.totals.offered;
            *dropped += meter.totals.all_dropped();
        }
        self.flows.retain(|id, _| totals.contains_key(id));
        for (id, (offered, dropped)) in totals {
            let state = self.flows.entry(id).or_default();
            let hop = std::mem::take(&mut state.hop);
            let routed = hop.sent.max(offered.saturating_sub(state.offered) as f32);
            let failed = hop.lost.max(0.0) + dropped.saturating_sub(state.dropped) as f32;
            (state.offered, state.dropped) = (offered, dropped);
            if routed > 0.0 {
                let rival = received.filter(|c| c.subject != records::short_id(id));
                state.update(routed, failed.min(routed), rival.map_or(0.0, |c| c.lambda));
            }
        }
    }

    /// The condition of Algorithm 2.
    pub fn must_yield(&self, id: u64, received: &Complaint) -> bool {
        let state = self.flows.get(&id).copied().unwrap_or_default();
        state.lambda < received.lambda
            && state.lambda < state.threshold
            && received.subject != records::short_id(id)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_interval_follows_the_printed_equations() {
        let mut state = State::default();
        state.update(100.0, 40.0, 0.0);
        // A filtered rate of 0.2, less the threshold, times gamma; and b = k2 * 60 / 100.
        assert!((state.lambda - 0.0075).abs() < 1e-6 && (state.threshold - 0.044).abs() < 1e-6);
        state.update(100.0, 0.0, 0.5);
        // Algorithm 1 does nothing without loss, so lambda does not fall.
        assert!((state.lambda - 0.0075).abs() < 1e-6 && (state.threshold - 0.054).abs() < 1e-6);
    }

    #[test]
    fn a_flow_yields_only_to_another_and_only_while_it_is_content() {
        let mut paper = Paper::default();
        let received = Complaint {
            lambda: 0.3,
            subject: 1,
            ..Complaint::blank(Cause::Paper, [2; 6], None)
        };
        assert!(paper.must_yield(2, &received) && !paper.must_yield(1, &received));
        paper.flows.entry(2).or_default().lambda = 2.0 * FIRST_THRESHOLD;
        assert!(!paper.must_yield(2, &received));
    }
}
