//! Loss that builds no queue: hidden terminals, or just a bad link.
//!
//! No single packet tells the two apart, so the router experiments. It counts loss while its
//! neighbours yield and while they do not, and weighs "collisions, which fall with the neighbours'
//! load" against "noise, which does not" in a sequential likelihood-ratio test.

use crate::measure::{Losses, MARGIN, OVERFLOW};
use crate::units::Seconds;

/// A group's loss that is worth acting on (`random-5`).
const WORTH_A_TRIAL: f32 = 0.08;
/// Rivals that give up less than this change too little to judge by.
const TELLING: f32 = 0.12;
/// The natural logarithm of the odds that settle a trial for collisions, and for noise (`noisy-group`).
const ODDS: [f32; 2] = [1.0, 1.5];
/// How long the counts are remembered, so that a verdict is tested again in time. Until there is
/// something to compare it is short: old calm must not hide new loss.
const MEMORY: Seconds = Seconds(300.0);
const FIRST_MEMORY: Seconds = Seconds(10.0);
/// How long noise is tolerated at first.
const TOLERATE: Seconds = Seconds(120.0);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ask {
    Nothing,
    /// The rivals should yield, to show whether it helps.
    Probe,
    /// It does.
    Yield,
}

#[derive(Clone, Debug, Default)]
pub struct Trial {
    /// Loss while nobody yields, and while the neighbours do.
    without: Losses,
    with: Losses,
    /// The level under which `with` was counted, weighted by packets.
    level_sum: f32,
    recent: Losses,
    /// Whether a level is in force, and for how long that has been so.
    yielding: bool,
    steady: Seconds,
    /// Asking for nothing, to learn more about the loss without.
    resting: bool,
    /// How long the loss will yet be tolerated, and how long it was last time.
    tolerating: Seconds,
    backoff: Seconds,
}

impl Trial {
    /// The natural logarithm of the odds that the counts give to collisions over noise.
    fn evidence(&self) -> f32 {
        if self.without.sent < 1.0 || self.with.sent < 1.0 {
            return 0.0;
        }
        // Collisions strike at a rate, so it is the logarithm of delivery that follows the load.
        let load = (1.0 - self.level_sum / self.with.sent).max(0.4);
        let hazard = |counts: Losses| -(1.0 - (counts.lost / counts.sent).clamp(0.005, 0.95)).ln();
        let likelihood = |counts: Losses, hazard: f32| {
            counts.lost * (1.0 - (-hazard).exp()).ln() - (counts.sent - counts.lost) * hazard
        };
        let (without, with) = (self.without, self.with);
        let mut all = without;
        all.add(with);
        let full = (without.sent * hazard(without) + with.sent * hazard(with))
            / (without.sent + load * with.sent);
        likelihood(without, full) + likelihood(with, load * full) - likelihood(all, hazard(all))
    }

    fn count(&mut self, seconds: Seconds, hop: Losses, in_force: f32) {
        self.recent.fade(seconds, Seconds(2.0));
        self.recent.add(hop);
        let is_first = self.with.sent < 1.0;
        (self.without).fade(seconds, if is_first { FIRST_MEMORY } else { MEMORY });
        self.with.fade(seconds, MEMORY);
        self.level_sum *= MEMORY / (MEMORY + seconds);
        let yielding = in_force > MARGIN;
        self.steady = if yielding == self.yielding {
            self.steady + seconds
        } else {
            Seconds::ZERO
        };
        self.yielding = yielding;
        // A change of level takes up to a second to show, and a small one shows nothing.
        let is_felt = self.steady > Seconds(0.7);
        if !yielding && (is_felt || self.with.sent == 0.0) {
            self.without.add(hop);
        } else if is_felt && in_force > TELLING {
            self.with.add(hop);
            self.level_sum += in_force * hop.sent;
        }
    }

    /// `hop` is this epoch's loss, `path` the flow's loss from its source, and `in_force` the share
    /// that its rivals are giving up.
    pub fn update(&mut self, seconds: Seconds, hop: Losses, path: f32, in_force: f32) -> Ask {
        if self.tolerating > Seconds::ZERO {
            self.tolerating -= seconds;
            return Ask::Nothing;
        }
        self.count(seconds, hop, in_force);
        if !self.without.exceeds(WORTH_A_TRIAL) {
            if !self.yielding {
                (self.with, self.level_sum) = (Losses::default(), 0.0);
            }
            return Ask::Nothing;
        }
        let evidence = self.evidence();
        if evidence < -ODDS[1] {
            let backoff = (self.backoff * 2.0).max(TOLERATE).min(TOLERATE * 16.0);
            *self = Self {
                tolerating: backoff,
                backoff,
                ..Self::default()
            };
            return Ask::Nothing;
        }
        let helps = evidence > ODDS[0];
        let imbalance = self.with.sent / self.without.sent.max(1.0);
        // Until it is beyond doubt, it goes on learning how things are without.
        self.resting =
            evidence < ODDS[0] + ODDS[1] && imbalance > 3.0 / (1.0 + f32::from(self.resting));
        let cured = path < MARGIN || self.recent.share() < Some(OVERFLOW);
        match (self.resting || cured, helps) {
            (true, _) => Ask::Nothing,
            (_, true) => Ask::Yield,
            _ => Ask::Probe,
        }
    }
}
