//! What a router asks when a link or a group loses packets to the air.

use super::diversity::Diversity;
use super::groups::GroupLosses;
use super::trial::{Ask, Trial};
use super::{IDLE, Sufferer, is_rival};
use crate::gossip::Gossip;
use crate::meter::{Losses, smooth};
use crate::records::{Cause, Complaint};

/// The least loss on a hop that is worth a trial. Unicast frames are resent, so their collisions
/// show as a backlog first.
const GROUP_TRIAL: f32 = 0.08;
const LINK_TRIAL: f32 = 0.3;
/// The level during a trial. A gentle one would take so long that it cost more than a firm one.
const PROBE: f32 = 0.45;
/// A link asks for this share of its loss, because the router that asks most is the worst off, and
/// for no more than `LINK_MOST`, because it knows nothing of its rivals.
const LINK_FAIR: f32 = 0.85;
const LINK_MOST: f32 = 0.3;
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
/// The loss from which a unicast flow reports its own, and for how many seconds after a request.
const OWN_LOSS: f32 = 0.22;
const OWN_LOSS_TIME: f32 = 5.0;

/// The loss on the way here of one link's unicast flows, or of one group.
#[derive(Clone, Debug, Default)]
pub struct Collisions {
    trial: Trial,
    diversity: Diversity,
    pub sufferer: Sufferer,
    /// Whether this router speaks for the group as a member.
    pub member: bool,
    /// This epoch's.
    hop: Losses,
    /// What is asked of the rivals, and what would be fair, which differ during a probe.
    pub lambda: f32,
    fair: f32,
    /// Seconds for which it is yet taken to be asked to yield.
    accused: f32,
    age: f32,
    pub silent: f32,
}

impl Collisions {
    pub fn add(&mut self, hop: Losses, sufferer: Sufferer) {
        self.hop.add(hop);
        self.sufferer.consider(sufferer);
        self.silent = 0.0;
    }

    pub fn is_tolerating(&self) -> bool {
        self.trial.is_tolerating()
    }

    pub fn wants_second_path(&self) -> bool {
        self.diversity.is_on && self.silent < 2.0 * IDLE
    }

    /// The highest level that anyone asks for on this flow's behalf.
    fn in_force(&self, gossip: &Gossip) -> f32 {
        let ours = |c: &&Complaint| c.cause == Cause::Collision && c.subject == self.sufferer.id;
        let levels = gossip.in_force().filter(ours).map(|c| c.lambda);
        levels.fold(0.0, f32::max)
    }

    fn try_out(&mut self, seconds: f32, yielded: f32, threshold: f32) -> Ask {
        self.age += seconds;
        self.silent += seconds;
        let (hop, path) = (std::mem::take(&mut self.hop), self.sufferer.path_loss);
        let ask = self.trial.update(seconds, hop, path, yielded, threshold);
        if self.silent < 2.0 * IDLE {
            ask
        } else {
            Ask::Nothing
        }
    }

    /// Closes a link's epoch. Returns the loss that its flow reports, if it is asked to yield itself.
    pub fn update_link(&mut self, seconds: f32, gossip: &Gossip) -> Option<f32> {
        let yielded = self.in_force(gossip).max(gossip.level(Cause::Queue));
        self.lambda = match self.try_out(seconds, yielded, LINK_TRIAL) {
            Ask::Nothing => 0.0,
            Ask::Probe => PROBE,
            Ask::Yield => (LINK_FAIR * self.sufferer.path_loss).min(LINK_MOST),
        };
        let Sufferer { id, rate, .. } = self.sufferer;
        let accuses = |c: &Complaint| c.cause == Cause::Collision && is_rival(id, rate, c);
        self.accused = if gossip.in_force().any(accuses) {
            OWN_LOSS_TIME
        } else {
            self.accused - seconds
        };
        let loss = self.sufferer.involuntary;
        (self.accused > 0.0 && self.silent < IDLE && loss > OWN_LOSS).then_some(loss)
    }

    /// Whether this router's own loss belongs in the group's sample.
    pub fn is_sampled(&self) -> bool {
        self.member && self.age > WARM_UP && self.silent < 2.0 * IDLE
    }

    /// Closes a group's epoch. The rivals are asked to come down to the group's mean loss, unless
    /// even the best off of them is about there already.
    pub fn update_group(&mut self, seconds: f32, gossip: &Gossip, groups: &GroupLosses) {
        let Sufferer { id, rate, .. } = self.sufferer;
        (self.diversity).update(seconds, self.hop, self.sufferer, groups);
        let theirs = groups.best_rival(id, super::RIVAL * rate);
        let ours = groups.loss(id);
        let informed = ours.is_some() && theirs.is_some() || self.age > LISTEN;
        let (ours, theirs) = (
            ours.unwrap_or(self.sufferer.involuntary),
            theirs.unwrap_or(0.0),
        );
        let yielded = |level: f32| (level - theirs).max(0.0) / (1.0 - theirs).max(0.1);

        let ask = self.try_out(seconds, yielded(self.in_force(gossip)), GROUP_TRIAL);
        let asking = self.fair > 0.0;
        let memory = if asking { MEMORY } else { 0.0 };
        let target = (ours - MARGIN).min(GROUP_MOST);
        smooth(&mut self.fair, target, seconds, memory);
        if ask == Ask::Nothing || !informed || yielded(self.fair) < WORTHWHILE[usize::from(asking)]
        {
            self.fair = 0.0;
        }
        let probing = ask == Ask::Probe && theirs < HEALTHY && self.fair > 0.0;
        self.lambda = self.fair.max(if probing { PROBE } else { 0.0 });
    }
}
