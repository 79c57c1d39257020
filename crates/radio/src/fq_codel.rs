//! mac80211's queue: flows take turns (RFC 8290), and CoDel keeps each one short (RFC 8289).

use std::collections::{BTreeMap, VecDeque};

use crate::frame::Frame;
use crate::{MILLISECOND, Nanos};

// mac80211's own parameters.
const TARGET: Nanos = 20 * MILLISECOND;
const INTERVAL: Nanos = 100 * MILLISECOND;
/// Bytes that a flow may send in one round.
const QUANTUM: isize = 300;
/// Packets: its 4 MiB, of which a packet's buffer takes 2,304 bytes.
const LIMIT: usize = (4 << 20) / 2304;

#[derive(Default)]
struct Flow {
    /// With the times at which they came.
    frames: VecDeque<(Nanos, Frame)>,
    credit: isize,
    is_listed: bool,
    /// Since when every frame has waited longer than the target.
    late_since: Option<Nanos>,
    is_signalling: bool,
    next_signal: Nanos,
    /// Sets the pace of drops and marks; and what it was when signalling began.
    count: u32,
    first_count: u32,
}

impl Flow {
    fn pop(&mut self, now: Nanos, marks: bool) -> Option<Frame> {
        loop {
            let (came, mut frame) = self.frames.pop_front()?;
            // The last frame is never late: a queue of one is no queue.
            if now - came < TARGET || self.frames.is_empty() {
                (self.late_since, self.is_signalling) = (None, false);
                return Some(frame);
            }
            if !self.signal_is_due(now) || marks && frame.mark() {
                return Some(frame);
            }
        }
    }

    /// For a frame that is late. The gaps between signals shrink with the root of their number.
    fn signal_is_due(&mut self, now: Nanos) -> bool {
        if now <= *self.late_since.get_or_insert(now) + INTERVAL {
            return false;
        }
        if !self.is_signalling {
            // Soon after the last time, resume at the pace that was needed then.
            let is_recent = now < self.next_signal + 16 * INTERVAL;
            let needed = (self.count - self.first_count).max(1);
            self.count = if is_recent { needed } else { 1 };
            (self.is_signalling, self.first_count, self.next_signal) = (true, self.count, now);
        } else if now >= self.next_signal {
            self.count += 1;
        } else {
            return false;
        }
        self.next_signal += (INTERVAL as f64 / f64::from(self.count).sqrt()) as Nanos;
        true
    }
}

#[derive(Default)]
pub struct FqCodel {
    flows: BTreeMap<u64, Flow>,
    /// Flows that have only just become active go first.
    new: VecDeque<u64>,
    old: VecDeque<u64>,
    len: usize,
    never_marks: bool,
}

impl FqCodel {
    pub fn new(never_marks: bool) -> Self {
        Self {
            never_marks,
            ..Self::default()
        }
    }

    pub fn push(&mut self, now: Nanos, frame: Frame) {
        let flow = self.flows.entry(frame.flow).or_default();
        if !flow.is_listed {
            (flow.is_listed, flow.credit) = (true, QUANTUM);
            self.new.push_back(frame.flow);
        }
        flow.frames.push_back((now, frame));
        self.len += 1;
        if self.len > LIMIT
            && let Some(longest) = self.flows.values_mut().max_by_key(|flow| flow.frames.len())
        {
            longest.frames.pop_front();
            self.len -= 1;
        }
    }

    pub fn pop(&mut self, now: Nanos) -> Option<Frame> {
        loop {
            let is_new = !self.new.is_empty();
            let list = if is_new { &mut self.new } else { &mut self.old };
            let key = *list.front()?;
            let flow = self.flows.get_mut(&key).expect("flows are never removed");
            let has_credit = flow.credit > 0;
            let waiting = flow.frames.len();
            if has_credit && let Some(frame) = flow.pop(now, !self.never_marks) {
                self.len -= waiting - flow.frames.len();
                flow.credit -= frame.len as isize;
                return Some(frame);
            }
            list.pop_front();
            if !has_credit {
                flow.credit += QUANTUM;
            }
            // A new flow that has run dry waits one round, or it could stay new for ever.
            flow.is_listed = !has_credit || is_new && !self.old.is_empty();
            self.old.extend(flow.is_listed.then_some(key));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frame(flow: u64, len: usize, tos: u8, tag: u64) -> Frame {
        Frame {
            len,
            flow,
            tos,
            tag,
            ..Frame::default()
        }
    }

    /// Takes one frame a millisecond from a standing queue, for 400 ms.
    fn drain(tos: u8) -> Vec<Frame> {
        let mut queue = FqCodel::default();
        (0..1000).for_each(|tag| queue.push(0, frame(1, 1000, tos, tag)));
        (0..400)
            .filter_map(|ms| queue.pop(ms * MILLISECOND))
            .collect()
    }

    /// An interval after the target is passed, and then after 100, 71 and 58 ms.
    const SIGNALS_MS: [usize; 4] = [121, 221, 292, 350];

    #[test]
    fn a_standing_queue_loses_frames_at_a_rising_pace() {
        let frames = drain(0);
        let gaps = (1..400).filter(|&ms| frames[ms].tag != frames[ms - 1].tag + 1);
        assert_eq!(gaps.collect::<Vec<_>>(), SIGNALS_MS);
    }

    #[test]
    fn frames_that_allow_it_are_marked_instead() {
        let frames = drain(2);
        assert_eq!(frames[399].tag, 399);
        let marks = (0..400).filter(|&ms| frames[ms].is_marked());
        assert_eq!(marks.collect::<Vec<_>>(), SIGNALS_MS);
    }

    #[test]
    fn flows_share_by_bytes_and_a_new_one_goes_first() {
        let mut queue = FqCodel::default();
        for _ in 0..500 {
            queue.push(0, frame(1, 1200, 0, 0));
            queue.push(0, frame(2, 300, 0, 0));
        }
        let large = (0..250).filter(|_| queue.pop(0).unwrap().flow == 1);
        assert_eq!(large.count(), 50);
        queue.push(0, frame(3, 200, 0, 0));
        assert_eq!(queue.pop(0).unwrap().flow, 3);
    }

    #[test]
    fn overflow_takes_the_head_of_the_longest_flow() {
        let mut queue = FqCodel::default();
        (0..LIMIT as u64).for_each(|tag| queue.push(0, frame(1, 1000, 0, tag)));
        queue.push(0, frame(2, 1000, 0, 0));
        let frames: Vec<_> = std::iter::from_fn(|| queue.pop(0)).collect();
        assert_eq!((frames.len(), frames[0].tag, frames[1].flow), (LIMIT, 1, 2));
    }
}
