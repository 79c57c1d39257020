//! When to report. Reports cost air, so news goes out promptly only while a budget lasts.

use std::time::Duration;

use faircast_base::TokenBucket;

use super::gossip::MAX_PRICE;
use super::neighbors::HELLO;

pub struct Pacer {
    /// The most time between two reports.
    pub hello: Duration,
    rng: fastrand::Rng,
    /// The next report, whatever its reason.
    due: Duration,
    /// At the highest price, a burst of five reports and then one every 0.7 s.
    budget: TokenBucket<{ 5 * MAX_PRICE }, 3500>,
}

impl Pacer {
    pub fn new(seed: u64) -> Self {
        Self {
            hello: HELLO,
            rng: fastrand::Rng::with_seed(seed),
            due: Duration::ZERO,
            budget: TokenBucket::default(),
        }
    }

    pub fn due(&self) -> Duration {
        self.due
    }

    /// Asks for a report within about `spread`. Neighbours that heard the same news, and cannot
    /// hear each other, must not answer at the same moment.
    pub fn soon(&mut self, now: Duration, spread: Duration) {
        let earliest = now.max(self.budget.ready());
        if self.due > earliest + spread {
            self.due = earliest + spread.mul_f32(self.rng.f32());
        }
    }

    pub fn sent(&mut self, now: Duration, price: u32) {
        self.budget.spend(now, price);
        self.due = now + self.hello.mul_f32(0.75 + 0.25 * self.rng.f32());
    }
}
