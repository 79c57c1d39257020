//! The level at which one incoming link's queue does no harm.
//!
//! This is the paper's gradient, `lambda += gamma * (loss - threshold)`, on the logarithm of the
//! harm. A queue's delay grows about exponentially with its load, so the same gains suit a link that
//! is nearly idle and one that is far behind.

use faircast_common::class::Terms;

use super::stake::Stake;
use crate::measure::{MARGIN, RECENT, Reading};
use crate::units::{Beats, Seconds, smooth};

/// How long a change of level takes to show in full.
pub const SETTLE: Beats = Beats(3.0);
/// The e-folds of harm that count, down and up. Beyond them it says no more of how far off the level is.
const ERROR: [f32; 2] = [-5.0, 1.5];
/// The harm at which a link begins to ask. Bursts stay below it (`n-quiet`).
const ONSET: f32 = 2.0;
/// The first level, as a share of the shortfall. The rivals make up the rest. Loss counts twice, since a
/// queue's first growth may be only a burst (`n-arrivals`).
const START: f32 = 0.17;
/// The level's rise in a beat, for each e-fold of harm, and its fall, times the square of those by
/// which harm is absent. Starving comes as a cliff, so it falls slowly near it (`n-cameras`).
const RISE: f32 = 0.033;
const FALL: f32 = 0.006;
/// How many times faster it falls at first, when the trouble may have been a passing one (`n-quiet`).
const HASTE: f32 = 2.5;
/// The level that is added for each beat of excess delay, and at most (`n-fast`).
const DRAIN: f32 = 0.3;
const MOST_DRAIN: f32 = 0.25;
/// The same for the link's own flows alone, once so many beats are in excess. What they would send into
/// such a queue comes too late anyway, and a passing one then costs the rivals little (`n-arrivals`).
/// It is a share of what the link carries, or a slow link's queue would swing.
const SHED: f32 = 0.8;
const MOST_SHED: f32 = 0.5;
const SHED_FROM: Beats = Beats(0.06);
/// How long a level must have been in force for a link to go on from it (`n-lanes`).
const IN_FORCE: Beats = Beats(4.0);
/// The highest level. Only a class that tolerates more than the default feels it.
const MOST: f32 = 0.85;
/// The level's fall in a second when a rival has gone (`n-relief`).
const RELIEF: f32 = 0.25;
/// The e-folds by which downloads may outgrow the subject for each unit of level below zero, and the
/// level at which they are free (`n-downloads`).
const LEND: f32 = 2.0;
const FREE: f32 = -1.4;

#[derive(Clone, Copy, Debug, Default)]
pub struct Queue {
    pub is_asking: bool,
    /// Above 0, the level that keeps the queue in check. Below, media fit, and flows with congestion
    /// control are lent what is left.
    base: f32,
    /// What is asked on top of it to drain the queue: of all, and further of the link's own flows.
    drain: f32,
    shed: f32,
    /// The level that has been in force all along of late, whoever asked for it.
    felt: f32,
    /// The error that has held of late, if below zero. One empty moment says little.
    calm: f32,
    /// A factor on the fall. It is 1 once the harm has returned.
    haste: f32,
    /// For so long the level falls fast, unless the queue objects.
    relief: Seconds,
    stake: Stake,
}

impl Queue {
    pub fn level(&self) -> f32 {
        (self.base + self.drain).clamp(0.0, MOST)
    }

    /// That for the link's own flows.
    pub fn own_level(&self) -> f32 {
        (self.base + self.drain + self.shed).clamp(0.0, MOST)
    }

    /// How many times the subject's air a download may take.
    pub fn headroom(&self) -> f32 {
        let level = match self.is_asking {
            true => self.base + self.drain,
            false => FREE,
        };
        (-LEND * level.min(0.0)).exp()
    }

    /// `pause` is what the link takes from its own flows, and so no longer falls short by.
    pub fn update(&mut self, reading: &Reading, pause: f32) {
        let Reading {
            beats,
            seconds,
            level,
            shortfall,
            harm,
            ..
        } = *reading;
        smooth(&mut self.felt, level, beats, IN_FORCE);
        self.felt = self.felt.min(level);
        self.stake.update(reading, self.base, self.felt);
        if !self.is_asking {
            if !(reading.is_confirmed && harm > ONSET) {
                return;
            }
            // A running start, unless the neighbours are yielding already.
            let start =
                START * (shortfall.max(pause) + reading.lost.max(pause)).clamp(0.0, 4.0 / 3.0);
            self.haste = HASTE;
            (self.base, self.is_asking) = (start * f32::from(level < pause + MARGIN), true);
        }
        let error = harm.ln().clamp(ERROR[0], ERROR[1]);
        self.drain = (DRAIN * reading.excess.0).min(MOST_DRAIN);
        let shed = (SHED * (reading.excess - SHED_FROM).0).clamp(0.0, MOST_SHED);
        self.shed = shed * reading.service.min(1.0);
        if harm > ONSET && self.calm < 0.0 {
            self.haste = 1.0;
        }
        smooth(&mut self.calm, error, seconds, RECENT);
        self.calm = self.calm.clamp(error.min(0.0), 0.0);
        // A queue that has long been quite empty says as much as news that a rival has gone.
        if self.calm < 0.9 * ERROR[0] {
            self.relieve();
        }
        self.relief = (self.relief - seconds) * f32::from(error < 0.0 && self.base > 0.0);
        if error < 0.0 {
            let relief = seconds.0 * RELIEF * f32::from(self.relief > Seconds::ZERO);
            self.base -= beats.0 * FALL * self.haste * self.calm * self.calm + relief;
        } else {
            self.take_back(error);
            // A queue that drains, or whose packets were sent under a lower level, needs no more.
            if shortfall > -MARGIN && level > self.base - MARGIN {
                let behind = (self.drain / SETTLE.0 + reading.lost) * shortfall.max(0.0);
                self.base += beats.0 * (RISE * error + behind);
            }
        }
        self.base = self.base.min(Terms::DEFAULT.tolerance.to_f32());
        match self.stake.most() {
            Some(most) => self.base = self.base.min(most),
            None => {
                self.spare_streams();
                self.shed = 0.0;
            }
        }
        if self.base < FREE {
            *self = Self::default();
        }
    }

    /// What was lent comes back within a beat or two. And asking for less than is in force would
    /// change nothing; the gap lets two routers that follow each other come down.
    fn take_back(&mut self, error: f32) {
        self.base -= self.base.min(0.0) * error / SETTLE.0;
        let in_force = self.felt - MARGIN / 2.0;
        if in_force > 0.0 {
            self.base = self.base.max(in_force);
        }
    }

    /// Of the neighbours, asks only their flows with congestion control.
    pub fn spare_streams(&mut self) {
        (self.base, self.drain) = (self.base.min(0.0), 0.0);
    }

    /// A rival has gone, and the old level says little about the new.
    pub fn relieve(&mut self) {
        self.relief = RECENT;
    }
}
