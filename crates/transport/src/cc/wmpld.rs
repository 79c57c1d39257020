//! WMPLD: bit errors hit large packets more often than small ones, and a full queue hits both
//! alike. Even sequence numbers are large packets; `stream` cuts datagrams to match.

use std::collections::VecDeque;
use std::time::Duration;

use super::tfrc::Tfrc;
use super::{Arrival, Cause, Classifier, Controller, Departure, Size, Status, Ticket};
use crate::wire::Feedback;

/// A large packet is this many times the size of a small one.
pub const ALPHA: usize = 2;
/// `W` (3.2).
const QUEUE: usize = 32;
/// The best of Table 1.
const K: u32 = 5;
/// A loss is congestion when `P_reduce` is above this (3.1).
const THRESHOLD: f64 = 0.9;
/// A calculated rate above this multiple of the current one is approached by MIMD steps (3.1).
const MAX_GROWTH: f64 = 1.25;

fn size_of(seq: u64) -> Size {
    if seq.is_multiple_of(2) {
        Size::Large
    } else {
        Size::Small
    }
}

/// The receiver's half.
pub struct Wmpld {
    /// The sizes of the last packets lost.
    queue: VecDeque<Size>,
    update_factor: u32,
    threshold: f64,
    /// Packets received since the last entry.
    run: u32,
}

impl Default for Wmpld {
    fn default() -> Self {
        Self::new(K)
    }
}

impl Wmpld {
    /// `update_factor` is `K`, an odd number.
    pub fn new(update_factor: u32) -> Self {
        // An even mix reads as congestion, which is the safe thing to assume at first.
        Self {
            queue: (0..QUEUE as u64).map(size_of).collect(),
            update_factor,
            threshold: THRESHOLD,
            run: 0,
        }
    }

    pub fn with_threshold(self, threshold: f64) -> Self {
        Self { threshold, ..self }
    }

    fn push(&mut self, size: Size) {
        self.queue.pop_front();
        self.queue.push_back(size);
        self.run = 0;
    }

    /// `P_reduce`: the share of the queue that equations 1 and 2 put down to congestion.
    fn congestion_share(&self) -> f64 {
        let large = self
            .queue
            .iter()
            .filter(|&&size| size == Size::Large)
            .count() as f64;
        let small = QUEUE as f64 - large;
        let small_random = ((large - small) / (ALPHA - 1) as f64).clamp(0.0, small);
        (2.0 * (small - small_random) / QUEUE as f64).min(1.0)
    }
}

impl Classifier for Wmpld {
    fn observe(&mut self, packet: &Arrival) {
        // Ages the queue when losses are rare: a virtual loss, opposite in size to this packet.
        self.run = self.run.saturating_add(1);
        if self.run == self.update_factor {
            self.push(size_of(packet.seq + 1));
        }
    }

    fn classify(&mut self, packet: &Arrival) -> Cause {
        (packet.seq - packet.gap.min(QUEUE as u64)..packet.seq)
            .for_each(|seq| self.push(size_of(seq)));
        if self.congestion_share() > self.threshold {
            Cause::Congestion
        } else {
            Cause::Channel
        }
    }
}

/// The sender's half.
pub struct Sender(Tfrc);

impl Sender {
    pub fn new(now: Duration, rtt: Duration) -> Self {
        Self(Tfrc::new(now, rtt))
    }
}

impl Controller for Sender {
    fn rate(&self) -> f64 {
        self.0.rate()
    }

    fn on_send(&mut self, now: Duration, packet: Departure) -> Ticket {
        self.0.on_send(now, packet)
    }

    fn on_feedback(&mut self, now: Duration, feedback: &Feedback) -> bool {
        let report = self.0.measure(now, feedback);
        report
            .inspect(|report| self.0.adjust(now, report, MAX_GROWTH))
            .is_some()
    }

    fn timeout(&self) -> Option<Duration> {
        self.0.timeout()
    }

    fn on_timeout(&mut self, now: Duration) {
        self.0.on_timeout(now);
    }

    fn status(&self) -> Status {
        self.0.status()
    }

    fn next_size(&self) -> Option<Size> {
        Some(size_of(self.0.next_seq().into()))
    }
}

#[cfg(test)]
mod tests {
    use super::super::arrival;
    use super::super::tfrc::Bench;
    use super::*;

    fn with_large(count: usize) -> Wmpld {
        let queue = (0..QUEUE).map(|i| if i < count { Size::Large } else { Size::Small });
        Wmpld {
            queue: queue.collect(),
            ..Wmpld::default()
        }
    }

    #[test]
    fn splits_losses_by_equations_1_and_2() {
        // 20 large and 12 small are 8 + 16 random losses and 4 + 4 from congestion.
        let shares = [10, 16, 20, 22, 32].map(|large| with_large(large).congestion_share());
        assert_eq!(shares, [1.0, 1.0, 0.25, 0.0, 0.0]);
    }

    #[test]
    fn the_update_factor_ages_the_queue_back_to_an_even_mix() {
        let (mut wmpld, now) = (with_large(32), Duration::ZERO);
        (0..u64::from(K) * 32).for_each(|seq| wmpld.observe(&arrival(now, seq, 0, 0.0)));
        assert_eq!(
            wmpld
                .queue
                .iter()
                .filter(|&&size| size == Size::Large)
                .count(),
            16
        );
    }

    #[test]
    fn rises_by_a_quarter_at_most_and_falls_at_once() {
        let mut bench = Bench::new(Sender::new);
        assert_eq!(bench.round(1_000_000, 0.0001), 43_800.0 * 1.25);
        assert_eq!(bench.round(1_000_000, 0.05), 44_231.0);
    }
}
