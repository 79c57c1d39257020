//! The receiving end: puts bytes in order, and acknowledges them (RFC 5681, RFC 2018).

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Ack, Data, MSS};

/// How long Linux lets a lone segment wait for a second.
const DELAY: Duration = Duration::from_millis(40);
/// Other acknowledgements wait until the program has read, so a whole aggregate gets only one.
const READING: Duration = Duration::from_micros(100);
/// Segments that are each acknowledged at once: at the start, and after a loss or a pause.
const QUICK_ACKS: u32 = 16;
const PAUSE: Duration = Duration::from_millis(200);
/// Beyond so many duplicates, the acknowledgements of one burst are sent as one, this much later.
const DUPLICATES: u32 = 3;
const COMPRESSION: Duration = Duration::from_micros(500);

pub struct Receiver {
    /// What it would send now.
    ack: Ack,
    due: Option<Duration>,
    /// The end of each run of bytes beyond a hole, by its start.
    runs: BTreeMap<u64, u64>,
    quick_acks: u32,
    duplicates: u32,
    last_arrival: Duration,
}

impl Receiver {
    pub fn new(window: u16) -> Self {
        Self {
            ack: Ack {
                next: 0,
                blocks: Default::default(),
                echo: Duration::ZERO,
                window,
            },
            due: None,
            runs: BTreeMap::new(),
            quick_acks: QUICK_ACKS,
            duplicates: 0,
            last_arrival: Duration::ZERO,
        }
    }

    pub fn read(&self) -> u64 {
        self.ack.next
    }

    pub fn receive(&mut self, now: Duration, data: Data) {
        let end = data.seq + u64::from(data.len);
        if end <= self.ack.next || now > self.last_arrival + PAUSE {
            self.quick_acks = QUICK_ACKS;
        }
        self.last_arrival = now;
        self.duplicates = match data.seq > self.ack.next {
            true => self.duplicates + 1,
            false => 0,
        };
        // A short segment ends a write, and is acknowledged when the program reads it.
        let is_alone = self.due.is_none() && self.runs.is_empty() && data.len == MSS;
        let wait = match self.duplicates {
            _ if self.quick_acks > 0 => Duration::ZERO,
            0 if is_alone => DELAY,
            0 => READING,
            1..=DUPLICATES => Duration::ZERO,
            _ => COMPRESSION,
        };
        self.due = Some(self.due.map_or(now + wait, |due| due.min(now + wait)));
        if end > self.ack.next {
            self.store(data.seq.max(self.ack.next), end, data.sent);
        }
    }

    fn store(&mut self, seq: u64, end: u64, sent: Duration) {
        let before = self.runs.range(..=seq).next_back();
        let before = before.filter(|(_, until)| **until >= seq);
        let (start, end) = before.map_or((seq, end), |(&a, &b)| (a, b.max(end)));
        let end = self.runs.remove(&end).unwrap_or(end);
        let blocks = &mut self.ack.blocks;
        for block in blocks.iter_mut().filter(|b| (start..end).contains(&b.0)) {
            *block = (0, 0);
        }
        if start == self.ack.next {
            (self.ack.next, self.ack.echo) = (end, sent);
        } else {
            self.runs.insert(start, end);
            let free = blocks.iter().position(|(a, b)| a == b);
            blocks[..=free.unwrap_or(2)].rotate_right(1);
            blocks[0] = (start, end);
        }
    }

    pub fn poll(&mut self, now: Duration) -> Option<Ack> {
        self.due.take_if(|due| *due <= now)?;
        self.quick_acks = self.quick_acks.saturating_sub(1);
        Some(self.ack)
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.due
    }
}
