//! The loss history and the loss event rate (RFC 5348, section 5).

use std::collections::VecDeque;
use std::time::Duration;

/// 5.4, for `n = 8`.
const WEIGHTS: [f64; 8] = [1.0, 1.0, 1.0, 1.0, 0.8, 0.6, 0.4, 0.2];
/// More than are weighed, since a late packet can cancel an event.
const EVENTS: usize = 16;
/// An event with more separate losses than this is never cancelled.
const SPANS: usize = 32;
/// `THRESHOLD` of 5.5.
const MIN_DISCOUNT: f64 = 0.25;

/// Consecutive packets that were lost or marked, and when they would have arrived (5.2).
#[derive(Clone, Copy, Debug)]
pub struct Span {
    pub first: u64,
    pub count: u64,
    pub at: Duration,
    pub spacing: Duration,
}

impl Span {
    pub fn contains(&self, seq: u64) -> bool {
        (self.first..self.first + self.count).contains(&seq)
    }

    /// What lies before and after `seq`. Either may be empty.
    pub fn without(self, seq: u64) -> [Self; 2] {
        [self.take(seq - self.first), self.skip(seq - self.first + 1)]
    }

    fn take(self, count: u64) -> Self {
        Self {
            count: count.min(self.count),
            ..self
        }
    }

    fn skip(self, count: u64) -> Self {
        let count = count.min(self.count);
        Self {
            first: self.first + count,
            count: self.count - count,
            at: self.at + self.spacing.mul_f64(count as f64),
            spacing: self.spacing,
        }
    }

    /// How many of the packets were due by `limit`.
    fn due_by(&self, limit: Duration) -> u64 {
        let Some(window) = limit.checked_sub(self.at) else {
            return 0;
        };
        match window.as_nanos().checked_div(self.spacing.as_nanos()) {
            Some(steps) => (steps + 1).min(self.count.into()) as u64,
            None => self.count,
        }
    }
}

struct Event {
    first: u64,
    at: Duration,
    /// The length of the loss interval that this event closed.
    interval: f64,
    /// That interval's `DF_i` (5.5).
    discount: f64,
    spans: Vec<Span>,
}

/// Loss events, newest first.
#[derive(Default)]
pub struct History {
    events: VecDeque<Event>,
    /// The interval before the first loss, which is synthetic (6.3.1).
    first_interval: f64,
}

impl History {
    pub fn is_empty(&self) -> bool {
        self.events.is_empty()
    }

    pub fn seed(&mut self, first_interval: f64) {
        self.first_interval = first_interval;
    }

    /// Adds losses. Those within one RTT of an event's start belong to it, so a long gap holds
    /// several events (5.2).
    pub fn record(&mut self, mut span: Span, rtt: Duration) {
        // Only the last events of an enormous gap would be kept.
        let per_event = span.due_by(span.at + rtt);
        span = span.skip(span.count.saturating_sub(per_event * (EVENTS as u64 + 1)));

        while span.count > 0 {
            // A CE mark is recorded at once, and so can overtake a loss that awaits confirmation.
            let joining = match self.events.front() {
                Some(event) if span.first < event.first => event.first - span.first,
                Some(event) => span.due_by(event.at + rtt),
                None => 0,
            };
            if joining == 0 {
                self.open(&span);
                continue;
            }
            if self.events[0].spans.len() < SPANS {
                self.events[0].spans.push(span.take(joining));
            }
            span = span.skip(joining);
        }
    }

    fn open(&mut self, span: &Span) {
        let interval = match self.events.front() {
            Some(previous) => (span.first - previous.first).max(1) as f64,
            None => self.first_interval,
        };
        let discount = self.discount(interval);
        self.events
            .iter_mut()
            .for_each(|event| event.discount *= discount);
        self.events.truncate(EVENTS - 1);
        self.events.push_front(Event {
            first: span.first,
            at: span.at,
            interval,
            discount: 1.0,
            spans: Vec::new(),
        });
    }

