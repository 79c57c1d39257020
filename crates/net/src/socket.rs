//! UDP with per-packet traffic class, source address, arrival time and segmentation offload. None
//! of it needs privileges, and its errors say what to do.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsRawFd;
use std::time::Duration;

use nix::libc;
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt,
    sockopt,
};
use socket2::{Domain, SockRef, Type};
use tokio::io::Interest;
use tokio::net::UdpSocket;

use crate::group::Membership;
use crate::url::Options;
use crate::{UdpUrl, clock};

/// Holds a key frame that arrives all at once. The kernel caps it at `net.core.rmem_max`.
const RECEIVE_BUFFER: usize = 4 << 20;
/// The runtime rounds it up to its next tick.
const DOZE: Duration = Duration::from_millis(1);
/// A packet that seems older than this shows the wall clock being set.
const MAX_AGE: Duration = Duration::from_secs(2);

/// What came with one or more packets.
pub struct Received {
    pub from: SocketAddr,
    /// The address of this machine that they came to.
    pub local: Option<IpAddr>,
    pub class: u8,
    /// How long they lay in the socket. Gaps timed without this would be the scheduler's.
    pub age: Duration,
    pub len: usize,
    stride: usize,
}

impl Received {
    /// After [`Socket::join_packets`], there may be several.
    pub fn packets<'a>(&self, buf: &'a [u8]) -> impl Iterator<Item = &'a [u8]> {
        buf[..self.len].chunks(self.stride.max(1))
    }
}

pub struct Socket {
    socket: UdpSocket,
    options: Options,
    /// A group that it takes without being bound to it.
    only_to: Option<IpAddr>,
    _membership: Option<Membership>,
}

impl Socket {
    /// `[::]` takes IPv4 as well, and a multicast group is joined.
    pub fn listen(url: &UdpUrl) -> io::Result<Self> {
        let options = url.options.clone();
        let group = |ip: IpAddr| Some(ip).filter(IpAddr::is_multicast);
        let mut at = match url.at.ip().and_then(group) {
            Some(_) => url.addr(),
            None => url.at.resolve_blocking()?,
        };
        let group = group(at.ip());
        at.set_port(options.local_port.unwrap_or(at.port()));
        // Binding to a group of one link would tie the socket to the index of that link.
        let only_to = group.filter(|ip| matches!(ip, IpAddr::V6(ip) if ip.octets()[1] & 15 <= 2));
        match options.local_addr {
            _ if only_to.is_some() => at = (Ipv6Addr::UNSPECIFIED, at.port()).into(),
            Some(local) if at.ip().is_unspecified() => at.set_ip(local),
            _ => {}
        }
        let socket = open(at, options.reuse.unwrap_or(group.is_some()))?;
        let buffer = options.buffer_size.unwrap_or(0).max(RECEIVE_BUFFER);
        SockRef::from(&socket).set_recv_buffer_size(buffer)?;
        setsockopt(&socket, sockopt::IpRecvTos, &true)?;
        // Without these, as under qemu-user, a packet is timed when it is read.
        _ = setsockopt(&socket, sockopt::ReceiveTimestampns, &true);
        if at.is_ipv6() {
            setsockopt(&socket, sockopt::Ipv6RecvTClass, &true)?;
            setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?;
        } else {
            setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
        }
        Ok(Self {
            socket,
            options,
            only_to,
            _membership: group.map(|group| Membership::new(url.clone(), group)),
        })
    }

    /// For sending to `peer`. It is not connected, so its source address follows the routes.
    pub fn for_peer(peer: SocketAddr) -> io::Result<Self> {
        Self::listen(&SocketAddr::new(any_for(peer), 0).into())
    }

