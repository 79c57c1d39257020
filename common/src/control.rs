//! What the agent tells the kernel, and the counters that it reads back.

use crate::Mac;
use crate::marking::Marking;
use crate::share::Share;

/// Mesh and LAN interfaces together. A set of ports is a `u8`.
pub const MAX_PORTS: usize = 8;

pub const MAX_DIRECTIVES: u32 = 2048;
pub const MAX_NEIGHBORS: u32 = 256;
/// Bridged hosts that lie behind neighbours.
pub const MAX_HOSTS: u32 = 1024;
pub const MAX_GROUPS: u32 = 256;
/// Groups that enter the mesh at one router.
pub const MAX_SOURCES: u32 = 512;
/// What the `SOURCES` map says of a group: it has entered the mesh, or would have with a TTL above 1.
pub const ENTERED: u8 = 1;
pub const STUCK: u8 = 2;
/// The TTL that a listed group's packets get in place of 1: enough for the longest tree.
pub const LIFTED_TTL: u8 = 33;
pub const MAX_VLANS: u32 = 256;

/// The length of an epoch: one turn of the law, and at most one stamp for each flow.
pub const EPOCH_MILLIS: u64 = 250;

/// The single entry of the `CONTROL` map, rewritten every epoch.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Control {
    /// As [`Self::lease_clock`] gives it. Nothing is thinned, marked or stamped
    /// after it, so a silent agent leaves a router that only forwards and relays.
    pub lease: u32,
    /// A flow that sees a new epoch takes the slow path once, and caches what it learns. Never 0.
    pub epoch: u16,
    /// Changes with the classes. Never 0.
    pub generation: u8,
    /// The ports to which multicast from a LAN goes, whatever its group.
    pub lan_default: u8,
    /// Not 0 where a shaper may send a packet through the egress hook twice: the mark to know it by.
    pub egress_mark: u32,
    /// Changes with each epoch, and whenever a route, a rule or a neighbour does. Never 0.
    pub routes: u32,
    /// Not 0 if connection tracking must see all of TCP. Read anew for each value of `routes`.
    pub tracks_tcp: u32,
    pub ports: [Port; MAX_PORTS],
    /// The kernel's own note of the timer tick in which it last found the lease good. Write 0.
    pub leased_at: u32,
}

impl Control {
    /// `CLOCK_MONOTONIC` in units of 2^26 ns. It wraps after nine years, and only then would a dead
    /// agent's lease come back.
    pub const fn lease_clock(nanos: u64) -> u32 {
        (nanos >> 26) as u32
    }

    pub const fn is_leased(&self, nanos: u64) -> bool {
        self.lease.wrapping_sub(Self::lease_clock(nanos)) < 1 << 16
    }

    #[inline(always)]
    pub fn port(&self, ifindex: u32) -> Option<(u8, &Port)> {
        let (slot, port) = (0..).zip(&self.ports).find(|(_, p)| p.ifindex == ifindex)?;
        (ifindex != 0).then_some((slot, port))
    }
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Port {
    /// 0 for an empty slot.
    pub ifindex: u32,
    pub mtu: u32,
    pub mac: Mac,
    /// The longest stamped packet for a group; 0 if the port has no FairCast neighbour.
    pub multicast_mtu: u16,
    /// For every unicast media flow that has no directive of its own.
    pub level: Share,
    pub flags: u16,
}

impl Port {
    /// Frames start with an Ethernet header.
    pub const ETHERNET: u16 = 1;
    /// The driver runs the XDP program.
    pub const XDP: u16 = 2;
    /// The driver transmits frames that native XDP redirects to it.
    pub const XDP_TRANSMIT: u16 = 4;
    /// A mesh port, not a LAN.
    pub const MESH: u16 = 8;
    /// A port of a bridge, so that frames for other addresses cross this router too.
    pub const BRIDGED: u16 = 16;

    pub const fn has(&self, flag: u16) -> bool {
        self.flags & flag != 0
    }
}

/// How the agent wants one flow treated, in place of its port's level.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Directive {
    /// The IP bytes a second to [police](crate::police) it to; 0 for any.
    pub rate: u32,
    pub level: Share,
    /// The share of the flow that is gone already, where the agent knows better than the stamps.
    pub gone: Share,
    /// One of the constants below.
    pub action: u8,
    /// What the stamp carries as lambda.
    pub lambda: u8,
    pub marking: Marking,
    /// The share that the sender has given up, as advised or policed, of 255. It counts as thinned.
    pub forgone: u8,
}

impl Directive {
    /// Thin until the loss over all hops is `level`.
    pub const LEVEL: u8 = 0;
    /// Drop `level` of what arrives, whatever earlier hops did.
    pub const COMPOUND: u8 = 1;
}

/// A value of the `NEIGHBORS` map. All zero stands for a next hop that does not run FairCast.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Peer {
    /// The longest IP packet that it takes.
    pub mtu: u16,
    /// 1 if it reads [probes](crate::stamp::Probe).
    pub probes: u8,
    /// 1 if it has been invited to [rewrite](crate::marking) headers.
    pub rewrites: u8,
}

impl Peer {
    /// One that reads only the stamps within packets.
    pub const fn plain(mtu: u16) -> Self {
        Self {
            mtu,
            probes: 0,
            rewrites: 0,
        }
    }
}

/// The key of that map.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NeighborKey {
    pub mac: Mac,
    pub port: u16,
}

/// The single, per-CPU entry of the `COUNTERS` map. All wrap.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// Packets that passed unseen because the flow table was full.
    pub untracked: u32,
    pub stamped: u32,
    pub stripped: u32,
    /// Stripped stamps of another version, or that no FairCast neighbour had written.
    pub disregarded: u32,
    pub fast_forwarded: u32,
    pub relayed: u32,
    /// Copies that were not relayed, because they did not fit the next link.
    pub too_big: u32,
    pub duplicates: u32,
    /// Rewrites that the kernel refused; the packet went on as it was.
    pub errors: u32,
}

impl Counters {
    /// Applies `operation` to each counter and its like in `other`.
    #[must_use]
    pub fn combine(self, other: &Self, operation: fn(u32, u32) -> u32) -> Self {
        Self {
            untracked: operation(self.untracked, other.untracked),
            stamped: operation(self.stamped, other.stamped),
            stripped: operation(self.stripped, other.stripped),
            disregarded: operation(self.disregarded, other.disregarded),
            fast_forwarded: operation(self.fast_forwarded, other.fast_forwarded),
            relayed: operation(self.relayed, other.relayed),
            too_big: operation(self.too_big, other.too_big),
            duplicates: operation(self.duplicates, other.duplicates),
            errors: operation(self.errors, other.errors),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lease_that_has_run_out_stays_so_for_years() {
        const SECOND: u64 = 1_000_000_000;
        let control = Control {
            lease: Control::lease_clock(102 * SECOND),
            ..Control::default()
        };
        assert!(control.is_leased(100 * SECOND));
        let mut half_hours = (0..8 * 365 * 48).map(|count| (103 + 1800 * count) * SECOND);
        assert!(!half_hours.any(|now| control.is_leased(now)));
    }
}
