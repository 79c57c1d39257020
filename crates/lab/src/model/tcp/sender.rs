//! The sending end: what is in flight, what is lost, and when the next segment may go.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;
use std::time::Duration;

use super::cubic::Cubic;
use super::{Ack, Echo, MSS, Segment};

/// Linux adds at least this to the round trip before it times out.
const LEAST_MARGIN: Duration = Duration::from_millis(200);
/// RFC 6298.
const FIRST_TIMEOUT: Duration = Duration::from_secs(1);
/// Doublings of the timeout: about two minutes, as in Linux.
const MOST_BACKOFFS: u32 = 9;

pub struct Sender {
    /// When the program writes its next segment, and when it stops.
    writing: Range<Duration>,
    gap: Duration,
    window_scale: u32,
    cubic: Cubic,
    /// The first segment never sent, and the first beyond the receiver's window.
    next: u32,
    limit: u32,
    /// The serial number of each segment's latest transmission.
    in_flight: BTreeMap<u32, u32>,
    /// The same as (serial, segment) in order of time, with some that have since arrived.
    history: VecDeque<(u32, u32)>,
    lost: BTreeSet<u32>,
    serial: u32,
    /// Losses up to this serial number belong to a cut that has been made.
    cut_at: u32,
    /// The smoothed round trip and its deviation.
    rtt: Option<(Duration, Duration)>,
    least_rtt: Duration,
    timeout: Option<Duration>,
    backoffs: u32,
}

impl Sender {
    pub fn new(writing: Range<Duration>, gap: Duration, window_scale: u32) -> Self {
        Self {
            writing,
            gap,
            window_scale,
            cubic: Cubic::new(),
            next: 0,
            limit: u32::from(u16::MAX) / MSS,
            in_flight: BTreeMap::new(),
            history: VecDeque::new(),
            lost: BTreeSet::new(),
            serial: 0,
            cut_at: 0,
            rtt: None,
            least_rtt: Duration::MAX,
            timeout: None,
            backoffs: 0,
        }
    }

    pub fn receive(&mut self, now: Duration, ack: &Ack) {
        let flying = self.in_flight.len();
        for (start, end) in [(0, ack.next)].into_iter().chain(ack.blocks) {
            (self.in_flight.extract_if(start..end, |_, _| true)).for_each(drop);
            self.lost.extract_if(start..end, |_| true).for_each(drop);
        }
        let acked = flying - self.in_flight.len();
        self.limit = ack.next + (u32::from(ack.window) << self.window_scale) / MSS;
        let rtt = self.measure(now - ack.echo.sent);

        // Whatever was sent before a segment that has arrived is lost, as with RACK (RFC 8985).
        while let Some((serial, seq)) = self.history.pop_front_if(|sent| sent.0 < ack.echo.serial) {
            if self.in_flight.get(&seq) == Some(&serial) {
                self.in_flight.remove(&seq);
                self.lost.insert(seq);
                if serial > self.cut_at {
                    self.cut_at = self.serial;
                    self.cubic.on_loss();
                }
            }
        }
        // A window that is not used has not been tested, and must not grow.
        if ack.echo.serial > self.cut_at && 2.0 * flying as f64 > self.cubic.window {
            self.cubic.grow(now, acked, rtt, self.least_rtt);
        }
        self.backoffs = 0;
        self.arm(now);
    }

    /// Returns the smoothed round trip.
    fn measure(&mut self, sample: Duration) -> Duration {
        self.least_rtt = self.least_rtt.min(sample);
        let (mean, deviation) = self.rtt.unwrap_or((sample, sample / 2));
        let deviation = (3 * deviation + mean.abs_diff(sample)) / 4;
        self.rtt.insert(((7 * mean + sample) / 8, deviation)).0
    }

    fn arm(&mut self, now: Duration) {
        let wait = self.rtt.map_or(FIRST_TIMEOUT, |(mean, deviation)| {
            mean + LEAST_MARGIN.max(4 * deviation)
        });
        let waits = !self.in_flight.is_empty() || self.next >= self.limit;
        self.timeout = waits.then_some(now + wait * (1 << self.backoffs));
    }

    fn has_room(&self) -> bool {
        self.in_flight.len() < self.cubic.window as usize
    }

    pub fn poll(&mut self, now: Duration) -> Option<Segment> {
        if now >= self.writing.end {
            (self.writing.start, self.timeout) = (self.writing.end, None);
            return None;
        }
        if self.timeout.take_if(|due| *due <= now).is_some() {
            self.time_out();
        }
        if !self.has_room() {
            return None;
        }
        let seq = self.lost.pop_first().or_else(|| {
            (self.next < self.limit && self.writing.start <= now).then(|| {
                self.writing.start += self.gap;
                self.next += 1;
                self.next - 1
            })
        })?;
        self.serial += 1;
        self.in_flight.insert(seq, self.serial);
        self.history.push_back((self.serial, seq));
        if self.timeout.is_none() || self.in_flight.len() == 1 {
            self.arm(now);
        }
        let (serial, sent) = (self.serial, now);
        let echo = Echo { serial, sent };
        Some(Segment::Data { seq, echo })
    }

    fn time_out(&mut self) {
        if self.in_flight.is_empty() {
            // A window that holds no segment is probed with one.
            self.limit = self.next + 1;
            return;
        }
        if self.backoffs == 0 {
            self.cubic.on_loss();
        }
        self.cubic.on_timeout();
        let in_flight = std::mem::take(&mut self.in_flight);
        self.lost.extend(in_flight.into_keys());
        self.cut_at = self.serial;
        self.backoffs = (self.backoffs + 1).min(MOST_BACKOFFS);
    }

    pub fn deadline(&self) -> Option<Duration> {
        let may_write = self.has_room() && self.next < self.limit && !self.writing.is_empty();
        let write = may_write.then_some(self.writing.start);
        write.into_iter().chain(self.timeout).min()
    }
}
