//! The round trip, and the timeout that Linux draws from it (RFC 6298, `tcp_rtt_estimator`).

use std::time::Duration;

/// Linux adds at least this to the round trip before it times out.
pub const LEAST_MARGIN: Duration = Duration::from_millis(200);
const LONGEST_TIMEOUT: Duration = Duration::from_secs(120);

#[derive(Default)]
pub struct Rtt {
    pub smoothed: Duration,
    pub least: Duration,
    deviation: Duration,
    /// Follows four deviations up at once, and down once in each round trip.
    margin: Duration,
    widest_in_round: Duration,
    /// Timeouts since the last sample.
    pub backoffs: u32,
}

impl Rtt {
    pub fn new(first: Duration) -> Self {
        Self {
            smoothed: first,
            least: first,
            deviation: first / 2,
            margin: LEAST_MARGIN.max(2 * first),
            ..Self::default()
        }
    }

    pub fn measure(&mut self, sample: Duration) {
        let error = self.smoothed.abs_diff(sample);
        // A round trip that falls is no reason to wait longer.
        let is_fall = sample < self.smoothed && error > self.deviation;
        let weight = if is_fall { 32 } else { 4 };
        self.deviation = ((weight - 1) * self.deviation + error) / weight;
        self.smoothed = (7 * self.smoothed + sample) / 8;
        self.widest_in_round = self.widest_in_round.max(4 * self.deviation);
        self.margin = self.margin.max(self.widest_in_round);
        self.backoffs = 0;
    }

    pub fn end_round(&mut self) {
        let widest = std::mem::take(&mut self.widest_in_round).max(LEAST_MARGIN);
        self.margin -= self.margin.saturating_sub(widest) / 4;
    }

    pub fn timeout(&self) -> Duration {
        ((self.smoothed + self.margin) * (1 << self.backoffs.min(10))).min(LONGEST_TIMEOUT)
    }
}
