//! Loss that builds no queue: hidden terminals, or just a bad link.
//!
//! No single packet tells the two apart, so the router experiments. It counts loss while its
//! neighbours yield and while they do not, and weighs "collisions, which fall with the neighbours'
//! load" against "noise, which does not" in a sequential likelihood-ratio test.

use crate::meter::Losses;

/// Seconds over which the counts fade, so that a verdict is tested again in time.
const MEMORY: f32 = 300.0;
/// Seconds that a change of level takes to show.
const SETTLE: f32 = 0.7;
/// The first and the longest wait, in seconds, before tolerated loss is tested again.
const BACKOFF: [f32; 2] = [120.0, 1920.0];
/// A flow that has lost less than this, from its source, asks for nothing.
const NEGLIGIBLE: f32 = 0.05;
/// The evidence that decides for collisions, and against.
const ACCEPT: f32 = 1.0;
const REJECT: f32 = 1.5;
/// Rivals that yield less than this change too little to judge by.
const TELLING: f32 = 0.12;
/// Packets counted with yielding for each one without, at which a rest begins, and ends.
const IMBALANCE: [f32; 2] = [3.0, 1.5];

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
    /// Whether a level is in force, and for how many seconds that has been so.
    yielding: bool,
    steady: f32,
    /// Asking for nothing, to learn more about the loss without.
    resting: bool,
    /// Seconds for which the loss will yet be tolerated, and for which it was last time.
    tolerating: f32,
    backoff: f32,
}

impl Trial {
    pub fn is_tolerating(&self) -> bool {
        self.tolerating > 0.0
    }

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

    /// Whether the loss without yielding is above `threshold` by more than chance.
    fn is_lossy(&self, threshold: f32) -> bool {
        let expected = threshold * self.without.sent;
        self.without.lost > expected + 2.0 * expected.sqrt() + 2.0
    }

    fn count(&mut self, seconds: f32, hop: Losses, in_force: f32) {
        self.recent.fade(seconds, 2.0);
        self.recent.add(hop);
        // Until there is something to compare, old calm must not hide new loss.
        self.without
            .fade(seconds, if self.with.sent < 1.0 { 10.0 } else { MEMORY });
        self.with.fade(seconds, MEMORY);
        self.level_sum *= MEMORY / (MEMORY + seconds);
        let yielding = in_force > NEGLIGIBLE;
        self.steady = if yielding == self.yielding {
            self.steady + seconds
        } else {
            0.0
        };
        self.yielding = yielding;
        if !yielding && (self.steady > SETTLE || self.with.sent == 0.0) {
            self.without.add(hop);
        } else if self.steady > SETTLE && in_force > TELLING {
            self.with.add(hop);
            self.level_sum += in_force * hop.sent;
        }
    }

    /// `hop` is this epoch's loss, `path` the flow's loss from its source, `in_force` the share that
    /// its rivals are giving up, and `threshold` the least loss on the hop that is worth a trial.
    pub fn update(
        &mut self,
        seconds: f32,
        hop: Losses,
        path: f32,
        in_force: f32,
        threshold: f32,
    ) -> Ask {
        if self.is_tolerating() {
            self.tolerating -= seconds;
            return Ask::Nothing;
        }
        self.count(seconds, hop, in_force);
        if !self.is_lossy(threshold) {
            if !self.yielding {
                (self.with, self.level_sum) = (Losses::default(), 0.0);
            }
            return Ask::Nothing;
        }
        let evidence = self.evidence();
        if evidence < -REJECT {
            let backoff = (2.0 * self.backoff).clamp(BACKOFF[0], BACKOFF[1]);
            *self = Self {
                tolerating: backoff,
                backoff,
                ..Self::default()
            };
            return Ask::Nothing;
        }
        let helps = evidence > ACCEPT;
        let imbalance = self.with.sent / self.without.sent.max(1.0);
        self.resting = !helps && imbalance > IMBALANCE[usize::from(self.resting)];
        let cured = path < NEGLIGIBLE || self.recent.share() < Some(0.01);
        match (self.resting || cured, helps) {
            (true, _) => Ask::Nothing,
            (_, true) => Ask::Yield,
            _ => Ask::Probe,
        }
    }
}
