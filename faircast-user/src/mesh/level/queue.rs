//! The level that one incoming link asks for when its sender's queue overflows.
//!
//! This is the gradient of eq. 1, `lambda += gamma * (loss - threshold)`, with two refinements.
//! Loss includes the growth of the queue, which is loss that has yet to happen. The threshold falls
//! as the queue's delay passes a target, so that the link settles full but not overflowing.

use super::link::Reading;
use crate::mesh::meter::{Losses, smooth};
use crate::mesh::tune;

#[derive(Clone, Copy, Debug, Default)]
pub struct Gradient {
    pub lambda: f32,
    /// Seconds for which the link has shown neither loss nor backlog.
    calm: f32,
    /// Seconds for which the delay has been too long to be a burst.
    standing: f32,
    /// Loss that came with a backlog.
    overflow: Losses,
    /// Seconds of excess of late, as a share of the time.
    excess: f32,
}

impl Gradient {
    /// `in_force` is the level that the neighbourhood already stands at.
    pub fn update(&mut self, reading: &Reading, in_force: f32) {
        let Reading { seconds, delay, .. } = *reading;
        self.overflow.fade(seconds, 2.0);
        self.overflow.add(Losses {
            sent: reading.hop.sent,
            lost: if reading.backlog {
                reading.hop.lost
            } else {
                0.0
            },
        });
        let target = tune("TARGET", 0.25);
        self.standing = if delay > tune("ONSET", 0.5) {
            self.standing + seconds
        } else {
            0.0
        };
        let excess = reading.excess(self.lambda.max(in_force));
        smooth(&mut self.excess, excess / seconds, seconds, 1.0);

        let overflowing = self.overflow.lost >= tune("LOST", 2.5)
            && self.overflow.share().is_some_and(|loss| loss > 0.03);
        let suffering = overflowing || self.standing >= tune("STANDING", 0.7);
        if self.lambda == 0.0 {
            if !suffering {
                return;
            }
            // A running start: the excess that built up before it was certain.
            self.lambda = (in_force + tune("START", 0.3) * self.excess.max(0.0)).max(0.01);
            self.calm = 0.0;
            return;
        }
        if suffering && self.excess > 0.0 {
            // Asking for less than is in force already would change nothing.
            self.lambda = self.lambda.max(in_force - tune("TRACK", 0.02));
        }
        let drain = ((delay - target) / tune("DRAIN", 8.0)).min(tune("MAXDRAIN", 0.08));
        let step = tune("GAMMA", 0.25) * (excess * (1.0 - self.lambda) + drain * seconds);
        self.lambda += step.clamp(-tune("MAXSTEP", 0.1), tune("MAXSTEP", 0.1));
        if reading.backlog {
            self.calm = 0.0;
        } else {
            self.relax(seconds);
        }
        self.lambda = self.lambda.clamp(0.0, super::MAX_LEVEL);
    }

    /// An empty queue does not say how much room there is, so the level falls ever faster until a
    /// queue returns.
    pub fn relax(&mut self, seconds: f32) {
        self.calm += seconds;
        let speed = tune("RELAX", 0.004) * (self.calm / tune("DOUBLE", 0.9)).min(8.0).exp2();
        self.lambda = (self.lambda - speed * seconds).max(0.0);
    }
}
