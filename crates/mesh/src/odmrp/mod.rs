//! Builds the forwarding group on demand, after ODMRP (Lee, Su and Gerla, "On-Demand Multicast
//! Routing Protocol in Multihop Wireless Mobile Networks").
//!
//! A source floods a query, members reply along the reverse path, and a node named in a reply
//! relays the group for a while. Where half of all broadcasts are lost, few floods cross a mesh
//! whole, so this differs from the paper in three ways:
//!
//! - Each node repeats the newest query at its own beat, and a reply is that same advert under
//!   another kind. A loss then delays one hop, and one report serves every group.
//! - An advert carries its path. A node can change upstream at any time without making a loop, and
//!   can tell which neighbours lead through a dead relay.
//! - The upstream is not the neighbour that spoke first but the one that adds the fewest relays and
//!   the least loss, and it is kept while it works.

pub mod advert;
mod children;
mod fades;
mod offer;
mod pace;
mod pulse;
mod second;
mod source;
mod tempo;
#[cfg(test)]
mod tests;
mod tree;
mod turns;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use faircast_base::TokenBucket;
use faircast_common::Mac;
use faircast_common::control::NeighborKey;
use faircast_common::report::Record;
use fastrand::Rng;

use self::advert::{Advert, TreeId};
pub use self::pace::CALM;
use self::pulse::Pulses;
pub use self::pulse::{CLAIMS, WEAK_DBM};
use self::source::Source;
use self::tree::Tree;
use self::turns::Turns;

/// The least time between two of the node's reports.
const MIN_GAP: Duration = Duration::from_millis(100);

/// Whether `address` is a group whose scope is wider than one link.
pub fn is_routed_group(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(v4) => v4.is_multicast() && v4.octets()[..3] != [224, 0, 0],
        IpAddr::V6(v6) => v6.is_multicast() && v6.octets()[1] & 0x0f > 2,
    }
}

/// A tree has found the members that were waiting for it by this age, even if half of the reports are lost.
pub const YOUNG: Duration = Duration::from_secs(4);

/// Of other nodes' streams.
const MAX_TREES: usize = 128;

/// No record is added to a report that has this many bytes of them.
const REPORT_FULL: usize = 800;

/// Who on one port is to get a group from this node.
#[derive(Debug, Default)]
pub struct Audience {
    pub children: BTreeSet<Mac>,
    /// A neighbour there is configured to relay the group, and asks nobody for it.
    pub has_fixed: bool,
    /// The group enters the mesh here.
    pub is_first: bool,
}

/// A record to broadcast on every mesh port.
pub struct Spoken {
    pub kind: u8,
    pub body: Vec<u8>,
    /// A neighbour that gets it in a frame of its own as well.
    pub to: Option<NeighborKey>,
}

/// One node's part in the protocol.
#[derive(Debug)]
pub struct Odmrp {
    pub pulses: Pulses,
    rng: Rng,
    members: BTreeSet<IpAddr>,
    fixed: BTreeSet<IpAddr>,
    copied: BTreeSet<IpAddr>,
    sources: BTreeMap<IpAddr, Source>,
    turns: Turns,
    trees: BTreeMap<TreeId, Tree>,
    /// Limits the node's reports, whatever its neighbours provoke: a burst, and then two a second.
    budget: TokenBucket<21, 10_500>,
    quiet_until: Duration,
}

impl Odmrp {
    /// `seed` must differ between nodes, and between runs of one node.
    pub fn new(seed: u64) -> Self {
        Self {
            rng: Rng::with_seed(seed),
            pulses: Pulses::default(),
            members: BTreeSet::new(),
            fixed: BTreeSet::new(),
            copied: BTreeSet::new(),
            sources: BTreeMap::new(),
            turns: Turns::default(),
            trees: BTreeMap::new(),
            budget: TokenBucket::default(),
            quiet_until: Duration::ZERO,
        }
    }

    /// Tells the node the groups that have entered the mesh here lately, and those that it
    /// receives. Timeouts are noticed here, so call it every epoch.
    pub fn set_local(
        &mut self,
        now: Duration,
        sources: &BTreeSet<IpAddr>,
        members: &BTreeSet<IpAddr>,
    ) {
        self.members.clone_from(members);
        self.turns
            .update(now, sources, &mut self.sources, &mut self.rng);
        self.trees.retain(|_, tree| !tree.is_forgotten(now));
        for (id, tree) in &mut self.trees {
            tree.member = members.contains(&id.group);
            tree.price_fades(now, &self.pulses);
            tree.update(now, &mut self.rng);
            if tree.addressee(now).is_some()
                && tree.is_moving(now)
                && self.pulses.deadline().is_some()
            {
                self.pulses.call(now);
            }
        }
    }

