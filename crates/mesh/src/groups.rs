//! This router's part in multicast groups, and how it sends each.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use faircast_common::control::{MAX_PORTS, NeighborKey};
use faircast_common::fan::{Fan, MAX_COPIES};
use faircast_common::{Mac, tuple};

use crate::exchange::neighbors::Neighbors;
use crate::measure::radio::{Radios, Station};
use crate::measure::{Flows, Interval};
use crate::odmrp::{Audience, Odmrp, WEAK_DBM};
use crate::units::{Airtime, Rate};

/// Groups are stamped until this long after the last complaint.
const STAMP_FOR: Duration = Duration::from_secs(60);

/// What a byte takes where the radio does not tell: in a broadcast at 6 Mbit/s, and in a copy at 20,
/// which is a middling 802.11n link with its overheads.
const BROADCAST: Airtime = Airtime(8.0 / 6e6);
const COPY: Airtime = Airtime(8.0 / 20e6);
/// In either, on a radio that has shown itself slow.
const SLOW: Airtime = Airtime(8.0 / 1e6);
/// Links that carry broadcasts at some rate carry aggregates so many times faster, at the least.
const AGGREGATED: f32 = 2.0;
/// A radio starts each link at its lowest unicast rate, and finds the true one within so many bytes.
const TRAINED: u64 = 1 << 20;
/// Copies may take so many times a broadcast's air. They lose nothing, where a broadcast loses some
/// packets in a hundred, and with them half of a video's frames.
const WORTH: f32 = 2.0;
/// Once broadcast, a group goes back to copies only at this share of that, so that it does not flap.
const RETURN: f32 = 0.8;

/// Packets a second from which a new branch has the links around it measured.
const STREAM: f32 = 10.0;
/// From this rate a stream waits until a doubtful link has been measured.
const HEAVY: Rate = Rate(50_000.0);

/// How a group leaves a port: as copies, or as a broadcast for one of these reasons.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
    Copies,
    /// Copies would take too much air.
    Cheaper,
    /// This router or a neighbour is configured to relay the group.
    Fixed,
    /// Somebody on the link may listen who cannot ask for a copy.
    Bystanders,
}

/// The neighbours on one port that have asked for a group.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Branch {
    pub children: Vec<Mac>,
    pub way: Way,
}

impl Branch {
    /// `None` for a broadcast.
    pub fn fan(&self) -> Option<Fan> {
        (self.way == Way::Copies).then(|| self.children.iter().copied().collect())
    }
}

/// By group and slot.
pub type Branches = BTreeMap<(IpAddr, u8), Branch>;

/// What the router's config and its links say of groups.
#[derive(Clone, Debug, Default)]
pub struct Setting {
    /// Those that this router or its LANs receive.
    pub members: BTreeSet<IpAddr>,
    /// Those that it is configured to relay.
    pub fixed: BTreeSet<IpAddr>,
    /// The ports that can send no copy, or where it would not reach the hosts behind a neighbour.
    pub broadcast_ports: u8,
    /// Each group that a host without FairCast has joined on a mesh port, and the slot.
    pub plain_members: BTreeSet<(IpAddr, u8)>,
}

#[derive(Default)]
pub(crate) struct Groups {
    pub setting: Setting,
    /// Those that have entered the mesh here in this epoch.
    pub sources: BTreeSet<IpAddr>,
    /// Those that this router has been sending lately.
    pub carried: BTreeSet<IpAddr>,
    /// With relays on demand.
    pub odmrp: Option<Odmrp>,
    pub branches: Branches,
    seed: u64,
    stamp_until: Duration,
}

impl Groups {
    pub fn new(seed: u64) -> Self {
        Self {
            seed,
            ..Self::default()
        }
    }

    pub fn set_on_demand(&mut self, on: bool) {
        if !on && self.odmrp.is_some() {
            // Neighbours remember the old trees, and must not take the next ones for them.
            self.seed = self.seed.wrapping_add(1);
        }
        self.odmrp = on.then(|| self.odmrp.take().unwrap_or_else(|| Odmrp::new(!self.seed)));
    }

