//! Spaces packets at a rate that may change (RFC 5348, 4.6).

use std::time::Duration;

pub struct Pacer {
    /// Bytes that may be sent, or if negative, that were sent ahead of time.
    credit: f64,
    updated: Duration,
}

impl Pacer {
    pub fn new(now: Duration) -> Self {
        Self {
            credit: 0.0,
            updated: now,
        }
    }

    /// When the next packet may go at `rate` bytes per second: never, if that is zero.
    pub fn next(&self, rate: f64) -> Option<Duration> {
        let wait = Duration::try_from_secs_f64((-self.credit).max(0.0) / rate).ok()?;
        self.updated.checked_add(wait)
    }

    /// Time that went unused is made up for, but no more of it than `burst`.
    pub fn on_send(&mut self, now: Duration, size: usize, rate: f64, burst: Duration) {
        let earned = rate * now.saturating_sub(self.updated).as_secs_f64();
        self.credit = (self.credit + earned).min(rate * burst.as_secs_f64()) - size as f64;
        self.updated = now;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_pause_earns_only_a_short_burst() {
        let start = Duration::ZERO;
        let (mut pacer, now) = (Pacer::new(start), start + Duration::from_secs(60));
        let mut burst = 0;
        while pacer.next(1e6).unwrap() <= now {
            pacer.on_send(now, 1000, 1e6, Duration::from_millis(5));
            burst += 1;
        }
        assert_eq!(burst, 6);
        assert_eq!(pacer.next(1e6), Some(now + Duration::from_millis(1)));
        assert_eq!(pacer.next(0.0), None);
    }
}
