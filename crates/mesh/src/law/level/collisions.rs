//! What a router asks when a group loses packets to the air. Nobody resends a broadcast, so hidden
//! terminals cost it packets without building any queue.

use super::Sufferer;
use super::params::P;
use super::trial::{Ask, Trial};
use crate::group_loss::GroupLosses;
use crate::law::Epoch;
use crate::meter::{Interval, Losses, smooth};
use crate::records::{Cause, Complaint};

/// One group's loss on its way here.
#[derive(Clone, Debug, Default)]
pub struct Collisions {
    trial: Trial,
    group: Sufferer,
    /// Whether this router speaks for the group as a member.
    member: bool,
    port: u16,
    /// This epoch's, and that of late.
    hop: Losses,
    recent: Losses,
    /// The level that would be fair to ask for.
    fair: f32,
    second_path: bool,
    age: f32,
    pub silent: f32,
}

impl Collisions {
    pub fn add(&mut self, interval: &Interval, group: Sufferer, member: bool) {
        self.hop.add(interval.hop);
        (self.group, self.member, self.port) = (group, member, interval.from.port);
        self.silent = 0.0;
    }

    pub fn wants_second_path(&self) -> bool {
        self.second_path && self.silent < P.slowest
    }

    /// The rivals are asked to come down to the group's mean loss, unless even the best off of them
    /// is about there already.
    pub fn close_epoch(&mut self, epoch: &Epoch, groups: &mut GroupLosses) -> Option<Complaint> {
        let (Sufferer { id, load, .. }, seconds) = (self.group, epoch.seconds);
        let (blank, hop) = (epoch.blank(self.port), std::mem::take(&mut self.hop));
        self.age += seconds;
        self.silent += seconds;
        let is_live = self.silent < P.slowest;
        if self.member && self.age > P.steady && is_live {
            groups.add_own(
                epoch.now,
                blank.origin,
                id,
                load.rate,
                self.group.involuntary,
            );
        }
        let (ours, theirs) = (
            groups.loss(id),
            groups.best_rival(id, (1.0 - P.light) * load.rate),
        );
        // Rivals that stay silent for long are healthy.
        let informed = ours.is_some() && theirs.is_some() || self.age > 2.0 * P.trial;
        let (ours, theirs) = (
            ours.unwrap_or(self.group.involuntary),
            theirs.unwrap_or(0.0),
        );

        // Another relay is another hidden terminal. It pays only for a light group, whose copies
        // take little air, and only while that group is the worse off.
        self.recent.fade(seconds, P.trial);
        self.recent.add(hop);
        let lossy = self.recent.lost > 5.0 && self.recent.share() > Some(P.telling);
        let gap = groups
            .best_rival(id, (1.0 - P.light) / P.light * load.rate)
            .map(|heavy| ours - heavy);
        self.second_path =
            lossy && gap > Some(P.margin) || self.second_path && gap > Some(-P.margin / 2.0);

        let yielded = |level: f32| (level - theirs).max(0.0) / (1.0 - theirs).max(0.1);
        let on_behalf = |c: &&Complaint| c.cause == Cause::Collision && c.subject == id;
        let levels = epoch.gossip.in_force().filter(on_behalf).map(|c| c.lambda);
        let in_force = yielded(levels.fold(0.0, f32::max));
        let ask = (self.trial).update(seconds, hop, self.group.path_loss, in_force);

        let asking = self.fair > 0.0;
        let memory = if asking { P.steady } else { 0.0 };
        smooth(&mut self.fair, ours - P.margin / 2.0, seconds, memory);
        let worthwhile = yielded(self.fair) >= P.group_loss / (1.0 + f32::from(asking));
        if ask == Ask::Nothing || !is_live || !informed || !worthwhile {
            self.fair = 0.0;
            return None;
        }
        let probing = ask == Ask::Probe && theirs < P.margin / 2.0;
        let lambda = self.fair.max(if probing { P.probe } else { 0.0 });
        Some(Complaint {
            hops_left: P.near,
            ..self.group.complaint(Cause::Collision, lambda, blank)
        })
    }
}