    pub fn has_part(&self) -> bool {
        !(self.setting.members.is_empty() && self.carried.is_empty())
    }

    /// Takes note of a group's arrivals if they are copies, and says whether they are.
    pub fn note_copies(&mut self, now: Duration, group: IpAddr, interval: &Interval) -> bool {
        let odmrp = self.odmrp.as_mut();
        let Some(odmrp) = odmrp.filter(|it| it.is_copied(group, interval.from)) else {
            return false;
        };
        if interval.hop.exceeds(0.0) {
            odmrp.pulses.call(now);
        }
        true
    }

    /// Whether the group comes as copies down a tree that is changing. No yielding would save what
    /// they lose meanwhile.
    pub fn is_moving(&self, now: Duration, group: IpAddr) -> bool {
        (self.odmrp.iter()).any(|odmrp| odmrp.is_moving(now, group))
    }

    pub fn close_epoch(
        &mut self,
        now: Duration,
        second_paths: &BTreeSet<IpAddr>,
        (flows, radios, neighbors): (&Flows, &Radios, &Neighbors),
    ) {
        let meters = flows.unusual().map(|(_, meter)| meter);
        let sent = Vec::from_iter(meters.filter(|it| it.is_multicast() && it.is_sending(now)));
        self.carried = (sent.iter().map(|it| tuple::address(it.entry.tuple.dst))).collect();
        let (sources, before) = (
            std::mem::take(&mut self.sources),
            std::mem::take(&mut self.branches),
        );
        let Some(odmrp) = &mut self.odmrp else {
            return;
        };
        let mut copied = sent.iter().filter(|it| !it.is_broadcast());
        if copied.any(|it| it.tx_rate > STREAM && it.is_young()) {
            odmrp.pulses.call(now);
        }
        let assumed = match odmrp.pulses.tempo.is_slow() {
            true => (SLOW, SLOW),
            false => (BROADCAST, COPY),
        };
        let costs = (0..MAX_PORTS as u8).filter_map(|slot| radios.cost_to(slot, None));
        let dearest = costs.fold(assumed.0.0, |most, cost| cost.0.max(most));
        let signal = |key: NeighborKey| {
            radios
                .readings(key.port as u8)?
                .stations
                .get(&key.mac)?
                .signal_dbm
        };
        (odmrp.pulses).plan(now, Airtime(dearest), |key| {
            neighbors.has(key).then(|| signal(key))
        });
        odmrp.set_second_paths(second_paths);
        odmrp.set_fixed(&self.setting.fixed);
        odmrp.set_local(now, &sources, &self.setting.members);

        let heavy = flows.unusual().map(|(_, meter)| meter);
        let heavy =
            heavy.filter(|it| it.is_multicast() && it.byte_rate.max(it.rx_byte_rate) > HEAVY);
        let heavy = BTreeSet::from_iter(heavy.map(|it| tuple::address(it.entry.tuple.dst)));
        odmrp.set_heavy(|group| heavy.contains(&group));
        // An older router, or one that does not relay on demand, hears a source without asking.
        let mute = neighbors
            .iter()
            .filter(|(key, _)| !odmrp.pulses.knows(*key));
        let mute_ports = mute.fold(0, |ports, (key, _)| ports | 1 << key.port);
        for ((group, slot), audience) in odmrp.audiences(now) {
            let ports = self.setting.broadcast_ports | (mute_ports * u8::from(audience.is_first));
            let was_cheaper = (before.get(&(group, slot))).is_some_and(|it| it.way == Way::Cheaper);
            let way = if audience.has_fixed || self.setting.fixed.contains(&group) {
                Way::Fixed
            } else if ports >> slot & 1 == 1 || self.setting.plain_members.contains(&(group, slot))
            {
                Way::Bystanders
            } else {
                by_cost(&audience, (slot, radios), assumed, was_cheaper)
            };
            let mut children = Vec::from_iter(audience.children);
            let (pulses, port) = (&odmrp.pulses, slot.into());
            if way == Way::Copies {
                children.retain(|&mac| !pulses.has_lapsed(now, NeighborKey { mac, port }));
            }
            // Its only child may just have lost its daemon.
            let is_lost = way == Way::Copies && children.is_empty() && audience.is_first;
            let way = if is_lost { Way::Bystanders } else { way };
            if way == Way::Copies && heavy.contains(&group) {
                children.retain(|&mac| !pulses.is_in_doubt(NeighborKey { mac, port }));
            }
            (self.branches).insert((group, slot), Branch { children, way });
        }
        let copied = self.branches.iter().filter(|(_, it)| it.way == Way::Copies);
        odmrp.set_copied(now, copied.map(|((group, _), _)| *group).collect());
    }

