//! This node's place in the tree of another node's stream.

use std::collections::BTreeMap;
use std::time::Duration;

use faircast_common::control::NeighborKey;
use fastrand::Rng;

use super::YOUNG;
use super::advert::{Advert, Tag, TreeId, is_newer};
use super::children::Children;
use super::fades::Fades;
use super::offer::{DOUBLING, LAST_RESORT, LOW_HOLD, MAX_OFFERS, Offer, RELAY};
use super::pace::{BRISK, CALM, IDLE, MEASURING, Pace, REPEATS, STEADY};
use super::pulse::Pulses;
use super::second::Second;

/// A tree dies when no new round has arrived for this long.
const LIFE: Duration = Duration::from_secs(40);
/// A dead tree's round is kept, so that neighbours that are slower to notice cannot revive it.
const MEMORY: Duration = Duration::from_secs(90);

/// The upstream is asked for an answer after this silence, or when its hold runs low.
const SILENCE: Duration = Duration::from_millis(4100);
/// It is given up after this long without one.
const ANSWER_TIMEOUT: Duration = Duration::from_millis(2750);
/// An upstream that cannot be replaced is asked at the usual beat after this long.
const PERSISTENCE: Duration = Duration::from_secs(12);
/// How long paths through a silent relay are avoided.
const SUSPICION: Duration = Duration::from_secs(15);
/// How long a node that has found no other path goes on naming it. Under half of the above, so that
/// two neighbours cannot keep a suspicion alive.
const ALARM: Duration = Duration::from_secs(7);

/// A working upstream is compared with the others about this often. Neighbours do so at different
/// times, or two of them would each move to the relay that the other has just left.
const REVIEW: Duration = Duration::from_secs(4);
/// What a move must save beyond the noise in the link's price. Saving a relay is enough.
const MARGIN: u32 = RELAY * 3 / 4;
/// The same where a heavy stream comes as copies. A move costs it frames, while the radio finds the
/// new link's bit rate.
const COPIED_MARGIN: u32 = 2 * RELAY;
/// A link is left at once if its fades cost so much, or so much with its collisions. A light stream
/// of copies leaves at any fade.
const POOR: [u32; 2] = [4 * RELAY, 8 * RELAY];

/// For so long after a move, the old branch drains and the radio finds the new link's bit rate.
const MOVING: Duration = Duration::from_secs(4);
/// A tree that goes on moving for longer may well be short of air.
const UNREST: Duration = Duration::from_secs(12);

/// So many neighbours in one tree are a crowd.
const CROWD: usize = 10;

#[derive(Debug)]
struct Upstream {
    key: NeighborKey,
    /// Since when this node has waited for its answer.
    asked: Option<Duration>,
    /// Whether it has been sent a reply, and so counts this node as a child.
    joined: bool,
    given_up: bool,
}

#[derive(Clone, Copy, Debug)]
struct Suspect {
    tag: Tag,
    since: Duration,
    /// How many more adverts name it, even from another path.
    notices: u8,
}

#[derive(Debug)]
pub struct Tree {
    pub pace: Pace,
    pub member: bool,
    /// Whether a second upstream is wanted.
    pub wants_second: bool,
    /// Whether this node is configured to relay the group.
    pub fixed: bool,
    /// Whether the stream is so fast that a new link carries it only once the radio has found its rate.
    pub is_heavy: bool,
    is_measuring: bool,
    /// When this node heard that the stream had begun, or resumed.
    pub began: Duration,
    tag: Tag,
    round: u16,
    /// When the round last advanced.
    advanced: Duration,
    ended: bool,
    serial: u8,
    offers: BTreeMap<NeighborKey, Offer>,
    upstream: Option<Upstream>,
    second: Second,
    suspect: Option<Suspect>,
    review: Duration,
    /// When this node or a neighbour last joined another upstream.
    moved: Duration,
    /// When that series of moves began.
    unrest: Duration,
    /// Whether a child's reply was in force, and whether this node needed the stream at all, when
    /// it last looked.
    relaying: bool,
    needed: bool,
    children: Children,
}

