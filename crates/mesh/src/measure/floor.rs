//! Queueing delay from two routers' clocks, whose offset is unknown, drifts, and may jump.

use faircast_common::stamp::TIME_SHIFT;

use crate::units::Seconds;

/// Seconds in one unit of a stamp's clock.
pub const TICK: f32 = (1 << TIME_SHIFT) as f32 * 1e-9;
/// The floor rises by this share of the time, to follow the drift.
const DRIFT: f32 = 200e-6;
/// Seconds without a stamp in which the sender may have rebooted.
const REBOOT: f32 = 4.0;
/// A queue's low points wander. A long delay that bottoms out within `SAME` seconds in two windows
/// running, and costs no packets, is the clocks' offset.
const WINDOW: f32 = 10.0;
const SAME: f32 = 0.01;
const LONG: f32 = 0.05;

#[derive(Clone, Debug, Default)]
pub struct Floor {
    /// The shortest transit seen, in ticks, and the fraction of a tick by which it has drifted.
    transit: Option<(u16, f32)>,
    /// How far stamps have lowered it: so long a queue had stood unseen.
    pub lowered: Seconds,
    /// The longest delay of late, in seconds.
    longest: f32,
    /// Seconds since the last stamp, and since the window began.
    unheard: f32,
    age: f32,
    /// The least delay in ticks, in this window and in the one before.
    least: [Option<u16>; 2],
}

impl Floor {
    /// The queueing delay of the second of two stamps that have arrived `apart`.
    pub fn delay(&mut self, [first, second]: [u16; 2], apart: Seconds) -> Seconds {
        // A flow's very first stamp may be the only one to find the queue empty.
        let (floor, _) = self.transit.get_or_insert((first, 0.0));
        let below = f32::from(floor.wrapping_sub(second)) * TICK;
        self.lowered += Seconds(below) * f32::from(below < REBOOT);
        // A delay grows no faster than time passes. More is a shorter transit, or a clock that has jumped.
        let possible = self.longest + self.unheard.max(apart.0) + crate::EPOCH.as_secs_f32();
        if f32::from(second.wrapping_sub(*floor)) * TICK
            > possible.min(f32::from(3_u16 << 14) * TICK)
        {
            *floor = second;
        }
        let delay = second.wrapping_sub(*floor);
        self.least[0] = Some(self.least[0].unwrap_or(delay).min(delay));
        (self.unheard, self.longest) = (0.0, self.longest.max(f32::from(delay) * TICK));
        Seconds(f32::from(delay) * TICK)
    }

    /// Lets `seconds` pass. A `lossy` link may hold a full queue, whose delay is steady too.
    pub fn age(&mut self, Seconds(seconds): Seconds, lossy: bool) {
        self.unheard += seconds;
        self.longest *= WINDOW / (WINDOW + seconds);
        if self.unheard > REBOOT {
            *self = Self::default();
        }
        let Some((floor, drift)) = &mut self.transit else {
            return;
        };
        *drift += DRIFT * seconds / TICK;
        *floor = floor.wrapping_add(*drift as u16);
        *drift = drift.fract();

        self.age += seconds;
        if self.age < WINDOW {
            return;
        }
        if let [Some(least), Some(before)] = self.least
            && f32::from(least) * TICK > LONG
            && f32::from(least.abs_diff(before)) * TICK < SAME
            && !lossy
        {
            *floor = floor.wrapping_add(least);
        }
        (self.age, self.least) = (0.0, [None, self.least[0]]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The last delay read, with four stamps a second whose transits are `transit(time)` seconds.
    fn run(floor: &mut Floor, seconds: u16, lossy: bool, transit: impl Fn(f32) -> f32) -> f32 {
        let epochs = (0..4 * seconds).map(|epoch| {
            floor.age(Seconds(0.25), lossy);
            floor
                .delay(
                    [(transit(f32::from(epoch) / 4.0) / TICK) as u16; 2],
                    Seconds(0.25),
                )
                .0
        });
        epochs.fold(0.0, |_, delay| delay)
    }

    fn settled() -> Floor {
        let mut floor = Floor::default();
        assert_eq!(run(&mut floor, 5, false, |_| 1.0), 0.0);
        floor
    }

    #[test]
    fn a_reboot_is_not_taken_for_a_queue() {
        let mut floor = settled();
        floor.age(Seconds(15.0), true);
        assert_eq!(run(&mut floor, 1, true, |_| 7.0), 0.0);
    }

    #[test]
    fn a_clock_that_jumps_is_found_out_at_once_or_when_the_delay_stays_the_same() {
        assert_eq!(run(&mut settled(), 1, true, |_| 5.0), 0.0);
        let (mut floor, jitter) = (settled(), |time: f32| {
            1.3 + 0.05 * (7.0 * time).sin().max(0.0)
        });
        assert!(run(&mut floor, 5, false, jitter) > 0.29);
        assert!(run(&mut floor, 25, false, jitter) < 0.06);
    }

    #[test]
    fn a_queue_is_not_taken_for_a_clock() {
        let filling = |time: f32| 1.0 + (0.9 * time).min(5.0);
        let full = run(&mut settled(), 100, true, filling);
        let draining = run(&mut settled(), 100, false, |time| {
            filling(time) - 0.01 * time
        });
        assert!(full > 4.9 && draining > 3.9, "{full} and {draining}");
    }
}
