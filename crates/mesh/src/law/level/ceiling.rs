//! The most that a link may ask on a group's behalf, where groups meet.
//!
//! A group's overflow costs only the members behind that queue, and other relays make some of it
//! good. A level costs every member of every group, and a sender with a short queue wins less of the
//! air. So emptying the queue can cost more than the overflow did, and is then not worth it.

use crate::meter::smooth;

/// Seconds over which the loss is averaged, so that a peak is not just its noise.
const MEMORY: f32 = 4.0;
/// The ceiling's fall in a second: while the link complains, and so hides its loss, and otherwise.
const HELD: f32 = 0.001;
const FREE: f32 = 0.03;
/// Seconds of delay that are worth any loss to shorten, and the ceiling's rise in a second beyond.
const TOO_LONG: f32 = 2.0;
const RISE: f32 = 0.03;

/// The highest loss that the group has lately had, leaving out what FairCast took.
#[derive(Clone, Copy, Debug, Default)]
pub struct Ceiling {
    loss: f32,
    peak: f32,
}

impl Ceiling {
    /// Closes an epoch of `seconds`, and returns the ceiling.
    pub fn update(&mut self, seconds: f32, loss: f32, delay: f32, complaining: bool) -> f32 {
        smooth(&mut self.loss, loss, seconds, MEMORY);
        let change = match (complaining, delay > TOO_LONG) {
            (true, true) => RISE,
            (true, false) => -HELD,
            (false, _) => -FREE,
        };
        self.peak = (self.peak + change * seconds).max(self.loss).min(1.0);
        self.peak
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_outlasts_the_cure_but_not_the_complaint() {
        let mut ceiling = Ceiling::default();
        let mut run = |seconds: u8, loss, complaining| {
            (0..seconds).fold(0.0, |_, _| ceiling.update(1.0, loss, 0.3, complaining))
        };
        assert!((0.39..=0.4).contains(&run(30, 0.4, true)));
        assert!(run(60, 0.0, true) > 0.3);
        assert!(run(15, 0.02, false) < 0.03);
    }
}
