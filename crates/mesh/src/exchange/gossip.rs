//! The complaints in force at this router, and which of them to pass on, and when.
//!
//! Each complaint is flooded a few hops from its origin. A router passes on only those that no
//! other one outdoes in both lambda and reach, so its reports stay small however many complain.

use std::collections::BTreeMap;
use std::time::Duration;

use faircast_common::Mac;

use super::records::{Cause, Complaint};
use crate::measure::LOUDEST_CALL;
use crate::units::Rate;

/// Seconds after which a complaint is repeated, unless it changes sooner.
const REPEAT: f32 = 1.5;
/// A change of lambda that is news, for each unit of a report's [`price`], and the same of headroom.
const NEWS: f32 = 0.01;
const HEADROOM_NEWS: f32 = 0.15;
/// The same of a share: one step of a rate on the wire.
const CEILING_NEWS: f32 = 0.08;
/// The rate of a subject beside whose packets a report takes next to no air.
const FAST: Rate = Rate(400_000.0);
pub const MAX_PRICE: u32 = 4;
/// A complaint outlives three lost repeats.
const LIFE: Duration = Duration::from_secs(6);
const MAX_HEARD: usize = 256;
const MAX_PASSED_ON: usize = 6;

type Key = (Mac, Cause, u32);

#[derive(Clone, Copy, Debug)]
struct Entry {
    complaint: Complaint,
    /// When this sequence number was first heard.
    heard: Duration,
    /// What this router last sent, and when.
    told: Option<(Complaint, Duration)>,
    own: bool,
}

impl Entry {
    fn told_lambda(&self) -> f32 {
        self.told.map_or(0.0, |(told, _)| told.lambda)
    }
}

#[derive(Default)]
pub struct Gossip {
    entries: BTreeMap<Key, Entry>,
    sequence: u8,
}

fn key(complaint: &Complaint) -> Key {
    // A router has one queue complaint, whichever flow it names at the moment.
    let subject = match complaint.cause {
        Cause::Queue | Cause::Paper | Cause::Relief => 0,
        Cause::Share if !complaint.scope.is_local => 0,
        _ => complaint.subject,
    };
    (complaint.origin, complaint.cause, subject)
}

/// What a report on its behalf counts against the budget: the slower the air, the more.
pub fn price(complaint: &Complaint) -> u32 {
    ((FAST / complaint.load.rate).round() as u32).clamp(1, MAX_PRICE)
}

fn ceiling(complaint: &Complaint) -> Rate {
    complaint.load.rate * complaint.headroom
}

/// A share asks for its ceiling above all, and any other complaint for its level.
fn strength(complaint: &Complaint) -> (bool, f32, f32) {
    let (level, ceiling) = (complaint.lambda, ceiling(complaint).0);
    match complaint.cause {
        Cause::Share => (level > 0.0, -ceiling, level),
        _ => (level > 0.0, level, -ceiling),
    }
}

/// Whether everyone who obeys `a` has no need to hear `b`.
fn outdoes(a: &Complaint, b: &Complaint) -> bool {
    let same_demand = a.cause == b.cause
        && match a.cause {
            Cause::Queue | Cause::Paper | Cause::Relief => true,
            Cause::Link | Cause::Downstream => false,
            Cause::Share => a.scope == b.scope && !a.scope.is_local,
            Cause::Collision => a.subject == b.subject,
        };
    let hops = |c: &Complaint| c.hops_left.saturating_sub(c.spare_hops);
    let order = |c: &Complaint| (strength(c), hops(c), c.origin);
    let goes_as_far = hops(a) >= hops(b) && b.ports & !a.ports == 0;
    same_demand && goes_as_far && a.lambda >= b.lambda && order(a) > order(b)
}

impl Gossip {
    pub fn hear(&mut self, now: Duration, mut complaint: Complaint) {
        let Some(hops_left) = complaint.hops_left.checked_sub(1) else {
            return;
        };
        complaint.hops_left = hops_left;
        let full = self.entries.len() >= MAX_HEARD;
        match self.entries.get_mut(&key(&complaint)) {
            Some(entry) => match complaint.sequence.wrapping_sub(entry.complaint.sequence) as i8 {
                1.. => (entry.complaint, entry.heard) = (complaint, now),
                // The copy that comes first has not always come the shortest way.
                0 => {
                    entry.complaint.hops_left = entry.complaint.hops_left.max(hops_left);
                    entry.complaint.ports |= complaint.ports;
                }
                _ => {}
            },
            None if full => {}
            None => self.insert(now, complaint, false),
        }
    }

