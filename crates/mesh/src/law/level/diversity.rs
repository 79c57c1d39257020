//! When a group should come to this router by a second path, beside what its rivals give up.
//!
//! Another relay is another hidden terminal. It pays only for a light group, whose copies take little
//! air, and only while that group is the worse off.

use super::groups::GroupLosses;
use super::{HEAVIER, Sufferer};
use crate::meter::Losses;

/// Seconds over which the hop's loss is counted, and the fewest lost packets to judge by.
const MEMORY: f32 = 8.0;
const TELLING: f32 = 5.0;
/// The hop's loss, after de-duplication, from which a second path is taken. The path then hides it.
const LOSS: f32 = 0.12;
/// The group's mean loss less that of the heavy group, from which it is taken, and kept.
const GAP: [f32; 2] = [0.05, -0.03];

#[derive(Clone, Copy, Debug, Default)]
pub struct Diversity {
    hop: Losses,
    pub is_on: bool,
}

impl Diversity {
    /// Closes an epoch of `seconds`, in which the group lost `hop` on its way to this router.
    pub fn update(&mut self, seconds: f32, hop: Losses, group: Sufferer, groups: &GroupLosses) {
        self.hop.fade(seconds, MEMORY);
        self.hop.add(hop);
        let ours = groups.loss(group.id).unwrap_or(group.involuntary);
        let theirs = groups.best_rival(group.id, HEAVIER * group.rate);
        let lossy = self.hop.lost > TELLING && self.hop.share() > Some(LOSS);
        let gap = GAP[usize::from(self.is_on)];
        self.is_on = (self.is_on || lossy) && theirs.is_some_and(|theirs| ours - theirs > gap);
    }
}
