//! What a link stands to lose without help. Nobody is asked for more, or the cure would be worse than
//! the ill: a short queue may cost a third of what an 802.11n link carries with a long one.

use crate::measure::{MARGIN, Nature, RECENT, Reading};
use crate::units::smooth;

/// The share that a steady flow must lose before streams are thinned for it, and that of a call or of
/// telemetry which must be lost or late (`n-mild`).
const WORTH_THINNING: f32 = 0.25;
const NOTICED: f32 = 0.01;
/// The lateness from which even a steady flow's packets count as lost: about 2 s
/// (`a_starved_group_is_helped_and_a_deep_queue_stays_short`).
const STALE: f32 = 10.0;
/// Under so high a level nobody can tell what the link would lose unaided (`star`).
const MASKING: f32 = 0.12;
/// What one beat has lost counts at once by this share. A starved link gives few readings (`n-fast`).
const AT_ONCE: f32 = 0.7;
/// The level that is allowed beyond the stake, to keep the queue short (`three-lanes`).
const SPARE: f32 = 0.04;
/// The stake's fall in a second, while the level has no need of it.
const FADE: f32 = 0.005;

#[derive(Clone, Copy, Debug, Default)]
pub struct Stake {
    /// The share that has not crossed of late, or not in time.
    recent: f32,
    /// The most that this has been, if that was enough to act on.
    peak: f32,
}

impl Stake {
    /// `base` is the level that the link asks for, and `felt` that which has been in force.
    pub fn update(&mut self, reading: &Reading, base: f32, felt: f32) {
        let (useless, least) = match reading.nature {
            Nature::Steady => (STALE, WORTH_THINNING),
            _ => (1.0, NOTICED),
        };
        let damage = if reading.lateness > useless {
            1.0
        } else {
            reading.shortfall
        };
        smooth(&mut self.recent, damage, reading.seconds, RECENT);
        if reading.lost > 0.0 {
            self.recent = self.recent.max(AT_ONCE * reading.lost);
        }
        // Only a long queue shows that what is thinned could not have crossed either. Loss alone may
        // be the air's, which takes its share of any load (`hidden-loss`).
        let is_full = reading.lateness > 1.0 && self.recent > MARGIN;
        let unaided = match reading.nature {
            Nature::Fragile => 1.0,
            _ => self.recent + reading.level * f32::from(is_full),
        };
        self.peak = (self.peak - FADE * reading.seconds.0).max(self.peak.min(base));
        if unaided > least || self.peak > 0.0 {
            self.peak = self.peak.max(unaided);
        }
        if felt > MASKING {
            self.peak = self.peak.max(felt - SPARE);
        }
    }

    /// The highest level that it justifies, if any.
    pub fn most(&self) -> Option<f32> {
        (self.peak > 0.0).then_some(self.peak + SPARE)
    }
}
