//! Membership of a multicast group, which outlives the interface that it was made on.
//!
//! The kernel ties a membership to an interface's index. But it hands a group's datagrams to every
//! socket that is bound to it, whichever socket has joined. So the membership has a socket of its
//! own, which is replaced each second by one that joins wherever the group now belongs.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::AsRawFd;
use std::time::Duration;

use nix::ifaddrs::getifaddrs;
use nix::libc;
use nix::net::if_::if_nametoindex;
use socket2::{Domain, InterfaceIndexOrAddress, SockAddr, Socket, Type};
use tokio::task::JoinSet;

use crate::{UdpUrl, socket_addr};

const RENEWAL: Duration = Duration::from_secs(1);

/// Dropping it leaves the group.
pub struct Membership {
    _task: JoinSet<()>,
}

impl Membership {
    /// Keeps trying, since a router may start before its interfaces do.
    pub fn new(url: UdpUrl, group: IpAddr) -> Self {
        let (mut joined, mut failing) = (None, false);
        let mut renew = move || {
            // While two sockets are members, the network hears of no change.
            let outcome = join(&url, group).map(|socket| joined.replace(socket));
            if let (Err(error), false) = (&outcome, failing) {
                log::warn!("cannot join {url}: {error}; still trying");
            }
            failing = outcome.is_err();
        };
        renew();
        let mut task = JoinSet::new();
        task.spawn(async move {
            loop {
                tokio::time::sleep(RENEWAL).await;
                renew();
            }
        });
        Self { _task: task }
    }
}

/// The index of the interface that `url` names, or 0 to leave that to the routes.
pub fn interface(url: &UdpUrl) -> io::Result<u32> {
    let Some(local) = url.options.local_addr.filter(|ip| !ip.is_unspecified()) else {
        return Ok(match url.at.zoned().map(|_| url.at.resolve_blocking()) {
            Some(Ok(SocketAddr::V6(addr))) => addr.scope_id(),
            Some(Err(error)) => return Err(error),
            _ => 0,
        });
    };
    let has = |addr: &_| socket_addr(addr).is_some_and(|addr| addr.ip() == local);
    let found = getifaddrs()?.find(|interface| interface.address.as_ref().is_some_and(has));
    let found = found.ok_or_else(|| io::Error::other(format!("no interface has {local}")))?;
    // An address may have a label such as `eth0:1`.
    let name = found.interface_name.split(':').next().unwrap_or_default();
    Ok(if_nametoindex(name)?)
}

fn join(url: &UdpUrl, group: IpAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address((group, 0).into()), Type::DGRAM, None)?;
    let (index, sources) = (interface(url)?, &url.options.sources);
    let joined = match group {
        _ if !sources.is_empty() => {
            (sources.iter()).try_for_each(|&source| join_source(&socket, index, group, source))
        }
        IpAddr::V4(group) if index == 0 => socket.join_multicast_v4(&group, &Ipv4Addr::UNSPECIFIED),
        IpAddr::V4(group) => {
            socket.join_multicast_v4_n(&group, &InterfaceIndexOrAddress::Index(index))
        }
        IpAddr::V6(group) => socket.join_multicast_v6(&group, index),
    };
    match joined {
        Err(error) if error.raw_os_error() == Some(libc::ENODEV) => Err(io::Error::other(
            "no route leads to the group: add one, or name an interface with `localaddr`",
        )),
        joined => joined.map(|()| socket),
    }
}

/// RFC 3678, 5.1.2. socket2 has this for IPv4 alone, and not by index.
fn join_source(socket: &Socket, index: u32, group: IpAddr, source: IpAddr) -> io::Result<()> {
    let storage = |ip| {
        let mut storage = SockAddr::from(SocketAddr::new(ip, 0)).as_storage();
        // SAFETY: that is the type of the storage itself.
        unsafe { *storage.view_as::<libc::sockaddr_storage>() }
    };
    let request = libc::group_source_req {
        gsr_interface: index,
        gsr_group: storage(group),
        gsr_source: storage(source),
    };
    let level = match group {
        IpAddr::V4(_) => libc::IPPROTO_IP,
        IpAddr::V6(_) => libc::IPPROTO_IPV6,
    };
    let (option, len) = (libc::MCAST_JOIN_SOURCE_GROUP, size_of_val(&request));
    let request = std::ptr::from_ref(&request).cast();
    // SAFETY: the pointer and the length are those of the structure that the option takes.
    let result = unsafe { libc::setsockopt(socket.as_raw_fd(), level, option, request, len as _) };
    Ok(nix::errno::Errno::result(result).map(drop)?)
}
