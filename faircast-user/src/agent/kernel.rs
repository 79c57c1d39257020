//! Keeps the kernel's maps in step with the router's decisions.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use faircast_common::class::Classes;
use faircast_common::control::{
    Control, Counters, Directive, NeighborKey, Peer, Port as KernelPort,
};
use faircast_common::fan::{Fan, FanKey};
use faircast_mesh::{Orders, Router};

use super::groups::{self, Groups};
use super::hosts::Hosts;
use super::mirror::Mirror;
use super::ports::Port;
use crate::plane::links::{Link, with_all_below};
use crate::plane::{self, Plane, UdpGro};
use crate::snapshot;

pub struct Kernel {
    pub plane: Plane,
    pub gro: UdpGro,
    pub hosts: Hosts,
    generation: u8,
    /// As last written.
    control: Control,
    /// Unlike that of a daemon across a veth, where a packet keeps its mark. Never 0.
    egress_mark: u32,
    vlans: Mirror<[u32; 2], u8>,
    directives: Mirror<u64, Directive>,
    neighbors: Mirror<NeighborKey, Peer>,
    groups: Mirror<[u32; 4], u8>,
    lifted: Mirror<[u32; 4], u8>,
    fans: Mirror<FanKey, Fan>,
    /// The kernel's counters as last read, which wrap, and their running totals, which do not.
    counted: Counters,
    pub totals: snapshot::Counters,
    pub slow_path: snapshot::SlowPath,
}

impl Kernel {
    pub fn new(plane: Plane, random: u64) -> Self {
        Self {
            plane,
            gro: UdpGro::default(),
            hosts: Hosts::default(),
            generation: 0,
            control: Control::default(),
            egress_mark: random as u32 | 1 << 31,
            vlans: Mirror::default(),
            directives: Mirror::default(),
            neighbors: Mirror::default(),
            groups: Mirror::default(),
            lifted: Mirror::default(),
            fans: Mirror::default(),
            counted: Counters::default(),
            totals: snapshot::Counters::default(),
            slow_path: snapshot::SlowPath::default(),
        }
    }

    /// Flows keep their old terms until the next [`Self::write`].
    pub fn set_classes(&mut self, classes: &Classes) -> Result<()> {
        self.plane.set_classes(classes)?;
        self.generation = self.generation % (u8::MAX - 1) + 1;
        Ok(())
    }

    /// Allows for what lies above, below and beside the ports.
    pub fn follow_links(&mut self, links: &[Link], ports: &[Port]) -> Result<()> {
        let attached = ports.iter().filter_map(|port| port.attached.as_ref());
        let below = with_all_below(links, attached.map(|attached| attached.link.index));
        let gro = self.gro.keep_off(links, &below);

        let mut managed = BTreeMap::new();
        if links.iter().any(|link| link.vlan.is_some()) {
            let claimed = with_all_below(links, plane::claimed());
            let links = links.iter().filter(|link| claimed.contains(&link.index));
            managed.extend(links.filter_map(|link| Some(([link.lower?, link.vlan?.into()], 0))));
        }
        let vlans = (self.vlans).sync(&managed, |k, v| self.plane.set_vlan(k, v));

        let has_ifb = links.iter().any(|link| link.kind == "ifb" && link.up);
        let mark = if has_ifb { self.egress_mark } else { 0 };
        if std::mem::replace(&mut self.control.egress_mark, mark) != mark && self.control.epoch != 0
        {
            self.plane.set_control(&self.control)?;
        }
        let hosts = ports.iter().try_for_each(|port| {
            (port.hosts(links)).map(|hosts| self.hosts.set_own(port.slot, hosts))
        });
        gro.and(vlans).and(hosts)
    }

    /// Has the fast path prove every flow again.
    pub fn forget_routes(&mut self) -> Result<()> {
        self.control.routes = self.next_routes();
        self.control.tracks_tcp = self.plane.tracks_tcp().into();
        self.plane.set_control(&self.control)
    }

    fn next_routes(&self) -> u32 {
        self.control.routes % (u32::MAX - 1) + 1
    }

    /// The kernel obeys `orders` until `lease`. One table that fails does not hold up the others.
    pub fn write(
        &mut self,
        orders: &Orders,
        lease: Duration,
        router: &Router,
        ports: &[Port],
        multicast: &Groups,
    ) -> Result<()> {
        let neighbors = self.write_neighbors(router, ports);
        let counted = self.count();
        let (routes, plane) = (self.next_routes(), &mut self.plane);
        plane.remove_flows(&orders.expired);
        let written = [
            neighbors,
            counted,
            plane.reserve_flows(2 * router.meters().len()),
            (self.directives).sync(&orders.directives, |k, v| plane.set_directive(k, v)),
            (self.lifted).sync(&multicast.lifted, |k, v| plane.set_lifted(k, v)),
            (self.fans).sync(&groups::fans(router), |k, v| plane.set_fan(k, v)),
            (self.groups).sync(&multicast.entries(router), |k, v| plane.set_group(k, v)),
        ];
        let mut control = Control {
            lease: Control::lease_clock(lease.as_nanos() as u64),
            epoch: orders.epoch,
            generation: self.generation,
            lan_default: multicast.lan_default(),
            egress_mark: self.control.egress_mark,
            routes,
            tracks_tcp: plane.tracks_tcp().into(),
            ..Control::default()
        };
        for (entry, port) in control.ports.iter_mut().zip(ports) {
            *entry = port.kernel_port();
            entry.level = orders.levels[usize::from(port.slot)];
            if entry.has(KernelPort::ETHERNET) {
                entry.multicast_mtu = router.multicast_mtu(port.slot);
            }
        }
        self.control = control;
        plane.set_control(&control)?;
        written.into_iter().collect()
    }

    pub fn write_neighbors(&mut self, router: &Router, ports: &[Port]) -> Result<()> {
        let mut wanted = BTreeMap::from_iter(router.peers());
        // On a link without addresses the next hop is all zeroes. It may be any of several peers,
        // so it is given no room for a stamp, and gets tallies.
        for (key, _) in router.neighbors() {
            let attached = ports[usize::from(key.port)].attached.as_ref();
            if attached.is_some_and(|attached| attached.link.is_raw_ip()) {
                wanted
                    .entry(NeighborKey { mac: [0; 6], ..key })
                    .or_insert(Peer::plain(1));
            }
        }
        self.hosts.add_to(&mut wanted);
        self.neighbors
            .sync(&wanted, |key, value| self.plane.set_neighbor(key, value))
    }

    fn count(&mut self) -> Result<()> {
        let new = self.plane.counters()?;
        let old = std::mem::replace(&mut self.counted, new);
        if self.plane.can_hold_more_flows() {
            let untracked = new.untracked.wrapping_sub(old.untracked);
            self.totals.untracked_while_growing += u64::from(untracked);
        }
        macro_rules! accumulate {
            ($($counter:ident),*) => {
                $(self.totals.$counter += u64::from(new.$counter.wrapping_sub(old.$counter));)*
            };
        }
        accumulate!(
            stamped,
            stripped,
            disregarded,
            fast_forwarded,
            relayed,
            too_big,
            duplicates,
            untracked,
            errors
        );
        self.slow_path = snapshot::SlowPath::read(|detour| self.plane.detours(detour))?;
        Ok(())
    }
}
