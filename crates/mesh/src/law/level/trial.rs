//! Loss that builds no queue: hidden terminals, or just a bad link.
//!
//! No single packet tells the two apart, so the router experiments. It counts loss while its
//! neighbours yield and while they do not, and weighs "collisions, which fall with the neighbours'
//! load" against "noise, which does not" in a sequential likelihood-ratio test.

use super::params::P;
use crate::meter::Losses;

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

    fn count(&mut self, seconds: f32, hop: Losses, in_force: f32) {
        // The counts fade, so that a verdict is tested again in time.
        let memory = 10.0 * P.memory;
        self.recent.fade(seconds, 2.0);
        self.recent.add(hop);
        // Until there is something to compare, old calm must not hide new loss.
        self.without.fade(
            seconds,
            if self.with.sent < 1.0 {
                P.memory / 3.0
            } else {
                memory
            },
        );
        self.with.fade(seconds, memory);
        self.level_sum *= memory / (memory + seconds);
        let yielding = in_force > P.margin;
        self.steady = if yielding == self.yielding {
            self.steady + seconds
        } else {
            0.0
        };
        self.yielding = yielding;
        // A change of level takes up to a second to show, and a small one shows nothing.
        let is_felt = self.steady > 0.7;
        if !yielding && (is_felt || self.with.sent == 0.0) {
            self.without.add(hop);
        } else if is_felt && in_force > P.telling {
            self.with.add(hop);
            self.level_sum += in_force * hop.sent;
        }
    }

    /// `hop` is this epoch's loss, `path` the flow's loss from its source, and `in_force` the share
    /// that its rivals are giving up.
    pub fn update(&mut self, seconds: f32, hop: Losses, path: f32, in_force: f32) -> Ask {
        if self.tolerating > 0.0 {
            self.tolerating -= seconds;
            return Ask::Nothing;
        }
        self.count(seconds, hop, in_force);
        if !self.without.exceeds(P.group_loss) {
            if !self.yielding {
                (self.with, self.level_sum) = (Losses::default(), 0.0);
            }
            return Ask::Nothing;
        }
        let evidence = self.evidence();
        if evidence < -P.odds[1] {
            let backoff = (2.0 * self.backoff).clamp(P.verdict, 16.0 * P.verdict);
            *self = Self {
                tolerating: backoff,
                backoff,
                ..Self::default()
            };
            return Ask::Nothing;
        }
        let helps = evidence > P.odds[0];
        let imbalance = self.with.sent / self.without.sent.max(1.0);
        // Until it is beyond doubt, it goes on learning how things are without.
        self.resting =
            evidence < P.odds[0] + P.odds[1] && imbalance > 3.0 / (1.0 + f32::from(self.resting));
        let cured = path < P.margin || self.recent.share() < Some(P.overflow);
        match (self.resting || cured, helps) {
            (true, _) => Ask::Nothing,
            (_, true) => Ask::Yield,
            _ => Ask::Probe,
        }
    }
}