    /// Takes back the loss of a packet that has turned up after all (5.1).
    pub fn fill(&mut self, seq: u64, rtt: Duration) {
        let holds = |event: &Event| {
            event.spans.len() < SPANS && event.spans.iter().any(|span| span.contains(seq))
        };
        let Some(index) = self.events.iter().position(holds) else {
            return;
        };
        let undone: Vec<_> = self.events.drain(..=index).rev().collect();
        for span in undone.into_iter().flat_map(|event| event.spans) {
            if span.contains(seq) {
                span.without(seq)
                    .into_iter()
                    .for_each(|part| self.record(part, rtt));
            } else {
                self.record(span, rtt);
            }
        }
    }

    /// `p`, when packets up to `highest` have arrived (5.4 and 5.5).
    pub fn loss_event_rate(&self, highest: u64) -> f64 {
        let Some(newest) = self.events.front() else {
            return 0.0;
        };
        let open = (highest.saturating_sub(newest.first) + 1) as f64;
        let discount = self.discount(open);
        let older = self.closed().take(self.events.len() - 1);
        let with_open =
            mean(std::iter::once((open, 1.0)).chain(older.map(|(i, df)| (i, df * discount))));
        1.0 / with_open.max(mean(self.closed())).max(1.0)
    }

    fn closed(&self) -> impl Iterator<Item = (f64, f64)> {
        self.events
            .iter()
            .map(|event| (event.interval, event.discount))
    }

    /// `DF`: an open interval of more than twice the mean says that the past is out of date.
    fn discount(&self, open: f64) -> f64 {
        if self.events.is_empty() {
            return 1.0;
        }
        (2.0 * mean(self.closed()) / open).clamp(MIN_DISCOUNT, 1.0)
    }
}

/// The weighted mean of intervals and their discounts, newest first.
fn mean(intervals: impl Iterator<Item = (f64, f64)>) -> f64 {
    let (mut total, mut weights) = (0.0, 0.0);
    for ((interval, discount), weight) in intervals.zip(WEIGHTS) {
        total += interval * weight * discount;
        weights += weight * discount;
    }
    total / weights
}

#[cfg(test)]
mod tests {
    use super::super::ms;
    use super::*;

    const RTT: Duration = Duration::from_millis(100);

    /// Packets are 10 ms apart.
    fn history(losses: &[(u64, u64)]) -> History {
        let start = Duration::ZERO;
        let mut history = History::default();
        history.seed(100.0);
        for &(first, count) in losses {
            history.record(
                Span {
                    first,
                    count,
                    at: start + ms(10 * first),
                    spacing: ms(10),
                },
                RTT,
            );
        }
        history
    }

    fn starts(history: &History) -> Vec<u64> {
        history
            .events
            .iter()
            .rev()
            .map(|event| event.first)
            .collect()
    }

    #[test]
    fn losses_within_an_rtt_are_one_event() {
        assert_eq!(
            starts(&history(&[(100, 1), (105, 2), (110, 1), (111, 1)])),
            [100, 111]
        );
    }

    #[test]
    fn a_long_gap_holds_several_events() {
        assert_eq!(starts(&history(&[(100, 30)])), [100, 111, 122]);
        assert_eq!(history(&[(100, 1 << 30)]).events.len(), EVENTS);
    }

    #[test]
    fn a_late_packet_cancels_or_moves_its_event() {
        let mut history = history(&[(100, 1), (200, 1), (300, 1), (308, 1), (315, 1)]);
        history.fill(200, RTT);
        assert_eq!(starts(&history), [100, 300, 315]);
        history.fill(300, RTT);
        assert_eq!(starts(&history), [100, 308]);
    }

    #[test]
    fn the_open_interval_counts_only_when_it_lowers_the_rate() {
        let history = history(&(1..=9).map(|i| (100 * i, 1)).collect::<Vec<_>>());
        assert!((history.loss_event_rate(903) - 0.01).abs() < 1e-9);
        assert!((history.loss_event_rate(1059) - 1.0 / 110.0).abs() < 1e-9);
        // Ten times the mean: the five units of older weight count a quarter each.
        assert!((history.loss_event_rate(1899) - 2.25 / 1125.0).abs() < 1e-9);
    }
}
