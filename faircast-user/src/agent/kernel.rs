//! Keeps the kernel's maps in step with the router's decisions.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use faircast_common::class::Classes;
use faircast_common::control::{Control, Counters, Directive, NeighborKey, Port as KernelPort};

use super::groups::Groups;
use super::mirror::Mirror;
use super::ports::Port;
use super::snapshot;
use crate::mesh::{Orders, Router};
use crate::plane::Plane;

pub struct Kernel {
    pub plane: Plane,
    generation: u8,
    directives: Mirror<u64, Directive>,
    neighbors: Mirror<NeighborKey, u16>,
    groups: Mirror<[u32; 4], u8>,
    /// The kernel's counters as last read, which wrap, and their running totals, which do not.
    counted: Counters,
    pub totals: snapshot::Counters,
}

impl Kernel {
    pub fn new(plane: Plane) -> Self {
        Self {
            plane,
            generation: 0,
            directives: Mirror::default(),
            neighbors: Mirror::default(),
            groups: Mirror::default(),
            counted: Counters::default(),
            totals: snapshot::Counters::default(),
        }
    }

    /// Flows keep their old terms until the next [`Self::write`].
    pub fn set_classes(&mut self, classes: &Classes) -> Result<()> {
        self.plane.set_classes(classes)?;
        self.generation = self.generation % (u8::MAX - 1) + 1;
        Ok(())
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
        let neighbors = self.write_neighbors(router);
        let plane = &mut self.plane;
        plane.remove_flows(&orders.expired);
        let written = [
            neighbors,
            (self.directives).sync(&orders.directives, |k, v| plane.set_directive(k, v)),
            (self.groups).sync(&multicast.entries(), |k, v| plane.set_group(k, v)),
        ];
        let mut control = Control {
            lease: Control::lease_clock(lease.as_nanos() as u64),
            epoch: orders.epoch,
            generation: self.generation,
            lan_default: multicast.lan_default(),
            ..Control::default()
        };
        for (entry, port) in control.ports.iter_mut().zip(ports) {
            *entry = port.kernel_port();
            entry.level = orders.level;
            if entry.has(KernelPort::ETHERNET) {
                entry.multicast_mtu = router.multicast_mtu(port.slot);
            }
        }
        plane.set_control(&control)?;
        self.count()?;
        written.into_iter().collect()
    }

    pub fn write_neighbors(&mut self, router: &Router) -> Result<()> {
        let wanted = BTreeMap::from_iter(router.peers());
        self.neighbors
            .sync(&wanted, |key, value| self.plane.set_neighbor(key, value))
    }

    fn count(&mut self) -> Result<()> {
        let new = self.plane.counters()?;
        let old = std::mem::replace(&mut self.counted, new);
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
            duplicates,
            untracked,
            errors
        );
        Ok(())
    }
}