    fn insert(&mut self, heard: Duration, complaint: Complaint, own: bool) {
        let told = self
            .entries
            .get(&key(&complaint))
            .and_then(|entry| entry.told);
        let entry = Entry {
            complaint,
            heard,
            told,
            own,
        };
        self.entries.insert(key(&complaint), entry);
    }

    /// Replaces this router's own complaints. One that is left out is withdrawn, by lambda 0.
    pub fn set_own(&mut self, now: Duration, complaints: impl IntoIterator<Item = Complaint>) {
        self.entries.retain(|_, entry| now < entry.heard + LIFE);
        for entry in self.entries.values_mut().filter(|entry| entry.own) {
            entry.complaint.lambda = 0.0;
        }
        for complaint in complaints {
            let stronger = self.entries.get(&key(&complaint));
            if stronger.is_none_or(|entry| strength(&entry.complaint) < strength(&complaint)) {
                self.insert(now, complaint, true);
            }
        }
    }

    pub fn in_force(&self) -> impl Iterator<Item = &Complaint> {
        let all = self.entries.values().map(|entry| &entry.complaint);
        all.filter(|complaint| complaint.lambda > 0.0)
    }

    fn about(&self, ports: u8) -> impl Iterator<Item = &Complaint> {
        self.in_force().filter(move |c| c.ports & ports != 0)
    }

    /// Whether a flow that was yielding beside any of `ports` has just stopped.
    pub fn has_relief(&self, ports: u8) -> bool {
        self.about(ports).any(|c| c.cause == Cause::Relief)
    }

    /// Whether a flow that backs off asks for air there, and leaves its rivals less than `headroom`
    /// times its rate.
    pub fn has_backlog(&self, ports: u8, headroom: f32) -> bool {
        self.about(ports)
            .any(|c| c.cause == Cause::Share && c.headroom < headroom)
    }

    /// Whether a stream that is heavier than a call asks for air there.
    pub fn has_stream(&self, ports: u8) -> bool {
        self.about(ports).any(|c| match c.cause {
            Cause::Share => c.scope.is_stream,
            _ => c.load.rate > LOUDEST_CALL,
        })
    }

    /// Whether neighbours should hear of it: it is in force, or they believe it to be stronger.
    fn matters(&self, entry: &Entry) -> bool {
        let claimed = Complaint {
            lambda: entry.complaint.lambda.max(entry.told_lambda()),
            ..entry.complaint
        };
        let withdrawing = entry.own && entry.told.is_some() && entry.complaint.lambda == 0.0;
        claimed.travels()
            && (claimed.lambda > 0.0 || withdrawing)
            && !self.in_force().any(|other| outdoes(other, &claimed))
    }

    /// Whether there is news worth a report of its own.
    pub fn has_news(&self, now: Duration) -> bool {
        self.entries.values().any(|entry| {
            let new = &entry.complaint;
            let news = entry.told.is_none_or(|(told, at)| {
                let age = now.saturating_sub(at).as_secs_f32();
                let moved = (new.lambda - told.lambda).abs() > NEWS * price(new) as f32
                    || (new.headroom / told.headroom - 1.0).abs() > HEADROOM_NEWS
                    || new.cause == Cause::Share
                        && (ceiling(new) / ceiling(&told) - 1.0).abs() > CEILING_NEWS
                    || (new.lambda == 0.0) != (told.lambda == 0.0);
                if entry.own {
                    moved || age >= REPEAT
                } else {
                    new.sequence != told.sequence && (moved || age >= 0.7 * REPEAT)
                }
            });
            news && self.matters(entry)
        })
    }

    /// The complaints for a report that is going out now.
    pub fn tell(&mut self, now: Duration) -> Vec<Complaint> {
        let mut chosen: Vec<_> = self
            .entries
            .values()
            .filter(|e| self.matters(e))
            .copied()
            .collect();
        chosen.sort_by(|a, b| b.complaint.lambda.total_cmp(&a.complaint.lambda));
        chosen.truncate(MAX_PASSED_ON);
        if chosen.iter().any(|entry| entry.own) {
            self.sequence = self.sequence.wrapping_add(1);
        }
        for entry in &mut chosen {
            if entry.own {
                entry.complaint.sequence = self.sequence;
            }
            entry.told = Some((entry.complaint, now));
            self.entries.insert(key(&entry.complaint), *entry);
        }
        chosen.into_iter().map(|entry| entry.complaint).collect()
    }
}
