//! The TFRC receiver (RFC 5348, sections 5.1 and 6), for one connection.

use std::collections::VecDeque;
use std::time::Duration;

use super::history::{History, Span};
use super::{Arrival, Cause, Classifier, REPORT_INTERVAL, equation, round};
use crate::NetworkState;
use crate::wire::{Data, Feedback, MAX_MISSING, Run, Totals, widen};

/// A packet is lost once this many later ones have arrived (5.1).
const NDUPACK: u8 = 3;
/// Feedback is lost too, so each hole is reported this many times.
const REPORTS: u8 = 3;
/// The least time between two reports that ask for lost packets.
const NACK_INTERVAL: Duration = Duration::from_millis(3);
const MAX_HOLES: usize = 256;
const MAX_RTT: Duration = Duration::from_secs(10);

struct Hole {
    span: Span,
    cause: Cause,
    later_arrivals: u8,
    reports: u8,
}

/// The packet with the highest sequence number so far.
#[derive(Clone, Copy)]
struct Newest {
    seq: u64,
    at: Duration,
    sent_us: u32,
    rott: f64,
}

pub struct Monitor {
    connection: u16,
    classifier: Box<dyn Classifier>,
    history: History,
    holes: VecDeque<Hole>,
    newest: Option<Newest>,
    rtt: Duration,
    bytes: u64,
    /// The mean packet size, `s`.
    size: f64,
    /// The time and `bytes` at recent feedback, oldest first.
    checkpoints: VecDeque<(Duration, u64)>,
    /// The highest `X_recv` so far.
    peak_rate: f64,
    reported_rate: f64,
    /// The gravest thing seen since the last feedback.
    state: NetworkState,
    feedback_due: Option<Duration>,
}

impl Monitor {
    pub fn new(connection: u16, classifier: Box<dyn Classifier>) -> Self {
        Self {
            connection,
            classifier,
            history: History::default(),
            holes: VecDeque::new(),
            newest: None,
            rtt: Duration::ZERO,
            bytes: 0,
            size: 0.0,
            checkpoints: VecDeque::new(),
            peak_rate: 0.0,
            reported_rate: 0.0,
            state: NetworkState::Normal,
            feedback_due: None,
        }
    }

    pub fn id(&self) -> u16 {
        self.connection
    }

    pub fn last_heard(&self) -> Option<Duration> {
        self.newest.map(|newest| newest.at)
    }

    pub fn timeout(&self) -> Option<Duration> {
        self.feedback_due
    }

    /// Takes a packet of `size` bytes of IP, and returns how many others it shows to be lost. An `eager`
    /// sender gets reports at a fixed interval, and hears of a gap at once.
    pub fn on_data(
        &mut self,
        now: Duration,
        data: &Data,
        size: usize,
        ce: bool,
        eager: bool,
    ) -> u64 {
        let Some(packet) = self.describe(now, data, size) else {
            return 0;
        };
        self.bytes += size as u64;
        if self.size == 0.0 {
            self.size = size as f64;
        } else if !packet.probe {
            self.size += (size as f64 - self.size) / 4.0;
        }

        if packet.late {
            self.fill(packet.seq);
        } else {
            if packet.gap > 0 {
                self.open_hole(&packet);
            }
            self.rtt = packet.rtt;
            self.newest = Some(Newest {
                seq: packet.seq,
                at: now,
                sent_us: data.sent_us,
                rott: packet.rott,
            });
        }
        self.classifier.observe(&packet);

        let lost = self.confirm_holes(now, packet.seq);
        // A mark is the network's own word, so no classifier is asked about it.
        if ce || (self.history.is_empty() && self.classifier.has_overshot()) {
            self.on_congestion(
                now,
                Span {
                    first: packet.seq,
                    count: 1,
                    at: now,
                    spacing: Duration::ZERO,
                },
            );
        }
        let state = self.classifier.state();
        if state == NetworkState::Congestion && self.state != state {
            self.feedback_due = Some(now);
        }
        self.note(state);

        let interval = match eager {
            // Twice, since the report may be lost as well.
            true if self.holes.back().is_some_and(|hole| hole.reports < 2) => NACK_INTERVAL,
            true => REPORT_INTERVAL,
            false => round(self.rtt),
        };
        let due = self
            .checkpoints
            .back()
            .map_or(now, |&(at, _)| at + interval);
        self.feedback_due = Some(self.feedback_due.map_or(due, |set| set.min(due)));
        lost
    }