impl Tree {
    pub fn new(now: Duration, first: &Advert, member: bool, rng: &mut Rng) -> Self {
        let mut tag = rng.u16(..);
        while first.path().contains(&tag) {
            tag = rng.u16(..);
        }
        Self {
            pace: Pace::default(),
            member,
            wants_second: false,
            fixed: false,
            is_heavy: false,
            is_measuring: false,
            began: now,
            tag,
            round: first.round,
            advanced: now,
            ended: first.ended,
            serial: rng.u8(..),
            offers: BTreeMap::new(),
            upstream: None,
            second: Second::default(),
            suspect: None,
            review: now,
            moved: now,
            unrest: now,
            relaying: false,
            needed: false,
            children: Children::default(),
        }
    }

    pub fn is_alive(&self, now: Duration) -> bool {
        !self.ended && now < self.advanced + LIFE
    }

    pub fn is_forgotten(&self, now: Duration) -> bool {
        now >= self.advanced + MEMORY
    }

    pub fn is_needed(&self) -> bool {
        self.needed
    }

    pub fn forwards(&self, now: Duration) -> bool {
        self.children(now).next().is_some()
    }

    pub fn children(&self, now: Duration) -> impl Iterator<Item = NeighborKey> {
        self.children.served(now)
    }

    /// The neighbours that are configured to relay the group.
    pub fn fixed_neighbors(&self) -> impl Iterator<Item = NeighborKey> {
        (self.offers.iter()).filter_map(|(&key, offer)| offer.advert.fixed.then_some(key))
    }

    pub fn is_asked_by(&self, advert: &Advert) -> bool {
        advert.is_reply_to(self.tag)
    }

    pub fn is_copied_by(&self, key: NeighborKey) -> bool {
        self.offers.get(&key).is_some_and(|it| it.advert.copies)
    }

    /// Whether the upstream's broadcast comes here whether or not it hears this node.
    fn hears_broadcast(&self, now: Duration) -> bool {
        let offer = self.chosen();
        offer.is_some_and(|it| it.advert.fixed || it.relays(now) && !it.advert.copies)
    }

    pub fn is_moving(&self, now: Duration) -> bool {
        now < self.moved + MOVING
    }

    pub fn excuses_loss(&self, now: Duration) -> bool {
        let is_copied = self.chosen().is_some_and(|offer| offer.advert.copies);
        is_copied && self.is_moving(now) && now < self.unrest + UNREST
    }

    fn note_move(&mut self, now: Duration) {
        if !self.is_moving(now) {
            self.unrest = now;
        }
        self.moved = now;
    }

    pub fn is_calm(&self, now: Duration) -> bool {
        !self.relaying && self.offers.len() >= CROWD && self.hears_broadcast(now)
    }

    /// The neighbour that this node has asked for the stream.
    pub fn parent(&self) -> Option<NeighborKey> {
        Some(self.upstream.as_ref()?.key).filter(|_| self.needed)
    }

    /// The neighbour that must not miss this node's reply, or it would send it no copies.
    pub fn addressee(&self, now: Duration) -> Option<NeighborKey> {
        self.parent().filter(|_| !self.hears_broadcast(now))
    }

    pub fn price_fades(&mut self, now: Duration, pulses: &Pulses) {
        self.is_measuring = pulses.deadline().is_some();
        for (&key, offer) in &mut self.offers {
            offer.fades = pulses.fades(now, key);
        }
    }

    #[cfg(test)]
    pub fn offers(&self) -> usize {
        self.offers.len()
    }

    pub fn is_asking(&self) -> bool {
        self.upstream.as_ref().is_some_and(|up| up.asked.is_some())
    }

