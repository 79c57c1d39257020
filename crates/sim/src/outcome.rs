//! What a run measures.

use std::collections::BTreeMap;

use super::judge::Score;
use super::scenario::FRAMES_PER_SECOND;

/// Sums over all flows and seeds.
#[derive(Default)]
pub struct Outcome {
    pub seconds: f64,
    pub runs: f64,
    pub sent: u64,
    pub overflowed: u64,
    pub corrupted: u64,
    pub arrived: u64,
    pub arrived_bytes: u64,
    pub payload_bytes: u64,
    pub delay: f64,
    /// Packets by the milliseconds that they waited in the shared queue.
    pub waits: BTreeMap<u32, u64>,
    /// Each `allowed_bps` that an encoder followed.
    pub allowed: Vec<f64>,
    pub connections: u64,
    pub frames: u64,
    pub frames_shown: u64,
    pub tcp_bytes: u64,
    pub score: Score,
    /// Of the first seed only: a mean over seeds would hide how a controller moves.
    pub trace: Trace,
}

/// Bytes of IP that arrive in each whole second of a run.
#[derive(Clone, Default)]
pub struct Trace {
    pub streams: Vec<u64>,
    /// Empty without a Reno flow.
    pub reno: Vec<u64>,
}

impl Outcome {
    /// Bits of IP that arrive per second, which is what the papers count.
    pub fn throughput(&self) -> f64 {
        self.arrived_bytes as f64 * 8.0 / self.seconds
    }

    pub fn tcp_throughput(&self) -> f64 {
        self.tcp_bytes as f64 * 8.0 / self.seconds
    }

    /// Bits per second of datagrams that arrive whole and in time.
    pub fn goodput(&self) -> f64 {
        self.payload_bytes as f64 * 8.0 / self.seconds
    }

    pub fn congestion_loss(&self) -> f64 {
        self.overflowed as f64 / self.sent as f64
    }

    pub fn channel_loss(&self) -> f64 {
        self.corrupted as f64 / self.sent as f64
    }

    /// The mean one-way delay in seconds.
    pub fn delay(&self) -> f64 {
        self.delay / self.arrived as f64
    }

    /// The wait in seconds that this share of packets stays within.
    pub fn queueing(&self, share: f64) -> f64 {
        let mut left = self.waits.values().sum::<u64>() as f64 * share;
        let reached = self.waits.iter().find(|&(_, &count)| {
            left -= count as f64;
            left <= 0.0
        });
        reached.map_or(f64::NAN, |(&millis, _)| f64::from(millis) / 1e3)
    }

    /// The furthest that `allowed_bps` strayed from its mean, as a share of that.
    pub fn swing(&self) -> f64 {
        let mean = self.allowed.iter().sum::<f64>() / self.allowed.len() as f64;
        let strays = self.allowed.iter().map(|bps| (bps / mean - 1.0).abs());
        strays.fold(f64::NAN, f64::max)
    }

    pub fn connections(&self) -> f64 {
        self.connections as f64 / self.sent as f64
    }

    /// Seconds of video in each run whose frames did not arrive whole and in time.
    pub fn starvation(&self) -> f64 {
        (self.frames - self.frames_shown) as f64 / FRAMES_PER_SECOND / self.runs
    }

    pub fn accuracy(&self) -> f64 {
        1.0 - (self.score.missed + self.score.false_alarms) as f64 / self.score.losses as f64
    }

    /// Congestion taken for something else, as a share of all losses.
    pub fn missed(&self) -> f64 {
        self.score.missed as f64 / self.score.losses as f64
    }

    /// Other losses taken for congestion, as a share of all losses.
    pub fn false_alarms(&self) -> f64 {
        self.score.false_alarms as f64 / self.score.losses as f64
    }
}
