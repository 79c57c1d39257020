//! The machine's interfaces as they are now, and a wake-up when they or the way that it forwards change.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use anyhow::{Context, Result};
use nix::sys::socket::{self, MsgFlags, NetlinkAddr};
use socket2::{Domain, Socket, Type};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use crate::plane::links::Link;

pub struct Links(AsyncFd<OwnedFd>);

impl Links {
    pub fn watch() -> Result<Self> {
        let groups = libc::RTMGRP_LINK | libc::RTMGRP_IPV4_IFADDR;
        Self::listen(libc::NETLINK_ROUTE, groups)
    }

    fn listen(protocol: libc::c_int, groups: libc::c_int) -> Result<Self> {
        let open = || -> io::Result<_> {
            let (domain, kind) = (Domain::from(libc::AF_NETLINK), Type::RAW.nonblocking());
            let fd = OwnedFd::from(Socket::new(domain, kind, Some(protocol.into()))?);
            socket::bind(fd.as_raw_fd(), &NetlinkAddr::new(0, groups as u32))?;
            // SAFETY: an `OwnedFd` keeps one descriptor open for as long as it lives.
            Ok(unsafe { AsyncFd::register(fd) }?)
        };
        open().map(Self).context("cannot listen to netlink")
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

/// Routes, neighbours, nftables and IPsec policies: what may void the fast path's proofs.
#[derive(Default)]
pub struct Forwarding([Option<Links>; 3]);

impl Forwarding {
    /// A kernel may lack nftables or IPsec. A change that is not heard of holds from the next epoch.
    pub fn watch() -> Result<Self> {
        const XFRMGRP_POLICY: libc::c_int = 8;
        let rules = libc::RTMGRP_IPV4_RULE | 1 << (libc::RTNLGRP_IPV6_RULE - 1);
        let routes = libc::RTMGRP_IPV4_ROUTE | libc::RTMGRP_IPV6_ROUTE;
        let routing = routes | rules | libc::RTMGRP_NEIGH | libc::RTMGRP_LINK;
        let nftables = 1 << (libc::NFNLGRP_NFTABLES - 1);
        Ok(Self([
            Some(Links::listen(libc::NETLINK_ROUTE, routing)?),
            Links::listen(libc::NETLINK_NETFILTER, nftables).ok(),
            Links::listen(libc::NETLINK_XFRM, XFRMGRP_POLICY).ok(),
        ]))
    }

    pub async fn changed(&self) {
        let [routing, nftables, ipsec] = self.0.each_ref().map(|source| async move {
            match source {
                Some(source) => source.changed().await,
                None => std::future::pending().await,
            }
        });
        tokio::select! {
            () = routing => {}
            () = nftables => {}
            () = ipsec => {}
        }
    }
}
