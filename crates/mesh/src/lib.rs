//! One router's share of FairCast, with no I/O: flow entries, reports and the time come in, and
//! orders for the kernel and reports go out. The daemon and the virtual-time model both run it.

mod auth;
mod floor;
mod gossip;
mod group_loss;
mod law;
pub mod mail;
mod meter;
mod neighbors;
pub mod odmrp;
pub mod operator;
mod orders;
mod pacer;
mod ports;
pub mod radio;
mod records;
mod reports;
mod responsive;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use faircast_base::Key;
use faircast_common::Mac;
use faircast_common::class::{Classes, Terms};
use faircast_common::control::{EPOCH_MILLIS, MAX_DIRECTIVES, MAX_PORTS, NeighborKey, Peer};
use faircast_common::flow::Flow;
use faircast_common::tuple;
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use self::auth::Auth;
pub use self::auth::MAX_KEYS;
use self::gossip::Gossip;
pub use self::law::Law;
pub use self::law::level::Health;
use self::law::{Epoch, Laws, Observation};
use self::meter::Interval;
pub use self::meter::Meter;
pub use self::neighbors::Neighbor;
use self::neighbors::Neighbors;
use self::odmrp::Odmrp;
pub use self::orders::{Demands, Orders};
use self::pacer::Pacer;
pub use self::ports::Interface;
use self::ports::Ports;
use self::radio::{Radios, Readings};
pub use self::records::{Cause, Complaint, Load, Tally, short_id};
pub use self::reports::Outgoing;

pub const EPOCH: Duration = Duration::from_millis(EPOCH_MILLIS);
/// How long the kernel goes on obeying an agent that has fallen silent.
pub const LEASE: Duration = Duration::from_secs(2);
/// A flow's entry is freed after this long without a packet.
const FLOW_LIFE: Duration = Duration::from_secs(10);
/// Among more flows than can have a directive each, those that only trickle rest.
const CROWD: usize = MAX_DIRECTIVES as usize / 2;
/// Epochs from one reading of a flow that rests to the next: well within the 2 s that make it idle.
pub const REST: u32 = 4;
/// Groups are stamped until this long after the last complaint.
const GROUP_STAMPS: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum))]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    /// Thin flows when neighbours suffer
    #[default]
    Enforce,
    /// Measure, stamp and relay, but never drop, and never ask others to
    Observe,
}

/// Since the router started.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub dropped: u64,
    pub marked: u64,
    pub reports_sent: u64,
    pub reports_received: u64,
    /// Malformed, or of an unknown version.
    pub reports_rejected: u64,
    /// Unsealed, forged, replayed, or from a neighbour that has yet to answer its challenge.
    pub reports_unauthenticated: u64,
    pub reports_over_limit: u64,
    /// From a new neighbour, while the table of neighbours was full.
    pub reports_without_room: u64,
}

/// Dense, so that it takes no memory for room that it does not use.
type Meters = IndexMap<u64, Meter, foldhash::fast::RandomState>;

pub struct Router {
    law: Law,
    mode: Mode,
    ports: Ports,
    radios: Radios,
    classes: Classes,
    /// By flow id.
    overrides: BTreeMap<u64, Terms>,
    advice: BTreeMap<u64, orders::Advice>,
    /// The groups that this router or its LANs receive.
    members: BTreeSet<IpAddr>,
    /// The groups that have entered the mesh here in this epoch.
    sources: BTreeSet<IpAddr>,
    /// By the key of the kernel's entry.
    meters: Meters,
    /// Keys noted while this epoch's entries were read, which spares passes over a large table: the
    /// flows that do not rest, those of them that need attention even when nobody complains, and
    /// those that have ended.
    awake: Vec<u64>,
    unusual: Vec<u64>,
    expired: Vec<u64>,
    /// The groups that this router has been sending lately.
    carried: BTreeSet<IpAddr>,
    auth: Auth,
    neighbors: Neighbors,
    gossip: Gossip,
    laws: Laws,
    /// With on-demand multicast.
    odmrp: Option<Odmrp>,
    seed: u64,
    pacer: Pacer,
    outbox: reports::Outbox,
    mail: Option<mail::Delivery>,
    counts: Counts,
    /// By slot: until when its media cross as ECN-capable.
    troubled: [Duration; MAX_PORTS],
    epoch: u16,
    /// When the last epoch closed, and the last one that was late.
    closed: Duration,
    resumed: Duration,
    stamp_groups_until: Duration,
}

