//! Gives datagrams back the spacing that they had at the source, at the least delay that does so.
//!
//! A datagram's deadline is a fixed time after the source gave it. So each is released a fixed time
//! from its deadline: as late as the latest of the recent ones arrived.

use std::time::Duration;

use crate::cc::Extreme;

/// The worst delay is remembered for one to two of these, which covers the key frames of most cameras.
const SPAN: Duration = Duration::from_secs(4);
/// When the delay may shrink, the stream runs faster by this share.
const SLEW: f64 = 0.05;

/// Times are in seconds. Differences between the clocks include their unknown offset.
pub struct Playout {
    /// The sender's clock as last seen, and without its wraps.
    clock: Option<(u32, f64)>,
    transit: Extreme,
    lateness: Extreme,
    /// From a deadline to the release, and when that was set.
    offset: Option<(f64, Duration)>,
}

impl Default for Playout {
    fn default() -> Self {
        Self {
            clock: None,
            transit: Extreme::new(f64::min, SPAN),
            lateness: Extreme::new(f64::max, SPAN),
            offset: None,
        }
    }
}

impl Playout {
    /// When to release what was sent at `sent_us`, with `hold` left until its deadline.
    pub fn schedule(&mut self, now: Duration, sent_us: u32, hold: Duration) -> Duration {
        let sent = self.clock.map_or(0.0, |(last, seconds)| {
            seconds + f64::from(sent_us.wrapping_sub(last) as i32) / 1e6
        });
        self.clock = Some((sent_us, sent));
        let transit = now.as_secs_f64() - sent;
        let lateness = transit - hold.as_secs_f64();
        // Waiting never takes a datagram past its latency.
        let limit = self.transit.update(now, transit);
        let worst = self.lateness.update(now, lateness);
        let slewed = self.offset.map_or(worst, |(offset, at)| {
            offset - SLEW * now.saturating_sub(at).as_secs_f64()
        });
        let offset = worst.max(slewed).min(limit);
        self.offset = Some((offset, now));
        now + Duration::from_secs_f64((offset - lateness).max(0.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn jitter_is_taken_out_and_the_delay_shrinks_when_it_ends() {
        let ms = Duration::from_millis;
        let mut playout = Playout::default();
        // One every 10 ms. For 5 s every tenth waits 60 ms at the sender, whose clock wraps.
        let delays = Vec::from_iter((0..2000).map(|n| {
            let queued = if n < 500 && n % 10 == 0 { 60 } else { 0 };
            let sent_us = (u32::MAX - 999_999).wrapping_add(1000 * (10 * n + queued) as u32);
            let release = playout.schedule(ms(10 * n + queued + 20), sent_us, ms(500 - queued));
            ((release - ms(10 * n)).as_secs_f64() * 1e3).round()
        }));
        assert_eq!(delays[..500], [80.0; 500]);
        assert_eq!(delays[1999], 20.0);
    }
}
