//! The machine's interfaces as they are now, and a wake-up when they change.

use std::io;
use std::net::Ipv4Addr;
use std::os::fd::{AsRawFd, OwnedFd};

use anyhow::{Context, Result};
use faircast_common::Mac;
use nix::ifaddrs::getifaddrs;
use nix::net::if_::InterfaceFlags;
use nix::sys::socket::{
    self, AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType,
};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Link {
    pub name: String,
    pub ifindex: u32,
    /// An `ARPHRD_` constant.
    pub kind: u16,
    pub mac: Mac,
    pub mtu: u16,
    pub up: bool,
    pub address: Option<Ipv4Addr>,
}

/// Whether frames on a link of this `ARPHRD_` kind start with an Ethernet header.
pub fn is_ethernet(kind: u16) -> bool {
    matches!(kind, libc::ARPHRD_ETHER | libc::ARPHRD_LOOPBACK)
}

/// Whether its packets start at the IP header: WireGuard, tun, PPP and modems.
pub fn is_raw_ip(kind: u16) -> bool {
    const ARPHRD_RAWIP: u16 = 519;
    matches!(kind, libc::ARPHRD_NONE | libc::ARPHRD_PPP | ARPHRD_RAWIP)
}

impl Link {
    pub fn is_ethernet(&self) -> bool {
        is_ethernet(self.kind)
    }
}

pub struct Links(AsyncFd<OwnedFd>);

impl Links {
    pub fn watch() -> Result<Self> {
        let open = || -> io::Result<_> {
            let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
            let fd = socket::socket(
                AddressFamily::Netlink,
                SockType::Raw,
                flags,
                SockProtocol::NetlinkRoute,
            )?;
            let groups = libc::RTMGRP_LINK | libc::RTMGRP_IPV4_IFADDR;
            socket::bind(fd.as_raw_fd(), &NetlinkAddr::new(0, groups as u32))?;
            // SAFETY: an `OwnedFd` keeps one descriptor open for as long as it lives.
            Ok(unsafe { AsyncFd::register(fd) }?)
        };
        open().map(Self).context("cannot listen to rtnetlink")
    }

    /// The messages are not read for their content, since [`Self::list`] starts afresh. So an
    /// overflow, `ENOBUFS`, is one more reason to look, and nothing is missed.
    pub async fn changed(&self) {
        let discard = |fd: &OwnedFd| socket::recv(fd.as_raw_fd(), &mut [0], MsgFlags::empty());
        let ready = Interest::READABLE | Interest::ERROR;
        let _ = self.0.async_io(ready, |fd| Ok(discard(fd)?)).await;
        for _ in 0..1000 {
            if discard(self.0.get_ref()).is_err() {
                break;
            }
        }
    }

    pub fn list(&self) -> Result<Vec<Link>> {
        let all: Vec<_> = getifaddrs()
            .context("cannot list the interfaces")?
            .collect();
        let ipv4 = |name: &str| {
            let mut own = all.iter().filter(|entry| entry.interface_name == name);
            own.find_map(|entry| Some(entry.address?.as_sockaddr_in()?.ip()))
        };
        let mut links: Vec<Link> = Vec::new();
        for entry in &all {
            let name = &entry.interface_name;
            if !links.iter().any(|link| link.name == *name)
                && let Some(mut link) = self.query(name)
            {
                link.up = entry.flags.contains(InterfaceFlags::IFF_UP);
                link.address = ipv4(name);
                links.push(link);
            }
        }
        Ok(links)
    }

    fn query(&self, name: &str) -> Option<Link> {
        let ask = |what| {
            // SAFETY: `ifreq` is plain data.
            let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
            for (to, from) in request.ifr_name[..libc::IFNAMSIZ - 1]
                .iter_mut()
                .zip(name.bytes())
            {
                *to = from as libc::c_char;
            }
            // SAFETY: each of these requests reads the name and writes within the `ifreq`.
            let done = unsafe { libc::ioctl(self.0.as_raw_fd(), what as _, &mut request) };
            (done == 0).then_some(request.ifr_ifru)
        };
        // SAFETY: each field is the one that its request fills in.
        let (ifindex, mtu, hardware) = unsafe {
            (
                ask(libc::SIOCGIFINDEX)?.ifru_ifindex,
                ask(libc::SIOCGIFMTU)?.ifru_mtu,
                ask(libc::SIOCGIFHWADDR)?.ifru_hwaddr,
            )
        };
        Some(Link {
            name: name.to_owned(),
            ifindex: ifindex as u32,
            kind: hardware.sa_family,
            mac: std::array::from_fn(|i| hardware.sa_data[i] as u8),
            mtu: u16::try_from(mtu).unwrap_or(u16::MAX),
            up: false,
            address: None,
        })
    }
}
