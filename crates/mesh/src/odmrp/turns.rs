//! Which groups a node offers, when more enter the mesh there than it can offer at once.
//!
//! Only an offer can find a member. So a group that is wanted keeps its place, and the rest take
//! turns, newcomers first.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use fastrand::Rng;

use super::source::{PAUSE, Source};

/// Groups that the node offers at once.
pub const MAX_SOURCES: usize = 32;
/// As many as the kernel tells of.
const MAX_WAITING: usize = faircast_common::control::MAX_SOURCES as usize;
/// Long enough for a member's reply to cross a lossy mesh. A group then rests as long.
const TURN: Duration = Duration::from_secs(8);
/// Groups that make way at once. Their news shares the node's reports with the wanted groups'.
const MAX_RETIRING: usize = 8;

#[derive(Debug, Default)]
pub struct Turns {
    /// For each group that waits: when its last turn ended, and its last packet.
    waiting: BTreeMap<IpAddr, (Option<Duration>, Duration)>,
}

impl Turns {
    pub fn waiting(&self) -> usize {
        self.waiting.len()
    }

    /// `entered` is the groups that have had a packet since the last call.
    pub fn update(
        &mut self,
        now: Duration,
        entered: &BTreeSet<IpAddr>,
        sources: &mut BTreeMap<IpAddr, Source>,
        rng: &mut Rng,
    ) {
        sources.retain(|_, source| !source.is_over());
        self.waiting.retain(|_, (_, seen)| now < *seen + PAUSE);
        for &group in entered {
            match sources.get_mut(&group) {
                Some(source) if !source.retiring => source.keep_active(now, rng),
                source => {
                    let turn = source.map(|_| now);
                    if self.waiting.len() < MAX_WAITING || self.waiting.contains_key(&group) {
                        self.waiting.entry(group).or_insert((turn, now)).1 = now;
                    }
                }
            }
        }

        let rested = |(&group, &(turn, _)): (&IpAddr, &(Option<Duration>, _))| {
            let is_ready = turn.is_none_or(|turn| now >= turn + TURN);
            (is_ready && !sources.contains_key(&group)).then_some((turn, group))
        };
        let mut queue = Vec::from_iter(self.waiting.iter().filter_map(rested));
        queue.sort_unstable();
        let room = (MAX_SOURCES - sources.len()).min(queue.len());
        for (_, group) in queue.drain(..room) {
            self.waiting.remove(&group);
            let source = Source::new(now, group, rng);
            sources.entry(group).or_insert(source).keep_active(now, rng);
        }

        for source in sources.values_mut().filter(|source| source.is_wanted(now)) {
            source.unwanted_since = now;
        }
        let retiring = sources.values().filter(|source| source.retiring).count();
        let is_spare =
            |source: &&mut Source| !source.retiring && now >= source.unwanted_since + TURN;
        let mut spare = Vec::from_iter(sources.values_mut().filter(is_spare));
        spare.sort_by_key(|source| source.unwanted_since);
        let needed = queue.len().min(MAX_RETIRING).saturating_sub(retiring);
        for source in spare.into_iter().take(needed) {
            source.retire(now, rng);
            self.waiting.insert(source.tree.group, (Some(now), now));
        }
    }
}
