//! What a run measures.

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
    pub connections: u64,
    pub frames: u64,
    pub frames_shown: u64,
    pub reno_bytes: u64,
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

    pub fn reno_throughput(&self) -> f64 {
        self.reno_bytes as f64 * 8.0 / self.seconds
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
