//! The ceiling that a link names for the rivals of its poorest hosts, and how far it is heard.
//!
//! The ceiling moves towards the rate of those hosts, which rises as the others come down, until the two
//! meet. While no flow waits it climbs, until it holds nobody.

use super::{NEAR, Subject};
use crate::exchange::records::{Complaint, Load, MAX_HOPS, Request, Scope};
use crate::measure::RECENT;
use crate::units::{Rate, Seconds, smooth};

/// The ceiling over the hosts' rate: at first, and when it holds nobody any more.
const FIRST: f32 = 2.0;
const FREE: f32 = 16.0;
/// The least that it may be. Rivals must come below a download for its pages to load (`n-web`), but
/// stay above a stream: they may be cameras too, and need room to catch up (`n-rtsp`).
const LEAST: f32 = 0.5;
const LEAST_BESIDE_A_STREAM: f32 = 1.33;
/// While streams or pages are late, it settles up to so many times below the hosts' rate (`n-web`).
const UNDERCUT: f32 = 1.8;
/// E-folds a second: its fall for each e-fold that it is off, of which so many count (`n-uplink`).
const FALL: f32 = 0.14;
const MOST_ERROR: f32 = 1.5;
/// It falls up to so many times faster for hosts that starve (`a_starved_download_gets_its_share`).
const URGENCY: f32 = 2.5;
/// E-folds a second: its climb while flows nearly wait, and what is added when none does at all.
const CREEP: f32 = 0.02;
const CLIMB: f32 = 0.2;

/// Rivals that have been this close to the hosts' rate for so long must have given them this gain.
const MET: f32 = 1.4;
const TRIAL: Seconds = Seconds(4.0);
const GAIN: f32 = 1.15;
/// The least and the most time between two trials of doing without the neighbours.
const RETRY: [Seconds; 2] = [Seconds(8.0), Seconds(60.0)];
/// Neighbours are asked again at once if the hosts fall to this share of what they had.
const RELAPSE: f32 = 0.7;
/// The wait on one hop from which even far routers are asked.
const STARVED: Seconds = Seconds(0.2);

/// The level that streams are asked for: its rise in a second while the hosts starve, which is also its
/// fall, and its most (`tcp-behind`, `n-tcp-fits`).
const RAMP: f32 = 0.1;
const MOST_LEVEL: f32 = 0.5;

/// How the flows of a link wait.
#[derive(Clone, Copy, Debug)]
pub struct Waiting {
    /// The longest waits over what they should be: those that this hop answers for, and those of the
    /// streams and pages on their whole paths.
    pub harm: f32,
    pub lateness: f32,
    /// That of the poorest hosts' flow, on this hop.
    pub delay: Seconds,
    /// That flow is a stream which has fallen behind its source, and waits here.
    pub is_behind: bool,
}

/// Who is asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Ring {
    /// The router that sends the flow, whose other flows surely share its air.
    Own,
    Near,
    Far,
}

#[derive(Clone, Copy, Debug)]
pub struct Claim {
    /// What the hosts get, for each unit of weight, and how much of that is streams'.
    pub rate: Rate,
    pub paced: Rate,
    ceiling: Rate,
    level: f32,
    waits: bool,
    ring: Ring,
    /// The time in this ring, and the hosts' mean rate in it and in the one before.
    age: Seconds,
    mean: Rate,
    before: Rate,
    /// For so much of that time the rivals have been close to the hosts.
    met: Seconds,
}

impl Claim {
    pub fn new(rate: Rate) -> Self {
        Self {
            rate,
            paced: Rate::ZERO,
            ceiling: rate * FIRST,
            level: 0.0,
            waits: true,
            ring: Ring::Near,
            age: Seconds::ZERO,
            mean: rate,
            before: rate,
            met: Seconds::ZERO,
        }
    }

    pub fn update(&mut self, seconds: Seconds, waiting: Waiting) {
        self.waits = waiting.harm > 1.0;
        let target = self.rate / waiting.lateness.clamp(1.0, UNDERCUT);
        let fall = FALL * (waiting.delay / STARVED).clamp(1.0, URGENCY);
        let speed = match self.waits {
            true => fall * (target / self.ceiling).ln().clamp(-MOST_ERROR, MOST_ERROR),
            false => CREEP + CLIMB * (1.0 - waiting.harm).powi(2),
        };
        let least = (self.rate * LEAST).max(self.paced * LEAST_BESIDE_A_STREAM);
        self.ceiling = (self.ceiling * (speed * seconds.0).exp()).max(least);
        let is_starved = waiting.delay > STARVED;
        let rise = if is_starved || waiting.is_behind {
            RAMP
        } else {
            -RAMP
        };
        self.level = (self.level + rise * seconds.0).clamp(0.0, MOST_LEVEL);
        self.try_rings(seconds, is_starved);
    }

