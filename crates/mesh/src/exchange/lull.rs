//! Holds a report back until a broadcast video pauses between two frames.
//!
//! A report that is queued during a frame contends with each of its packets, and may draw the
//! same slot as one. Nobody resends that packet, so the whole crowd loses the rest of a group of pictures.

use std::time::Duration;

/// Between two looks at the stream: longer than a full packet takes at 6 Mbit/s (`n-crowd`).
const LOOK: Duration = Duration::from_millis(3);
/// A stream that has not paused for so long, which is three frames, may never.
const PATIENCE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug)]
struct Wait {
    began: Duration,
    next: Duration,
    packets: u32,
    /// Packets have come meanwhile. Until they have, the next frame may be about to begin.
    has_seen_frame: bool,
}

#[derive(Debug, Default)]
pub struct Lull(Option<Wait>);

impl Lull {
    /// No report is to leave before then.
    pub fn next(&self) -> Duration {
        self.0.map_or(Duration::ZERO, |wait| wait.next)
    }

    /// For when a report is due. `packets` counts the stream's arrivals, if there is one.
    pub fn look(&mut self, now: Duration, packets: Option<u32>) {
        let (last, next) = (self.0, now + LOOK);
        self.0 = packets.and_then(|packets| {
            let began = last.map_or(now, |it| it.began);
            let has_seen_frame = last.is_some_and(|it| it.packets != packets);
            let is_over = last.is_some_and(|it| it.has_seen_frame) && !has_seen_frame;
            let wait = Wait {
                began,
                next,
                packets,
                has_seen_frame,
            };
            (!is_over && now < began + PATIENCE).then_some(wait)
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The millisecond at which a report leaves that is due at `due`.
    fn leaves(due: u64, packets: impl Fn(u64) -> Option<u32>) -> u64 {
        let (mut lull, mut now) = (Lull::default(), Duration::from_millis(due));
        loop {
            lull.look(now, packets(now.as_millis() as u64));
            if lull.next() <= now {
                return now.as_millis() as u64;
            }
            now = lull.next();
        }
    }

    #[test]
    fn a_report_leaves_just_behind_a_frame_and_is_never_held_for_long() {
        // A packet in every 2 ms for the first 20 of each 33.
        let frames = |now: u64| Some((now / 33 * 10 + (now % 33 / 2).min(10)) as u32);
        for due in 0..66 {
            assert!((20..=26).contains(&(leaves(due, frames) % 33)), "{due}");
        }
        assert_eq!(leaves(7, |_| None), 7);
        assert_eq!(leaves(0, |_| Some(5)), 102);
        assert_eq!(leaves(0, |now| Some(now as u32)), 102);
    }
}