    pub fn note_complaint(&mut self, now: Duration) {
        self.stamp_until = now + STAMP_FOR;
    }

    /// A plain host in range may refuse IP options, and nothing tells. So while nobody is short of
    /// air, broadcasts get tallies.
    pub fn are_stamped(&self, now: Duration) -> bool {
        now < self.stamp_until
    }
}

/// What a byte takes in a copy to a station, given what its radio has `told` and what is `assumed`. A
/// radio's low rate is believed only if it is no better than `slow`, or of a weak link that it has tried.
fn copy_cost(station: Option<&Station>, told: Option<Airtime>, [assumed, slow]: [f32; 2]) -> f32 {
    // Collisions slow a strong link too. It would never be tried again, and they spoil a broadcast.
    let is_strong = station.and_then(|it| it.signal_dbm).map(f32::from) >= Some(WEAK_DBM);
    let may_be_faster = is_strong || station.and_then(|it| it.bytes) < Some(TRAINED);
    match told.map_or(assumed, |it| it.0) {
        told if told < slow && may_be_faster => told.min(assumed),
        told => told,
    }
}

fn by_cost(
    audience: &Audience,
    (slot, radios): (u8, &Radios),
    (broadcast, copy): (Airtime, Airtime),
    was_cheaper: bool,
) -> Way {
    let broadcast = radios.cost_to(slot, None).unwrap_or(broadcast).0;
    let copy = match broadcast < BROADCAST.0 {
        true => copy.0.min(broadcast / AGGREGATED),
        false => copy.0,
    };
    // Copies of a group pay for their acknowledgements only on a link that is faster than this.
    let slow = broadcast.max(BROADCAST.0);
    let cost = |child: &Mac| {
        let station = (radios.readings(slot)).and_then(|it| it.stations.get(child));
        copy_cost(station, radios.cost_to(slot, Some(*child)), [copy, slow])
    };
    let copies: f32 = audience.children.iter().map(cost).sum();
    let worth = WORTH * if was_cheaper { RETURN } else { 1.0 };
    let is_faster = audience.children.iter().any(|child| cost(child) < slow);
    match is_faster && audience.children.len() <= MAX_COPIES && copies < worth * broadcast {
        true => Way::Copies,
        false => Way::Cheaper,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_low_rate_counts_only_on_a_weak_link_that_has_been_tried() {
        let cost = |signal_dbm, bytes, told| {
            let station = Station {
                signal_dbm: Some(signal_dbm),
                bytes: Some(bytes),
                ..Station::default()
            };
            copy_cost(Some(&station), Some(Airtime(told)), [1.0, 4.0])
        };
        assert_eq!(cost(-80, TRAINED, 3.0), 3.0);
        assert_eq!([cost(-60, TRAINED, 3.0), cost(-80, 0, 3.0)], [1.0; 2]);
        assert_eq!([cost(-60, 0, 0.5), cost(-60, 0, 5.0)], [0.5, 5.0]);
    }
}
