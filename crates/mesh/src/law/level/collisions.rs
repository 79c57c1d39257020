//! What a router asks when a group loses packets to the air. Nobody resends a broadcast, so hidden
//! terminals cost it packets without building any queue.

use super::params::P;
use super::trial::{Ask, Trial};
use super::{RIVAL, Sufferer};
use crate::group_loss::GroupLosses;
use crate::law::Epoch;
use crate::meter::{Interval, Losses, smooth};
use crate::records::{Cause, Complaint};

const GROUP_TRIAL: f32 = 0.08;
const PROBE: f32 = 0.45;
/// A group asks for its mean loss less `MARGIN`, which allows for the mean's noise.
const MARGIN: f32 = 0.02;
const GROUP_MOST: f32 = 0.6;
/// Seconds over which a group's level follows its loss, which answers late.
const MEMORY: f32 = 4.0;
/// The least that a rival would have to give up, for a request to be made, and to be kept.
const WORTHWHILE: [f32; 2] = [0.08, 0.04];
/// A rival that loses less than this can afford a probe.
const HEALTHY: f32 = 0.03;
/// Seconds for which a member measures before it speaks, and listens for rivals before it takes
/// them to be healthy.
const WARM_UP: f32 = 4.0;
const LISTEN: f32 = 12.0;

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
        if self.member && self.age > WARM_UP && is_live {
            groups.add_own(
                epoch.now,
                blank.origin,
                id,
                load.rate,
                self.group.involuntary,
            );
        }
        let (ours, theirs) = (groups.loss(id), groups.best_rival(id, RIVAL * load.rate));
        let informed = ours.is_some() && theirs.is_some() || self.age > LISTEN;
        let (ours, theirs) = (
            ours.unwrap_or(self.group.involuntary),
            theirs.unwrap_or(0.0),
        );

        // Another relay is another hidden terminal. It pays only for a light group, whose copies
        // take little air, and only while that group is the worse off.
        self.recent.fade(seconds, 8.0);
        self.recent.add(hop);
        let lossy = self.recent.lost > 5.0 && self.recent.share() > Some(0.12);
        let gap = groups
            .best_rival(id, 3.0 * load.rate)
            .map(|heavy| ours - heavy);
        self.second_path = lossy && gap > Some(0.05) || self.second_path && gap > Some(-0.03);

        let yielded = |level: f32| (level - theirs).max(0.0) / (1.0 - theirs).max(0.1);
        let on_behalf = |c: &&Complaint| c.cause == Cause::Collision && c.subject == id;
        let levels = epoch.gossip.in_force().filter(on_behalf).map(|c| c.lambda);
        let in_force = yielded(levels.fold(0.0, f32::max));
        let ask = (self.trial).update(seconds, hop, self.group.path_loss, in_force, GROUP_TRIAL);

        let asking = self.fair > 0.0;
        let memory = if asking { MEMORY } else { 0.0 };
        smooth(
            &mut self.fair,
            (ours - MARGIN).min(GROUP_MOST),
            seconds,
            memory,
        );
        let worthwhile = yielded(self.fair) >= WORTHWHILE[usize::from(asking)];
        if ask == Ask::Nothing || !is_live || !informed || !worthwhile {
            self.fair = 0.0;
            return None;
        }
        let probing = ask == Ask::Probe && theirs < HEALTHY;
        let lambda = self.fair.max(if probing { PROBE } else { 0.0 });
        Some(Complaint {
            hops_left: 2,
            ..self.group.complaint(Cause::Collision, lambda, blank)
        })
    }
}
