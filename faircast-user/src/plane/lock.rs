//! Keeps two daemons off one interface.
//!
//! The lock is a packet socket, bound to the interface with a protocol that no frame has. It belongs
//! to the network namespace, needs no writable file system, and is released however its holder
//! ends. Unlike a socket name or a port, it cannot be taken by a user without `CAP_NET_RAW`.

use std::collections::BTreeSet;
use std::{fs, io};

use anyhow::{Context, Result, anyhow, ensure};
use socket2::{Domain, SockAddr, Socket, Type};

/// Too large for an 802.3 length, and too small for an EtherType.
const PROTOCOL: u16 = 0x05fc;
const SOCKETS: &str = "/proc/thread-self/net/packet";

pub struct Claim {
    socket: Socket,
    ifindex: u32,
}

impl Drop for Claim {
    /// Closing would not release it while a child that has yet to `exec` shares the socket.
    fn drop(&mut self) {
        _ = self.socket.bind(&link_address(self.ifindex, PROTOCOL + 1));
    }
}

/// The lock comes first and the look second, so of two that race, at most one wins.
pub fn claim(name: &str, ifindex: u32) -> Result<Claim> {
    let socket = Socket::new(Domain::PACKET, Type::DGRAM, None)
        .and_then(|lock| lock.bind(&link_address(ifindex, PROTOCOL)).map(|()| lock))
        .map_err(|error| match error.kind() {
            io::ErrorKind::PermissionDenied => {
                anyhow!("cannot lock {name}: not permitted; run as root, or add CAP_NET_RAW")
            }
            _ => anyhow!("cannot lock {name}: {error}"),
        })?;
    let locks = locks().with_context(|| format!("cannot read {SOCKETS}"))?;
    ensure!(
        locks.iter().filter(|(on, _)| *on == ifindex).count() <= 1,
        "another faircastd is running on {name}; stop it first (`ss -0ap` names it)"
    );
    Ok(Claim { socket, ifindex })
}

/// The interfaces that some daemon runs on. Any user may ask.
pub fn claimed() -> BTreeSet<u32> {
    let locks = locks().unwrap_or_default();
    locks.into_iter().map(|(ifindex, _)| ifindex).collect()
}

pub fn is_claimed(ifindex: u32) -> bool {
    claimed().contains(&ifindex)
}

/// The interface and inode of each. A set, since a line may repeat if the list changes meanwhile.
fn locks() -> io::Result<BTreeSet<(u32, String)>> {
    let protocol = format!("{PROTOCOL:04x}");
    let lock = |line: &str| match Vec::from_iter(line.split_whitespace())[..] {
        [_, _, _, proto, iface, .., inode] if proto == protocol => {
            Some((iface.parse().ok()?, inode.to_owned()))
        }
        _ => None,
    };
    Ok(fs::read_to_string(SOCKETS)?
        .lines()
        .filter_map(lock)
        .collect())
}

/// The address of one protocol on an interface, for a packet socket.
pub fn link_address(ifindex: u32, protocol: u16) -> SockAddr {
    faircast_net::link_address(ifindex, protocol, [0; 6])
}
