//! The level at which one incoming link's queue does no harm.
//!
//! This is the paper's gradient, `lambda += gamma * (loss - threshold)`, on the logarithm of the
//! harm. A queue's delay grows about exponentially with its load, so the same gain suits a link that
//! is nearly idle and one that is far behind.

use super::link::Reading;
use super::params::P;
use crate::meter::smooth;

#[derive(Clone, Copy, Debug, Default)]
pub struct Queue {
    /// Above 0, the level that keeps the queue in check. Below, media fit, and flows with congestion
    /// control are lent what is left.
    pub base: f32,
    /// What is asked on top of it, to drain the queue.
    drain: f32,
    /// The level that has been in force all along of late, whoever asked for it.
    felt: f32,
    /// Beats for which the level falls fast, unless the queue objects.
    relief: f32,
    pub is_asking: bool,
}

impl Queue {
    pub fn lambda(&self) -> f32 {
        if P.fixed > 0.0 && self.is_asking {
            return P.fixed;
        }
        (self.base + self.drain).clamp(0.0, 0.85)
    }

    /// How many times the sufferer's air a download may take.
    pub fn headroom(&self) -> f32 {
        (-P.lend * (self.base + self.drain).min(0.0)).exp()
    }

    pub fn update(&mut self, reading: &Reading) {
        let Reading {
            beats,
            level,
            shortfall,
            ..
        } = *reading;
        smooth(&mut self.felt, level, beats, P.c);
        self.felt = self.felt.min(level);
        if !self.is_asking {
            if !(reading.is_confirmed && reading.harm > P.onset) && P.fixed == 0.0 {
                return;
            }
            // The neighbours make up the rest of the shortfall, unless they are doing so already.
            let own = P.start * shortfall.max(0.0) * f32::from(level < P.margin);
            (self.base, self.is_asking) = (own.min(P.d), true);
        }
        let error = reading.harm.ln().clamp(-P.clipdown, P.clip);
        self.drain = (P.drain * reading.excess).min(P.most_drain);
        self.relief = (self.relief - beats) * f32::from(error < 0.0);
        if error < 0.0 {
            self.base -= beats
                * (P.fall * error.abs().powf(P.power) + P.relief * f32::from(self.relief > 0.0));
        } else {
            // What was lent comes back at once. And asking for less than is in force would change
            // nothing: the margin lets two routers that follow each other come down.
            self.base = self
                .base
                .max(self.base * (1.0 - error * P.b))
                .min(self.base.max(0.0));
            if self.felt > P.follow {
                self.base = self.base.max(self.felt - P.follow);
            }
            // A queue that drains, or whose packets were sent under a lower level, needs no more.
            let needs_more = shortfall > -P.a && level > self.base - P.margin;
            self.base += beats
                * (P.rise * error + P.e * self.drain * shortfall.max(0.0))
                * f32::from(needs_more);
        }
        self.base = self.base.min(0.7);
        if self.headroom() > P.free && P.fixed == 0.0 {
            *self = Self::default();
        }
    }

    /// A rival has gone, and the old level says little about the new.
    pub fn relieve(&mut self) {
        self.relief = P.steady;
    }
}
