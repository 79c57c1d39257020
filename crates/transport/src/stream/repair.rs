//! Application-level framing and selective retransmission (ADTFRC, section 4): data is sent in
//! parts that name their datagram, and a lost part is sent again only while it is of use.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bytes::Bytes;

use super::Importance;
use crate::cc::Outlook;
use crate::wire::{MAX_MISSING, Run};

/// Bounds what is kept for retransmission, per connection.
const MAX_PACKETS: usize = 16_384;
/// The share of repairs that may fail for good, and the most copies of one that are sent at a time.
const FAILURE: f64 = 0.001;
const MAX_COPIES: usize = 3;
/// What an attempt takes beyond the round trip, for the gap to show and the pacer to allow it.
const TURNAROUND: Duration = Duration::from_millis(15);

/// A range of a datagram.
#[derive(Clone)]
pub struct Part {
    pub datagram: u64,
    pub offset: u16,
    pub total: u16,
    pub bytes: Bytes,
    pub importance: Importance,
    pub deadline: Duration,
    pub resent: bool,
}

impl Part {
    /// How often to send this repair now. The fewer attempts there is time for, the surer each must be.
    pub fn copies(&self, now: Duration, path: Outlook) -> usize {
        let left = self.deadline.saturating_sub(now);
        let attempts = 1.0 + left.div_duration_f64(path.rtt + TURNAROUND).floor();
        ((FAILURE.log(path.loss) / attempts).round() as usize).clamp(1, MAX_COPIES)
    }

    /// Removes the first `len` bytes, as a part of their own.
    pub fn split_to(&mut self, len: usize) -> Self {
        let front = Self {
            bytes: self.bytes.split_to(len),
            ..self.clone()
        };
        self.offset += len as u16;
        front
    }
}

/// What one connection's packets carried, by sequence number.
#[derive(Default)]
struct Log {
    next_seq: u32,
    parts: VecDeque<Option<Part>>,
}

#[derive(Default)]
pub struct Repairs {
    logs: BTreeMap<u16, Log>,
    /// Parts to send again, by datagram and offset: the earliest deadline comes first.
    wanted: BTreeMap<(u64, u16), Part>,
    /// Datagrams that will stay incomplete, and that the receiver has yet to hear of.
    given_up: Vec<Run>,
}

impl Repairs {
    pub fn is_empty(&self) -> bool {
        self.wanted.is_empty()
    }

    /// Must see every packet of a connection, in order.
    pub fn on_send(&mut self, connection: u16, seq: u32, part: Option<Part>) {
        let log = self.logs.entry(connection).or_default();
        if log.parts.len() == MAX_PACKETS {
            log.parts.pop_front();
        }
        log.parts.push_back(part);
        log.next_seq = seq.wrapping_add(1);
    }

    pub fn on_missing(&mut self, connection: u16, runs: &[Run]) {
        let Some(log) = self.logs.get_mut(&connection) else {
            return;
        };
        let len = log.parts.len() as i64;
        for run in runs {
            let start = len + i64::from(run.first.wrapping_sub(log.next_seq) as i32);
            let [start, end] =
                [start, start + i64::from(run.count)].map(|index| index.clamp(0, len) as usize);
            // Taking the part makes repeated reports of one hole harmless.
            for part in log.parts.range_mut(start..end).filter_map(Option::take) {
                self.wanted.insert(
                    (part.datagram, part.offset),
                    Part {
                        resent: true,
                        ..part
                    },
                );
            }
        }
    }

    /// The next part worth sending again. One that matters less than `floor` is not.
    pub fn pop(&mut self, now: Duration, floor: Importance) -> Option<Part> {
        while let Some((_, part)) = self.wanted.pop_first() {
            if part.deadline > now && part.importance >= floor {
                return Some(part);
            }
            let (first, room) = (part.datagram as u32, self.given_up.len() < MAX_MISSING);
            match self.given_up.last_mut() {
                Some(run) if first.wrapping_sub(run.first) == u32::from(run.count) => {
                    run.count = run.count.saturating_add(1);
                }
                _ if room => self.given_up.push(Run { first, count: 1 }),
                _ => {}
            }
        }
        None
    }

    pub fn take_given_up(&mut self) -> Option<Vec<Run>> {
        (!self.given_up.is_empty()).then(|| std::mem::take(&mut self.given_up))
    }

    pub fn expire(&mut self, now: Duration) {
        self.logs.retain(|_, log| {
            while log
                .parts
                .front()
                .is_some_and(|part| part.as_ref().is_none_or(|part| part.deadline <= now))
            {
                log.parts.pop_front();
            }
            !log.parts.is_empty()
        });
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn resends_once_and_only_what_is_timely_and_important() {
        let now = Duration::ZERO;
        let mut repairs = Repairs::default();
        let rows = [
            (0, Importance::Essential),
            (1, Importance::Disposable),
            (1, Importance::Reference),
        ];
        for (datagram, (seconds, importance)) in (0..).zip(rows) {
            let deadline = now + Duration::from_secs(seconds);
            let part = Part {
                datagram,
                offset: 0,
                total: 0,
                bytes: Bytes::new(),
                importance,
                deadline,
                resent: false,
            };
            repairs.on_send(0, (u32::MAX - 1).wrapping_add(datagram as u32), Some(part));
        }
        for expected in [vec![2], vec![]] {
            repairs.on_missing(
                0,
                &[Run {
                    first: u32::MAX - 10,
                    count: u16::MAX,
                }],
            );
            let resent =
                std::iter::from_fn(|| Some(repairs.pop(now, Importance::Reference)?.datagram));
            assert_eq!(resent.collect::<Vec<_>>(), expected);
        }
        assert_eq!(
            repairs.take_given_up().unwrap(),
            [Run { first: 0, count: 2 }]
        );
    }
}
