//! Loss that builds no queue: hidden terminals, or just a bad link.
//!
//! No single packet tells the two apart, so the router experiments. It counts loss while its
//! neighbours yield and while they do not, and weighs "collisions, which fall with the neighbours'
//! load" against "noise, which does not" in a sequential likelihood-ratio test.

use crate::mesh::meter::Losses;

/// Seconds over which the counts fade, so that a verdict is tested again in time.
const MEMORY: f32 = 300.0;
/// Seconds that a change of level takes to show.
const SETTLE: f32 = 0.7;
/// The first and the longest wait, in seconds, before tolerated loss is tested again.
const PATIENCE: [f32; 2] = [120.0, 1920.0];
/// A flow that has lost less than this, from its source, asks for nothing.
const NEGLIGIBLE: f32 = 0.05;
/// The share of collisions that each unit of level should remove.
const EFFECT: f32 = 1.2;
/// The evidence that decides for collisions, and against.
const ACCEPT: f32 = 1.5;
const REJECT: f32 = 2.0;
/// The level during a trial.
const PROBE: f32 = 0.35;
/// The most that one receiver's collisions may cost a rival, which may have many receivers.
const MAX_LEVEL: f32 = 0.3;
/// The level for each unit of loss. Below 1, because the router that asks most is the worst off.
const FAIR: f32 = 0.85;

#[derive(Clone, Debug, Default)]
pub struct Trial {
    pub lambda: f32,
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
    patience: f32,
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
        // The share of the loss that should remain, if it is collisions.
        let remains = (1.0 - EFFECT * self.level_sum / self.with.sent).max(0.4);
        let sent = self.with.sent + self.without.sent;
        let lost = self.with.lost + self.without.lost;
        let exposure = (self.without.sent + remains * self.with.sent) / sent;
        // For rare losses, and then corrected for the smaller variance of common ones.
        (self.with.lost * remains.ln() - lost * exposure.ln()) / (1.0 - lost / sent).max(0.5)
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
        } else if self.steady > SETTLE && in_force > 0.12 {
            self.with.add(hop);
            self.level_sum += in_force * hop.sent;
        }
    }

    /// `hop` is this epoch's loss, `path` the flow's loss from its source, `in_force` the level that
    /// its rivals are asked for, and `threshold` the least loss on the hop that is worth a trial.
    pub fn update(&mut self, seconds: f32, hop: Losses, path: f32, in_force: f32, threshold: f32) {
        self.lambda = 0.0;
        if self.is_tolerating() {
            self.tolerating -= seconds;
            return;
        }
        self.count(seconds, hop, in_force);
        if !self.is_lossy(threshold) {
            if !self.yielding {
                (self.with, self.level_sum) = (Losses::default(), 0.0);
            }
            return;
        }
        let evidence = self.evidence();
        if evidence < -REJECT {
            let patience = (2.0 * self.patience).clamp(PATIENCE[0], PATIENCE[1]);
            *self = Self {
                tolerating: patience,
                patience,
                ..Self::default()
            };
            return;
        }
        let helps = evidence > ACCEPT;
        let imbalance = self.with.sent / self.without.sent.max(1.0);
        self.resting = !helps && imbalance > if self.resting { 2.0 } else { 4.0 };
        let cured = path < NEGLIGIBLE || self.recent.share() < Some(0.01);
        if !self.resting && !cured {
            // A gentle trial would take so long that it cost the neighbours more than a firm one.
            self.lambda = if helps {
                (FAIR * path).min(MAX_LEVEL)
            } else {
                PROBE
            };
        }
    }
}
