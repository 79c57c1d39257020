//! What one receiver was sent of one stream, so that a report can be set against it.

use std::collections::VecDeque;

use super::meter::{Gap, Jitter};
use super::reception::MAX_DROPOUT;

/// Entries last this many seconds, within these counts.
const MEMORY: f64 = 5.0;
const MIN_ENTRIES: usize = 64;
const MAX_ENTRIES: usize = 8192;

/// The state of the stream as one packet left.
#[derive(Clone, Copy, Default)]
pub struct Entry {
    pub sent: f64,
    /// What the receiver would measure on a perfect link: the smoothed gap, and the jitter in
    /// timestamp units.
    pub gap: f32,
    pub jitter: f32,
    /// Totals, which wrap. Skipped numbers are those of packets that the gateway never had.
    pub packets: u32,
    pub octets: u32,
    pub skipped: u32,
}

pub struct Ledger {
    /// The sequence number after that of the last entry.
    next: u16,
    entries: VecDeque<Entry>,
    gap: Gap,
    pub jitter: Jitter,
}

impl Ledger {
    pub fn new() -> Self {
        Self {
            next: 0,
            entries: VecDeque::new(),
            gap: Gap::default(),
            jitter: Jitter::default(),
        }
    }

    pub fn last(&self) -> Option<&Entry> {
        self.entries.back()
    }

    /// The number that would follow the last packet's.
    pub fn next(&self) -> Option<u16> {
        self.last().map(|_| self.next)
    }

    /// Numbers that are left out are not held against the link.
    pub fn record(&mut self, now: f64, sequence: u16, timestamp: u32, octets: usize) {
        let last = self.last().copied().unwrap_or_default();
        let mut skipped = self.next().map_or(0, |next| sequence.wrapping_sub(next));
        if skipped >= MAX_DROPOUT {
            // The receiver starts its counts again too (RFC 3550, A.1).
            self.entries.clear();
            skipped = 0;
        }
        self.gap.add(now);
        self.jitter.add(now, timestamp);
        let entry = Entry {
            sent: now,
            gap: self.gap.seconds as f32,
            jitter: self.jitter.value as f32,
            packets: last.packets.wrapping_add(1),
            octets: last.octets.wrapping_add(octets as u32),
            skipped: last.skipped.wrapping_add(skipped.into()),
        };
        self.entries
            .extend(std::iter::repeat_n(entry, usize::from(skipped) + 1));
        while self.entries.len() > MAX_ENTRIES
            || self.entries.len() > MIN_ENTRIES && now - self.entries[0].sent > MEMORY
        {
            self.entries.pop_front();
        }
        self.next = sequence.wrapping_add(1);
    }

    pub fn find(&self, sequence: u16) -> Option<&Entry> {
        let back = usize::from(self.next.wrapping_sub(sequence));
        self.entries.get(self.entries.len().checked_sub(back)?)
    }
}