    pub fn hear(
        &mut self,
        now: Duration,
        (from, fades): (NeighborKey, Fades),
        advert: Advert,
        second: Option<Tag>,
        rng: &mut Rng,
    ) {
        if is_newer(advert.round, self.round) {
            if advert.ended && self.is_alive(now) {
                self.pace.hurry(now, REPEATS, rng);
            }
            if !self.is_alive(now) {
                self.began = now;
            }
            (self.round, self.advanced, self.ended) = (advert.round, now, advert.ended);
        }
        if self.is_alive(now) && !advert.ended {
            let from_child = advert.is_reply_to(self.tag);
            let stranded = advert.asks && advert.route.is_none()
                || (advert.suspect).is_some_and(|tag| advert.path().contains(&tag));
            let can_help = self.chosen().is_some_and(|offer| {
                (advert.suspect).is_none_or(|tag| !offer.advert.path().contains(&tag))
            });
            if advert.asks && from_child || stranded && can_help {
                self.pace.hurry(now, 1, rng);
            }
            // A branch that works is not moved on the word of a bystander.
            let believed = !self.needed || from_child || self.is_upstream(from);
            if let Some(tag) = advert.suspect.filter(|_| believed) {
                self.suspect(now, tag, rng);
            }
            let moved = self.chosen().filter(|_| self.is_upstream(from));
            let moved = moved.is_some_and(|offer| offer.advert.path() != advert.path());
            if moved && self.is_watched() {
                self.pace.hurry(now, 2, rng);
            }
            let known = self.offers.get(&from).map(|offer| &offer.advert);
            if advert.joins && known.is_some_and(|it| it.joins && it.path() != advert.path()) {
                self.note_move(now);
            }
            let is_child = from_child || second == Some(self.tag);
            self.children.hear(now, from, &advert, is_child);
            self.file(now, from, advert, second);
            self.offers.entry(from).and_modify(|it| it.fades = fades);
        }
        self.update(now, rng);
    }

    fn file(&mut self, now: Duration, from: NeighborKey, advert: Advert, second: Option<Tag>) {
        let sender = advert.path().last();
        self.suspect.take_if(|suspect| Some(&suspect.tag) == sender);
        if let Some(offer) = self.offers.get_mut(&from) {
            return offer.renew(now, advert, second);
        }
        if self.offers.len() >= MAX_OFFERS {
            let spare = (self.offers.iter())
                .filter(|(key, _)| !self.is_upstream(**key))
                .min_by_key(|(_, offer)| (offer.is_child_of(self.tag), offer.heard));
            if let Some((&key, _)) = spare {
                self.offers.remove(&key);
            }
        }
        self.offers.insert(from, Offer::new(now, advert, second));
    }

    /// Avoids the relay `tag`, unless this node can hear that it is well.
    fn suspect(&mut self, now: Duration, tag: Tag, rng: &mut Rng) {
        let is_well = |offer: &Offer| offer.tag() == Some(tag) && now < offer.heard + SILENCE;
        let is_known = self.suspect.is_some_and(|suspect| suspect.tag == tag);
        if is_known || tag == self.tag || self.offers.values().any(is_well) {
            return;
        }
        let concerned = (self.chosen()).is_some_and(|offer| offer.advert.path().contains(&tag));
        self.suspect = Some(Suspect {
            tag,
            since: now,
            notices: if concerned { REPEATS } else { 0 },
        });
        if concerned {
            self.pace.hurry(now, REPEATS, rng);
        }
    }

    /// Brings the node's role and its upstream up to date, and hurries the advert if they change.
    pub fn update(&mut self, now: Duration, rng: &mut Rng) {
        if !self.is_alive(now) {
            self.offers.clear();
            (self.upstream, self.relaying, self.needed) = (None, false, false);
            self.second = Second::default();
            self.children.dismiss(now);
            return;
        }
        self.offers.retain(|_, offer| now < offer.heard + LIFE);
        self.suspect
            .take_if(|suspect| now >= suspect.since + SUSPICION);

        let relaying = !self.children.hold(now).is_zero();
        // Configured relays ask nothing of each other. One that is cut off from them asks for the stream.
        let is_free = |offer: &Offer| offer.advert.fixed || self.fixed && offer.tag().is_none();
        let is_cut_off = self.fixed && now >= self.began + 2 * YOUNG;
        let needed = (relaying || self.member || is_cut_off) && !self.chosen().is_some_and(is_free);
        if (relaying, needed) != (self.relaying, self.needed) {
            // Retries see a reply through, but nothing acknowledges a withdrawal.
            let times = if needed { 2 } else { 2 * REPEATS };
            self.pace.hurry(now, times, rng);
            (self.relaying, self.needed) = (relaying, needed);
        }
        self.watch_upstream(now, rng);
        self.choose_upstream(now, rng);
        self.choose_second(now, rng);
    }

