//! The root of a tree: a group that enters the mesh at this node.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use faircast_common::control::NeighborKey;
use fastrand::Rng;

use super::advert::{Advert, Route, TreeId, is_newer};
use super::children::Children;
use super::offer::{CALM_HOLD, MAX_OFFERS};
use super::pace::{BRISK, Pace, REPEATS};

/// A tree outlasts a pause this long, so that a slow stream does not build one for each packet.
pub const PAUSE: Duration = Duration::from_secs(15);

#[derive(Debug)]
pub struct Source {
    pub tree: TreeId,
    pub pace: Pace,
    /// When it was first offered, or last wanted.
    pub unwanted_since: Duration,
    /// It is making way for another group.
    pub retiring: bool,
    /// When the stream began, or last resumed.
    pub began: Duration,
    active_until: Duration,
    ended: bool,
    round: u16,
    children: Children,
    /// The neighbours that are configured to relay the group, and when each last said so.
    fixed: BTreeMap<NeighborKey, Duration>,
}

impl Source {
    pub fn new(now: Duration, group: IpAddr, rng: &mut Rng) -> Self {
        let origin = rng.u32(..);
        Self {
            tree: TreeId { group, origin },
            pace: Pace::default(),
            unwanted_since: now,
            retiring: false,
            began: now,
            active_until: Duration::ZERO,
            ended: false,
            round: 0,
            children: Children::default(),
            fixed: BTreeMap::new(),
        }
    }

    pub fn keep_active(&mut self, now: Duration, rng: &mut Rng) {
        if now >= self.active_until {
            self.began = now;
            self.pace.hurry(now, REPEATS, rng);
        }
        self.active_until = now + PAUSE;
        self.ended = false;
    }

    /// Tells the mesh that the stream has ended, so that its trees make room too.
    pub fn retire(&mut self, now: Duration, rng: &mut Rng) {
        (self.retiring, self.active_until) = (true, now);
        self.pace.hurry(now, 1, rng);
    }

    /// Whether the stream has ended, and the mesh has been told.
    pub fn is_over(&self) -> bool {
        self.ended && !self.pace.has_news()
    }

    pub fn is_wanted(&self, now: Duration) -> bool {
        self.children(now).chain(self.fixed(now)).next().is_some()
    }

    pub fn children(&self, now: Duration) -> impl Iterator<Item = NeighborKey> {
        self.children.served(now).filter(|_| !self.ended)
    }

    pub fn fixed(&self, now: Duration) -> impl Iterator<Item = NeighborKey> {
        let fresh = move |heard: Duration| !self.ended && now < heard + CALM_HOLD;
        (self.fixed.iter()).filter_map(move |(&key, &heard)| fresh(heard).then_some(key))
    }

    pub fn hear(&mut self, now: Duration, from: NeighborKey, advert: &Advert, rng: &mut Rng) {
        let is_child = advert.joins && advert.path().len() == 1;
        self.children.hear(now, from, advert, is_child);
        (self.fixed).retain(|key, heard| *key != from && now < *heard + CALM_HOLD);
        if advert.fixed && self.fixed.len() < MAX_OFFERS {
            self.fixed.insert(from, now);
        }
        // A round from the future, forged or garbled, would make every true one look old.
        let overtaken = is_newer(advert.round, self.round);
        if overtaken {
            self.round = advert.round;
        }
        if overtaken || advert.asks && (is_child || advert.route.is_none()) {
            self.pace.hurry(now, 1, rng);
        }
    }

    pub fn speak(&mut self, now: Duration, rng: &mut Rng) -> Advert {
        if now >= self.active_until && !self.ended {
            self.ended = true;
            self.pace.hurry(now, REPEATS, rng);
        }
        self.round = self.round.wrapping_add(1);
        let beat = (!self.ended).then_some(BRISK);
        self.pace.sent(now, beat, false, rng);
        Advert {
            tree: self.tree,
            round: self.round,
            ended: self.ended,
            serial: self.round as u8,
            route: Some(Route::default()),
            joins: false,
            asks: false,
            hold: self.children.hold(now),
            children: 0,
            suspect: None,
            fixed: false,
            copies: false,
            calm: false,
        }
    }
}