fn seconds_between(then: Duration, now: Duration) -> f32 {
    now.saturating_sub(then).as_secs_f32().max(1e-3)
}

impl Router {
    /// Times are `CLOCK_MONOTONIC`, which the kernel's stamps share. With a mesh key, `seed` must be
    /// random.
    pub fn new(now: Duration, law: Law, mode: Mode, seed: u64) -> Self {
        Self {
            law,
            mode,
            ports: Ports::default(),
            radios: Radios::default(),
            classes: Classes::default(),
            overrides: BTreeMap::new(),
            advice: BTreeMap::new(),
            members: BTreeSet::new(),
            sources: BTreeSet::new(),
            meters: Meters::default(),
            awake: Vec::new(),
            unusual: Vec::new(),
            expired: Vec::new(),
            carried: BTreeSet::new(),
            auth: Auth::new(fastrand::Rng::with_seed(seed).u64(..)),
            neighbors: Neighbors::default(),
            gossip: Gossip::default(),
            laws: Laws::default(),
            odmrp: None,
            seed,
            pacer: Pacer::new(seed),
            outbox: reports::Outbox::default(),
            mail: None,
            counts: Counts::default(),
            troubled: [Duration::ZERO; MAX_PORTS],
            // It wraps after a minute, so that a fault there does not wait for hours to show.
            epoch: u16::MAX - 240,
            closed: now,
            resumed: Duration::ZERO,
            stamp_groups_until: now,
        }
    }

    pub fn set_policy(&mut self, law: Law, mode: Mode) {
        (self.law, self.mode) = (law, mode);
    }

    /// Reports are sealed with every key, and believed if any one fits.
    pub fn set_keys(&mut self, keys: &[Key], accept_unsigned: bool) {
        self.auth.set_keys(keys, accept_unsigned);
    }

    pub fn set_on_demand(&mut self, on: bool) {
        if !on && self.odmrp.is_some() {
            // Neighbours remember the old trees, and must not take the next ones for them.
            self.seed = self.seed.wrapping_add(1);
        }
        self.odmrp = on.then(|| self.odmrp.take().unwrap_or_else(|| Odmrp::new(!self.seed)));
    }

    pub fn set_port(&mut self, now: Duration, slot: u8, interface: Option<Interface>) {
        if !self.ports.set(slot, interface) {
            return;
        }
        match interface {
            Some(_) => self.greet(now),
            None => {
                self.neighbors.forget_port(slot);
                self.auth.forget_port(slot);
                self.radios.forget_port(slot);
            }
        }
    }

    /// `now` is when they were read.
    pub fn set_readings(&mut self, now: Duration, slot: u8, readings: Readings) {
        if self.ports.get(slot).is_some() {
            self.radios.set(now, slot, readings);
            for other in 0..MAX_PORTS as u8 {
                if let Some(shared) = self.radios.shares_air(slot, other) {
                    self.ports.share(slot, other, shared);
                }
            }
        }
    }

    /// The kernel finds a flow's terms only as it leaves, so the last router needs its own copy.
    pub fn set_classes(&mut self, classes: Classes) {
        self.classes = classes;
    }

    pub fn set_members(&mut self, members: BTreeSet<IpAddr>) {
        self.members = members;
    }

    pub fn note_source(&mut self, group: IpAddr) {
        self.sources.insert(group);
    }

    /// Whether an epoch has just been missed. Reports may then have waited to be read, and the clock may
    /// have jumped, so nothing is measured across it.
    fn has_stalled(&self, now: Duration) -> bool {
        now > self.closed + 2 * EPOCH || now < self.resumed + EPOCH
    }

