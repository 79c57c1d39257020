//! When to report. Reports cost air, so news goes out promptly only while a budget lasts.

use std::time::Duration;

use super::neighbors::HELLO;

/// The budget: a burst of reports, and then one for each `COST`.
const BURST: u32 = 4;
const COST: Duration = Duration::from_millis(700);

pub struct Pacer {
    rng: fastrand::Rng,
    /// The next report, whatever its reason.
    due: Duration,
    /// A token bucket, kept as the time up to which the budget is spent.
    spent_until: Duration,
}

impl Pacer {
    pub fn new(seed: u64) -> Self {
        Self {
            rng: fastrand::Rng::with_seed(seed),
            due: Duration::ZERO,
            spent_until: Duration::ZERO,
        }
    }

    pub fn due(&self) -> Duration {
        self.due
    }

    /// Asks for a report within about `spread`. Neighbours that heard the same news, and cannot
    /// hear each other, must not answer at the same moment.
    pub fn soon(&mut self, now: Duration, spread: Duration) {
        let affordable = self.spent_until.saturating_sub(COST * BURST);
        if self.due > now.max(affordable) + spread {
            self.due = now.max(affordable) + spread.mul_f32(self.rng.f32());
        }
    }

    pub fn sent(&mut self, now: Duration, counts: bool) {
        if counts {
            self.spent_until = self.spent_until.max(now) + COST;
        }
        self.due = now + HELLO.mul_f32(0.75 + 0.25 * self.rng.f32());
    }
}