    /// Whether neighbours must learn of a new path at once: it is in use, or a repair is under way.
    fn is_watched(&self) -> bool {
        self.needed || self.suspect.is_some()
    }

    fn is_upstream(&self, key: NeighborKey) -> bool {
        self.upstream.as_ref().is_some_and(|up| up.key == key)
    }

    fn chosen(&self) -> Option<&Offer> {
        self.offers.get(&self.upstream.as_ref()?.key)
    }

    /// Passive acknowledgement: the upstream's own adverts show that it lives and relays.
    fn watch_upstream(&mut self, now: Duration, rng: &mut Rng) {
        let Some(upstream) = &mut self.upstream else {
            return;
        };
        let Some(offer) = self.offers.get_mut(&upstream.key) else {
            return;
        };
        let silent = now >= offer.heard + SILENCE;
        let lapsing = !offer.relays(now + LOW_HOLD);
        match upstream.asked {
            _ if !self.needed || !(silent || lapsing) => {
                (upstream.asked, upstream.given_up) = (None, false);
            }
            None => {
                upstream.asked = Some(now);
                self.pace.hurry(now, 1, rng);
            }
            Some(since) if now >= since + ANSWER_TIMEOUT && !upstream.given_up => {
                // One that was heard lately is not suspected yet.
                upstream.given_up = silent;
                offer.shun(now);
                if let Some(tag) = offer.tag() {
                    self.suspect(now, tag, rng);
                }
            }
            Some(_) => {}
        }
    }

    fn price(&self, now: Duration, key: NeighborKey) -> Option<u32> {
        let offer = self.offers.get(&key)?;
        let joined = (self.upstream.as_ref()).is_some_and(|up| up.key == key && up.joined)
            || self.second.key() == Some(key);
        let tainted = (self.suspect).is_some_and(|s| offer.advert.path().contains(&s.tag));
        let doubles = !offer.advert.fixed && offer.tag().is_some() && self.has_fixed_neighbor();
        let surcharge = u32::from(tainted) * LAST_RESORT + u32::from(doubles) * LAST_RESORT / 2;
        Some(offer.price(now, self.tag, joined)? + surcharge)
    }

    fn has_fixed_neighbor(&self) -> bool {
        self.fixed_neighbors().next().is_some()
    }

    fn choose_upstream(&mut self, now: Duration, rng: &mut Rng) {
        let current = self.upstream.as_ref().map(|up| up.key);
        let joined = self.upstream.as_ref().is_some_and(|up| up.joined);
        // A move in the middle of asking would start the wait for a dead relay all over again.
        let asking = self.is_asking();
        let fades = self.chosen().map(|offer| offer.fades).unwrap_or_default();
        let is_copied = self.chosen().is_some_and(|offer| offer.advert.copies);
        let is_dear = is_copied && self.is_heavy;
        let saving = if is_dear { COPIED_MARGIN } else { MARGIN };
        let saving = saving + self.chosen().map_or(0, Offer::noise);
        let is_poor = fades.price >= if is_copied && !is_dear { 1 } else { POOR[0] }
            || fades.price + fades.collisions.unwrap_or(0) >= POOR[1];
        let margin = if !joined {
            1
        } else if is_poor {
            saving
        } else if now >= self.review && !asking && !(is_copied && self.is_moving(now)) {
            self.review = now + REVIEW.mul_f32(0.5 + rng.f32());
            saving
        } else {
            LAST_RESORT / 2
        };
        let best = (self.offers.keys())
            .filter_map(|&key| Some((self.price(now, key)?, key)))
            .min();
        let next = match (current.and_then(|key| self.price(now, key)), best) {
            (Some(price), Some((lowest, _))) if price < lowest + margin => current,
            _ => best.map(|(_, key)| key),
        };
        if next != current {
            if joined {
                self.note_move(now);
            }
            if self.is_watched() || next.is_none() || current.is_none() {
                self.pace.hurry(now, REPEATS, rng);
            }
            self.upstream = next.map(|key| Upstream {
                key,
                asked: None,
                joined: false,
                given_up: false,
            });
            self.watch_upstream(now, rng);
        }
    }

