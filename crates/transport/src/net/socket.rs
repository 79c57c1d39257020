//! UDP with per-packet traffic class, source address and segmentation offload. None of it needs
//! privileges.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::IpAddr;
use std::os::fd::AsRawFd;

use faircast_net::socket_addr;
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt,
    sockopt,
};
use tokio::io::Interest;
use tokio::net::UdpSocket;

use crate::session::Route;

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