    fn describe(&self, now: Duration, data: &Data, size: usize) -> Option<Arrival> {
        let (seq, expected, rott) = match self.newest {
            Some(newest) => {
                let sent_apart = f64::from(data.sent_us.wrapping_sub(newest.sent_us) as i32) / 1e6;
                let rott = newest.rott + now.saturating_sub(newest.at).as_secs_f64() - sent_apart;
                (widen(data.seq, newest.seq)?, newest.seq + 1, rott)
            }
            None => (data.seq.into(), data.seq.into(), 0.0),
        };
        Some(Arrival {
            at: now,
            seq,
            gap: seq.saturating_sub(expected),
            late: seq < expected,
            probe: data.piece.is_none() && data.parity.is_none(),
            size,
            rott,
            rtt: data.rtt.clamp(Duration::from_micros(1), MAX_RTT),
        })
    }

    fn open_hole(&mut self, packet: &Arrival) {
        let before = self.newest.map_or(packet.at, |newest| newest.at);
        let spacing = packet
            .at
            .saturating_sub(before)
            .div_f64(packet.gap as f64 + 1.0);
        let span = Span {
            first: packet.seq - packet.gap,
            count: packet.gap,
            at: before + spacing,
            spacing,
        };
        let cause = self.classifier.classify(packet);
        self.holes.push_back(Hole {
            span,
            cause,
            later_arrivals: 0,
            reports: 0,
        });
    }

    fn fill(&mut self, seq: u64) {
        if let Some(index) = self.holes.iter().position(|hole| hole.span.contains(seq)) {
            let hole = &mut self.holes[index];
            let [before, after] = hole.span.without(seq);
            let after = Hole {
                span: after,
                ..*hole
            };
            hole.span = before;
            self.holes.insert(index + 1, after);
            self.holes.retain(|hole| hole.span.count > 0);
        }
        self.history.fill(seq, self.rtt);
    }

    fn confirm_holes(&mut self, now: Duration, seq: u64) -> u64 {
        let mut lost = 0;
        let confirmed = self
            .holes
            .partition_point(|hole| hole.later_arrivals == NDUPACK);
        for index in confirmed..self.holes.len() {
            let hole = &mut self.holes[index];
            hole.later_arrivals += u8::from(hole.span.first < seq);
            if hole.later_arrivals < NDUPACK {
                continue;
            }
            let span = hole.span;
            lost += span.count;
            match hole.cause {
                Cause::Congestion => self.on_congestion(now, span),
                Cause::Channel => self.note(NetworkState::ChannelError),
                Cause::RouteChange | Cause::Disconnection => self.note(NetworkState::RouteChange),
            }
        }
        self.holes
            .drain(..self.holes.len().saturating_sub(MAX_HOLES));
        lost
    }

    fn on_congestion(&mut self, now: Duration, span: Span) {
        if self.history.is_empty() {
            // 6.3.1: slow start overshoots, so begin with the interval that gives the best rate achieved.
            let rate = self.peak_rate.max(self.measure_rate(now));
            let window = (rate * self.rtt.as_secs_f64() / self.size).max(0.5);
            self.history.seed(1.0 / equation::loss_event_rate(window));
        }
        let before = self.loss_event_rate();
        self.history.record(span, self.rtt);
        self.note(NetworkState::Congestion);
        // 6.1: a rise in p is reported at once.
        if self.loss_event_rate() > before.min(self.reported_rate) {
            self.feedback_due = Some(now);
        }
    }

    fn note(&mut self, state: NetworkState) {
        let gravity = |state| match state {
            NetworkState::Congestion => 3,
            NetworkState::RouteChange => 2,
            NetworkState::ChannelError => 1,
            _ => 0,
        };
        self.state = std::cmp::max_by_key(self.state, state, |&state| gravity(state));
    }

    fn loss_event_rate(&self) -> f64 {
        self.history
            .loss_event_rate(self.newest.map_or(0, |newest| newest.seq))
    }

    /// `X_recv` over at least the last round, even when feedback is early (6.2).
    fn measure_rate(&self, now: Duration) -> f64 {
        let round = round(self.rtt);
        let old_enough = self
            .checkpoints
            .iter()
            .rfind(|&&(at, _)| now.saturating_sub(at) >= round);
        old_enough
            .or(self.checkpoints.front())
            .map_or(0.0, |&(at, bytes)| {
                (self.bytes - bytes) as f64 / now.saturating_sub(at).max(round).as_secs_f64()
            })
    }