    fn choose_second(&mut self, now: Duration, rng: &mut Rng) {
        let remind = self.second.watch(now, &mut self.offers);
        let upstream = self
            .upstream
            .as_ref()
            .filter(|_| self.needed && self.wants_second && !self.has_fixed_neighbor());
        let next = upstream.and_then(|up| {
            let price = |key| self.price(now, key);
            (self.second).choose(now, &self.offers, up.key, self.tag, price)
        });
        if self.second.ask(next) || remind {
            self.pace.hurry(now, 2, rng);
        }
    }

    /// The tag of the second upstream.
    pub fn second(&self) -> Option<Tag> {
        self.offers.get(&self.second.key()?)?.tag()
    }

    /// `shared` says that this node relays the group for another source as well.
    pub fn speak(
        &mut self,
        now: Duration,
        tree: TreeId,
        shared: bool,
        rng: &mut Rng,
    ) -> Option<Advert> {
        let alive = self.is_alive(now);
        let has_news = self.pace.has_news();
        let asked = self.upstream.as_ref().and_then(|up| up.asked);
        let retry = asked.is_some_and(|since| now < since + PERSISTENCE);
        let is_served = self.chosen().is_some_and(|it| it.advert.fixed) && !self.relaying;
        let calm = (self.is_calm(now) || is_served) && !self.fixed;
        let beat = match (self.relaying, self.needed) {
            _ if calm => CALM,
            _ if self.fixed => IDLE,
            _ if self.is_measuring => MEASURING,
            (true, _) => BRISK,
            (_, true) => STEADY,
            _ => IDLE,
        };
        self.pace.sent(now, alive.then_some(beat), retry, rng);
        if !(alive || self.ended && has_news) {
            return None;
        }

        let joined = (self.upstream.as_mut())
            .is_some_and(|upstream| std::mem::replace(&mut upstream.joined, self.needed));
        let mut route = (self.chosen()).and_then(|offer| offer.extended(self.tag, joined));
        if let Some(route) = route.as_mut().filter(|_| self.fixed && self.needed) {
            route.cost = route.cost.saturating_add(DOUBLING);
        }
        // A child is counted for longer than it is served, so that loss does not sway the prices.
        let children = self.offers.values();
        let children = children.filter(|it| it.is_child_of(self.tag) && !it.is_stale(now));
        let children = children.count() * usize::from(self.relaying) + usize::from(shared);
        let suspect = self.suspect.as_mut().and_then(|suspect| {
            let stranded = route
                .as_ref()
                .is_some_and(|r| r.path.contains(&suspect.tag));
            let named = suspect.notices > 0 || stranded && now < suspect.since + ALARM;
            suspect.notices = suspect.notices.saturating_sub(1);
            named.then_some(suspect.tag)
        });
        self.serial = self.serial.wrapping_add(1);
        Some(Advert {
            tree,
            round: self.round,
            ended: self.ended,
            serial: self.serial,
            joins: self.needed && route.is_some(),
            asks: asked.is_some() || self.needed && route.is_none(),
            route,
            hold: self.children.hold(now),
            children: children as u8,
            suspect,
            fixed: self.fixed,
            copies: false,
            calm,
        })
    }
}
