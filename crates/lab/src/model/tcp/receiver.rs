//! The receiving end: puts segments in order, and acknowledges them (RFC 5681, RFC 2018).

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Ack, Echo, MSS};

/// How long Linux lets a lone segment wait for a second.
const DELAY: Duration = Duration::from_millis(40);

pub struct Receiver {
    /// What it would send now.
    ack: Ack,
    due: Option<Duration>,
    /// The end of each run of segments beyond a hole, by its start.
    runs: BTreeMap<u32, u32>,
    pub reads: Vec<(f64, u64)>,
}

impl Receiver {
    pub fn new(window: u16) -> Self {
        Self {
            ack: Ack {
                next: 0,
                blocks: Default::default(),
                echo: Echo::default(),
                window,
            },
            due: None,
            runs: BTreeMap::new(),
            reads: Vec::new(),
        }
    }

    pub fn receive(&mut self, now: Duration, seq: u32, echo: Echo) {
        let may_wait = seq == self.ack.next && self.runs.is_empty() && self.due.is_none();
        self.due = Some(if may_wait { now + DELAY } else { now });
        self.ack.echo = echo;
        if seq < self.ack.next {
            return;
        }
        let before = self.runs.range(..=seq).next_back();
        let before = before.filter(|(_, end)| **end >= seq);
        let (start, end) = before.map_or((seq, seq + 1), |(&a, &b)| (a, b.max(seq + 1)));
        let end = self.runs.remove(&end).unwrap_or(end);
        let blocks = &mut self.ack.blocks;
        for block in blocks.iter_mut().filter(|b| (start..end).contains(&b.0)) {
            *block = (0, 0);
        }
        if start == self.ack.next {
            self.ack.next = end;
            let bytes = u64::from((end - start) * MSS);
            self.reads.push((now.as_secs_f64(), bytes));
        } else {
            self.runs.insert(start, end);
            let free = blocks.iter().position(|(a, b)| a == b);
            blocks[..=free.unwrap_or(2)].rotate_right(1);
            blocks[0] = (start, end);
        }
    }

    pub fn poll(&mut self, now: Duration) -> Option<Ack> {
        self.due.take_if(|due| *due <= now).map(|_| self.ack)
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.due
    }
}
