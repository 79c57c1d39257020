//! Plain UDP sockets, with errors that say what to do.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use nix::libc;
use nix::sys::socket::SockaddrStorage;
use socket2::{Domain, SockAddr, SockAddrStorage, Type};
use tokio::net::UdpSocket;

use crate::UdpUrl;

/// Holds a key frame that arrives all at once. The kernel caps it at `net.core.rmem_max`.
const RECEIVE_BUFFER: usize = 4 << 20;

/// Binds a plain socket. `[::]` takes IPv4 as well, and a multicast group is joined.
pub fn bind(addr: SocketAddr) -> io::Result<UdpSocket> {
    let open = || {
        let socket =
            socket2::Socket::new(Domain::for_address(addr), Type::DGRAM.nonblocking(), None)?;
        socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
        socket.set_reuse_address(addr.ip().is_multicast())?;
        match addr {
            SocketAddr::V4(v4) if v4.ip().is_multicast() => {
                socket.join_multicast_v4(v4.ip(), &Ipv4Addr::UNSPECIFIED)?
            }
            SocketAddr::V6(v6) if v6.ip().is_multicast() => {
                socket.join_multicast_v6(v6.ip(), v6.scope_id())?
            }
            SocketAddr::V6(_) => socket.set_only_v6(false)?,
            SocketAddr::V4(_) => {}
        }
        socket.bind(&addr.into())?;
        UdpSocket::from_std(socket.into())
    };
    open().map_err(|error| {
        let fix = match error.kind() {
            io::ErrorKind::AddrInUse => ": stop what is using it, or choose another port",
            io::ErrorKind::AddrNotAvailable => ": use an address of this machine, or 0.0.0.0",
            io::ErrorKind::PermissionDenied => ": use a port above 1023",
            _ => "",
        };
        io::Error::new(
            error.kind(),
            format!("cannot listen on {addr}: {error}{fix}"),
        )
    })
}

/// A socket for sending to `peer`. It is not connected, so its source address follows the routes.
pub fn bind_for(peer: SocketAddr) -> io::Result<UdpSocket> {
    let any: IpAddr = if peer.is_ipv4() {
        Ipv4Addr::UNSPECIFIED.into()
    } else {
        Ipv6Addr::UNSPECIFIED.into()
    };
    bind((any, 0).into())
}

pub fn socket_addr(addr: &SockaddrStorage) -> Option<SocketAddr> {
    let v4 = addr
        .as_sockaddr_in()
        .map(|&addr| SocketAddr::V4(addr.into()));
    v4.or_else(|| {
        addr.as_sockaddr_in6()
            .map(|&addr| SocketAddr::V6(addr.into()))
    })
}

/// Not connected, so it does not matter whether anything is listening yet.
pub struct Output {
    socket: UdpSocket,
    to: UdpUrl,
    last_error: Option<io::ErrorKind>,
}

impl Output {
    pub fn new(to: UdpUrl) -> io::Result<Self> {
        Ok(Self {
            socket: bind_for(to.0)?,
            to,
            last_error: None,
        })
    }

    pub async fn send(&mut self, datagram: &[u8]) {
        if let Err(error) = self.socket.send_to(datagram, self.to.0).await
            && self.last_error.replace(error.kind()) != Some(error.kind())
        {
            log::warn!("cannot send to {}: {error}", self.to);
        }
    }
}

/// The address of one protocol on an interface, for a packet socket.
pub fn link_address(ifindex: u32, ethertype: u16, mac: [u8; 6]) -> SockAddr {
    let mut storage = SockAddrStorage::zeroed();
    // SAFETY: `sockaddr_ll` is one of the platform's address types, and valid when all zero.
    let link = unsafe { storage.view_as::<libc::sockaddr_ll>() };
    link.sll_family = libc::AF_PACKET as u16;
    link.sll_protocol = ethertype.to_be();
    link.sll_ifindex = ifindex.cast_signed();
    link.sll_halen = 6;
    link.sll_addr[..6].copy_from_slice(&mac);
    // SAFETY: the storage holds an address of that family and length.
    unsafe { SockAddr::new(storage, size_of::<libc::sockaddr_ll>() as _) }
}
