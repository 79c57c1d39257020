//! The send queue. It is bounded in time, and never lets out a picture whose reference it dropped.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::time::Duration;

use bytes::Bytes;

use super::label::Picture;
use super::seams::Parter;
use super::{Importance, Label};

/// Shares of the latency. Nothing is shed until the oldest datagram has waited for `SHED_AFTER`,
/// since the rate may yet rise. Then the queue is cut until all of it can leave by `TARGET`, which
/// leaves time to retransmit.
const SHED_AFTER: f64 = 0.25;
const TARGET: f64 = 0.6;
/// Bounds the memory that a flood can take.
const MAX_BYTES: usize = 8 << 20;
const MAX_DATAGRAMS: usize = 16_384;
/// Dropped pictures that are remembered, to refuse what needs them.
const MAX_CUTS: usize = 16;

pub struct Queued {
    pub bytes: Bytes,
    pub label: Label,
    pub since: Duration,
}

impl Queued {
    /// Takes out the pictures that need one of `cuts`. False if nothing is left.
    fn survives(&mut self, cuts: &[Picture]) -> bool {
        let is_cut = |picture: Picture| cuts.iter().any(|&cut| picture.needs(cut));
        self.label.strip(&mut self.bytes, is_cut)
    }
}

pub struct Queue {
    items: VecDeque<Queued>,
    bytes: usize,
    latency: Duration,
    /// A picture is not begun with less of its latency left than this, which the path will take.
    pub reserve: Duration,
    cuts: Vec<Picture>,
    /// The picture that is partly sent. Dropping the rest would show it damaged.
    started: Option<Picture>,
    dropped: u64,
    /// Counts the pictures that have been among `cuts`.
    cuts_made: u64,
    parter: Parter,
}

