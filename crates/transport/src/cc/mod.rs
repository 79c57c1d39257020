//! Rate control. Time and packets come in as arguments, and rates come out.
//!
//! An algorithm has two halves: a [`Controller`] at the sender, and at the receiver a [`Classifier`]
//! that decides which losses enter the loss history. All but `delay` are TFRC with one or both changed.

mod adtfrc;
mod algorithm;
mod backstop;
mod delay;
mod history;
mod lda;
mod monitor;
mod multfrc;
mod tfrc;
mod wmpld;

use std::time::Duration;

use faircast_base::equation;

use super::NetworkState;
use super::wire::Feedback;
pub use algorithm::Algorithm;
pub use monitor::Monitor;
pub use multfrc::MAX_CONNECTIONS;
pub use wmpld::{ALPHA, Wmpld};

/// Less delay than this, in seconds, comes from scheduling and not from a queue.
const DELAY_NOISE: f64 = 0.001;

/// How often a receiver reports to `delay`, whatever the RTT.
const REPORT_INTERVAL: Duration = Duration::from_millis(25);

/// The sender's half of an algorithm.
pub trait Controller: Send {
    /// The allowed sending rate, in bytes of IP per second.
    fn rate(&self) -> f64;

    /// Numbers a packet that is leaving now.
    fn on_send(&mut self, now: Duration, packet: Departure) -> Ticket;

    /// Returns false, having changed nothing, if the feedback does not match what was sent.
    fn on_feedback(&mut self, now: Duration, feedback: &Feedback) -> bool;

    /// When `on_timeout` next has work to do.
    fn timeout(&self) -> Option<Duration>;

    fn on_timeout(&mut self, now: Duration);

    fn status(&self) -> Status;

    /// The size of the next packet, for an algorithm that alternates two.
    fn next_size(&self) -> Option<Size> {
        None
    }

    /// Whether too much is in flight for more data to leave.
    fn is_blocked(&self) -> bool {
        false
    }

    /// What a source can keep up, in bytes of IP per second.
    fn sustainable_rate(&self) -> f64 {
        self.rate()
    }

    /// For an algorithm that leaves room to guard data against loss.
    fn outlook(&self) -> Option<Outlook> {
        None
    }

    /// How often to probe, while the algorithm has stopped the flow of data.
    fn probe_interval(&self) -> Option<Duration> {
        None
    }
}

/// The receiver's half of an algorithm.
pub trait Classifier: Send {
    /// Sees every packet, in order of arrival.
    fn observe(&mut self, _packet: &Arrival) {}

    /// Says why the `packet.gap` packets before this one are missing. Called before `observe`.
    fn classify(&mut self, packet: &Arrival) -> Cause;

    /// Whether slow start should end now, without waiting for a loss.
    fn has_overshot(&self) -> bool {
        false
    }

    /// What the classifier makes of the path apart from its losses.
    fn state(&self) -> NetworkState {
        NetworkState::Normal
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Departure {
    /// Its sample of `s`, in bytes of IP.
    pub size: usize,
    pub probe: bool,
    /// More data is waiting, so it is the rate and not the source that sets the pace.
    pub backlogged: bool,
}

/// The path without its queues.
#[derive(Clone, Copy, Debug)]
pub struct Outlook {
    /// The share of packets lost.
    pub loss: f64,
    pub rtt: Duration,
}

#[derive(Clone, Copy, Debug)]
pub struct Ticket {
    pub connection: u16,
    pub seq: u32,
    pub rtt: Duration,
}

#[derive(Clone, Copy, Debug)]
pub struct Status {
    pub rtt: Duration,
    pub loss_event_rate: f64,
    pub state: NetworkState,
    pub connections: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Size {
    Large,
    Small,
}

#[derive(Clone, Copy, Debug)]
pub struct Arrival {
    pub at: Duration,
    pub seq: u64,
    /// How many packets are missing directly before this one.
    pub gap: u64,
    /// A packet sent after this one has already arrived.
    pub late: bool,
    pub probe: bool,
    /// Bytes of IP.
    pub size: usize,
    /// The relative one-way trip time in seconds: the true one plus the offset between the clocks.
    pub rott: f64,
    /// The sender's estimate.
    pub rtt: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Congestion,
    Channel,
    RouteChange,
    Disconnection,
}

/// The period of everything that RFC 5348 does once per RTT. On a LAN the RTT is shorter than a
/// timer tick or a packet, and on a radio each feedback packet costs airtime.
pub fn round(rtt: Duration) -> Duration {
    rtt.max(Duration::from_millis(20))
}

/// How long a silence must last to mean something. The floor is Linux TCP's.
fn rto(rtt: Duration) -> Duration {
    (4 * rtt).max(Duration::from_millis(200))
}

/// The extreme of a series over the last one to two spans.
pub struct Extreme {
    pick: fn(f64, f64) -> f64,
    span: Duration,
    since: Option<Duration>,
    current: f64,
    previous: f64,
}

impl Extreme {
    pub fn new(pick: fn(f64, f64) -> f64, span: Duration) -> Self {
        // `f64::min` and `f64::max` pass over NaN.
        Self {
            pick,
            span,
            since: None,
            current: f64::NAN,
            previous: f64::NAN,
        }
    }

    pub fn update(&mut self, now: Duration, sample: f64) -> f64 {
        if now.saturating_sub(*self.since.get_or_insert(now)) >= self.span {
            self.since = Some(now);
            self.previous = std::mem::replace(&mut self.current, f64::NAN);
        }
        self.current = (self.pick)(self.current, sample);
        (self.pick)(self.current, self.previous)
    }
}

#[cfg(test)]
fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// A 1000-byte packet on a path with an RTT of 100 ms.
#[cfg(test)]
fn arrival(at: Duration, seq: u64, gap: u64, rott: f64) -> Arrival {
    Arrival {
        at,
        seq,
        gap,
        late: false,
        probe: false,
        size: 1000,
        rott,
        rtt: ms(100),
    }
}
