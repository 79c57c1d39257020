//! Which multicast groups the kernel copies where.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use faircast_common::tuple;
use faircast_mesh::{Meter, Router};

use super::ports::Port;
use crate::config::Config;
use crate::multicast::membership::querier::MAX_GROUPS;
use crate::multicast::{Link, Listeners, Membership};
use crate::snapshot;

/// How long after its last packet a group counts as entering the mesh here.
const SOURCE_LIFE: Duration = Duration::from_secs(2);

/// What this node does for one group.
#[derive(Clone, Copy, Debug, Default)]
struct Roles {
    source: bool,
    /// A neighbour has asked for what enters the mesh here.
    requested: bool,
    relay: bool,
    listeners: Listeners,
}

#[derive(Default)]
pub struct Groups {
    membership: Membership,
    /// When each was last seen entering the mesh here.
    sources: BTreeMap<IpAddr, Duration>,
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
        entered: impl Iterator<Item = IpAddr>,
        router: &mut Router,
    ) {
        let config = &config.multicast;
        self.on_demand = config.on_demand;
        self.links = ports.iter().filter_map(link).collect();
        let routes = config.on_demand || !config.relay.is_empty() || !config.lan.is_empty();
        let listeners = self.membership.poll(now, &self.links, routes);
        router.set_members(listeners.keys().copied().collect());
        self.sources.retain(|_, seen| now < *seen + SOURCE_LIFE);
        for group in entered {
            self.sources.insert(group, now);
            router.note_source(group);
        }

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
        let fixed = config.relay.iter().map(|group| group.0);
        for group in fixed.chain(router.forwarding(now)) {
            roles.entry(group).or_default().relay = true;
        }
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
    pub fn entries(&self) -> BTreeMap<[u32; 4], u8> {
        let entry = |(&group, roles): (&IpAddr, &Roles)| {
            // A source with one port has nothing to copy, and need not relay other sources.
            let copies = roles.relay || roles.requested && self.links.len() > 1;
            let ports = roles.listeners.lans | if copies { self.mesh_ports() } else { 0 };
            (ports != 0).then(|| (tuple::words(group), ports))
        };
        self.roles.iter().filter_map(entry).collect()
    }

    /// Without queries and replies there is no telling who wants a LAN's stream, so all go out.
    pub fn lan_default(&self) -> u8 {
        if self.on_demand { 0 } else { self.mesh_ports() }
    }

    /// Each group that this node has a role in, or hears.
    pub fn describe(&self, router: &Router) -> Vec<snapshot::Group> {
        let row = |group: IpAddr| {
            let roles = self.roles.get(&group).copied().unwrap_or_default();
            let names = [
                ("source", roles.source),
                ("relay", roles.relay),
                ("member", roles.listeners.local),
                ("lan", roles.listeners.lans != 0),
            ];
            let held = names.into_iter().filter(|(_, holds)| *holds);
            snapshot::Group {
                group,
                roles: held.map(|(name, _)| name.to_owned()).collect(),
                received: 0,
                duplicates: 0,
            }
        };
        let mut rows: BTreeMap<_, _> = self.roles.keys().map(|&g| (g, row(g))).collect();
        for meter in router.meters().values().filter(|m| m.is_multicast()) {
            let group = meter.entry.tuple.destination().ip();
            let row = rows.entry(group).or_insert_with(|| row(group));
            row.received += meter.totals.received;
            row.duplicates += meter.totals.duplicates;
        }
        rows.into_values().collect()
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
