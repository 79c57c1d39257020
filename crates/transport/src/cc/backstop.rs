//! Overrules a classifier that calls a loss harmless while the path is plainly overloaded.
//!
//! ADTFRC looks for delay that rises, and a queue that is already full has none. WMPLD takes a
//! queue that is limited in bytes, and so drops large packets first, for a noisy channel. Left
//! alone, either then sends at twice the path's capacity for good.

use std::time::Duration;

use super::{Arrival, Cause, Classifier, DELAY_NOISE, Extreme};
use crate::NetworkState;

/// A queue counts as full above this share of its recent peak.
const FULL: f64 = 0.7;
/// Two packets queued for this many seconds end slow start. On a slow radio, waiting for a loss
/// would fill a queue of many seconds, and the first loss interval would then keep it full.
const OVERSHOOT: f64 = 0.25;
/// Long enough to have seen the queue empty, and short enough for clocks that drift.
const BASE_SPAN: Duration = Duration::from_secs(30);
const PEAK_SPAN: Duration = Duration::from_secs(2);
/// A policer drops without queueing. No usable radio loses this share for long.
const MAX_CHANNEL_LOSS: f64 = 0.3;
/// The loss ratio is averaged over about this many packets.
const LOSS_MEMORY: f64 = 128.0;

pub struct Backstop {
    inner: Box<dyn Classifier>,
    base: Extreme,
    peak: Extreme,
    /// The last packet found the queue full.
    was_full: bool,
    /// The queueing delay of the last two packets.
    delays: [f64; 2],
    loss_ratio: f64,
}

impl Backstop {
    pub fn new(inner: Box<dyn Classifier>) -> Self {
        Self {
            inner,
            base: Extreme::new(f64::min, BASE_SPAN),
            peak: Extreme::new(f64::max, PEAK_SPAN),
            was_full: false,
            delays: [0.0; 2],
            loss_ratio: 0.0,
        }
    }

    fn found_full(&mut self, packet: &Arrival) -> bool {
        // A probe is smaller, and so faster, than any data: it would set the base too low.
        if packet.probe || packet.late {
            return self.was_full;
        }
        let base = self.base.update(packet.at, packet.rott);
        let peak = self.peak.update(packet.at, packet.rott);
        packet.rott - base > (FULL * (peak - base)).max(DELAY_NOISE)
    }
}

impl Classifier for Backstop {
    fn observe(&mut self, packet: &Arrival) {
        self.inner.observe(packet);
        self.was_full = self.found_full(packet);
        if !packet.probe && !packet.late {
            self.delays = [
                self.delays[1],
                packet.rott - self.base.update(packet.at, packet.rott),
            ];
        }
        // One long outage is not a high loss ratio.
        let lost = packet.gap.min(8) as f64;
        self.loss_ratio += (lost - (lost + 1.0) * self.loss_ratio) / LOSS_MEMORY;
    }

    fn classify(&mut self, packet: &Arrival) -> Cause {
        let cause = self.inner.classify(packet);
        let full = match cause {
            Cause::Disconnection => !packet.probe && self.was_full && self.found_full(packet),
            _ => self.was_full || self.found_full(packet),
        };
        if full || self.loss_ratio > MAX_CHANNEL_LOSS {
            Cause::Congestion
        } else {
            cause
        }
    }

    fn has_overshot(&self) -> bool {
        self.delays.iter().all(|&delay| delay > OVERSHOOT)
    }

    fn state(&self) -> NetworkState {
        self.inner.state()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::super::{arrival, ms};
    use super::*;

    struct Optimist;

    impl Classifier for Optimist {
        fn classify(&mut self, _: &Arrival) -> Cause {
            Cause::Channel
        }
    }

    /// The verdict on one more loss, after 300 packets with the given gaps and delays.
    fn verdict(packet: impl Fn(u64) -> (u64, f64)) -> Cause {
        let (start, mut backstop) = (Duration::ZERO, Backstop::new(Box::new(Optimist)));
        for i in 0..300 {
            backstop.observe(&arrival(start + ms(10 * i), i, packet(i).0, packet(i).1));
        }
        backstop.classify(&arrival(start + ms(3000), 300, 1, packet(300).1))
    }

    #[test]
    fn overrules_only_at_a_full_queue_or_a_policer() {
        let ramp = |i: u64| i.min(100) as f64 / 1000.0;
        assert_eq!(verdict(|i| (0, ramp(i))), Cause::Congestion);
        assert_eq!(
            verdict(|i| (0, if i < 200 { ramp(i) } else { 0.04 })),
            Cause::Channel
        );
        assert_eq!(verdict(|_| (1, 0.0)), Cause::Congestion);
        assert_eq!(verdict(|i| ((i % 6 == 0).into(), 0.0)), Cause::Channel);
    }
}
