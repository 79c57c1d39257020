//! A TCP connection that has data until it is stopped. Whatever the model's segments hold, each counts
//! as one packet of the size that its world gives it.

use std::time::Duration;

use faircast_netsim::tcp::{Congestion, Connection, Options, Segment};

/// Linux's, for its default buffers.
const WINDOW_SCALE: u32 = 7;
/// Seconds that make up for rounding, so that no timer rings early.
const LATE: f64 = 1e-6;

pub struct Download {
    pub ends: Connection,
    /// When its data ends, and when it is next woken, in seconds.
    stop: f64,
    wake: f64,
}

impl Download {
    /// Wants a first [`Self::step`] at any time up to `start`.
    pub fn new(congestion: Congestion, start: f64, stop: f64) -> Self {
        let options = Options {
            congestion,
            pace: None,
            window_scale: WINDOW_SCALE,
            receiver_opens: false,
        };
        let mut ends = Connection::open(Duration::from_secs_f64(start), options);
        ends.write(u64::MAX / 2);
        let wake = 0.0;
        Self { ends, stop, wake }
    }

    /// Takes what has arrived at either end. Gives what they send, and a new time to step it again.
    pub fn step(&mut self, time: f64, arrived: Option<Segment>) -> (Vec<Segment>, Option<f64>) {
        let (now, mut sent) = (Duration::from_secs_f64(time), Vec::new());
        if time >= self.stop {
            self.ends.abandon();
        }
        if let Some(segment) = arrived {
            self.ends.receive(now, segment);
        }
        while let Some(burst) = self.ends.poll(now) {
            self.ends.offered(now, &burst, true);
            sent.extend(burst.split());
        }
        let due = self
            .ends
            .deadline()
            .map(|due| due.max(now).as_secs_f64() + LATE);
        let due = due.filter(|&due| self.wake <= time || due < self.wake);
        self.wake = due.unwrap_or(self.wake);
        (sent, due)
    }
}

/// The bytes that a segment counts for.
pub fn size(segment: &Segment, full: usize) -> usize {
    match segment {
        Segment::Data(_) => full,
        _ => segment.ip_len().into(),
    }
}
