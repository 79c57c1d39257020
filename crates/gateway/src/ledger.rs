//! What one receiver was sent of one stream, so that a report can be set against it.

use std::collections::VecDeque;

use super::meter::{Gap, Jitter};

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
    pub fn new(first: u16) -> Self {
        Self {
            next: first,
            entries: VecDeque::new(),
            gap: Gap::default(),
            jitter: Jitter::default(),
        }
    }

    pub fn last(&self) -> Option<&Entry> {
        self.entries.back()
    }

    /// Returns the packet's sequence number, which leaves a hole for any that are `missing`: only
    /// the player can conceal a loss that came before the gateway.
    pub fn record(&mut self, now: f64, timestamp: u32, octets: usize, missing: u16) -> u16 {
        let last = self.last().copied().unwrap_or_default();
        let skipped = if self.entries.is_empty() { 0 } else { missing };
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
        let sequence = self.next.wrapping_add(skipped);
        self.next = sequence.wrapping_add(1);
        sequence
    }

    pub fn find(&self, sequence: u16) -> Option<&Entry> {
        let back = usize::from(self.next.wrapping_sub(sequence));
        self.entries.get(self.entries.len().checked_sub(back)?)
    }
}
