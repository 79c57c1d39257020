//! How much each group nearby loses, on average over its members.
//!
//! Whether one group should yield to another turns on their means: a single member in a bad spot
//! says little about either. So routers keep a sample of each group's members with their losses.
//! All keep the members with the lowest tags, which makes them agree on the sample, lets a member
//! be heard by any number of paths, and fixes a record's size however large the group is.

mod gossip;

use std::collections::BTreeMap;
use std::time::Duration;

/// Members in a group's sample.
const SAMPLE: usize = 8;
const MAX_GROUPS: usize = 64;
/// How long a member's loss is believed.
const LIFE: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug)]
struct Member {
    /// From the source, leaving out what FairCast took.
    loss: f32,
    measured: Duration,
    hops_left: u8,
}

#[derive(Clone, Debug, Default)]
struct Group {
    /// What its source offers, in bytes a second.
    rate: f32,
    /// By tag.
    members: BTreeMap<u16, Member>,
    /// The mean when this router last told of it.
    told: Option<f32>,
}

impl Group {
    fn mean(&self) -> f32 {
        self.members.values().map(|member| member.loss).sum::<f32>() / self.members.len() as f32
    }
}

#[derive(Default)]
pub struct GroupLosses {
    /// By subject.
    groups: BTreeMap<u32, Group>,
    told: Duration,
}

impl GroupLosses {
    fn note(&mut self, subject: u32, rate: f32, tag: u16, member: Member) {
        if self.groups.len() >= MAX_GROUPS && !self.groups.contains_key(&subject) {
            return;
        }
        let group = self.groups.entry(subject).or_default();
        let known = group.members.get(&tag);
        if known.is_none_or(|old| old.measured < member.measured) {
            group.rate = rate;
            group.members.insert(tag, member);
        }
        if group.members.len() > SAMPLE {
            group.members.pop_last();
        }
    }

    pub fn expire(&mut self, now: Duration) {
        self.groups.retain(|_, group| {
            group
                .members
                .retain(|_, member| now < member.measured + LIFE);
            !group.members.is_empty()
        });
    }

    pub fn loss(&self, subject: u32) -> Option<f32> {
        self.groups.get(&subject).map(Group::mean)
    }

    /// The least mean loss of the groups besides `subject` that offer more than `rate`.
    pub fn best_rival(&self, subject: u32, rate: f32) -> Option<f32> {
        let others = self.groups.iter().filter(|(other, _)| **other != subject);
        let rivals = others.filter(|(_, group)| group.rate > rate);
        rivals.map(|(_, group)| group.mean()).reduce(f32::min)
    }
}
