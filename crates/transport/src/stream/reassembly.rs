//! Puts datagrams together, and in order. None waits longer than its sender allowed.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;

use crate::wire::{Piece, Run, widen};

const MAX_BYTES: usize = 16 << 20;
/// Each datagram is charged at least this, which bounds their number.
const MIN_CHARGE: usize = 512;
const MAX_GAPS: usize = 256;
const MAX_HOLD: Duration = Duration::from_secs(10);

struct Partial {
    bytes: Vec<u8>,
    gaps: Vec<Range<usize>>,
}

impl Partial {
    fn write(&mut self, piece: &Piece) {
        let range = usize::from(piece.offset)..usize::from(piece.offset) + piece.bytes.len();
        if self.bytes.len() != usize::from(piece.total)
            || self.gaps.len() >= MAX_GAPS
            || range.is_empty()
        {
            return;
        }
        self.bytes[range.clone()].copy_from_slice(&piece.bytes);
        let around = |gap: &Range<usize>| {
            [
                gap.start..gap.end.min(range.start),
                gap.start.max(range.end)..gap.end,
            ]
        };
        self.gaps = self
            .gaps
            .iter()
            .flat_map(around)
            .filter(|gap| !gap.is_empty())
            .collect();
    }
}

struct Held {
    /// When it is to be released, and when to stop waiting for those before it.
    due: Duration,
    deadline: Duration,
    /// `None` if the sender has given it up.
    bytes: Option<Bytes>,
}

impl Held {
    fn charge(&self) -> usize {
        charge(self.bytes.as_ref().map_or(0, Bytes::len))
    }
}

#[derive(Default)]
pub struct Reassembly {
    /// The first datagram that is neither released nor given up on.
    next: u64,
    partial: BTreeMap<u64, Partial>,
    held: BTreeMap<u64, Held>,
    charged: usize,
}

fn charge(len: usize) -> usize {
    len.max(MIN_CHARGE)
}

impl Reassembly {
    /// Returns the datagram's length if this piece completes it. It is then released at `due`.
    pub fn insert(&mut self, now: Duration, due: Duration, piece: Piece) -> Option<usize> {
        let id = widen(piece.datagram, self.next)
            .filter(|id| *id >= self.next && !self.held.contains_key(id))?;
        let total = usize::from(piece.total);
        let bytes = if piece.bytes.len() == total && !self.partial.contains_key(&id) {
            self.charged += charge(total);
            piece.bytes
        } else {
            let partial = self.partial.entry(id).or_insert_with(|| {
                self.charged += charge(total);
                Partial {
                    bytes: vec![0; total],
                    gaps: std::iter::once(0..total).collect(),
                }
            });
            partial.write(&piece);
            if !partial.gaps.is_empty() {
                return None;
            }
            self.partial.remove(&id)?.bytes.into()
        };
        let deadline = now + piece.hold.min(MAX_HOLD);
        let (due, bytes) = (due.min(deadline), Some(bytes));
        self.held.insert(
            id,
            Held {
                due,
                deadline,
                bytes,
            },
        );
        Some(total)
    }

    /// Nothing need wait for these datagrams.
    pub fn give_up(&mut self, now: Duration, run: Run) {
        let first = widen(run.first, self.next).unwrap_or(0);
        for id in first.max(self.next)..first + u64::from(run.count) {
            if self.charged >= MAX_BYTES {
                return;
            }
            self.held.entry(id).or_insert_with(|| {
                self.charged += charge(0);
                Held {
                    due: now,
                    deadline: now,
                    bytes: None,
                }
            });
        }
    }

    pub fn timeout(&self) -> Option<Duration> {
        let (&id, first) = self.held.first_key_value()?;
        if id == self.next {
            return Some(first.due);
        }
        let waiting = self.held.values().find(|held| held.bytes.is_some());
        waiting.map(|held| held.deadline)
    }

    /// Moves what is due to `out`, or everything if `now` is `None`. Returns how many datagrams
    /// it gave up on.
    pub fn release(&mut self, now: Option<Duration>, out: &mut VecDeque<Bytes>) -> u64 {
        let mut skipped = 0;
        while (self.charged > MAX_BYTES
            || now.is_none_or(|now| self.timeout().is_some_and(|due| due <= now)))
            && let Some((id, held)) = self.held.pop_first()
        {
            self.charged -= held.charge();
            skipped += id - self.next + u64::from(held.bytes.is_none());
            out.extend(held.bytes);
            self.next = id + 1;
        }
        while let Some(first) = self.partial.first_entry()
            && (*first.key() < self.next || self.charged > MAX_BYTES)
        {
            self.charged -= charge(first.remove().bytes.len());
        }
        skipped
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOLD: Duration = Duration::from_millis(100);

    fn piece(datagram: u32, offset: u16, total: u16, text: &'static str) -> Piece {
        Piece {
            datagram,
            offset,
            total,
            hold: HOLD,
            bytes: text.into(),
        }
    }

    #[test]
    fn joins_overlapping_pieces_and_restores_the_order() {
        let (now, mut reassembly, mut out) =
            (Duration::ZERO, Reassembly::default(), VecDeque::new());
        let pieces = [
            piece(1, 0, 0, ""),
            piece(0, 3, 5, "lo"),
            piece(0, 2, 5, "ll"),
            piece(0, 0, 5, "he"),
        ];
        for piece in pieces.iter().chain(&pieces) {
            reassembly.insert(now, now, piece.clone());
            assert_eq!(reassembly.release(Some(now), &mut out), 0);
        }
        assert_eq!(out, ["hello", ""]);
        assert_eq!(reassembly.charged, 0);
    }

    #[test]
    fn gives_up_on_a_missing_datagram_at_the_deadline() {
        let (now, mut reassembly, mut out) =
            (Duration::ZERO, Reassembly::default(), VecDeque::new());
        reassembly.insert(now, now, piece(0, 0, 2, "a"));
        reassembly.insert(now, now, piece(1, 0, 1, "c"));
        assert_eq!(reassembly.release(Some(now + HOLD / 2), &mut out), 0);
        assert_eq!(reassembly.release(reassembly.timeout(), &mut out), 1);
        assert_eq!(
            reassembly.insert(now + HOLD, now, piece(0, 1, 2, "b")),
            None
        );
        assert_eq!(out, ["c"]);
    }

    #[test]
    fn waits_for_a_datagrams_time_but_not_for_one_that_was_given_up() {
        let (now, mut reassembly, mut out) =
            (Duration::ZERO, Reassembly::default(), VecDeque::new());
        reassembly.insert(now, HOLD / 4, piece(2, 0, 1, "c"));
        reassembly.give_up(now, Run { first: 1, count: 1 });
        assert_eq!(reassembly.timeout(), Some(HOLD));
        reassembly.give_up(now, Run { first: 0, count: 3 });
        assert_eq!(reassembly.release(Some(now), &mut out), 2);
        assert_eq!((out.len(), reassembly.timeout()), (0, Some(HOLD / 4)));
        reassembly.release(Some(HOLD / 4), &mut out);
        assert_eq!((out.len(), reassembly.charged), (1, 0));
    }

    #[test]
    fn memory_is_bounded() {
        let (now, mut reassembly) = (Duration::ZERO, Reassembly::default());
        for id in 0..1000 {
            reassembly.insert(now, now, piece(id, 0, u16::MAX, "x"));
            reassembly.release(Some(now), &mut VecDeque::new());
        }
        assert!(reassembly.partial.len() * usize::from(u16::MAX) <= MAX_BYTES);
    }
}
