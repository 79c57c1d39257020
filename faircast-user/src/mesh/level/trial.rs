//! Loss that builds no queue: hidden terminals, or just a bad link.
//!
//! No single packet tells the two apart, so the router experiments. It counts loss while its
//! neighbours yield and while they do not, and weighs "collisions, which fall with the neighbours'
//! load" against "noise, which does not" in a sequential likelihood-ratio test.

use crate::mesh::meter::Losses;
use crate::mesh::tune;

#[derive(Clone, Debug, Default)]
pub struct Trial {
    pub lambda: f32,
    /// Loss while nobody yields, and while the neighbours do.
    without: Losses,
    with: Losses,
    /// The level under which `with` was counted, weighted by packets.
    level_sum: f32,
    /// The level in force, and the seconds for which it has been on this side of the line.
    yielding: bool,
    steady: f32,
    resting: bool,
    pub tolerating: bool,
}

impl Trial {
    /// The natural logarithm of the odds that the counts give to collisions over noise.
    fn evidence(&self) -> f32 {
        let (Some(_), Some(_)) = (self.without.share(), self.with.share()) else {
            return 0.0;
        };
        let level = self.level_sum / self.with.sent;
        let kept = (1.0 - tune("EFFECT", 1.3) * level).max(0.4);
        let (sent, lost) = (
            self.with.sent + self.without.sent,
            self.with.lost + self.without.lost,
        );
        let exposure = (self.without.sent + kept * self.with.sent) / sent;
        let poisson = self.with.lost * kept.ln() - lost * exposure.ln();
        poisson / (1.0 - lost / sent).max(0.5)
    }

    /// `hop` is this epoch's loss, `path` the flow's loss from its source, and `in_force` the level
    /// that its rivals stand at.
    pub fn update(&mut self, seconds: f32, hop: Losses, path: f32, in_force: f32, prior: f32) {
        let memory = tune("TMEM", 300.0);
        self.without.fade(seconds, memory);
        self.with.fade(seconds, memory);
        self.level_sum *= memory / (memory + seconds);
        let yielding = in_force > 0.05;
        self.steady = if yielding == self.yielding {
            self.steady + seconds
        } else {
            0.0
        };
        self.yielding = yielding;
        if !yielding && (self.steady > 0.7 || self.with.sent == 0.0) {
            self.without.add(hop);
        } else if self.steady > 0.7 && in_force > 0.12 {
            self.with.add(hop);
            self.level_sum += in_force * hop.sent;
        }

        let lossy = self.without.lost >= tune("CLOST", 6.0)
            && self.without.share() > Some(tune("CTHR", 0.08));
        let odds = self.evidence() + prior;
        self.tolerating = lossy && odds < -tune("REJECT", 1.0);
        let imbalance = self.with.sent / self.without.sent.max(1.0);
        if odds > tune("ACCEPT", 2.0) || imbalance < tune("IMBLO", 2.0) {
            self.resting = false;
        } else if imbalance > tune("IMBHI", 4.0) {
            self.resting = true;
        }
        self.lambda = if lossy && !self.tolerating && !self.resting {
            (tune("CGAIN", 0.8) * path).min(tune("CMAX", 0.5))
        } else {
            0.0
        };
    }
}
