//! When to report: the paper's `R(t) = R_width * exp(a * t) + R_min`, as a share of the session's
//! bandwidth, where `t` is the time since the last event.

use fastrand::Rng;

use super::bits;

const R_MIN: f64 = 0.008;
/// At their fastest, receiver reports take 4%, and leave the last 1% to sender reports.
const R_WIDTH: f64 = 0.032;
const A: f64 = -0.2;
/// A fast stream gains nothing from reports closer than this, in seconds.
const MIN_INTERVAL: f64 = 0.04;
/// A slow stream is reported on this often, if the fastest share allows it.
const MAX_INTERVAL: f64 = 1.0;
/// Stands in for a stream that has not begun.
const MIN_BPS: f64 = 8e3;

pub struct Schedule {
    event: f64,
    last: f64,
    /// The last report's size, times the random factor of RFC 3550, 6.3.1.
    debt: f64,
}

impl Schedule {
    pub fn new() -> Self {
        Self {
            event: f64::NEG_INFINITY,
            last: f64::NEG_INFINITY,
            debt: 0.0,
        }
    }

    pub fn on_event(&mut self, now: f64) {
        self.event = now;
    }

    pub fn on_sent(&mut self, now: f64, report: &[u8], rng: &mut Rng) {
        self.last = now;
        self.debt = bits(report) * (0.5 + rng.f64());
    }

    pub fn last(&self) -> f64 {
        self.last
    }

    pub fn next(&self, session_bps: f64) -> f64 {
        let at = |share: f64| self.debt / (share * session_bps.max(MIN_BPS));
        let share = R_WIDTH * (A * (self.last - self.event).max(0.0)).exp() + R_MIN;
        let interval = at(share).min(MAX_INTERVAL).max(at(R_WIDTH + R_MIN));
        self.last + interval.max(MIN_INTERVAL)
    }
}