impl Queue {
    pub fn new(latency: Duration) -> Self {
        Self {
            items: VecDeque::new(),
            bytes: 0,
            latency,
            reserve: Duration::ZERO,
            cuts: Vec::new(),
            started: None,
            dropped: 0,
            cuts_made: 0,
            parter: Parter::default(),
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
        let mut item = Queued {
            bytes,
            label,
            since: now,
        };
        if !item.survives(&self.cuts) {
            self.dropped += 1;
        } else if self.bytes >= MAX_BYTES || self.len() >= MAX_DATAGRAMS {
            self.dropped += 1;
            item.label.pictures().for_each(|lost| self.note_cut(lost));
        } else {
            self.bytes += item.bytes.len();
            self.items.push_back(item);
        }
    }

    pub fn pop(&mut self) -> Option<Queued> {
        loop {
            let item = self.items.pop_front()?;
            self.bytes -= item.bytes.len();
            self.started = item.label.picture.or(self.started);
            let Some(seam) = item.label.seam else {
                return Some(item);
            };
            let drops = self.dropped + self.cuts_made;
            if let Some(bytes) = self.parter.part(&item.bytes, seam, drops) {
                return Some(Queued { bytes, ..item });
            }
        }
    }

    fn is_started(&self, picture: Picture) -> bool {
        self.started.is_some_and(|s| s.frame == picture.frame)
    }

    /// When the oldest datagram expires.
    pub fn timeout(&self) -> Option<Duration> {
        let item = self.items.front()?;
        let wait = match item.label.picture {
            Some(picture) if self.is_started(picture) => 2 * self.latency,
            Some(_) => self.latency.saturating_sub(self.reserve),
            None => self.latency,
        };
        Some(item.since + wait)
    }

    pub fn expire(&mut self, now: Duration) {
        while self.timeout().is_some_and(|timeout| timeout <= now) {
            if let Some(picture) = self.items[0].label.picture {
                self.note_cut(picture);
                self.sweep(&[picture], |_| false);
            } else if let Some(item) = self.items.pop_front() {
                self.bytes -= item.bytes.len();
                self.dropped += 1;
                self.cut_unread(&item.label);
            }
        }
    }

    /// Drops what it must for the rest to leave in time at `rate` bytes per second, when each
    /// datagram costs `overhead` bytes more than its length.
    ///
    /// A reference picture takes the rest of its group with it, so it goes early only to make way for
    /// the next group. Otherwise it has until it expires.
    pub fn shed(&mut self, now: Duration, rate: f64, overhead: usize) {
        let latency = self.latency.as_secs_f64();
        let waited = |item: &Queued| now.saturating_sub(item.since).as_secs_f64();
        if (self.items.front()).is_none_or(|item| waited(item) < SHED_AFTER * latency) {
            return;
        }
        let (mut cheap, mut references) = (BinaryHeap::new(), Vec::<(usize, Picture)>::new());
        let (mut victims, mut cuts) = (vec![false; self.len()], Vec::new());
        let (mut ahead, mut last_frame) = (0, self.started.map(|picture| picture.frame));
        for (index, item) in self.items.iter().enumerate() {
            match item.label.picture {
                Some(picture) if cuts.iter().any(|&cut| picture.needs(cut)) => {
                    victims[index] = true;
                    continue;
                }
                Some(picture) if last_frame.replace(picture.frame) == Some(picture.frame) => {}
                Some(picture) if self.is_started(picture) => {}
                Some(picture) if picture.is_base() => references.push((index, picture)),
                Some(picture) => cheap.push((picture.rank, Reverse(index))),
                None if item.label.importance == Importance::Essential => {}
                None if item.label.importance == Importance::Disposable => {
                    cheap.push((u8::MAX, Reverse(index)));
                }
                None => cheap.push((0, Reverse(index))),
            }
            ahead += item.bytes.len() + overhead;
            while !victims[index] && waited(item) + ahead as f64 / rate > TARGET * latency {
                let mut tail = || {
                    let late = item.label.picture?;
                    let last = references.iter().rposition(|r| late.supersedes(r.1))?;
                    Some(references.remove(last).0)
                };
                let Some(first) = cheap.pop().map(|(_, first)| first.0).or_else(&mut tail) else {
                    break;
                };
                let cut = self.items[first].label.picture;
                cuts.extend(cut);
                let members = self.items.range(first..=cut.map_or(first, |_| index));
                for (Queued { bytes, label, .. }, victim) in members.zip(&mut victims[first..]) {
                    let goes = cut.is_none_or(|cut| label.picture.is_some_and(|p| p.needs(cut)));
                    if goes && !std::mem::replace(victim, true) {
                        ahead -= bytes.len() + overhead;
                    }
                }
            }
        }
        cuts.iter().for_each(|&cut| self.note_cut(cut));
        let mut unread = None;
        let mut victims = victims.into_iter();
        self.sweep(&cuts, |label| {
            let goes = victims.next() == Some(true) && label.picture.is_none();
            if goes && label.importance == Importance::Unknown {
                unread = Some(*label);
            }
            goes
        });
        unread.inspect(|label| self.cut_unread(label));
    }

    /// What came before the format was recognised may have been a reference.
    fn cut_unread(&mut self, label: &Label) {
        if label.importance == Importance::Unknown && !self.cuts.contains(&Picture::UNREAD) {
            self.note_cut(Picture::UNREAD);
            self.sweep(&[Picture::UNREAD], |_| false);
        }
    }

    fn note_cut(&mut self, picture: Picture) {
        if self.cuts.iter().any(|&cut| picture.needs(cut)) {
            return;
        }
        if self.cuts.len() == MAX_CUTS {
            self.cuts
                .sort_by_key(|cut| Reverse((cut.is_reference(), cut.frame)));
            self.cuts.remove(MAX_CUTS - 1);
        }
        self.cuts.push(picture);
        self.cuts_made += 1;
    }

    fn sweep(&mut self, cuts: &[Picture], mut unwanted: impl FnMut(&Label) -> bool) {
        self.items.retain_mut(|item| {
            self.bytes -= item.bytes.len();
            let stays = !unwanted(&item.label) && item.survives(cuts);
            match stays {
                true => self.bytes += item.bytes.len(),
                false => self.dropped += 1,
            }
            stays
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    /// Pushes two datagrams of 100 bytes for each of `I`, `P` and `b`.
    fn push(queue: &mut Queue, now: Duration, pattern: &str, frames: std::ops::Range<usize>) {
        for frame in frames {
            let picture = Picture {
                track: 0,
                group: pattern[..=frame].matches('I').count() as u64,
                frame: frame as u64 + 1,
                rank: 1 + "IPb".find(&pattern[frame..=frame]).unwrap() as u8,
            };
            (0..2).for_each(|_| queue.push(now, vec![0; 100].into(), picture.into()));
        }
    }

    fn frames(queue: &mut Queue) -> Vec<u64> {
        Vec::from_iter(std::iter::from_fn(|| {
            Some(queue.pop()?.label.picture?.frame)
        }))
    }

    #[test]
    fn sheds_what_nothing_needs_and_then_the_tail_of_the_older_group() {
        let rows: [(f64, &[u64]); 5] = [
            (5000.0, &[1, 2, 3, 4, 5, 6]),
            (3400.0, &[1, 3, 4, 5, 6]),
            (2800.0, &[1, 3, 5, 6]),
            (2100.0, &[1, 5, 6]),
            (1.0, &[5, 6]),
        ];
        for (rate, left) in rows {
            let mut queue = Queue::new(SECOND);
            push(&mut queue, Duration::ZERO, "IbPPIP", 0..6);
            queue.shed(SECOND.mul_f64(0.3), rate, 0);
            let twice = Vec::from_iter(left.iter().flat_map(|&frame| [frame; 2]));
            assert_eq!(frames(&mut queue), twice, "at {rate} bytes/s");
        }
    }

    #[test]
    fn a_begun_picture_is_finished_and_an_expired_one_ends_its_group() {
        let mut queue = Queue::new(SECOND);
        push(&mut queue, Duration::ZERO, "IPPbIP", 0..2);
        queue.pop();
        queue.expire(SECOND);
        assert_eq!(queue.pop().unwrap().label.picture.unwrap().frame, 1);
        queue.expire(SECOND);
        push(&mut queue, SECOND, "IPPbIP", 2..6);
        assert_eq!(frames(&mut queue), [5, 5, 6, 6]);
        assert_eq!((queue.bytes(), queue.dropped()), (0, 6));
    }
}