    /// Lets the kernel hand over several packets at once. Linux can from 5.0 on.
    pub fn join_packets(self) -> Self {
        _ = setsockopt(&self.socket, sockopt::UdpGroSegment, &true);
        self
    }

    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    pub fn raw(&self) -> SockRef<'_> {
        SockRef::from(&self.socket)
    }

    pub async fn readable(&self) {
        // An error here is the runtime shutting down, which also drops the caller.
        _ = self.socket.readable().await;
    }

    /// Whether it can hold what arrives during a [`Self::doze`], at any rate that a reader keeps up with.
    pub fn can_doze(&self) -> bool {
        (self.raw().recv_buffer_size()).is_ok_and(|bytes| bytes >= RECEIVE_BUFFER / 4)
    }

    /// Lets packets gather for one to two milliseconds. While the runtime knows the socket, each of
    /// them wakes the thread, even if no task waits for it.
    pub async fn doze(self) -> io::Result<Self> {
        let unwatched = self.socket.into_std()?;
        tokio::time::sleep(DOZE).await;
        let socket = UdpSocket::from_std(unwatched)?;
        Ok(Self { socket, ..self })
    }

    /// `None` when nothing is waiting, or what waited was not wanted.
    pub fn try_recv(&self, buf: &mut [u8]) -> Option<Received> {
        let received = self.socket.try_io(Interest::READABLE, || self.receive(buf));
        received.ok().filter(|received| {
            let addressed = self.only_to.is_none() || self.only_to == received.local;
            addressed && self.options.admits(received.from.ip())
        })
    }

    fn receive(&self, buf: &mut [u8]) -> io::Result<Received> {
        #[repr(align(8))]
        struct Control([u8; 192]);

        let (mut control, mut iov) = (Control([0; _]), [IoSliceMut::new(buf)]);
        let (fd, flags) = (self.socket.as_raw_fd(), MsgFlags::empty());
        let message = recvmsg::<SockaddrStorage>(fd, &mut iov, Some(&mut control.0), flags)?;
        let from = message.address.as_ref().and_then(socket_addr);
        let mut received = Received {
            from: from.ok_or(io::ErrorKind::InvalidData)?,
            local: None,
            class: 0,
            age: Duration::ZERO,
            len: message.bytes,
            stride: message.bytes,
        };
        for control in message.cmsgs()? {
            match control {
                ControlMessageOwned::Ipv4Tos(class) => received.class = class,
                ControlMessageOwned::Ipv6TClass(class) => received.class = class as u8,
                ControlMessageOwned::UdpGroSegments(stride) => received.stride = stride as usize,
                ControlMessageOwned::Ipv4PacketInfo(info) => {
                    received.local = Some(info.ipi_spec_dst.s_addr.to_ne_bytes().into());
                }
                ControlMessageOwned::Ipv6PacketInfo(info) => {
                    received.local = Some(info.ipi6_addr.s6_addr.into());
                }
                ControlMessageOwned::ScmTimestampns(time) => {
                    let age = clock::wall().checked_sub(time.into());
                    received.age = age.filter(|&age| age < MAX_AGE).unwrap_or_default();
                }
                _ => {}
            }
        }
        Ok(received)
    }

    /// Sends `bytes` as packets of `stride` bytes each, of which the last may be shorter.
    pub fn try_send(
        &self,
        to: SocketAddr,
        from: Option<IpAddr>,
        class: u8,
        bytes: &[u8],
        stride: usize,
    ) -> io::Result<()> {
        // A full socket buffer is a full queue on the first hop. Dropping there, as any other hop
        // would, is what tells the controller.
        send(&self.socket, to, from, Some(class), bytes, stride)
    }
}

pub(crate) fn send(
    socket: &UdpSocket,
    to: SocketAddr,
    from: Option<IpAddr>,
    class: Option<u8>,
    bytes: &[u8],
    stride: usize,
) -> io::Result<()> {
    let (stride16, class32) = (stride as u16, class.map(i32::from));
    let (v4, v6);
    let mut control = Vec::with_capacity(3);
    control.extend(match to.ip().to_canonical() {
        IpAddr::V4(_) => class.as_ref().map(ControlMessage::Ipv4Tos),
        IpAddr::V6(_) => class32.as_ref().map(ControlMessage::Ipv6TClass),
    });
    if stride < bytes.len() {
        control.push(ControlMessage::UdpGsoSegments(&stride16));
    }
    match from {
        Some(IpAddr::V4(local)) => {
            let [ipi_spec_dst, ipi_addr] = [local.octets(), [0; 4]].map(|octets| libc::in_addr {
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
    let peer = SockaddrStorage::from(to);
    sendmsg(
        socket.as_raw_fd(),
        &[IoSlice::new(bytes)],
        &control,
        MsgFlags::empty(),
        Some(&peer),
    )?;
    Ok(())
}

pub(crate) fn any_for(peer: SocketAddr) -> IpAddr {
    match peer {
        SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    }
}

pub(crate) fn open(addr: SocketAddr, reuse: bool) -> io::Result<UdpSocket> {
    let open = || {
        let socket =
            socket2::Socket::new(Domain::for_address(addr), Type::DGRAM.nonblocking(), None)?;
        socket.set_reuse_address(reuse)?;
        if addr.is_ipv6() {
            socket.set_only_v6(false)?;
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

pub(crate) fn socket_addr(addr: &SockaddrStorage) -> Option<SocketAddr> {
    let v4 = addr
        .as_sockaddr_in()
        .map(|&addr| SocketAddr::V4(addr.into()));
    v4.or_else(|| {
        addr.as_sockaddr_in6()
            .map(|&addr| SocketAddr::V6(addr.into()))
    })
}
