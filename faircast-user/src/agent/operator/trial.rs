//! This router's part in a trial: a mode that is set from elsewhere for a while, and what the flows
//! get meanwhile.

use std::time::Duration;

use faircast_mesh::Mode;

use super::account::Seen;
use crate::control::{LONGEST_STEP, Step};
use crate::snapshot::State;
use crate::snapshot::trial::{Measurement, Stance};

/// A step holds this much longer, until the next has crossed a congested mesh.
const GRACE: Duration = Duration::from_secs(10);
/// Bits a second of the lightest call. Lighter flows are not measured.
const LIGHTEST: u64 = 12_000;
/// More than a reply has room for.
const MAX_FLOWS: usize = 64;

#[derive(Default)]
struct Mean {
    sum: f32,
    count: f32,
}

impl Mean {
    fn add(&mut self, value: Option<f32>) {
        if let Some(value) = value {
            (self.sum, self.count) = (self.sum + value, self.count + 1.0);
        }
    }

    fn get(&self) -> Option<f32> {
        (self.count > 0.0).then(|| self.sum / self.count)
    }
}

/// A flow as it was last seen, and its rate, loss, delay and frames so far.
type Sums = (Seen, [Mean; 4]);

struct Turn {
    step: Step,
    lease: Duration,
    measures: std::ops::Range<Duration>,
    flows: Vec<Sums>,
}

impl Turn {
    /// Calls first, and then as they came: heaviest first.
    fn measurements(&self) -> Vec<Measurement> {
        let of = |(seen, [rate, loss, delay, frames]): &Sums| Measurement {
            turn: self.step.turn,
            id: seen.id,
            source: seen.source,
            destination: seen.destination,
            content: seen.detail.content.clone(),
            ends: seen.detail.ends,
            rate_bps: rate.get().unwrap_or(0.0),
            loss: loss.get(),
            delay_ms: delay.get(),
            frames_shown: frames.get(),
        };
        let is_call = |means: &Measurement| means.content.as_deref() == Some("voice");
        let (mut calls, others): (Vec<_>, Vec<_>) = self.flows.iter().map(of).partition(is_call);
        calls.extend(others);
        calls
    }
}

#[derive(Default)]
pub struct Trial {
    turn: Option<Turn>,
    /// Of the turn before.
    measurements: Vec<Measurement>,
}

impl Trial {
    /// The mode that takes the place of the config's.
    pub fn mode(&self, now: Duration) -> Option<Mode> {
        self.turn
            .as_ref()
            .filter(|turn| now < turn.lease)?
            .step
            .mode
    }

    /// Takes a step from someone who may ask for one.
    pub fn follow(&mut self, now: Duration, step: Step) -> (Stance, Vec<Measurement>) {
        let is_same = |turn: &Turn| turn.step.trial == step.trial;
        if self.mode(now).is_some() && !self.turn.as_ref().is_some_and(is_same) {
            return (Stance::Busy, Vec::new());
        }
        let after = |millis: u32| now + Duration::from_millis(millis.into());
        let lease = after(step.left_ms).min(now + LONGEST_STEP) + GRACE;
        match self.turn.as_mut().filter(|turn| is_same(turn)) {
            // It has been overtaken on its way.
            Some(turn) if step.turn < turn.step.turn => {}
            Some(turn) if step.turn == turn.step.turn => turn.lease = lease,
            before => {
                self.measurements = before.map_or(Vec::new(), |turn| turn.measurements());
                self.turn = Some(Turn {
                    step,
                    lease,
                    measures: after(step.settle_ms)..after(step.left_ms),
                    flows: Vec::new(),
                });
            }
        }
        (Stance::Joined, self.measurements.clone())
    }

    /// Once a second, with the heaviest flows first.
    pub fn measure(&mut self, now: Duration, flows: &[Seen]) {
        let is_measuring = |turn: &&mut Turn| now < turn.lease && turn.measures.contains(&now);
        let Some(turn) = self.turn.as_mut().filter(is_measuring) else {
            return;
        };
        for seen in flows {
            let known = turn.flows.iter().position(|(old, _)| old.id == seen.id);
            let counts = seen.rate_bps >= LIGHTEST && seen.state != State::Idle;
            let index = known.unwrap_or(turn.flows.len());
            if known.is_none() && counts && !seen.detail.acknowledges && index < MAX_FLOWS {
                turn.flows.push((seen.clone(), Default::default()));
            }
            if let Some((last, means)) = turn.flows.get_mut(index) {
                let figures = [
                    Some(seen.rate_bps as f32),
                    seen.path_loss,
                    seen.detail.path_delay_ms,
                    seen.detail.frames.map(|frames| frames.shown),
                ];
                (means.iter_mut().zip(figures)).for_each(|(mean, figure)| mean.add(figure));
                last.clone_from(seen);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::agent::operator::tests::seen;

    fn step(trial: u32, turn: u8, mode: Option<Mode>) -> Step {
        Step {
            trial,
            turn,
            mode,
            settle_ms: 2000,
            left_ms: 6000,
        }
    }

    #[test]
    fn a_mode_ends_by_itself_however_long_it_was_asked_for() {
        let (mut trial, at, observe) = (Trial::default(), Duration::from_secs, Some(Mode::Observe));
        trial.follow(at(0), step(1, 2, observe));
        trial.follow(at(10), step(1, 2, observe));
        assert_eq!(trial.follow(at(20), step(9, 1, None)).0, Stance::Busy);
        trial.follow(at(20), step(1, 1, Some(Mode::Enforce)));
        assert_eq!(trial.mode(at(15) + GRACE), observe);
        assert_eq!(trial.mode(at(16) + GRACE), None);

        assert_eq!(trial.follow(at(40), step(9, 1, observe)).0, Stance::Joined);
        trial.follow(at(41), step(9, 2, None));
        assert_eq!(trial.mode(at(41)), None);

        let endless = Step {
            left_ms: u32::MAX,
            ..step(5, 1, observe)
        };
        trial.follow(at(50), endless);
        assert_eq!(trial.mode(at(50) + LONGEST_STEP), observe);
        assert_eq!(trial.mode(at(50) + LONGEST_STEP + GRACE), None);
    }

    #[test]
    fn a_turn_is_measured_once_it_has_settled_and_told_of_throughout_the_next() {
        let (mut trial, at) = (Trial::default(), Duration::from_secs);
        trial.follow(at(0), step(1, 1, Some(Mode::Observe)));
        for (second, loss) in (0..).zip([1.0, 1.0, 0.25, 0.25, 0.75, 0.75, 1.0]) {
            let camera = Seen {
                path_loss: Some(loss),
                ..seen(1, 1_000_000, Some(1), None)
            };
            trial.measure(at(second), &[camera, seen(2, 500, Some(1), None)]);
        }
        for second in [7, 12] {
            let (_, means) = trial.follow(at(second), step(1, 2, Some(Mode::Enforce)));
            let told = Vec::from_iter(means.iter().map(|m| (m.turn, m.id, m.loss)));
            assert_eq!(told, [(1, 1, Some(0.5))]);
        }
    }
}
