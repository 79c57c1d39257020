//! The machine's interfaces as they are now, and a wake-up when they or its routes change.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use anyhow::{Context, Result};
use nix::sys::socket::{
    self, AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType,
};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use crate::plane::links::Link;

pub struct Links(AsyncFd<OwnedFd>);

impl Links {
    pub fn watch() -> Result<Self> {
        Self::listen(libc::RTMGRP_LINK | libc::RTMGRP_IPV4_IFADDR)
    }

    /// Wakes for routes, rules and neighbours instead.
    pub fn watch_routes() -> Result<Self> {
        let rules = libc::RTMGRP_IPV4_RULE | 1 << (libc::RTNLGRP_IPV6_RULE - 1);
        let routes = libc::RTMGRP_IPV4_ROUTE | libc::RTMGRP_IPV6_ROUTE;
        Self::listen(routes | rules | libc::RTMGRP_NEIGH | libc::RTMGRP_LINK)
    }

    fn listen(groups: libc::c_int) -> Result<Self> {
        let open = || -> io::Result<_> {
            let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
            let fd = socket::socket(
                AddressFamily::Netlink,
                SockType::Raw,
                flags,
                SockProtocol::NetlinkRoute,
            )?;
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
        crate::plane::links::list().context("cannot list the interfaces")
    }
}
