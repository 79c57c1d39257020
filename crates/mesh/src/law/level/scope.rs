//! Whether yielding helps an overflowing link, and so who should be asked to yield.
//!
//! The measure is service: the share of what the sources offer that crosses the link. Yielding helps
//! if service is higher with it than without. This plays the part of the adaptive threshold of
//! eq. 18: a link that yielding does not help learns to tolerate its loss.

use super::link::Reading;
use super::queue::{self, Gradient};
use crate::meter::{Losses, smooth};
use crate::records::Cause;

/// Seconds before a change of level is judged.
const TRIAL: f32 = 7.0;
/// Seconds without a complaint in which service is measured afresh.
const REST: f32 = 4.0;
/// Seconds before the neighbours' answer to a complaint shows.
const ANSWER: f32 = 2.0;
/// A smaller change of service may be chance.
const MARGIN: f32 = 0.07;
/// A lower level changes too little to judge by.
const MIN_LEVEL: f32 = 0.1;
/// Stands in for service that was never measured unaided: only a poor result is then questioned.
const UNKNOWN: f32 = 0.35;
/// The first and the longest wait, in seconds, before a verdict is questioned again.
const BACKOFF: [f32; 2] = [60.0, 960.0];

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Phase {
    #[default]
    Quiet,
    /// The neighbourhood is asked. Unaided, service was `before`.
    Wide { before: f32 },
    /// The neighbours' yielding gained nothing, so the link is too slow by itself. Only its own
    /// flows are thinned, which at least drops the right packets.
    Narrow { before: f32 },
    /// Service fell to `during` while yielding at `lambda`: is it any better without?
    Resting { during: f32, lambda: f32 },
    /// It is: the loss is the link's own.
    Tolerating { service: f32 },
}

#[derive(Clone, Debug, Default)]
pub struct Scope {
    gradient: Gradient,
    phase: Phase,
    /// Seconds in this phase.
    age: f32,
    /// Seconds for which a level has been in force.
    aided: f32,
    backoff: f32,
    loss: Losses,
    /// Service as a mean of `Reading::served` over one of `Reading::seconds`: recent, and settled.
    recent: [f32; 2],
    settled: [f32; 2],
}

fn ratio([served, seconds]: [f32; 2]) -> f32 {
    (served / seconds.max(1e-6)).min(1.0)
}

impl Scope {
    pub fn demand(&self) -> Option<(Cause, f32)> {
        let cause = match self.phase {
            Phase::Wide { .. } => Cause::Queue,
            Phase::Narrow { .. } => Cause::Link,
            _ => return None,
        };
        Some((cause, self.gradient.lambda))
    }

    pub fn limit(&mut self, most: f32, in_force: f32) {
        self.gradient.limit(most, in_force);
    }

    pub fn is_tolerating(&self) -> bool {
        matches!(self.phase, Phase::Tolerating { .. })
    }

    /// For an epoch in which no stamp arrived for long enough to take the link for idle.
    pub fn idle(&mut self, seconds: f32) {
        self.gradient.relax(seconds);
        if self.demand().is_some_and(|(_, lambda)| lambda == 0.0) {
            self.enter(Phase::Quiet);
        }
    }

    pub fn update(&mut self, reading: &Reading, in_force: f32) {
        for (means, memory) in [(&mut self.recent, 0.7), (&mut self.settled, 2.5)] {
            let fade = memory / (memory + reading.seconds);
            *means = [
                means[0] * fade + reading.served,
                means[1] * fade + reading.seconds,
            ];
        }
        self.loss.fade(reading.seconds, 2.5);
        self.loss.add(reading.hop);
        self.age += reading.seconds;
        self.aided = if in_force > MIN_LEVEL {
            self.aided + reading.seconds
        } else {
            0.0
        };
        if !matches!(self.phase, Phase::Resting { .. } | Phase::Tolerating { .. }) {
            self.gradient.update(reading, in_force);
        }
        if let Some(next) = self.next(reading, in_force) {
            self.enter(next);
        } else if let Phase::Wide { before } = &mut self.phase
            && self.age < ANSWER
        {
            // Nobody has yielded yet, and the fall that set off the complaint is still showing.
            *before = before.min(ratio(self.recent));
        }
        if self.phase == Phase::Quiet {
            smooth(&mut self.backoff, 0.0, reading.seconds, BACKOFF[1]);
        }
    }

    fn next(&mut self, reading: &Reading, in_force: f32) -> Option<Phase> {
        let (recent, settled) = (ratio(self.recent), ratio(self.settled));
        let lambda = self.gradient.lambda;
        let wide = |before: f32| Some(Phase::Wide { before });
        // The level in force is this link's own, as it was an epoch ago.
        let leads = lambda > in_force - 0.01;
        // Noise does not make a long queue, and does not pick its flows.
        let maybe_noise = reading.delay < queue::ONSET && !reading.selective;
        match self.phase {
            Phase::Quiet if lambda == 0.0 => None,
            Phase::Quiet => wide(if self.aided < ANSWER { recent } else { UNKNOWN }),
            Phase::Wide { .. } | Phase::Narrow { .. } if lambda == 0.0 => Some(Phase::Quiet),
            Phase::Wide { before } if self.age > TRIAL && lambda > MIN_LEVEL && leads => {
                if settled < before - MARGIN && maybe_noise && self.loss.share() > Some(0.03) {
                    Some(Phase::Resting {
                        during: settled,
                        lambda,
                    })
                } else {
                    (settled < before + MARGIN / 2.0).then_some(Phase::Narrow { before: settled })
                }
            }
            Phase::Narrow { before }
                if settled < before - MARGIN && reading.backlog && !self.gradient.is_draining() =>
            {
                wide(recent)
            }
            Phase::Narrow { .. } if self.age > self.backoff.max(BACKOFF[0]) => {
                self.backoff = (2.0 * self.age).min(BACKOFF[1]);
                wide(settled)
            }
            // Others are asking anyway, so the link's service says nothing of their rivals.
            Phase::Narrow { .. } if self.age > REST && in_force > MIN_LEVEL => wide(UNKNOWN),
            Phase::Resting { during, lambda } if self.age > REST => {
                if settled > during + MARGIN && maybe_noise {
                    self.backoff = (2.0 * self.backoff).clamp(BACKOFF[0], BACKOFF[1]);
                    Some(Phase::Tolerating { service: settled })
                } else {
                    self.gradient.lambda = lambda;
                    wide(recent)
                }
            }
            Phase::Tolerating { service } => {
                let worse = self.age > REST && settled < service - 2.0 * MARGIN;
                (worse || !maybe_noise || self.age > self.backoff).then_some(Phase::Quiet)
            }
            _ => None,
        }
    }

    fn enter(&mut self, phase: Phase) {
        if matches!(phase, Phase::Resting { .. }) {
            self.gradient = Gradient::default();
        }
        (self.phase, self.age) = (phase, 0.0);
    }
}