    pub fn poll_feedback(&mut self, now: Duration, totals: Totals) -> Option<Feedback> {
        self.feedback_due.take_if(|due| *due <= now)?;
        let newest = self.newest?;
        let receive_rate = self.measure_rate(now);
        self.peak_rate = self.peak_rate.max(receive_rate);
        self.reported_rate = self.loss_event_rate();
        if self.checkpoints.len() == 8 {
            self.checkpoints.pop_front();
        }
        self.checkpoints.push_back((now, self.bytes));

        let unreported = self
            .holes
            .iter_mut()
            .rev()
            .filter(|hole| hole.reports < REPORTS);
        let missing = unreported
            .take(MAX_MISSING)
            .map(|hole| {
                hole.reports += 1;
                Run {
                    first: hole.span.first as u32,
                    count: hole.span.count.try_into().unwrap_or(u16::MAX),
                }
            })
            .collect();
        Some(Feedback {
            connection: self.connection,
            echo: newest.seq as u32,
            held: now.saturating_sub(newest.at),
            receive_rate: receive_rate as u32,
            loss_event_rate: self.reported_rate,
            state: std::mem::replace(&mut self.state, NetworkState::Normal),
            totals,
            missing,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::super::{Algorithm, ms};
    use super::*;

    /// 1000-byte packets, 10 ms apart, with an RTT of 100 ms.
    struct Path {
        monitor: Monitor,
        now: Duration,
        start: Duration,
        base: u32,
        eager: bool,
    }

    impl Path {
        fn new(algorithm: Algorithm, base: u32) -> Self {
            let start = Duration::ZERO;
            let monitor = Monitor::new(0, algorithm.classifier());
            let mut path = Self {
                monitor,
                now: start,
                start,
                base,
                eager: algorithm == Algorithm::Delay,
            };
            (0..50).for_each(|seq| drop(path.arrive(seq, false)));
            path
        }

        fn arrive(&mut self, seq: u32, ce: bool) -> Option<Feedback> {
            self.now = self.now.max(self.start + ms(10) * seq);
            let data = Data {
                connection: 0,
                seq: self.base.wrapping_add(seq),
                sent_us: self.base.wrapping_add(10_000 * seq),
                rtt: ms(100),
                piece: None,
                parity: None,
            };
            self.monitor.on_data(self.now, &data, 1000, ce, self.eager);
            self.monitor.poll_feedback(self.now, Totals::default())
        }
    }

    #[test]
    fn a_loss_takes_three_later_packets_and_is_reported_at_once() {
        // The second path wraps both its sequence numbers and its clock.
        for base in [0, u32::MAX - 50] {
            let mut path = Path::new(Algorithm::Tfrc, base);
            assert_eq!(path.arrive(51, false).unwrap().loss_event_rate, 0.0);
            assert_eq!(path.arrive(52, false), None);
            let urgent = path.arrive(53, false).unwrap();
            assert_eq!(
                urgent.missing,
                [Run {
                    first: base.wrapping_add(50),
                    count: 1
                }]
            );
            // The synthetic interval allows the ten packets per RTT that were arriving.
            let window = 1.0 / equation::f(urgent.loss_event_rate);
            assert!((9.0..10.5).contains(&window), "{window}");
        }
    }

    #[test]
    fn an_eager_sender_hears_of_a_gap_with_the_next_packet() {
        for lost in 50..55 {
            let mut path = Path::new(Algorithm::Delay, 0);
            (50..lost).for_each(|seq| drop(path.arrive(seq, false)));
            assert_eq!(path.arrive(lost + 1, false).unwrap().missing[0].first, lost);
        }
    }

    #[test]
    fn the_first_interval_comes_from_the_highest_rate_so_far() {
        let mut path = Path::new(Algorithm::Tfrc, 0);
        for seq in 50..60 {
            path.now += ms(50);
            path.arrive(seq, false);
        }
        let window = 1.0 / equation::f(path.arrive(60, true).unwrap().loss_event_rate);
        assert!((9.0..10.5).contains(&window), "{window}");
    }

    #[test]
    fn a_late_packet_undoes_its_loss() {
        let mut path = Path::new(Algorithm::Tfrc, 0);
        (51..56).for_each(|seq| drop(path.arrive(seq, false)));
        assert!(path.monitor.loss_event_rate() > 0.0);
        path.arrive(50, false);
        assert_eq!(path.monitor.loss_event_rate(), 0.0);
        assert!(path.monitor.holes.is_empty());
    }

    #[test]
    fn no_classifier_writes_off_a_ce_mark() {
        for algorithm in Algorithm::ALL {
            let feedback = Path::new(algorithm, 0).arrive(50, true).unwrap();
            assert!(feedback.loss_event_rate > 0.0, "{algorithm}");
            assert_eq!(feedback.state, NetworkState::Congestion);
        }
    }
}