    /// Names the groups that this node is configured to relay.
    pub fn set_fixed(&mut self, groups: &BTreeSet<IpAddr>) {
        self.fixed.clone_from(groups);
        for (id, tree) in &mut self.trees {
            tree.fixed = groups.contains(&id.group);
        }
    }

    /// Names the groups that this node sends as copies.
    pub fn set_copied(&mut self, now: Duration, groups: BTreeSet<IpAddr>) {
        let own = self
            .sources
            .iter_mut()
            .map(|(group, it)| (*group, &mut it.pace));
        for (group, pace) in own.chain(
            self.trees
                .iter_mut()
                .map(|(id, it)| (id.group, &mut it.pace)),
        ) {
            if groups.contains(&group) && !self.copied.contains(&group) {
                pace.hurry(now, 2, &mut self.rng);
            }
        }
        if groups.is_empty() && self.trees.values().all(|it| it.addressee(now).is_none()) {
            self.pulses.end_call(now);
        }
        self.copied = groups;
    }

    /// Says which groups are so heavy that a move costs them frames.
    pub fn set_heavy(&mut self, is_heavy: impl Fn(IpAddr) -> bool) {
        (self.trees.iter_mut()).for_each(|(id, tree)| tree.is_heavy = is_heavy(id.group));
    }

    /// Names the groups that this node should take from a second neighbour as well.
    pub fn set_second_paths(&mut self, groups: &BTreeSet<IpAddr>) {
        for (id, tree) in &mut self.trees {
            tree.wants_second = groups.contains(&id.group);
        }
    }

    /// Takes in a record from a neighbour. Other kinds and malformed bodies are ignored.
    pub fn receive(&mut self, now: Duration, from: NeighborKey, record: Record) {
        let Some(advert) = Advert::decode(record) else {
            return;
        };
        let id = advert.tree;
        let member = self.members.contains(&id.group);
        let is_reply = match self.trees.get(&id) {
            Some(tree) => tree.is_asked_by(&advert),
            None => advert.joins && advert.path().len() == 1,
        };
        if is_reply {
            self.pulses.note_claim(now, from);
        }
        if let Some(source) = Self::source(&mut self.sources, id) {
            source.hear(now, from, &advert, &mut self.rng);
        } else if self.trees.contains_key(&id) || self.make_room_for_tree(now, member) {
            let second = second::named(&advert, record.body);
            let tree = (self.trees.entry(id))
                .or_insert_with(|| Tree::new(now, &advert, member, &mut self.rng));
            tree.fixed = self.fixed.contains(&id.group);
            let from = (from, self.pulses.fades(now, from));
            tree.hear(now, from, advert, second, &mut self.rng);
        }
    }

    /// When [`Self::poll`] next has something to send.
    pub fn deadline(&self) -> Option<Duration> {
        let due = self.paces().filter_map(|(_, pace)| pace.due()).min()?;
        Some(due.max(self.budget.ready()).max(self.quiet_until))
    }

    /// The body of the pulse to send now, if any.
    pub fn pulse(&mut self, now: Duration) -> Option<Vec<u8>> {
        self.pulses.poll(now, &mut self.rng)
    }

    /// The upstreams to send [`CLAIMS`] to now.
    pub fn claims(&mut self, now: Duration) -> BTreeSet<NeighborKey> {
        let is_due = self.pulses.claims(now);
        let trees = self.trees.values().filter(|_| is_due);
        trees.filter_map(Tree::parent).collect()
    }

    /// The records to send now. They fit one report.
    pub fn poll(&mut self, now: Duration) -> Vec<Spoken> {
        if self.deadline().is_none_or(|deadline| now < deadline) {
            return Vec::new();
        }
        for tree in self.trees.values_mut() {
            tree.update(now, &mut self.rng);
        }
        let mut ripe: Vec<_> = (self.paces())
            .filter(|(_, pace)| pace.is_ripe(now))
            .map(|(id, pace)| (pace.due(), id))
            .collect();
        ripe.sort_unstable();

        let (mut records, mut len) = (Vec::new(), 0);
        for (_, id) in ripe {
            if len < REPORT_FULL
                && let Some(mut advert) = self.speak(now, id)
            {
                advert.copies = self.copied.contains(&id.group);
                let tree = self.trees.get(&id);
                let (kind, mut body) = advert.encode();
                if let Some(tag) = tree.and_then(Tree::second) {
                    second::append(&mut body, tag);
                }
                len += 2 + body.len();
                let to = tree.and_then(|tree| tree.addressee(now));
                records.push(Spoken { kind, body, to });
            }
        }
        if !records.is_empty() {
            self.budget.spend(now, 1);
            self.quiet_until = now + MIN_GAP;
        }
        records
    }

