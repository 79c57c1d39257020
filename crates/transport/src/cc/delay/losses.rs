//! Tells a full queue from a noisy channel. The channel loses packets whatever the delay, so what is
//! lost while the queue is short shows how much loss to expect.

use std::time::Duration;

use super::{PACKET, Sample};
use crate::cc::{DELAY_NOISE, Extreme};

/// A queue may be full above this share of its recent peak.
const FULL: f64 = 0.7;
const PEAK_SPAN: Duration = Duration::from_secs(2);
const DEPTH_MEMORY: Duration = Duration::from_secs(20);
/// Packets over which the channel's loss is averaged, and over which a policer's is.
const AMBIENT_MEMORY: f64 = 1000.0;
const POLICER_MEMORY: f64 = 200.0;
/// A policer drops without queueing. No usable radio loses this share for long.
const MAX_CHANNEL_LOSS: f64 = 0.25;
/// Standard deviations by which losses must exceed the channel's.
const SIGNIFICANT: f64 = 3.0;

#[derive(Default)]
struct Tally {
    packets: f64,
    lost: f64,
}

impl Tally {
    fn add(&mut self, age: f64, packets: f64, lost: f64) {
        let kept = (-age).exp();
        self.packets = self.packets * kept + packets;
        self.lost = self.lost * kept + lost;
    }

    fn ratio(&self) -> f64 {
        self.lost / self.packets.max(1.0)
    }
}

pub struct Losses {
    peak: Extreme,
    last_queues: [f64; 2],
    /// The queue of the last report was near its peak.
    full: bool,
    /// When the queue last overflowed, and the seconds that it held.
    depth: Option<(Duration, f64)>,
    /// While the queue was short, in about the last loop, and whatever the queue.
    calm: Tally,
    recent: Tally,
    all: Tally,
}

impl Losses {
    pub fn new() -> Self {
        Self {
            peak: Extreme::new(f64::max, PEAK_SPAN),
            last_queues: [0.0; 2],
            full: false,
            depth: None,
            calm: Tally::default(),
            recent: Tally::default(),
            all: Tally::default(),
        }
    }

    /// The share of packets that the channel loses.
    pub fn ambient(&self) -> f64 {
        self.calm.ratio().min(MAX_CHANNEL_LOSS)
    }

    /// The share of recent packets that were lost beyond that.
    pub fn overflow(&self) -> f64 {
        let expected = self.ambient() * self.recent.packets;
        match self.recent.lost > expected + SIGNIFICANT * expected.sqrt() {
            true => (self.recent.ratio() - self.ambient()).clamp(0.0, 1.0),
            false => 0.0,
        }
    }

    /// The seconds that the queue is known to hold at most.
    pub fn depth(&self, now: Duration) -> f64 {
        let known = self.depth.filter(|&(at, _)| now < at + DEPTH_MEMORY);
        known.map_or(f64::INFINITY, |(_, depth)| depth)
    }

    pub fn is_full(&self) -> bool {
        self.full
    }

    /// A false alarm empties the queue, and so teaches what the channel loses.
    pub fn is_congestion(&mut self, sample: &Sample, packets: f64, lost: f64) -> bool {
        let peak = self.peak.update(sample.now, sample.latest_queue);
        // A loss is confirmed a few packets after it happened.
        let queue = self
            .last_queues
            .into_iter()
            .fold(sample.latest_queue, f64::max);
        self.last_queues = [self.last_queues[1], sample.latest_queue];
        // A packet's own time on the link is no queue.
        let least = (DELAY_NOISE + 2.0 * PACKET / sample.rate).min(sample.target / 3.0);
        let full = queue > (FULL * peak).max(least);
        self.full = sample.latest_queue > (FULL * peak).max(least);
        self.all.add(packets / POLICER_MEMORY, packets, lost);
        let loops = sample.elapsed / sample.loop_time;
        self.recent.add(loops, packets, lost);
        if !full {
            self.calm.add(packets / AMBIENT_MEMORY, packets, lost);
        }
        let policed = self.all.lost > MAX_CHANNEL_LOSS * self.all.packets.max(POLICER_MEMORY / 2.0);
        let overflowed = lost > 0.0 && full && self.overflow() > 0.0;
        if overflowed {
            self.depth = Some((sample.now, peak));
        }
        overflowed || lost > 0.0 && policed
    }
}
