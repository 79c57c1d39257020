//! The level at which one incoming link's queue does no harm.
//!
//! This is the paper's gradient, `lambda += gamma * (loss - threshold)`, on the logarithm of the
//! harm. A queue's delay grows about exponentially with its load, so the same gains suit a link that
//! is nearly idle and one that is far behind.

use faircast_common::class::Terms;

use super::link::Reading;
use super::params::P;
use crate::meter::smooth;

/// The e-folds of harm that count, down and up. Beyond them it says no more of how far off the level is.
const ERROR: [f32; 2] = [-5.0, 1.5];

#[derive(Clone, Copy, Debug, Default)]
pub struct Queue {
    pub is_asking: bool,
    /// Above 0, the level that keeps the queue in check. Below, media fit, and flows with congestion
    /// control are lent what is left.
    base: f32,
    /// What is asked on top of it, to drain the queue.
    drain: f32,
    /// The level that has been in force all along of late, whoever asked for it.
    felt: f32,
    /// The error that has held of late, if below zero. One empty moment says little.
    calm: f32,
    /// A factor on the fall. It is 1 once the harm has returned.
    haste: f32,
    /// Seconds for which the level falls fast, unless the queue objects.
    relief: f32,
}

impl Queue {
    pub fn lambda(&self) -> f32 {
        (self.base + self.drain).clamp(0.0, P.most)
    }

    /// How many times the sufferer's air a download may take.
    pub fn headroom(&self) -> f32 {
        let level = if self.is_asking {
            self.base + self.drain
        } else {
            P.free
        };
        (-P.lend * level.min(0.0)).exp()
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
        smooth(&mut self.felt, level, beats, P.trial);
        self.felt = self.felt.min(level);
        if !self.is_asking {
            if !(reading.is_confirmed && harm > P.onset) {
                return;
            }
            // A running start, unless the neighbours are yielding already.
            let start = P.start * shortfall.max(pause).clamp(0.0, 2.0 / 3.0);
            self.haste = P.haste;
            (self.base, self.is_asking) = (start * f32::from(level < pause + P.margin), true);
        }
        let error = harm.ln().clamp(ERROR[0], ERROR[1]);
        self.drain = (P.drain * reading.excess).min(P.most_drain);
        if harm > P.onset && self.calm < 0.0 {
            self.haste = 1.0;
        }
        smooth(&mut self.calm, error, seconds, P.steady);
        self.calm = self.calm.clamp(error.min(0.0), 0.0);
        // A queue that has long been quite empty says as much as news that a rival has gone.
        if self.calm < 0.9 * ERROR[0] {
            self.relieve();
        }
        self.relief = (self.relief - seconds) * f32::from(error < 0.0 && self.base > 0.0);
        if error < 0.0 {
            let relief = seconds * P.relief * f32::from(self.relief > 0.0);
            self.base -= beats * P.fall * self.haste * self.calm * self.calm + relief;
        } else {
            self.take_back(error);
            // A queue that drains, or whose packets were sent under a lower level, needs no more.
            if shortfall > -P.margin && level > self.base - P.margin {
                self.base += beats
                    * (P.rise * error
                        + (self.drain / P.steady + reading.lost) * shortfall.max(0.0));
            }
        }
        self.base = self.base.min(Terms::DEFAULT.tolerance.to_f32());
        if self.base < P.free {
            *self = Self::default();
        }
    }

    /// What was lent comes back within a beat or two. And asking for less than is in force would
    /// change nothing; the gap lets two routers that follow each other come down.
    fn take_back(&mut self, error: f32) {
        self.base -= self.base.min(0.0) * error / P.steady;
        let in_force = self.felt - P.margin / 2.0;
        if in_force > 0.0 {
            self.base = self.base.max(in_force);
        }
    }

    /// A rival has gone, and the old level says little about the new.
    pub fn relieve(&mut self) {
        self.relief = P.steady;
    }
}
