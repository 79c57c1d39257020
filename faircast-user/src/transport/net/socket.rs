//! UDP with per-packet traffic class, source address and segmentation offload. None of it needs
//! privileges.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsRawFd;

use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt,
    sockopt,
};
use socket2::{Domain, Type};
use tokio::io::Interest;
use tokio::net::UdpSocket;

use crate::transport::session::Route;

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

/// What came with one or more packets.
pub struct Received {
    pub route: Route,
    pub class: u8,
    len: usize,
    stride: usize,
}

impl Received {
    /// The kernel may have joined several packets.
    pub fn packets<'a>(&self, buf: &'a [u8]) -> impl Iterator<Item = &'a [u8]> {
        buf[..self.len].chunks(self.stride.max(1))
    }
}

pub struct Socket(UdpSocket);

impl Socket {
    pub fn new(socket: UdpSocket) -> io::Result<Self> {
        setsockopt(&socket, sockopt::IpRecvTos, &true)?;
        if socket.local_addr()?.is_ipv6() {
            setsockopt(&socket, sockopt::Ipv6RecvTClass, &true)?;
            setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?;
        } else {
            setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
        }
        // Only an optimisation, and absent before Linux 5.0.
        _ = setsockopt(&socket, sockopt::UdpGroSegment, &true);
        Ok(Self(socket))
    }

    pub async fn readable(&self) {
        // An error here is the runtime shutting down, which also drops the caller.
        _ = self.0.readable().await;
    }

    /// `None` when nothing is waiting.
    pub fn try_recv(&self, buf: &mut [u8]) -> Option<Received> {
        #[repr(align(8))]
        struct Control([u8; 192]);

        let receive = || {
            let (mut control, mut iov) = (Control([0; _]), [IoSliceMut::new(buf)]);
            let message = recvmsg::<SockaddrStorage>(
                self.0.as_raw_fd(),
                &mut iov,
                Some(&mut control.0),
                MsgFlags::empty(),
            )?;
            let peer = message
                .address
                .as_ref()
                .and_then(socket_addr)
                .ok_or(io::ErrorKind::InvalidData)?;
            let route = Route { peer, local: None };
            let mut received = Received {
                route,
                class: 0,
                len: message.bytes,
                stride: message.bytes,
            };
            for control in message.cmsgs()? {
                match control {
                    ControlMessageOwned::Ipv4Tos(class) => received.class = class,
                    ControlMessageOwned::Ipv6TClass(class) => received.class = class as u8,
                    ControlMessageOwned::UdpGroSegments(stride) => {
                        received.stride = stride as usize
                    }
                    ControlMessageOwned::Ipv4PacketInfo(info) => {
                        received.route.local = Some(info.ipi_spec_dst.s_addr.to_ne_bytes().into());
                    }
                    ControlMessageOwned::Ipv6PacketInfo(info) => {
                        received.route.local = Some(info.ipi6_addr.s6_addr.into())
                    }
                    _ => {}
                }
            }
            Ok(received)
        };
        self.0.try_io(Interest::READABLE, receive).ok()
    }

    /// Sends `bytes` as packets of `stride` bytes each, of which the last may be shorter.
    pub fn try_send(&self, route: Route, class: u8, bytes: &[u8], stride: usize) -> io::Result<()> {
        let (stride16, class32) = (stride as u16, i32::from(class));
        let (v4, v6);
        let mut control = Vec::with_capacity(3);
        control.push(if route.peer.ip().to_canonical().is_ipv4() {
            ControlMessage::Ipv4Tos(&class)
        } else {
            ControlMessage::Ipv6TClass(&class32)
        });
        if stride < bytes.len() {
            control.push(ControlMessage::UdpGsoSegments(&stride16));
        }
        match route.local {
            Some(IpAddr::V4(local)) => {
                let [ipi_spec_dst, ipi_addr] =
                    [local.octets(), [0; 4]].map(|octets| libc::in_addr {
                        s_addr: u32::from_ne_bytes(octets),
                    });
                v4 = libc::in_pktinfo {
                    ipi_ifindex: 0,
                    ipi_spec_dst,
                    ipi_addr,
                };
                control.push(ControlMessage::Ipv4PacketInfo(&v4));
            }
            Some(IpAddr::V6(local)) => {
                v6 = libc::in6_pktinfo {
                    ipi6_addr: libc::in6_addr {
                        s6_addr: local.octets(),
                    },
                    ipi6_ifindex: 0,
                };
                control.push(ControlMessage::Ipv6PacketInfo(&v6));
            }
            None => {}
        }
        // A full socket buffer is a full queue on the first hop. Dropping there, as any other hop
        // would, is what tells the controller.
        let peer = SockaddrStorage::from(route.peer);
        sendmsg(
            self.0.as_raw_fd(),
            &[IoSlice::new(bytes)],
            &control,
            MsgFlags::empty(),
            Some(&peer),
        )?;
        Ok(())
    }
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
