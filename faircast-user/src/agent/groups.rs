//! Which multicast groups the kernel copies where.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use faircast_common::Mac;
use faircast_common::control::{ENTERED, MAX_SOURCES, Port as KernelPort, STUCK};
use faircast_common::fan::{Fan, FanKey};
use faircast_common::tuple;
use faircast_mesh::groups::{Branch, Setting, Way};
use faircast_mesh::odmrp::Odmrp;
use faircast_mesh::{Meter, Router};

use super::ports::Port;
use crate::config::Config;
use crate::multicast::membership::bystanders::Bystanders;
use crate::multicast::membership::querier::MAX_GROUPS;
use crate::multicast::{Link, Listeners, Membership};
use crate::snapshot;

/// How long after its last packet a group counts as entering the mesh here.
const SOURCE_LIFE: Duration = Duration::from_secs(2);
/// And as having been sent with a TTL of 1: long enough for a beacon to be noticed.
const STUCK_LIFE: Duration = Duration::from_secs(60);
/// A router at the edge of the range is often forgotten as a neighbour. For so long after that, its
/// joins are not taken for a plain host's.
const ROUTER_LIFE: Duration = Duration::from_secs(120);
const MAX_ROUTERS: usize = 1024;

/// What this node does for one group.
#[derive(Clone, Copy, Debug, Default)]
struct Roles {
    source: bool,
    /// A neighbour has asked for what enters the mesh here.
    requested: bool,
    /// By demand, and by the config.
    relay: bool,
    fixed: bool,
    listeners: Listeners,
}

#[derive(Default)]
pub struct Groups {
    membership: Membership,
    /// When each was last seen entering the mesh here.
    sources: BTreeMap<IpAddr, Duration>,
    /// When each was last sent here with a TTL of 1.
    stuck: BTreeMap<IpAddr, Duration>,
    /// The entries of the `LIFTED` map.
    pub lifted: BTreeMap<[u32; 4], u8>,
    /// `None` where the kernel refused.
    bystanders: BTreeMap<Link, Option<Bystanders>>,
    /// When each was last a neighbour.
    routers: BTreeMap<Mac, Duration>,
    roles: BTreeMap<IpAddr, Roles>,
    links: Vec<Link>,
    on_demand: bool,
}

impl Groups {
    /// Runs once an epoch. `entered` is the groups that have entered the mesh here since the last.
    pub fn update(
        &mut self,
        now: Duration,
        config: &Config,
        ports: &[Port],
        entered: impl Iterator<Item = (IpAddr, u8)>,
        router: &mut Router,
    ) {
        let config = &config.multicast;
        self.on_demand = config.on_demand;
        self.links = ports.iter().filter_map(link).collect();
        let routes = config.on_demand || !config.relay.is_empty() || !config.lan.is_empty();
        let listeners = self.membership.poll(now, &self.links, routes);
        let cannot_copy = |port: &&Port| {
            let port = port.kernel_port();
            !port.has(KernelPort::ETHERNET) || port.has(KernelPort::BRIDGED)
        };
        let plain_members = self.plain_members(now, router);
        router.set_mcast_rate(config.mcast_rate.map(|kbps| 1000 * u64::from(kbps)));
        router.set_groups(Setting {
            members: listeners.keys().copied().collect(),
            fixed: config.relay.iter().map(|group| group.0).collect(),
            broadcast_ports: (ports.iter().filter(cannot_copy))
                .fold(0, |set, it| set | 1 << it.slot),
            plain_members,
        });
        self.sources.retain(|_, seen| now < *seen + SOURCE_LIFE);
        self.stuck.retain(|_, seen| now < *seen + STUCK_LIFE);
        for (group, how) in entered {
            if how & ENTERED != 0 {
                self.sources.insert(group, now);
                router.note_source(group);
            }
            if how & STUCK != 0 && self.stuck.len() < MAX_SOURCES as usize {
                self.stuck.insert(group, now);
            }
        }
        self.lifted = (config.any_ttl.iter().map(|it| (tuple::words(it.0), 1))).collect();

        let roles = &mut self.roles;
        roles.clear();
        for (group, listeners) in listeners {
            roles.entry(group).or_default().listeners = listeners;
        }
        for &group in self.sources.keys() {
            roles.entry(group).or_default().source = true;
        }
        for group in router.requested(now) {
            roles.entry(group).or_default().requested = true;
        }
        for group in router.forwarding() {
            roles.entry(group).or_default().relay = true;
        }
        for group in &config.relay {
            roles.entry(group.0).or_default().fixed = true;
        }
    }

    /// Asks on each mesh link where this router sends copies, or may soon.
    fn plain_members(&mut self, now: Duration, router: &Router) -> BTreeSet<(IpAddr, u8)> {
        let is_full = self.routers.len() >= MAX_ROUTERS;
        (self.routers).retain(|_, seen| !is_full && now < *seen + ROUTER_LIFE);
        (self.routers).extend(router.peers().map(|(key, _)| (key.mac, now)));
        let offered = router.on_demand().into_iter().flat_map(Odmrp::offered);
        let offered = Vec::from_iter(offered.chain(router.forwarding()));
        let may_copy = |link: &Link| {
            let ways = offered
                .iter()
                .map(|&group| router.branches().get(&(group, link.slot)).map(|it| it.way));
            link.is_mesh
                && ways
                    .into_iter()
                    .any(|way| !matches!(way, Some(Way::Cheaper | Way::Fixed)))
        };
        (self.bystanders).retain(|link, _| self.links.contains(link) && may_copy(link));
        let mut members = BTreeSet::new();
        for &link in self.links.iter().filter(|link| may_copy(link)) {
            let open = || Bystanders::new(link.ifindex).ok();
            if let Some(hosts) = self.bystanders.entry(link).or_insert_with(open) {
                hosts.poll(now, |mac| {
                    router.is_own(mac) || self.routers.contains_key(&mac)
                });
                members.extend(hosts.groups().map(|group| (group, link.slot)));
            }
        }
        members
    }

