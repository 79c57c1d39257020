//! What a router asks when a group loses packets to the air. Nobody resends a broadcast, so hidden
//! terminals cost it packets without building any queue.

use super::trial::{Ask, Trial};
use super::{Epoch, NEAR, Observation, PEER, Subject};
use crate::exchange::GroupLosses;
use crate::exchange::records::{Cause, Complaint, Request};
use crate::measure::{LONGEST_BEAT, Losses, MARGIN, RECENT};
use crate::units::{Seconds, smooth};

/// The least that a rival must have to give up, for that to be asked (`random-5`).
const WORTHWHILE: f32 = 0.08;
/// What rivals give up on trial. Less would take so long to tell that it cost more (`multicast`).
const PROBE: f32 = 0.45;
/// Rivals that stay silent for so long are healthy.
const INFORMED: Seconds = Seconds(12.0);
/// A group takes a second path if its hop loses so much, over so long, and only beside one that is so
/// many times heavier (`random-64`).
const SECOND_PATH_LOSS: f32 = 0.12;
const SECOND_PATH_MEMORY: Seconds = Seconds(6.0);
const HEAVIER: f32 = 3.0;

/// One group's loss on its way here.
#[derive(Clone, Debug, Default)]
pub struct Collisions {
    trial: Trial,
    group: Subject,
    /// Whether this router speaks for the group as a member.
    member: bool,
    port: u16,
    /// This epoch's, and that of late.
    hop: Losses,
    recent: Losses,
    /// The level that would be fair to ask for.
    fair: f32,
    second_path: bool,
    age: Seconds,
    pub silent: Seconds,
}

impl Collisions {
    pub fn observe(&mut self, hop: &Observation) {
        self.hop.add(hop.interval.hop);
        (self.group, self.member) = (Subject::of(hop), hop.member);
        (self.port, self.silent) = (hop.interval.from.port, Seconds::ZERO);
    }

    pub fn wants_second_path(&self) -> bool {
        self.second_path && self.silent < LONGEST_BEAT
    }

    /// The rivals are asked to come down to the group's mean loss, unless even the best off of them
    /// is about there already.
    pub fn close_epoch(&mut self, epoch: &Epoch, groups: &mut GroupLosses) -> Option<Complaint> {
        let (Subject { id, load, .. }, seconds) = (self.group, epoch.seconds);
        let (blank, hop) = (epoch.ports.blank(self.port), std::mem::take(&mut self.hop));
        self.age += seconds;
        self.silent += seconds;
        let is_live = self.silent < LONGEST_BEAT;
        if self.member && self.age > RECENT && is_live {
            groups.add_own(
                epoch.now,
                blank.origin,
                id,
                load.rate.0,
                self.group.involuntary,
            );
        }
        let (ours, theirs) = (groups.loss(id), groups.best_rival(id, PEER * load.rate.0));
        let informed = ours.is_some() && theirs.is_some() || self.age > INFORMED;
        let (ours, theirs) = (
            ours.unwrap_or(self.group.involuntary),
            theirs.unwrap_or(0.0),
        );

        // Another relay is another hidden terminal. It pays only for a light group, whose copies
        // take little air, and only while that group is the worse off.
        self.recent.fade(seconds, SECOND_PATH_MEMORY);
        self.recent.add(hop);
        let lossy = self.recent.lost > 5.0 && self.recent.share() > Some(SECOND_PATH_LOSS);
        let gap = groups
            .best_rival(id, HEAVIER * load.rate.0)
            .map(|heavy| ours - heavy);
        self.second_path =
            lossy && gap > Some(MARGIN) || self.second_path && gap > Some(-MARGIN / 2.0);

        let yielded = |level: f32| (level - theirs).max(0.0) / (1.0 - theirs).max(0.1);
        let on_behalf = |c: &&Complaint| c.cause == Cause::Collision && c.subject == id;
        let levels = epoch.gossip.in_force().filter(on_behalf).map(|c| c.lambda);
        let in_force = yielded(levels.fold(0.0, f32::max));
        let ask = (self.trial).update(seconds, hop, self.group.path_loss, in_force);

        let asking = self.fair > 0.0;
        let memory = RECENT * f32::from(asking);
        smooth(&mut self.fair, ours - MARGIN / 2.0, seconds, memory);
        let worthwhile = yielded(self.fair) >= WORTHWHILE / (1.0 + f32::from(asking));
        if ask == Ask::Nothing || !is_live || !informed || !worthwhile {
            self.fair = 0.0;
            return None;
        }
        let probing = ask == Ask::Probe && theirs < MARGIN / 2.0;
        let level = self.fair.max(if probing { PROBE } else { 0.0 });
        Some(Complaint {
            hops_left: NEAR,
            ..self.group.asks(Request::Match { level }, blank)
        })
    }
}
