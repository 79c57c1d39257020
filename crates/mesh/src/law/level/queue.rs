//! The level that one incoming link asks for when its sender's queue overflows, or stays long.
//!
//! This is the gradient of eq. 1, `lambda += gamma * (loss - threshold)`. Loss includes the growth
//! of the queue, which is loss that has yet to happen. The threshold falls as the queue's delay
//! passes a target, so that the link settles full but not overflowing. Lambda gets a running start,
//! gamma follows the error, and what has been asked but not yet felt is discounted. Without a
//! backlog there is no gradient, and lambda falls ever faster. `docs/law.md` gives the reasons.

use super::link::Reading;
use crate::meter::{Losses, smooth};

/// Seconds of delay that, if they last, are cause for complaint even without loss.
pub const ONSET: f32 = 0.5;
const ONSET_TIME: f32 = 0.7;
/// The delay to settle at, in seconds. A radio that is kept full needs a queue that seldom empties.
const TARGET: f32 = 0.35;
/// Seconds in which delay beyond the target is drained, with at most this share of the rate.
const DRAIN_TIME: f32 = 3.0;
const MAX_DRAIN: f32 = 0.06;
/// The loss to settle at, and gamma, where the queue is too short to reach the target.
const THRESHOLD: f32 = 0.015;
const SHORT_GAMMA: f32 = 0.25;
/// The first lambda, as a share of the shortfall: the neighbours make up the rest.
const START: f32 = 0.42;
const LEAST: f32 = 0.01;
/// Gamma, per second: the least, and what each unit of excess adds.
const GAMMA: f32 = 0.06;
const BOOST: f32 = 0.2;
/// The service that a link typically gains for each unit of level, and the seconds that this takes.
const LEVERAGE: f32 = 1.4;
const LAG: f32 = 1.5;
/// How closely lambda follows a higher level in force.
const FOLLOW: f32 = 0.03;
/// Without a backlog lambda falls by `RELAX` a second, which after `HOLD` seconds doubles every
/// `DOUBLING`. From the highest level that takes 7 s.
const HOLD: f32 = 3.0;
const RELAX: f32 = 0.005;
const DOUBLING: f32 = 0.55;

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
        self.standing = if delay > ONSET {
            self.standing + seconds
        } else {
            0.0
        };
        let level = self.lambda.max(in_force);
        let excess = reading.excess(level) * (1.0 - level);
        smooth(&mut self.excess, excess / seconds, seconds, 1.0);

        smooth(&mut self.felt, level, seconds, LAG);

        let overflowing = self.overflow.lost >= 2.5 && self.overflow.share() > Some(0.03);
        let suffering = overflowing || self.standing >= ONSET_TIME;
        if self.lambda == 0.0 && suffering {
            // A running start: the excess that built up before it was certain.
            self.lambda = (self.felt + START * self.excess.max(0.0))
                .max(in_force - FOLLOW)
                .max(self.trail)
                .max(LEAST);
            self.calm = 0.0;
        } else if suffering || delay > TARGET && in_force > 0.0 {
            // Asking for less than is in force would change nothing. The margin lets two routers
            // that follow each other come down.
            self.lambda = self.lambda.max(in_force - FOLLOW);
        }
        if self.lambda > 0.0 {
            let drain = ((delay - TARGET) / DRAIN_TIME).min(MAX_DRAIN);
            // Long strides while far off, short ones once the error is mostly the delay's noise.
            let gamma = GAMMA + BOOST * self.excess.abs().min(0.6);
            // A queue that overflows below the target is too short to reach it, or to be noisy.
            let (drain, gamma) = if self.overflow.lost > 0.3 && delay < TARGET {
                (-THRESHOLD, SHORT_GAMMA)
            } else {
                (drain, gamma)
            };
            // What the neighbours have been asked, but have yet to do, is as good as done.
            let pending = LEVERAGE * (level - self.felt);
            self.lambda += (gamma * (excess + (drain - pending) * seconds)).clamp(-0.1, 0.1);
        }
        if !reading.backlog {
            return self.relax(seconds);
        }
        if self.calm > HOLD && self.lambda > 0.0 {
            // The queue answers late, so the search has gone too far.
            self.lambda = self.lambda.max(self.trail);
        }
        self.calm = 0.0;
        self.settle(seconds);
    }

    /// Keeps lambda to `most`, or to what others have put in force anyway. It ends no complaint.
    pub fn limit(&mut self, most: f32, in_force: f32) {
        self.lambda = self.lambda.min(most.max(in_force - FOLLOW).max(LEAST));
    }

    /// Whether the link carries clearly more than the level lets through.
    pub fn is_draining(&self) -> bool {
        self.excess < -0.03
    }

    /// An empty queue does not say how much room there is, so the level falls ever faster until a
    /// queue returns.
    pub fn relax(&mut self, seconds: f32) {
        self.calm += seconds;
        let doublings = (self.calm - HOLD) / DOUBLING;
        self.lambda -= RELAX * doublings.clamp(0.0, 7.0).exp2() * seconds;
        self.settle(seconds);
    }

    fn settle(&mut self, seconds: f32) {
        debug_assert!(self.lambda.is_finite());
        self.lambda = self.lambda.clamp(0.0, super::MAX_LEVEL);
        smooth(&mut self.trail, self.lambda, seconds, 2.0);
    }
}
