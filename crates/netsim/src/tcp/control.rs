//! What a sender tells its congestion control, and asks of it. Both count in segments.

use std::time::Duration;

/// RFC 6928.
pub const INITIAL_WINDOW: f64 = 10.0;

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Phase {
    Open,
    /// The host has refused a packet.
    Reducing,
    Recovering,
    TimedOut,
}

/// One acknowledgement, or one expiry of RACK's timer.
pub struct Sample {
    pub now: Duration,
    pub phase: Phase,
    /// Newly.
    pub delivered: u32,
    pub lost: u32,
    /// Afterwards.
    pub flying: u32,
    /// Since the connection began.
    pub transmissions: u64,
    pub rtt: Option<Duration>,
    pub least_rtt: Duration,
    /// Segments a second, and whether the program had too little to send for that to be the path's.
    pub rate: Option<f64>,
    pub is_app_limited: bool,
    pub begins_round: bool,
}

pub trait Control {
    fn window(&self) -> f64;

    /// Segments a second, if it paces.
    fn pace(&self) -> Option<f64> {
        None
    }

    /// `flying` includes what was just sent, and `timeout` is the retransmission timeout.
    fn on_send(&mut self, _now: Duration, _flying: u32, _timeout: Duration) {}

    fn on_sample(&mut self, sample: &Sample);

    /// The phase has changed, or a timeout has repeated.
    fn on_phase(&mut self, from: Phase, to: Phase, transmissions: u64);

    /// The last loss was none.
    fn undo(&mut self) {}
}
