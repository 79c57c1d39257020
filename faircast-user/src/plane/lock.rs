//! Keeps two daemons off one interface.
//!
//! The lock is a packet socket, bound to the interface with a protocol that no frame has. It belongs
//! to the network namespace, needs no writable file system, and is released however its holder
//! ends. Unlike a socket name or a port, it cannot be taken by a user without `CAP_NET_RAW`.

use std::{fs, io};

use anyhow::{Context, Result, anyhow, ensure};
use socket2::{Domain, SockAddr, Socket, Type};

/// Too large for an 802.3 length, and too small for an EtherType.
const PROTOCOL: u16 = 0x05fc;
const SOCKETS: &str = "/proc/thread-self/net/packet";

/// The lock comes first and the look second, so of two that race, at most one wins.
pub fn claim(name: &str, ifindex: u32) -> Result<Socket> {
    let lock = Socket::new(Domain::PACKET, Type::DGRAM, None)
        .and_then(|lock| lock.bind(&link_address(ifindex, PROTOCOL)).map(|()| lock))
        .map_err(|error| match error.kind() {
            io::ErrorKind::PermissionDenied => {
                anyhow!("cannot lock {name}: not permitted; run as root, or add CAP_NET_RAW")
            }
            _ => anyhow!("cannot lock {name}: {error}"),
        })?;
    let holders = holders(ifindex).with_context(|| format!("cannot read {SOCKETS}"))?;
    ensure!(
        holders <= 1,
        "another faircastd is running on {name}; stop it first (`ss -0ap` names it)"
    );
    Ok(lock)
}

/// Whether a daemon runs on the interface. Any user may ask.
pub fn is_claimed(ifindex: u32) -> bool {
    holders(ifindex).is_ok_and(|holders| holders > 0)
}

fn holders(ifindex: u32) -> io::Result<usize> {
    let (protocol, ifindex) = (format!("{PROTOCOL:04x}"), ifindex.to_string());
    let sockets = fs::read_to_string(SOCKETS)?;
    let inodes =
        sockets
            .lines()
            .filter_map(|line| match Vec::from_iter(line.split_whitespace())[..] {
                [_, _, _, proto, iface, .., inode] if proto == protocol && iface == ifindex => {
                    Some(inode)
                }
                _ => None,
            });
    // A line may repeat if the list changes while it is read.
    Ok(std::collections::BTreeSet::from_iter(inodes).len())
}

/// The address of one protocol on an interface, for a packet socket.
pub fn link_address(ifindex: u32, protocol: u16) -> SockAddr {
    faircast_net::link_address(ifindex, protocol, [0; 6])
}