    /// Takes in one entry of the flow table. Every entry is read before each [`Self::close_epoch`],
    /// but one that [`Self::rests`] only before one in [`REST`].
    pub fn read(&mut self, now: Duration, key: u64, entry: &Flow) {
        // The kernel is still filling it in.
        if entry.tuple.protocol == 0 {
            return;
        }
        let is_crowded = self.meters.len() > CROWD;
        let meter = self.meters.entry(key).or_insert_with(|| Meter::new(now));
        let since = if meter.rests {
            meter.last_read
        } else {
            self.closed
        };
        let before = meter.totals;
        let interval = meter.read(now, seconds_between(since, now), entry);
        self.counts.dropped += meter.totals.all_dropped() - before.all_dropped();
        self.counts.marked += meter.totals.marked - before.marked;
        let is_special = meter.is_multicast()
            || self.overrides.contains_key(&key)
            || self.advice.contains_key(&key)
            || meter.limiter.is_on()
            || meter.slot().is_some() && (meter.entry.tx.terms.urgent != 0 || meter.is_call());
        meter.rests = is_crowded && !is_special && meter.is_trickle();
        if meter.idle_for(now) > FLOW_LIFE {
            self.expired.push(key);
        } else if !meter.rests {
            self.awake.push(key);
            let is_troubled = meter.slot().is_some_and(|slot| now < self.troubled[slot]);
            if is_special || is_troubled || meter.tallied || meter.needs_tally(now) {
                self.unusual.push(key);
            }
        }
        if let Some(interval) =
            interval.filter(|i| self.auth.trusts(i.from) && !self.has_stalled(now))
        {
            self.neighbors.refresh(interval.from, now);
            self.observe(key, &interval);
        }
    }

    /// Whether the flow just read is left to the kernel's fallback, and gets no orders of its own.
    pub fn rests(&self, key: u64) -> bool {
        self.meters.get(&key).is_some_and(|meter| meter.rests)
    }

    fn enforces(&self, law: Law) -> bool {
        self.mode == Mode::Enforce && self.law == law
    }

    /// The groups that should come here by a second path.
    fn second_paths(&self) -> BTreeSet<IpAddr> {
        let ids = self
            .laws
            .level
            .second_paths()
            .filter(|_| self.enforces(Law::Level));
        let meters = ids.filter_map(|id| self.meters.get(&id));
        meters
            .map(|meter| tuple::address(meter.entry.tuple.dst))
            .collect()
    }

    fn observe(&mut self, id: u64, interval: &Interval) {
        let meter = &self.meters[&id];
        // A router that only overhears a group has no claim to it.
        let group = tuple::address(meter.entry.tuple.dst);
        let member = self.members.contains(&group);
        if meter.is_multicast() && !member && !self.carried.contains(&group) {
            return;
        }
        let sender = (!meter.is_multicast()).then_some(interval.from.mac);
        let terms = self.overrides.get(&id).copied();
        let max_delay = terms
            .unwrap_or_else(|| self.classes.terms(&meter.entry.tuple))
            .max_delay;
        let millis = u16::from(max_delay) * Terms::DELAY_UNIT_MILLIS;
        let hop = Observation {
            id,
            meter,
            interval,
            load: Load {
                rate: meter.source_rate(),
                cost: self.radios.cost_from(interval.from.port as u8, sender),
                is_group: meter.is_multicast(),
            },
            max_delay: (millis > 0).then(|| f32::from(millis) / 1000.0),
            member: member && self.enforces(Law::Level),
            sealed_only: self.auth.is_required(),
        };
        self.laws.run(self.law, |law| law.observe(&hop));
    }

    /// Runs the law, once every [`EPOCH`].
    pub fn close_epoch(&mut self, now: Duration) -> Orders {
        let seconds = seconds_between(self.closed, now);
        if now > self.closed + 2 * EPOCH {
            self.resumed = now;
            self.laws.level.forget_clocks(|_| true);
        }
        self.closed = now;
        self.auth.expire(now);
        self.radios.expire(now);
        self.neighbors.expire(now, |key| self.auth.trusts(key));
        let expired = std::mem::take(&mut self.expired);
        for key in &expired {
            self.meters.swap_remove(key);
        }
        let branches = self
            .unusual()
            .map(|(_, meter)| meter)
            .filter(|m| m.is_multicast() && m.is_sending(now));
        self.carried = branches
            .map(|meter| tuple::address(meter.entry.tuple.dst))
            .collect();

        self.update_odmrp(now);
        self.complain(now, seconds);
        if self.complaints().next().is_some() {
            self.stamp_groups_until = now + GROUP_STAMPS;
        }
        self.prepare_reports(now);
        self.epoch = self.epoch.checked_add(1).unwrap_or(1);
        let orders = self.orders(now, seconds, expired);
        self.awake.clear();
        self.unusual.clear();
        orders
    }

