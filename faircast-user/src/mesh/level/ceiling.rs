//! The most that a link may ask of its neighbourhood on a group's behalf.
//!
//! A group's overflow costs only the members behind that queue, and other relays make some of it
//! good. A level costs every member, and a sender with a short queue wins less of the air. So
//! emptying the queue can cost a group more than the overflow did, and is then not worth it.

/// The ceiling's fall in a second: while the link complains, and so hides its loss, and otherwise.
const HELD: f32 = 0.001;
const FREE: f32 = 0.03;
/// Seconds of delay that are worth any loss to shorten, and the ceiling's rise in a second beyond.
const TOO_LONG: f32 = 2.0;
const RISE: f32 = 0.03;

/// The highest loss from its source that the group has lately had here, leaving out FairCast's.
#[derive(Clone, Copy, Debug, Default)]
pub struct Ceiling(f32);

impl Ceiling {
    /// Closes an epoch of `seconds`, and returns the ceiling.
    pub fn update(&mut self, seconds: f32, loss: f32, delay: f32, complaining: bool) -> f32 {
        let change = match (complaining, delay > TOO_LONG) {
            (true, true) => RISE,
            (true, false) => -HELD,
            (false, _) => -FREE,
        };
        self.0 = (self.0 + change * seconds).max(loss).min(1.0);
        self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_outlasts_the_cure_but_not_the_complaint() {
        let mut ceiling = Ceiling::default();
        assert_eq!(ceiling.update(0.25, 0.4, 1.0, true), 0.4);
        assert!(ceiling.update(60.0, 0.0, 0.3, true) > 0.3);
        assert_eq!(ceiling.update(15.0, 0.02, 0.0, false), 0.02);
    }
}