    /// Others go on yielding only if the hosts gain by it. That is tried again from time to time, sooner
    /// if the gain was small.
    fn try_rings(&mut self, seconds: Seconds, is_starved: bool) {
        self.age += seconds;
        smooth(
            &mut self.mean,
            self.rate,
            seconds,
            (self.age / 2.0).min(RECENT),
        );
        let gain = self.mean / self.before;
        self.met += seconds * f32::from(self.waits && self.ceiling < self.rate * MET);
        let is_vain = self.waits && self.met > TRIAL && gain < GAIN;
        let is_due = self.waits && self.age > (RETRY[0] * gain * gain).max(RETRY[0]).min(RETRY[1]);
        let ring = match self.ring {
            Ring::Own if self.rate < self.before * RELAPSE || self.age > RETRY[1] => Ring::Near,
            Ring::Near if is_vain && is_starved => Ring::Far,
            Ring::Near | Ring::Far if is_vain || is_due => Ring::Own,
            _ => return,
        };
        self.before = match ring {
            Ring::Own => self.mean,
            _ => self.mean.min(self.rate),
        };
        (self.ring, self.age, self.met) = (ring, Seconds::ZERO, Seconds::ZERO);
    }

    pub fn holds_nobody(&self) -> bool {
        !self.waits && self.ceiling > self.rate * FREE
    }

    pub fn complaint(&self, subject: Subject, blank: Complaint) -> Complaint {
        let scope = Scope {
            is_stream: self.paced > Rate::ZERO,
            is_local: self.ring == Ring::Own,
        };
        let headroom = (self.ceiling / self.rate).max(1.0);
        Complaint {
            hops_left: match self.ring {
                Ring::Own => 1,
                Ring::Near => NEAR,
                Ring::Far => MAX_HOPS,
            },
            load: Load {
                rate: self.ceiling / headroom,
                ..subject.load
            },
            ..subject.asks(
                Request::Share {
                    level: self.level,
                    headroom,
                    scope,
                },
                blank,
            )
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::exchange::records::Cause;

    const EPOCH: Seconds = Seconds(0.25);
    const WAITS: Waiting = Waiting {
        harm: 3.0,
        lateness: 1.0,
        delay: Seconds(0.05),
        is_behind: false,
    };
    const CALM: Waiting = Waiting {
        harm: 0.0,
        lateness: 0.0,
        delay: Seconds::ZERO,
        is_behind: false,
    };

    /// Runs for `seconds`, while the hosts get `rate` for the ceiling that the neighbours obey.
    fn run(claim: &mut Claim, seconds: u32, waiting: Waiting, rate: impl Fn(Rate) -> Rate) {
        for _ in 0..4 * seconds {
            let heard = if claim.ring == Ring::Own {
                Rate(f32::MAX)
            } else {
                claim.ceiling
            };
            claim.rate = rate(heard);
            claim.update(EPOCH, waiting);
        }
    }

    #[test]
    fn the_shares_meet_and_nobody_is_held_once_nobody_waits() {
        // Two rivals leave the rest of 900 kB/s.
        let left = |ceiling: Rate| Rate((9e5 - 2.0 * ceiling.0).clamp(1e4, 4.5e5));
        let mut claim = Claim::new(Rate(1e4));
        run(&mut claim, 15, WAITS, left);
        assert!((claim.ceiling.0 / 3e5 - 1.0).abs() < 0.05, "{claim:?}");
        run(&mut claim, 3, CALM, |_| Rate(3e5));
        assert!(
            claim.ceiling.0 > 5.5e5 && !claim.holds_nobody(),
            "{claim:?}"
        );
        run(&mut claim, 10, CALM, |_| Rate(3e5));
        assert!(claim.holds_nobody());
    }

    #[test]
    fn neighbours_are_let_go_when_their_yielding_gains_nothing() {
        let mut claim = Claim::new(Rate(1e5));
        let blank = Complaint::blank(Cause::Queue, [0; 6], None);
        assert_eq!(claim.complaint(Subject::default(), blank).hops_left, NEAR);
        run(&mut claim, 10, WAITS, |_| Rate(1e5));
        assert!(claim.complaint(Subject::default(), blank).scope.is_local);
    }

    #[test]
    fn rivals_of_a_stream_keep_more_than_its_rate() {
        let mut claim = Claim {
            paced: Rate(1e5),
            ..Claim::new(Rate(1e5))
        };
        run(
            &mut claim,
            30,
            Waiting {
                lateness: 9.0,
                ..WAITS
            },
            |_| Rate(1e5),
        );
        assert!(claim.ceiling > Rate(1.3e5));
    }
}
