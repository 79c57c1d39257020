//! TCP NewReno that always has data: RFC 5681, 6582 and 6298, without SACK or delayed ACKs.
//! Sequence numbers and windows count segments, and times are in seconds.

use std::collections::BTreeSet;

/// As in Linux.
const INITIAL_WINDOW: f64 = 10.0;
const MIN_RTO_MARGIN: f64 = 0.2;
const INITIAL_RTO: f64 = 1.0;
const MAX_RTO: f64 = 60.0;

#[derive(Clone, Copy)]
pub struct Segment {
    pub seq: u64,
    pub sent: f64,
}

#[derive(Clone, Copy)]
pub struct Ack {
    expected: u64,
    /// When the segment that caused it was sent.
    pub echo: f64,
    /// What SACK would tell: that segment, and how many have arrived in all.
    pub highest: u64,
    pub received: u64,
}

#[derive(Default)]
pub struct Receiver {
    expected: u64,
    early: BTreeSet<u64>,
    received: u64,
}

impl Receiver {
    pub fn on_segment(&mut self, segment: Segment) -> Ack {
        if segment.seq >= self.expected {
            self.early.insert(segment.seq);
        }
        while self.early.remove(&self.expected) {
            self.expected += 1;
        }
        self.received += 1;
        Ack {
            highest: segment.seq,
            received: self.received,
            expected: self.expected,
            echo: segment.sent,
        }
    }
}

pub struct Sender {
    window: f64,
    threshold: f64,
    unacked: u64,
    next: u64,
    duplicates: u32,
    /// Losses below this belong to a window that has already been answered.
    recover: u64,
    recovering: bool,
    resend: bool,
    /// The smoothed RTT and its variation.
    rtt: Option<(f64, f64)>,
    rto: f64,
    deadline: f64,
}

impl Sender {
    /// Starts at time zero.
    pub fn new() -> Self {
        Self {
            window: INITIAL_WINDOW,
            threshold: f64::INFINITY,
            unacked: 0,
            next: 0,
            duplicates: 0,
            recover: 0,
            recovering: false,
            resend: false,
            rtt: None,
            rto: INITIAL_RTO,
            deadline: INITIAL_RTO,
        }
    }

    pub fn poll_segment(&mut self, now: f64) -> Option<Segment> {
        let seq = if std::mem::take(&mut self.resend) {
            self.unacked
        } else if self.flight() + 1.0 <= self.window {
            self.next += 1;
            self.next - 1
        } else {
            return None;
        };
        Some(Segment { seq, sent: now })
    }

    pub fn on_ack(&mut self, now: f64, ack: Ack) {
        if ack.expected <= self.unacked {
            if ack.expected == self.unacked {
                self.on_duplicate();
            }
            return;
        }
        let acked = (ack.expected - self.unacked) as f64;
        self.unacked = ack.expected;
        self.next = self.next.max(ack.expected);
        self.duplicates = 0;
        self.sample_rtt(now - ack.echo);
        self.deadline = now + self.rto;
        if !self.recovering {
            self.window += if self.window < self.threshold {
                1.0
            } else {
                1.0 / self.window
            };
        } else if self.unacked < self.recover {
            self.window = (self.window - acked + 1.0).max(1.0);
            self.resend = true;
        } else {
            self.window = self.threshold.min(self.flight().max(1.0) + 1.0);
            self.recovering = false;
        }
    }

    pub fn on_tick(&mut self, now: f64) {
        if now < self.deadline {
            return;
        }
        // Once for each window, however often the timer expires.
        if self.unacked >= self.recover {
            self.halve();
        }
        self.recover = self.recover.max(self.next);
        (self.window, self.next) = (1.0, self.unacked);
        (self.duplicates, self.recovering) = (0, false);
        self.rto = (2.0 * self.rto).min(MAX_RTO);
        self.deadline = now + self.rto;
    }

    fn on_duplicate(&mut self) {
        self.duplicates += 1;
        if self.recovering {
            self.window += 1.0;
        } else if self.duplicates == 3 && self.unacked > self.recover {
            self.halve();
            self.window = self.threshold + 3.0;
            (self.recover, self.recovering, self.resend) = (self.next, true, true);
        }
    }

    fn halve(&mut self) {
        self.threshold = (self.flight().min(self.window) / 2.0).max(2.0);
    }

    fn flight(&self) -> f64 {
        (self.next - self.unacked) as f64
    }

    fn sample_rtt(&mut self, sample: f64) {
        let (mean, variation) = self
            .rtt
            .map_or((sample, sample / 2.0), |(mean, variation)| {
                (
                    0.875 * mean + 0.125 * sample,
                    0.75 * variation + 0.25 * (mean - sample).abs(),
                )
            });
        self.rtt = Some((mean, variation));
        self.rto = (mean + (4.0 * variation).max(MIN_RTO_MARGIN)).min(MAX_RTO);
    }
}
