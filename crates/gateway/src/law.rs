//! One receiver's rate: GRCA's additive increase and multiplicative decrease.
//! docs/design/gateway.md says which constants are the paper's, and why the default law adds to it.
//! Times are in seconds.

use super::path::Signal;

const THRESHOLD: f64 = 1.05;
const K: f64 = 0.8;
/// In `f(n) = c * n`.
const C: f64 = 4.0;
/// In `MDR = m^(-r/b)`, `m` is this to the power of the number of sessions. So a session with its
/// share of the link yields as much however many there are.
const M: f64 = 1.08;

/// The higher of the two in the paper's table 1.
pub const START_BPS: f64 = 640e3;
/// Until it meets congestion, the rate also doubles in this time, up to this many times the stream's.
/// Much faster, and it overflows a queue of 150 ms before the reports can stop it.
const START_DOUBLING: f64 = 1.0;
const START_GOAL: f64 = 1.5;
pub const MIN_BPS: f64 = 32e3;
/// What the first decrease keeps.
const OVERSHOT: f64 = 0.75;

/// A gap that grows with less of a queue than this is the radio's loss,
const EMPTY: f64 = 0.005;
/// unless it grows this much.
const SEVERE: f64 = 1.25;
/// The queue that is congestion before it overflows,
const TARGET: f64 = 0.025;
/// or half the deepest recent queue, but at least this, on a link that loses this much.
const MIN_TARGET: f64 = 0.008;
const LOSSY: f64 = 0.002;
const DEEPEST_MEMORY: f64 = 60.0;
/// A queue that will be gone this soon needs no further decrease.
const DRAINING: f64 = 0.5;

/// Bounds on the increase, as shares of a fair rate each second. The upper one rises with the
/// square of the time since congestion.
const MIN_GROWTH: f64 = 0.02;
const GROWTH: f64 = 0.08;
const ACCELERATION: f64 = 0.02;
const MAX_GROWTH: f64 = 0.6;
/// How many times its total rate the gateway believes a link to carry, and how much more with each
/// second since congestion.
const CREDIT: f64 = 1.25;
const CREDIT_GROWTH: f64 = 0.1;

/// The queue is contested once it has been over its target for this share of the last seconds.
const CONTESTED: f64 = 0.7;
const CROWDING_MEMORY: f64 = 2.0;
/// What is kept of the rate, to see whether the contest is real.
const TRIAL: f64 = 0.85;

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
    deepest: f64,
}

impl Rate {
    pub fn new(law: Law, bps: f64) -> Self {
        Self {
            law,
            bps,
            lowered: f64::NEG_INFINITY,
            crowding: 0.0,
            deepest: 0.0,
        }
    }

    pub fn bps(&self) -> f64 {
        self.bps
    }

    /// Whether it has yet to meet congestion.
    pub fn is_starting(&self) -> bool {
        self.lowered == f64::NEG_INFINITY
    }

    /// A queue that stays however much is yielded is another flow's, and probably TCP's.
    fn is_contested(&self) -> bool {
        self.crowding > CONTESTED
    }

    /// What is used of it: video's bursts take more than its mean.
    pub fn used(&self, offered_bps: f64) -> f64 {
        self.bps.min(1.5 * offered_bps).max(MIN_BPS)
    }

    pub fn on_signal(&mut self, now: f64, signal: &Signal, load: Load, ceiling: f64) {
        // A plain receiver has no limit until it meets one: its reports are too rare to raise it.
        if self.bps.is_finite() {
            self.bps = self.bps.min(ceiling);
        }
        match (self.law, signal.link_bps) {
            (_, _) if !signal.extended => self.follow_plain(now, signal, load),
            (Law::Guarded, _) => self.follow_guarded(now, signal, load),
            (Law::Paper, Some(link)) if signal.gap_ratio >= THRESHOLD => {
                self.lower(now, self.bps * decrease(self.bps, link, load.sessions));
            }
            (Law::Paper, Some(link)) => self.bps += increase(self.bps, link, load.sessions),
            (Law::Paper, None) => {}
        }
    }

    /// Nothing is arriving, or no report is.
    pub fn on_silence(&mut self, now: f64, offered_bps: f64) {
        self.lower(now, self.used(offered_bps) / 2.0);
    }

    /// Receivers can take each other for TCP. If they have, the queue stays away after this.
    pub fn on_pause(&mut self) {
        if self.is_contested() {
            self.bps = (TRIAL * self.bps).max(MIN_BPS);
        }
    }

    fn lower(&mut self, now: f64, bps: f64) {
        self.bps = bps.max(MIN_BPS);
        self.lowered = now;
    }

