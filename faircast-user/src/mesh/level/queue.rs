//! The level that one incoming link asks for when its sender's queue overflows.
//!
//! This is the gradient of eq. 1, `lambda += gamma * (loss - threshold)`, with two refinements.
//! Loss includes the growth of the queue, which is loss that has yet to happen. The threshold falls
//! as the queue's delay passes a target, so that the link settles full but not overflowing.

use super::link::Reading;
use crate::mesh::meter::{Losses, smooth};
use crate::mesh::tune;

/// Seconds of delay that, if they last, are cause for complaint even without loss.
pub const ONSET: f32 = 0.5;

#[derive(Clone, Copy, Debug, Default)]
pub struct Gradient {
    pub lambda: f32,
    /// Lambda as it was a moment ago.
    trail: f32,
    /// The level that the link has begun to feel.
    felt: f32,
    /// Seconds for which the link has shown no backlog.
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
        self.overflow.fade(seconds, 1.5);
        self.overflow.add(Losses {
            sent: reading.hop.sent,
            lost: if reading.backlog {
                reading.hop.lost
            } else {
                0.0
            },
        });
        let target = tune("TARGET", 0.35);
        self.standing = if delay > ONSET {
            self.standing + seconds
        } else {
            0.0
        };
        let level = self.lambda.max(in_force);
        let excess = reading.excess(level) * (1.0 - level);
        smooth(
            &mut self.excess,
            excess / seconds,
            seconds,
            tune("XMEM", 1.0),
        );

        smooth(&mut self.felt, level, seconds, tune("FELT", 1.5));

        let overflowing =
            self.overflow.lost >= tune("LOST", 2.5) && self.overflow.share() > Some(0.03);
        let suffering = overflowing || self.standing >= tune("STANDING", 0.7);
        if self.lambda == 0.0 && suffering {
            // A running start: the excess that built up before it was certain.
            self.lambda = (self.felt + tune("START", 0.42) * self.excess.max(0.0))
                .max(in_force - tune("TRACK", 0.03))
                .max(self.trail)
                .max(0.01);
            self.calm = 0.0;
        } else if suffering || delay > target && in_force > 0.0 {
            // Asking for less than is in force would change nothing. The margin lets two routers
            // that follow each other come down.
            self.lambda = self.lambda.max(in_force - tune("TRACK", 0.03));
        }
        if self.lambda > 0.0 {
            let drain = ((delay - target) / tune("DRAIN", 3.0)).min(tune("MAXDRAIN", 0.06));
            // A queue that overflows below the target is too short to reach it.
            let drain = if self.overflow.lost > 0.3 { drain.max(-tune("THR", 0.015)) } else { drain };
            // Long strides while far off, short ones once the error is mostly noise.
            let gamma = tune("GAMMA", 0.06) + tune("BOOST", 0.2) * self.excess.abs().min(0.6);
            // What the neighbours have been asked, but have yet to do, is as good as done.
            let pending = tune("PRED", 1.4) * (level - self.felt);
            self.lambda += (gamma * (excess + (drain - pending) * seconds)).clamp(-0.1, 0.1);
        }
        if !reading.backlog {
            return self.relax(seconds);
        }
        if self.calm > tune("HOLD", 3.0) && self.lambda > 0.0 {
            // The queue answers late, so the search has gone too far.
            self.lambda = self.lambda.max(self.trail);
        }
        self.calm = 0.0;
        self.settle(seconds);
    }

    /// Whether the link carries clearly more than the level lets through.
    pub fn is_draining(&self) -> bool {
        self.excess < -0.03
    }

    /// An empty queue does not say how much room there is, so the level falls ever faster until a
    /// queue returns.
    pub fn relax(&mut self, seconds: f32) {
        self.calm += seconds;
        let doublings = (self.calm - tune("HOLD", 3.0)) / tune("DOUBLE", 0.55);
        self.lambda -= tune("RELAX", 0.005) * doublings.clamp(0.0, 7.0).exp2() * seconds;
        self.settle(seconds);
    }

    fn settle(&mut self, seconds: f32) {
        self.lambda = self.lambda.clamp(0.0, super::MAX_LEVEL);
        smooth(&mut self.trail, self.lambda, seconds, tune("TRAIL", 2.0));
    }
}