    /// The groups that this node relays, each once.
    pub fn forwarding(&self, now: Duration) -> impl Iterator<Item = IpAddr> {
        let mut previous = None;
        (self.trees.iter())
            .filter(move |(_, tree)| tree.forwards(now))
            .map(|(id, _)| id.group)
            .filter(move |&group| previous.replace(group) != Some(group))
    }

    /// The groups that enter the mesh here, and that a neighbour has asked for.
    pub fn requested(&self, now: Duration) -> impl Iterator<Item = IpAddr> {
        let sources = self.sources.iter();
        sources.filter_map(move |(&group, source)| source.is_wanted(now).then_some(group))
    }

    /// By group and slot, wherever this node has to send.
    pub fn audiences(&self, now: Duration) -> BTreeMap<(IpAddr, u8), Audience> {
        let mut all = BTreeMap::<_, Audience>::new();
        let place = |group: IpAddr, key: NeighborKey| (group, key.port as u8);
        for (&group, source) in &self.sources {
            for key in source.children(now) {
                let audience = all.entry(place(group, key)).or_default();
                audience.children.insert(key.mac);
                audience.is_first = true;
            }
            for key in source.fixed(now) {
                all.entry(place(group, key)).or_default().has_fixed = true;
            }
        }
        for (id, tree) in self.trees.iter().filter(|(_, tree)| tree.forwards(now)) {
            for key in tree.children(now) {
                let audience = all.entry(place(id.group, key)).or_default();
                audience.children.insert(key.mac);
            }
            for key in tree.fixed_neighbors() {
                all.entry(place(id.group, key)).or_default().has_fixed = true;
            }
        }
        all
    }

    /// The children in those of the group's trees that are [`YOUNG`].
    pub fn first_children(
        &self,
        now: Duration,
        group: IpAddr,
    ) -> impl Iterator<Item = NeighborKey> {
        let own = self.sources.get(&group).filter(|it| now < it.began + YOUNG);
        let others =
            (self.trees.iter()).filter(move |(id, it)| id.group == group && now < it.began + YOUNG);
        (own.into_iter().flat_map(move |source| source.children(now)))
            .chain(others.flat_map(move |(_, tree)| tree.children(now)))
    }

    /// The groups that enter the mesh here, and that this node has a tree for.
    pub fn offered(&self) -> impl Iterator<Item = IpAddr> {
        self.sources.keys().copied()
    }

    /// Whether a neighbour has said that it sends the group as copies.
    pub fn is_copied(&self, group: IpAddr, by: NeighborKey) -> bool {
        (self.trees.iter()).any(|(id, tree)| id.group == group && tree.is_copied_by(by))
    }

    /// Whether a branch of the group's tree has only just moved, here or at a neighbour.
    pub fn is_moving(&self, now: Duration, group: IpAddr) -> bool {
        (self.trees.iter()).any(|(id, tree)| id.group == group && tree.excuses_loss(now))
    }

    /// Whether this node is one of a crowd that hears a broadcast.
    pub fn is_calm(&self, now: Duration) -> bool {
        self.trees.values().any(|tree| tree.is_calm(now))
    }

    /// How many groups that enter the mesh here are waiting to be offered.
    pub fn waiting(&self) -> usize {
        self.turns.waiting()
    }

    /// Whether the table of other nodes' streams is full of live ones.
    pub fn is_full(&self, now: Duration) -> bool {
        self.trees.len() >= MAX_TREES && self.trees.values().all(|tree| tree.is_alive(now))
    }

    fn paces(&self) -> impl Iterator<Item = (TreeId, &pace::Pace)> {
        let own = self.sources.values();
        own.map(|source| (source.tree, &source.pace))
            .chain(self.trees.iter().map(|(&id, tree)| (id, &tree.pace)))
    }

    fn speak(&mut self, now: Duration, id: TreeId) -> Option<Advert> {
        if let Some(source) = Self::source(&mut self.sources, id) {
            return Some(source.speak(now, &mut self.rng));
        }
        let shared = (self.trees.iter())
            .any(|(other, tree)| other.group == id.group && *other != id && tree.forwards(now));
        (self.trees.get_mut(&id)?).speak(now, id, shared, &mut self.rng)
    }

    fn source(sources: &mut BTreeMap<IpAddr, Source>, id: TreeId) -> Option<&mut Source> {
        sources
            .get_mut(&id.group)
            .filter(|source| source.tree == id)
    }

    /// A dead tree makes way for any other, and an unused one for a group that is wanted here.
    fn make_room_for_tree(&mut self, now: Duration, wanted: bool) -> bool {
        if self.trees.len() < MAX_TREES {
            return true;
        }
        let spare = (self.trees.iter())
            .filter(|(_, tree)| !tree.is_alive(now) || wanted && !tree.is_needed())
            .min_by_key(|(_, tree)| tree.is_alive(now))
            .map(|(&id, _)| id);
        spare.is_some_and(|id| self.trees.remove(&id).is_some())
    }
}