    /// Whether a neighbour has asked for what enters the mesh here.
    pub fn is_requested(&self, group: IpAddr) -> bool {
        self.roles.get(&group).is_some_and(|roles| roles.requested)
    }

    /// False for a group that no program here, and no host on a LAN, has joined.
    pub fn receives(&self, meter: &Meter) -> bool {
        let roles = || self.roles.get(&meter.entry.tuple.destination().ip());
        !meter.is_multicast()
            || roles().is_some_and(|roles| roles.listeners != Listeners::default())
    }

    pub fn has_a_full_lan(&self) -> bool {
        let joined = |link: &Link, v4: bool| {
            let groups = self.roles.iter().filter(|(group, _)| group.is_ipv4() == v4);
            groups
                .filter(|(_, roles)| roles.listeners.lans >> link.slot & 1 == 1)
                .count()
        };
        (self.links.iter()).any(|link| joined(link, true).max(joined(link, false)) >= MAX_GROUPS)
    }

    fn mesh_ports(&self) -> u8 {
        let mesh = self.links.iter().filter(|link| link.is_mesh);
        mesh.fold(0, |set, link| set | 1 << link.slot)
    }

    /// The entries of the `GROUPS` map.
    pub fn entries(&self, router: &Router) -> BTreeMap<[u32; 4], u8> {
        let mut entries = BTreeMap::<_, u8>::new();
        for (&group, roles) in &self.roles {
            let ports = roles.listeners.lans | if roles.fixed { self.mesh_ports() } else { 0 };
            entries.insert(tuple::words(group), ports);
        }
        for &(group, slot) in router.branches().keys() {
            // A source with one port has nothing to copy, and need not relay other sources.
            if self.links.len() > 1 || router.forwarding().any(|relayed| relayed == group) {
                *entries.entry(tuple::words(group)).or_default() |= 1 << slot;
            }
        }
        entries.retain(|_, ports| *ports != 0);
        entries
    }

    /// Without queries and replies there is no telling who wants a LAN's stream, so all go out.
    pub fn lan_default(&self) -> u8 {
        if self.on_demand { 0 } else { self.mesh_ports() }
    }

    /// Each group that this node has a role in, or hears.
    pub fn describe(&self, router: &Router, ports: &[Port]) -> Vec<snapshot::Group> {
        let row = |group: IpAddr| {
            let roles = self.roles.get(&group).copied().unwrap_or_default();
            let names = [
                ("source", roles.source),
                ("relay", roles.relay || roles.fixed),
                ("member", roles.listeners.local),
                ("lan", roles.listeners.lans != 0),
            ];
            let held = names.into_iter().filter(|(_, holds)| *holds);
            let branches = router.branches().range((group, 0)..=(group, u8::MAX));
            let describe =
                |(&(_, slot), it): (&(IpAddr, u8), _)| branch(&ports[usize::from(slot)], it);
            snapshot::Group {
                group,
                roles: held.map(|(name, _)| name.to_owned()).collect(),
                received: 0,
                duplicates: 0,
                ttl_1: self.stuck.contains_key(&group),
                branches: branches.map(describe).collect(),
            }
        };
        let mut rows: BTreeMap<_, _> = (self.roles.keys().chain(self.stuck.keys()))
            .map(|&g| (g, row(g)))
            .collect();
        for meter in router.meters().values().filter(|m| m.is_multicast()) {
            let group = meter.entry.tuple.destination().ip();
            let row = rows.entry(group).or_insert_with(|| row(group));
            row.received += meter.totals.received;
            row.duplicates += meter.totals.duplicates;
        }
        rows.into_values().collect()
    }
}

/// The entries of the `FANS` map.
pub fn fans(router: &Router) -> BTreeMap<FanKey, Fan> {
    let entry = |(&(group, slot), branch): (&(IpAddr, u8), &Branch)| {
        let (group, port) = (tuple::words(group), slot.into());
        Some((FanKey { group, port }, branch.fan()?))
    };
    router.branches().iter().filter_map(entry).collect()
}

fn branch(port: &Port, branch: &Branch) -> snapshot::Branch {
    let why = match branch.way {
        Way::Copies => None,
        Way::Cheaper => Some("cheaper"),
        Way::Fixed => Some("fixed relays"),
        Way::Bystanders => Some("bystanders"),
    };
    snapshot::Branch {
        interface: port.name.clone(),
        children: branch.children.iter().copied().map(snapshot::mac).collect(),
        sent_as: why.map_or("copies", |_| "broadcast").to_owned(),
        why: why.map(str::to_owned),
    }
}

fn link(port: &Port) -> Option<Link> {
    let link = &port.attached.as_ref()?.link;
    link.up.then_some(Link {
        slot: port.slot,
        ifindex: link.index,
        is_mesh: port.mesh,
    })
}
