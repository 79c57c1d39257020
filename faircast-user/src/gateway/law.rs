//! One receiver's rate: GRCA's additive increase and multiplicative decrease. docs/gateway.md says
//! which constants are the paper's, and why the default law departs from it.

use super::path::Signal;

const THRESHOLD: f64 = 1.05;
const K: f64 = 0.8;
/// In `f(n) = c * n`.
const C: f64 = 3.0;
/// In `MDR = m^(-r/b)`.
const M: f64 = 1.5;

/// The higher of the two in the paper's table 1.
pub const START_BPS: f64 = 640e3;
const MIN_BPS: f64 = 32e3;

/// Times are in seconds. A gap that grows with less of a queue than this is the radio's loss,
const EMPTY: f64 = 0.005;
/// unless it grows this much.
const SEVERE: f64 = 1.25;
/// The queue that is congestion before it overflows.
const TARGET: f64 = 0.025;
/// The rate at most doubles in about this time.
const DOUBLING: f64 = 0.7;
/// This often, and for this long, all receivers yield to see whose the queue is.
const TRIAL_PERIOD: f64 = 20.0;
const TRIAL: f64 = 1.0;
/// The queue is contested once it has been over its target for this share of the last seconds.
const CONTESTED: f64 = 0.7;
const CROWD_MEMORY: f64 = 2.0;
/// A queue that will be gone this soon needs no further decrease.
const DRAINING: f64 = 0.5;
/// The least increase, as a share of the rate each second.
const MIN_GROWTH: f64 = 0.02;
/// How many times its total rate the gateway believes a link to carry, and how much more with each
/// second since congestion.
const CREDIT: f64 = 1.25;
const CREDIT_GROWTH: f64 = 0.1;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Law {
    #[default]
    Guarded,
    /// Algorithm 1 as printed, for the simulator.
    Paper,
}

/// What the rest of the gateway is doing.
#[derive(Clone, Copy)]
pub struct Load {
    pub sessions: f64,
    /// What all of them may send and have to send.
    pub total_bps: f64,
    /// What this one would send if it could.
    pub offered_bps: f64,
}

pub struct Rate {
    law: Law,
    bps: f64,
    /// When it was last lowered.
    lowered: f64,
    /// How much of the last seconds the queue has been over its target, from 0 to 1.
    crowding: f64,
}

impl Rate {
    pub fn new(law: Law, bps: f64) -> Self {
        Self {
            law,
            bps,
            lowered: f64::NEG_INFINITY,
            crowding: 0.0,
        }
    }

    pub fn bps(&self) -> f64 {
        self.bps
    }

    /// Whether it has yet to meet congestion.
    pub fn is_starting(&self) -> bool {
        self.lowered == f64::NEG_INFINITY
    }

    /// What is used of it: video's bursts take more than its mean.
    pub fn used(&self, offered_bps: f64) -> f64 {
        self.bps.min(1.5 * offered_bps).max(MIN_BPS)
    }

    pub fn on_signal(&mut self, now: f64, signal: &Signal, load: Load, ceiling: f64) {
        self.bps = self.bps.min(ceiling);
        match (self.law, signal.link_bps) {
            (_, _) if !signal.extended => self.follow_plain(now, signal, load),
            (Law::Guarded, _) => self.follow_guarded(now, signal, load),
            (Law::Paper, Some(link)) if signal.gap_ratio >= THRESHOLD => {
                self.lower(now, self.bps * decrease(self.bps, link));
            }
            (Law::Paper, Some(link)) => self.bps += increase(self.bps, link, load.sessions),
            (Law::Paper, None) => {}
        }
    }

    /// Nothing is arriving, or no report is.
    pub fn on_silence(&mut self, now: f64, offered_bps: f64) {
        self.lower(now, self.used(offered_bps) / 2.0);
    }

    fn lower(&mut self, now: f64, bps: f64) {
        self.bps = bps.max(MIN_BPS);
        self.lowered = now;
    }

    fn follow_guarded(&mut self, now: f64, signal: &Signal, load: Load) {
        let span = signal.to - signal.from;
        let (used, link) = (self.used(load.offered_bps), self.link(now, signal, load));
        // One late packet is no queue, so it takes two reports.
        let standing = signal.queue - signal.growth.max(0.0);
        let over = f64::from(standing > TARGET);
        self.crowding += (over - self.crowding) * (span / CROWD_MEMORY).min(0.5);
        let threshold = if standing > EMPTY { THRESHOLD } else { SEVERE };
        let draining = signal.growth < 0.0 && signal.queue / -signal.growth * span < DRAINING;

        // A queue that stays however much is yielded is another flow's, and probably TCP's.
        let contested = self.crowding > CONTESTED;
        let congested = if contested && now % TRIAL_PERIOD >= TRIAL {
            used > signal.tcp_bps || signal.gap_ratio >= SEVERE
        } else {
            signal.gap_ratio >= threshold || over > 0.0
        };
        if !congested {
            let step = increase(used, link, load.sessions).max(MIN_GROWTH * used * span);
            self.bps += step.min(self.bps * span.min(DOUBLING) * 2f64.ln() / DOUBLING);
        } else if signal.from >= self.lowered && (contested || !draining) {
            // When the link has shrunk, steps of the usual size would take too long.
            let stretch = (1.0 + signal.growth / span.max(0.1)) / (1.0 - signal.loss).max(0.5);
            let collapse = if signal.gap_ratio >= SEVERE {
                1.0 / stretch.min(2.0)
            } else {
                1.0
            };
            self.lower(now, used * decrease(used, link).min(collapse));
        }
    }

    /// A shaper's burst or Wi-Fi's aggregation delivers two packets at once, and the smallest gap
    /// then promises gigabits. So it is believed only up to what the gateway has been able to send,
    /// and more the longer that has gone well.
    fn link(&self, now: f64, signal: &Signal, load: Load) -> f64 {
        let credible = load.total_bps * (CREDIT + CREDIT_GROWTH * (now - self.lowered).min(20.0));
        let link = signal.link_bps.map_or(credible, |link| link.min(credible));
        link.max(self.used(load.offered_bps))
    }

    /// Standard reports come seconds apart, so each has to do the work of many.
    fn follow_plain(&mut self, now: f64, signal: &Signal, load: Load) {
        let queued = signal.queue > TARGET;
        if signal.gap_ratio >= THRESHOLD || queued && signal.loss > 0.0 {
            if signal.from >= self.lowered - 1.0 {
                let used = self.used(load.offered_bps);
                let estimate = used.min(load.offered_bps) * (1.0 - signal.loss);
                let arrived = signal.delivered_bps.max(estimate).min(used);
                self.lower(now, 0.92 * arrived);
            }
        } else if !queued {
            let fair = load.total_bps / load.sessions;
            let calm = (now - self.lowered).min(60.0);
            self.bps += (0.02 + 0.004 * calm) * fair.min(2.0 * self.bps).max(self.bps / 2.0);
        }
    }
}

/// `k * b / N * (1 - r/b)^f(n)`
fn increase(rate: f64, link: f64, sessions: f64) -> f64 {
    K * link / sessions * (1.0 - rate / link).max(0.0).powf(C * sessions)
}

/// `m^(-r/b)`, and no less than `1/m`.
fn decrease(rate: f64, link: f64) -> f64 {
    M.powf(-(rate / link).min(1.0))
}
