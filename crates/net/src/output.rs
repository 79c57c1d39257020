//! Where datagrams are handed on: a player, a group or a broadcast address.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use socket2::SockRef;
use tokio::io::Interest;
use tokio::net::UdpSocket;
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::socket::{any_for, open, send};
use crate::{HostPort, UdpUrl, group};

/// ffmpeg's. The kernel's is 1, which no router passes on.
const MULTICAST_TTL: u8 = 16;
/// After an error the socket is opened anew, no more often than this, since its interface may have been.
const REOPEN: Duration = Duration::from_secs(1);
const RESOLVE_INTERVAL: Duration = Duration::from_secs(5);

/// Not connected, so it does not matter whether anything is listening yet.
pub struct Output {
    url: UdpUrl,
    /// What a host's name stands for now.
    named: Option<watch::Receiver<Option<SocketAddr>>>,
    _resolver: JoinSet<()>,
    socket: Option<(UdpSocket, SocketAddr)>,
    opened: Instant,
    last_error: Option<io::ErrorKind>,
}

impl Output {
    pub fn new(url: UdpUrl) -> io::Result<Self> {
        let mut resolver = JoinSet::new();
        let named = url.at.ip().is_none().then(|| {
            let (tell, named) = watch::channel(None);
            resolver.spawn(follow(url.at.clone(), tell));
            named
        });
        let mut output = Self {
            url,
            named,
            _resolver: resolver,
            socket: None,
            opened: Instant::now(),
            last_error: None,
        };
        output.open()?;
        Ok(output)
    }

    fn open(&mut self) -> io::Result<()> {
        (self.socket, self.opened) = (None, Instant::now());
        let to = match &mut self.named {
            Some(named) => *named.borrow_and_update(),
            None => Some(self.url.at.resolve_blocking()?),
        };
        if let Some(to) = to {
            self.socket = Some((socket_for(&self.url, to)?, to));
        }
        Ok(())
    }

    /// Sends datagrams of `stride` bytes each, which is not 0. They stay joined only on the way to a program
    /// on this machine: a mesh must see each alone.
    pub async fn send_run(&mut self, run: &[u8], stride: usize) {
        let is_local = (self.socket.as_ref()).is_some_and(|(_, to)| to.ip().is_loopback());
        if !is_local || self.try_send(run, stride).await.is_err() {
            for datagram in run.chunks(stride) {
                self.send(datagram).await;
            }
        }
    }

    pub async fn send(&mut self, datagram: &[u8]) {
        if let Err(error) = self.try_send(datagram, datagram.len()).await
            && self.last_error.replace(error.kind()) != Some(error.kind())
        {
            let fix = match error.kind() {
                io::ErrorKind::PermissionDenied => "; a broadcast address needs `?broadcast=1`",
                _ => "",
            };
            log::warn!("cannot send to {}: {error}{fix}", self.url);
        }
    }

    async fn try_send(&mut self, bytes: &[u8], stride: usize) -> io::Result<()> {
        let moved = |named: &watch::Receiver<_>| named.has_changed().unwrap_or(false);
        if self.named.as_ref().is_some_and(moved) {
            self.open()?;
        }
        let sent = match &self.socket {
            Some((socket, to)) => {
                let send = || send(socket, *to, None, None, bytes, stride);
                socket.async_io(Interest::WRITABLE, send).await
            }
            None => Err(io::ErrorKind::NotConnected.into()),
        };
        if sent.is_err() && self.opened.elapsed() >= REOPEN {
            self.open()?;
        }
        sent
    }
}

fn socket_for(url: &UdpUrl, to: SocketAddr) -> io::Result<UdpSocket> {
    let options = &url.options;
    let (index, is_group) = (group::interface(url)?, to.ip().is_multicast());
    let mut from = SocketAddr::new(any_for(to), options.local_port.unwrap_or(0));
    if let Some(local) = options.local_addr {
        from.set_ip(local);
    }
    if let SocketAddr::V6(from) = &mut from {
        from.set_scope_id(index);
    }
    let socket = open(from, options.reuse.unwrap_or(false))?;
    let raw = SockRef::from(&socket);
    let hops = options.ttl.unwrap_or(MULTICAST_TTL).into();
    let looped = options.multicast_loop.unwrap_or(true);
    match from.ip() {
        IpAddr::V4(local) if is_group => {
            raw.set_multicast_if_v4(&local)?;
            raw.set_multicast_ttl_v4(hops)?;
            raw.set_multicast_loop_v4(looped)?;
        }
        IpAddr::V6(_) if is_group => {
            raw.set_multicast_if_v6(index)?;
            raw.set_multicast_hops_v6(hops)?;
            raw.set_multicast_loop_v6(looped)?;
        }
        _ => {}
    }
    match options.traffic_class {
        Some(class) if to.is_ipv4() => raw.set_tos_v4(class.into())?,
        Some(class) => raw.set_tclass_v6(class.into())?,
        None => {}
    }
    if let Some(bytes) = options.buffer_size {
        raw.set_send_buffer_size(bytes)?;
    }
    raw.set_broadcast(options.broadcast)?;
    Ok(socket)
}

/// A router may start before its resolver does, and a name may move.
async fn follow(name: HostPort, tell: watch::Sender<Option<SocketAddr>>) {
    for round in 0u64.. {
        match name.resolve().await {
            Ok(to) => _ = tell.send_if_modified(|known| known.replace(to) != Some(to)),
            Err(error) if round == 0 => log::warn!("{error}; still trying"),
            Err(_) => {}
        }
        tokio::time::sleep(RESOLVE_INTERVAL).await;
    }
}
