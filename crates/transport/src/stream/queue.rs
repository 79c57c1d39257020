//! The send queue. It is bounded in time, and drops whole frames, the least important first.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::time::Duration;

use bytes::Bytes;

use super::{Importance, Label};

/// Shares of the latency. Nothing is shed until the oldest datagram has waited for `SHED_AFTER`,
/// since the rate may yet rise. Then the queue is cut until all of it can leave by `TARGET`, which
/// leaves time to retransmit.
const SHED_AFTER: f64 = 0.25;
const TARGET: f64 = 0.6;
/// Bounds the memory that a flood can take.
const MAX_BYTES: usize = 8 << 20;
const MAX_DATAGRAMS: usize = 16_384;
/// Frames whose remaining datagrams are refused on arrival.
const DOOMED_FRAMES: usize = 8;
/// With MPEG-TS a "frame" lasts until the next key picture, which may never come.
const DOOMED_TIME: Duration = Duration::from_secs(2);

pub struct Queued {
    pub bytes: Bytes,
    pub label: Label,
    pub since: Duration,
}

pub struct Queue {
    items: VecDeque<Queued>,
    bytes: usize,
    latency: Duration,
    doomed: VecDeque<(Label, Duration)>,
    /// The frame that is partly sent, and since when it has been queued. Dropping the rest would
    /// waste what has gone.
    started: Option<(Label, Duration)>,
    dropped: u64,
}

impl Queue {
    pub fn new(latency: Duration) -> Self {
        Self {
            items: VecDeque::new(),
            bytes: 0,
            latency,
            doomed: VecDeque::new(),
            started: None,
            dropped: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.items.len()
    }

    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn dropped(&self) -> u64 {
        self.dropped
    }

    pub fn push(&mut self, now: Duration, bytes: Bytes, label: Label) {
        let doomed = self
            .doomed
            .iter()
            .any(|&(doomed, until)| doomed == label && now < until);
        if doomed || self.bytes >= MAX_BYTES || self.len() >= MAX_DATAGRAMS {
            self.dropped += 1;
            return;
        }
        self.bytes += bytes.len();
        self.items.push_back(Queued {
            bytes,
            label,
            since: now,
        });
    }

    pub fn pop(&mut self) -> Option<Queued> {
        let item = self.items.pop_front()?;
        self.bytes -= item.bytes.len();
        if item.label.frame.is_some() && self.started.is_none_or(|(label, _)| label != item.label) {
            self.started = Some((item.label, item.since));
        }
        Some(item)
    }

    /// When the oldest datagram expires.
    pub fn timeout(&self) -> Option<Duration> {
        self.items.front().map(|item| item.since + self.latency)
    }

    pub fn expire(&mut self, now: Duration) {
        while let Some(expired) = self
            .items
            .pop_front_if(|item| item.since + self.latency <= now)
        {
            self.bytes -= expired.bytes.len();
            self.dropped += 1;
            if expired.label.frame.is_some() {
                self.doom(now, expired.label);
                self.remove(|item| item.label == expired.label);
            }
        }
    }

    /// Drops what it must for the rest to leave in time at `rate` bytes per second, when each
    /// datagram costs `overhead` bytes more than its length.
    pub fn shed(&mut self, now: Duration, rate: f64, overhead: usize) {
        let latency = self.latency.as_secs_f64();
        let waited = |item: &Queued| now.saturating_sub(item.since).as_secs_f64();
        if self
            .items
            .front()
            .is_none_or(|item| waited(item) < SHED_AFTER * latency)
        {
            return;
        }
        let spared = self
            .started
            .filter(|&(_, since)| now.saturating_sub(since) < self.latency)
            .map(|(label, _)| label);
        let mut candidates = BinaryHeap::new();
        let mut victims = vec![false; self.len()];
        let mut frames = Vec::new();
        let mut ahead = 0;
        for (index, item) in self.items.iter().enumerate() {
            if frames.contains(&item.label) {
                victims[index] = true;
                continue;
            }
            // Essential data is only ever dropped by expiry.
            if item.label.importance < Importance::Essential && Some(item.label) != spared {
                candidates.push((
                    Reverse(item.label.importance),
                    item.label.rank,
                    Reverse(index),
                ));
            }
            ahead += item.bytes.len() + overhead;
            while !victims[index]
                && waited(item) + ahead as f64 / rate > TARGET * latency
                && let Some((.., Reverse(first))) = candidates.pop()
            {
                let label = self.items[first].label;
                let last = if label.frame.is_some() && !victims[first] {
                    index
                } else {
                    first
                };
                for member in (first..=last).filter(|&member| self.items[member].label == label) {
                    if !std::mem::replace(&mut victims[member], true) {
                        ahead -= self.items[member].bytes.len() + overhead;
                    }
                }
                if label.frame.is_some() && !frames.contains(&label) {
                    frames.push(label);
                }
            }
        }
        frames.into_iter().for_each(|label| self.doom(now, label));
        let mut victims = victims.into_iter();
        self.remove(|_| victims.next() == Some(true));
    }

    /// Refuses what is still to come of a frame.
    fn doom(&mut self, now: Duration, label: Label) {
        self.doomed.truncate(DOOMED_FRAMES - 1);
        self.doomed.push_front((label, now + DOOMED_TIME));
    }

    fn remove(&mut self, mut unwanted: impl FnMut(&Queued) -> bool) {
        self.items.retain(|item| {
            let unwanted = unwanted(item);
            if unwanted {
                self.bytes -= item.bytes.len();
                self.dropped += 1;
            }
            !unwanted
        });
    }
}

#[cfg(test)]
mod tests {
    use super::Importance::{Disposable, Essential, Reference};
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    /// Five frames of two 100-byte datagrams each.
    fn queue(now: Duration) -> Queue {
        let mut queue = Queue::new(SECOND);
        for (frame, importance) in
            (0..).zip([Essential, Disposable, Reference, Disposable, Reference])
        {
            for _ in 0..2 {
                queue.push(
                    now,
                    vec![0; 100].into(),
                    Label {
                        importance,
                        rank: 0,
                        frame: Some(frame),
                    },
                );
            }
        }
        queue
    }

    fn frames(mut queue: Queue) -> Vec<u64> {
        std::iter::from_fn(|| queue.pop()?.label.frame).collect()
    }

    #[test]
    fn sheds_whole_frames_from_the_least_important_up() {
        let rows: [(f64, &[u64]); 5] = [
            (4000.0, &[0, 0, 1, 1, 2, 2, 3, 3, 4, 4]),
            (2800.0, &[0, 0, 2, 2, 3, 3, 4, 4]),
            (2100.0, &[0, 0, 2, 2, 4, 4]),
            (1400.0, &[0, 0, 4, 4]),
            (1.0, &[0, 0]),
        ];
        for (rate, left) in rows {
            let now = Duration::ZERO;
            let mut queue = queue(now);
            queue.shed(now + SECOND.mul_f64(0.3), rate, 0);
            assert_eq!(frames(queue), left, "at {rate} bytes/s");
        }
    }

    #[test]
    fn nothing_outlives_the_latency_and_a_dropped_frame_stays_dropped() {
        let now = Duration::ZERO;
        let mut queue = queue(now);
        queue.expire(now + SECOND);
        queue.push(
            now + SECOND,
            Bytes::new(),
            Label {
                importance: Reference,
                rank: 0,
                frame: Some(4),
            },
        );
        assert_eq!((queue.len(), queue.bytes(), queue.dropped()), (0, 0, 11));
    }
}
