//! The groups that programs on this node have joined.
//!
//! Linux delivers a group only on the interfaces where somebody has joined it, and the one copy of
//! a packet that survives de-duplication may come by any port. So the agent repeats each join
//! on the other ports, and the program's socket then receives from them all.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv6Addr};
use std::{fs, io};

use faircast_mesh::odmrp::is_routed_group;
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};

/// Each takes a descriptor.
const MAX_REPEATS: usize = 128;

/// The kernel itself joins this wherever it forwards.
const SITE_ROUTERS: Ipv6Addr = Ipv6Addr::new(0xff05, 0, 0, 0, 0, 0, 0, 2);

/// A group on an interface.
type Join = (IpAddr, u32);

#[derive(Default)]
pub struct Host {
    joins: BTreeSet<Join>,
    /// `None` where the kernel refused.
    repeats: BTreeMap<Join, Option<Socket>>,
}

impl Host {
    pub fn groups(&self) -> impl Iterator<Item = IpAddr> {
        self.joins.iter().map(|&(group, _)| group)
    }

    /// Reads the joins. Those on interfaces other than `ports` are repeated only if `everywhere`.
    pub fn poll(&mut self, ports: &[u32], everywhere: bool) {
        // A kernel without one of the families has no file for it.
        let read = |name| fs::read_to_string(format!("/proc/thread-self/net/{name}"));
        let [v4, v6] = ["igmp", "igmp6"].map(|name| read(name).unwrap_or_default());
        let own = |join: &Join| u32::from(matches!(self.repeats.get(join), Some(Some(_))));
        self.joins = (igmp(&v4).chain(igmp6(&v6)))
            .filter(|(join, users)| *users > own(join))
            .map(|(join, _)| join)
            .filter(|&(group, _)| is_routed_group(group) && group != SITE_ROUTERS)
            .collect();

        let missing: BTreeSet<Join> = (self.joins.iter())
            .filter(|(_, ifindex)| everywhere || ports.contains(ifindex))
            .flat_map(|&(group, _)| ports.iter().map(move |&ifindex| (group, ifindex)))
            .filter(|join| !self.joins.contains(join))
            .take(MAX_REPEATS)
            .collect();
        self.repeats.retain(|join, _| missing.contains(join));
        for (group, ifindex) in missing {
            self.repeats.entry((group, ifindex)).or_insert_with(|| {
                let warn =
                    |error: &_| log::warn!("cannot join {group} on every interface: {error}");
                join(group, ifindex).inspect_err(warn).ok()
            });
        }
    }
}

/// The socket is never bound, so it receives nothing.
fn join(group: IpAddr, ifindex: u32) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address((group, 0).into()), Type::DGRAM, None)?;
    match &group {
        IpAddr::V4(v4) => socket.join_multicast_v4_n(v4, &InterfaceIndexOrAddress::Index(ifindex)),
        IpAddr::V6(v6) => socket.join_multicast_v6(v6, ifindex),
    }?;
    Ok(socket)
}

/// Each join in `/proc/net/igmp` and its users. A line for an interface heads those of its groups.
pub fn igmp(table: &str) -> impl Iterator<Item = (Join, u32)> {
    let mut ifindex = None;
    table.lines().filter_map(move |line| {
        let mut fields = line.split_whitespace();
        let first = fields.next()?;
        if !line.starts_with('\t') {
            ifindex = first.parse().ok();
            return None;
        }
        // The kernel prints the address as a word in its own byte order.
        let group = u32::from_str_radix(first, 16).ok()?.to_ne_bytes();
        Some(((group.into(), ifindex?), fields.next()?.parse().ok()?))
    })
}

pub fn igmp6(table: &str) -> impl Iterator<Item = (Join, u32)> {
    table.lines().filter_map(|line| {
        let mut fields = line.split_whitespace();
        let ifindex = fields.next()?.parse().ok()?;
        let group = Ipv6Addr::from(u128::from_str_radix(fields.nth(1)?, 16).ok()?);
        Some(((group.into(), ifindex), fields.next()?.parse().ok()?))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_kernels_tables_are_read() {
        let word = u32::from_ne_bytes([239, 1, 2, 3]);
        let v4 = format!(
            "Idx\tDevice    : Count Querier\tGroup    Users Timer\tReporter\n\
             1\tlo        :     0      V3\n\
             12\ta-very-long-name:     1      V3\n\
             \t\t\t\t{word:08X}     2 0:00000000\t\t0\n"
        );
        let v6 = "3    wlan0           ff050000000000000000000000010003     1 00000004 0\n";
        let joins: Vec<_> = igmp(&v4).chain(igmp6(v6)).collect();
        let [first, second] = ["239.1.2.3", "ff05::1:3"].map(|a| a.parse().unwrap());
        assert_eq!(joins, [((first, 12), 2), ((second, 3), 1)]);
    }
}