    fn follow_guarded(&mut self, now: f64, signal: &Signal, load: Load) {
        let (used, link) = (self.used(load.offered_bps), self.link(now, signal, load));
        let span = signal.to - signal.from;
        if !self.is_congested(signal, used) {
            // Reports are frequent just after an event, and as many full steps would overshoot.
            let growth = (GROWTH + ACCELERATION * (now - self.lowered).powi(2)).min(MAX_GROWTH);
            let fair = (load.total_bps / load.sessions).clamp(used / 2.0, 2.0 * used);
            let step = increase(used, link, load.sessions).max(MIN_GROWTH * fair * span);
            self.bps += step.min(growth * fair * span.min(0.5));
            // A large stream would otherwise take long to reach its rate. The first hint of a queue
            // suspends this, or it would overflow before two reports had confirmed it.
            if self.is_starting() && signal.queue < MIN_TARGET {
                let rising = self.bps * (span.min(0.5) / START_DOUBLING).exp2();
                let least = rising.clamp(load.offered_bps / 4.0, START_GOAL * load.offered_bps);
                self.bps = self.bps.max(least);
            }
            return;
        }
        let draining = signal.queue * span < -signal.growth * DRAINING && !self.is_contested();
        if signal.from < self.lowered || draining {
            return;
        }
        // When the start has overshot or the link has shrunk, the usual step is too small.
        let stretch = 1.0 + signal.growth.max(0.0) / span.max(0.1);
        let carried = match signal.steady_ratio >= SEVERE {
            true => (1.0 - signal.loss) / stretch,
            false if self.is_contested() => 1.0,
            false => 1.0 / stretch,
        };
        let usual = match self.is_starting() {
            true => OVERSHOT,
            false => decrease(used, link, load.sessions),
        };
        self.lower(now, used * usual.min(carried).max(0.5));
    }

    fn is_congested(&mut self, signal: &Signal, used: f64) -> bool {
        let span = signal.to - signal.from;
        self.deepest = (signal.queue).max(self.deepest * (-span / DEEPEST_MEMORY).exp());
        let target = match signal.mean_loss > LOSSY {
            true => (self.deepest / 2.0).clamp(MIN_TARGET, TARGET),
            false => TARGET,
        };
        // One late packet is no queue, so it takes two reports.
        let standing = signal.queue - signal.growth.max(0.0);
        let over = standing > target;
        self.crowding += (f64::from(over) - self.crowding) * (span / CROWDING_MEMORY).min(0.5);
        signal.steady_ratio >= SEVERE
            || match self.is_contested() {
                true => used > signal.tcp_bps,
                false => over || signal.steady_ratio >= THRESHOLD && standing > EMPTY,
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
        let (used, queued) = (self.used(load.offered_bps), signal.queue > TARGET);
        if signal.gap_ratio >= THRESHOLD || queued && signal.loss > 0.0 {
            // A report may cover a second from before the last decrease and still count.
            if signal.from >= self.lowered - 1.0 {
                let estimate = used.min(load.offered_bps) * (1.0 - signal.loss);
                // At the start, what filled the queue counts as carried too.
                let step = if self.is_starting() {
                    OVERSHOT
                } else {
                    1.0 / M
                };
                self.lower(now, step * signal.delivered_bps.max(estimate).min(used));
            }
        } else if !queued {
            let fair = (load.total_bps / load.sessions).clamp(used / 2.0, 2.0 * used);
            let share = 0.02 + 0.004 * (now - self.lowered).min(60.0);
            // The step is for a report of the standard interval.
            self.bps += share * fair * ((signal.to - signal.from) / 5.0).min(1.5);
        }
    }
}

/// `k * b / N * (1 - r/b)^f(n)`
fn increase(rate: f64, link: f64, sessions: f64) -> f64 {
    K * link / sessions * (1.0 - rate / link).max(0.0).powf(C * sessions)
}

/// `m^(-r/b)`, and no less than `1/m`.
fn decrease(rate: f64, link: f64, sessions: f64) -> f64 {
    M.powf(sessions).powf(-(rate / link).min(1.0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_printed_law_follows_the_papers_equations_on_each_side_of_the_threshold() {
        let after = |gap_ratio| {
            let signal = Signal {
                extended: true,
                gap_ratio,
                link_bps: Some(4e6),
                ..Signal::default()
            };
            let load = Load {
                sessions: 2.0,
                total_bps: 2e6,
                offered_bps: 3e6,
            };
            let mut rate = Rate::new(Law::Paper, 1e6);
            rate.on_signal(0.0, &signal, load, f64::INFINITY);
            rate.bps().round()
        };
        // 0.8 * 4e6 / 2 * 0.75^8 more, or 1.1664^-0.25 times as much.
        assert_eq!([after(1.049), after(1.05)], [1_160_181.0, 962_250.0]);
    }
}
