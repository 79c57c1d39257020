//! Cubic (RFC 9438) with HyStart, Reno (RFC 5681), and what Linux does around any control that goes by loss:
//! proportional rate reduction (RFC 6937), and the decay of a window that is not used (RFC 2861).

use std::time::Duration;

use super::control::{Control, INITIAL_WINDOW, Phase, Sample};

const C: f64 = 0.4;
const BETA: f64 = 0.7;
/// What makes it as fast as Reno, on paths where Reno would be faster.
const ALPHA: f64 = 3.0 * (1.0 - BETA) / (1.0 + BETA);
/// HyStart leaves slow start only from this window on, and after so many round trips in a round.
const HYSTART_WINDOW: f64 = 16.0;
const HYSTART_SAMPLES: u32 = 8;
/// Acknowledgements that come closer than this form a train.
const TRAIN_GAP: Duration = Duration::from_millis(2);

#[derive(Default)]
struct Round {
    began: Duration,
    train_end: Duration,
    samples: u32,
    least_rtt: Option<Duration>,
    /// The most that was in flight.
    used: f64,
}

#[derive(Default)]
pub struct Cubic {
    is_reno: bool,
    window: f64,
    threshold: f64,
    /// The window and the threshold before the last reduction.
    before: (f64, f64),
    /// Since that began: segments delivered, and the sender's count of transmissions then.
    reduction: (f64, u64),
    /// The window before the last loss, and when the curve comes back to it, in seconds.
    plateau: f64,
    plateau_at: Option<f64>,
    reno: f64,
    round: Round,
    used_last_round: f64,
    /// When the window was last full or was last decayed, and the most in flight since.
    validated: (Duration, f64),
}

impl Cubic {
    pub fn new() -> Self {
        Self {
            window: INITIAL_WINDOW,
            threshold: f64::INFINITY,
            ..Self::default()
        }
    }

    pub fn reno() -> Self {
        Self {
            is_reno: true,
            ..Self::new()
        }
    }

    fn has_filled_the_path(&mut self, now: Duration, rtt: Duration, least: Duration) -> bool {
        let round = &mut self.round;
        if now - round.train_end <= TRAIN_GAP {
            round.train_end = now;
        }
        round.samples += 1;
        let lowest = *(round.least_rtt).insert(round.least_rtt.map_or(rtt, |low| low.min(rtt)));
        let rise = (least / 8).clamp(Duration::from_millis(4), Duration::from_millis(16));
        round.train_end - round.began > (least + Duration::from_millis(1)) / 2
            || round.samples > HYSTART_SAMPLES && lowest > least + rise
    }

    fn grow(&mut self, sample: &Sample) {
        let (now, acked) = (sample.now, f64::from(sample.delivered));
        // A window that is not used has not been tested, and must not grow.
        let used = self.round.used.max(self.used_last_round);
        if self.window < self.threshold {
            if self.window < 2.0 * used {
                self.window = (self.window + acked).min(self.threshold);
            }
            if let Some(rtt) = sample
                .rtt
                .filter(|_| !self.is_reno && self.window >= HYSTART_WINDOW)
                && self.has_filled_the_path(now, rtt, sample.least_rtt)
            {
                self.threshold = self.window;
            }
            return;
        }
        if used + 1.0 < self.window.floor() {
            return;
        }
        if self.is_reno {
            self.window += acked / self.window;
            return;
        }
        let plateau_at = *self.plateau_at.get_or_insert_with(|| {
            (self.plateau, self.reno) = (self.plateau.max(self.window), self.window);
            now.as_secs_f64() + ((self.plateau - self.window) / C).cbrt()
        });
        let ahead = (now + sample.least_rtt).as_secs_f64() - plateau_at;
        self.reno += ALPHA * acked / self.window;
        let target = (self.plateau + C * ahead.powi(3)).max(self.reno);
        let target = target.clamp(self.window, 1.5 * self.window);
        self.window += (target - self.window) * (acked / self.window).min(1.0);
    }

    fn reduce(&mut self, sample: &Sample) {
        let (acked, flying) = (f64::from(sample.delivered), f64::from(sample.flying));
        self.reduction.0 += acked;
        let (delivered, sent) = (self.reduction.0, sample.transmissions - self.reduction.1);
        let allowed = match self.threshold - flying {
            ..0.0 => (self.threshold * delivered / self.before.0).ceil() - sent as f64,
            room => room.min(acked.max(delivered - sent as f64) + f64::from(sample.lost == 0)),
        };
        self.window = flying + allowed.max(f64::from(sent == 0));
    }
}

impl Control for Cubic {
    fn window(&self) -> f64 {
        self.window
    }

    fn on_send(&mut self, now: Duration, flying: u32, timeout: Duration) {
        let flying = f64::from(flying);
        self.round.used = self.round.used.max(flying);
        let (since, used) = (self.validated.0, self.validated.1.max(flying));
        self.validated = if flying + 1.0 >= self.window.floor() || since.is_zero() {
            (now, 0.0)
        } else if now - since < timeout {
            (since, used)
        } else {
            self.threshold = self.threshold.max(0.75 * self.window);
            self.window = (self.window.midpoint(used.max(INITIAL_WINDOW))).min(self.window);
            (now, 0.0)
        };
    }

    fn on_sample(&mut self, sample: &Sample) {
        if sample.begins_round {
            self.used_last_round = self.round.used;
            self.round = Round {
                began: sample.now,
                train_end: sample.now,
                ..Round::default()
            };
        }
        match sample.phase {
            Phase::Reducing | Phase::Recovering if sample.delivered + sample.lost > 0 => {
                self.reduce(sample);
            }
            Phase::Open | Phase::TimedOut => self.grow(sample),
            _ => {}
        }
    }

    fn on_phase(&mut self, from: Phase, to: Phase, transmissions: u64) {
        if from == Phase::Open {
            (self.before, self.reduction) = ((self.window, self.threshold), (0.0, transmissions));
            // A flow whose plateau sinks makes room for a newcomer.
            self.plateau = match self.window < self.plateau {
                true => self.window * (1.0 + BETA) / 2.0,
                false => self.window,
            };
            let kept = if self.is_reno { 0.5 } else { BETA };
            (self.threshold, self.plateau_at) = ((self.window * kept).floor().max(2.0), None);
        }
        match (from, to) {
            (_, Phase::TimedOut) => (self.window, self.plateau, self.plateau_at) = (1.0, 0.0, None),
            (Phase::Reducing | Phase::Recovering, Phase::Open) => self.window = self.threshold,
            _ => {}
        }
    }

    fn undo(&mut self) {
        self.window = self.window.max(self.before.0);
        self.threshold = self.threshold.max(self.before.1);
    }
}