    fn awake(&self) -> impl Iterator<Item = (&u64, &Meter)> {
        self.some(&self.awake)
    }

    fn unusual(&self) -> impl Iterator<Item = (&u64, &Meter)> {
        self.some(&self.unusual)
    }

    fn some<'a>(&'a self, keys: &'a [u64]) -> impl Iterator<Item = (&'a u64, &'a Meter)> {
        keys.iter().filter_map(|key| self.meters.get_key_value(key))
    }

    fn update_odmrp(&mut self, now: Duration) {
        let (sources, second_paths) = (std::mem::take(&mut self.sources), self.second_paths());
        if let Some(odmrp) = &mut self.odmrp {
            odmrp.set_second_paths(&second_paths);
            odmrp.set_local(now, &sources, &self.members);
        }
    }

    /// The groups that enter the mesh here, and that on-demand multicast has found a member for.
    pub fn requested(&self, now: Duration) -> impl Iterator<Item = IpAddr> {
        self.odmrp
            .iter()
            .flat_map(move |odmrp| odmrp.requested(now))
    }

    /// The groups that on-demand multicast has chosen this router to relay.
    pub fn forwarding(&self, now: Duration) -> impl Iterator<Item = IpAddr> {
        self.odmrp
            .iter()
            .flat_map(move |odmrp| odmrp.forwarding(now))
    }

    fn complain(&mut self, now: Duration, seconds: f32) {
        let epoch = Epoch {
            now,
            seconds,
            gossip: &self.gossip,
            ports: &self.ports,
            meters: &self.meters,
        };
        let mut complaints = self.laws.run(self.law, |law| law.close_epoch(&epoch));
        complaints.extend(self.push_back(now));
        complaints.extend(self.relief(now));
        complaints.extend(self.losing_calls(now));
        complaints.retain(|complaint| self.ports.has(complaint.origin));
        if self.mode == Mode::Observe {
            complaints.clear();
        }
        self.gossip.set_own(now, complaints);
    }

    pub fn is_own(&self, mac: Mac) -> bool {
        self.ports.has(mac)
    }

    pub fn radios(&self) -> &Radios {
        &self.radios
    }

    pub fn classes(&self) -> &Classes {
        &self.classes
    }

    pub fn meters(&self) -> &Meters {
        &self.meters
    }

    pub fn neighbors(&self) -> impl Iterator<Item = (NeighborKey, &Neighbor)> {
        self.neighbors.iter()
    }

    /// The kernel's table of neighbours.
    ///
    /// One that has said goodbye stays a while, with no room for a stamp, and so gets tallies. The
    /// goodbye may be forged, and a next hop that is told nothing would thin each flow again.
    pub fn peers(&self) -> impl Iterator<Item = (NeighborKey, Peer)> {
        self.neighbors.all().filter_map(|(key, neighbor)| {
            let own = self.ports.get(key.port)?;
            let (mtu, probes) = (neighbor.mtu.min(own.mtu).max(1), neighbor.restores.into());
            Some((
                key,
                Peer {
                    mtu,
                    probes,
                    rewrites: 0,
                },
            ))
        })
    }

    /// How many of this router's keys seal a neighbour's reports; 0 until it is authenticated.
    pub fn shared_keys(&self, key: NeighborKey) -> usize {
        self.auth.shared_keys(key)
    }

    /// The longest multicast packet that may leave `slot` with a stamp in it; 0 if no neighbour
    /// there runs FairCast.
    ///
    /// A plain host in range may refuse IP options, and nothing tells. So while nobody is short of
    /// air there is no room for a stamp, and groups get tallies.
    pub fn multicast_mtu(&self, slot: u8) -> u16 {
        let own = self.ports.get(slot).map_or(0, |port| port.mtu);
        let room = if self.closed < self.stamp_groups_until {
            own
        } else {
            1
        };
        self.neighbors.least_mtu(slot).unwrap_or(0).min(room)
    }

    pub fn health(&self, from: NeighborKey) -> Option<Health> {
        self.laws.level.health(from)
    }

    pub fn complaints(&self) -> impl Iterator<Item = &Complaint> {
        self.gossip
            .in_force()
            .filter(|c| !matches!(c.cause, Cause::OwnLoss | Cause::Relief))
    }

    pub fn counts(&self) -> Counts {
        self.counts
    }
}
