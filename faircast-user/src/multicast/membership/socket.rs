//! Packet sockets. What they change on an interface, the kernel undoes when they close.

use std::io;
use std::net::IpAddr;
use std::os::fd::AsRawFd;

use faircast_common::Mac;
use nix::sys::socket::{LinkAddr, recvfrom};
use socket2::{Domain, SockAddr, SockFilter, Socket, Type};

use super::message::Packet;

pub struct PacketSocket {
    socket: Socket,
    ifindex: u32,
}

impl PacketSocket {
    /// Makes the interface take in every group. The socket itself receives nothing.
    pub fn all_multicast(ifindex: u32) -> io::Result<Self> {
        let socket = Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), None)?;
        let this = Self { socket, ifindex };
        let request = libc::packet_mreq {
            mr_ifindex: ifindex.cast_signed(),
            mr_type: libc::PACKET_MR_ALLMULTI as u16,
            mr_alen: 0,
            mr_address: [0; 8],
        };
        this.set_option(libc::PACKET_ADD_MEMBERSHIP, &request)?;
        Ok(this)
    }

    /// Starts to receive IGMP and MLD. An IP socket would miss the older reports, which are
    /// addressed to the group itself.
    pub fn listen(&self) -> io::Result<()> {
        self.socket.attach_filter(&membership_filter())?;
        self.set_option(libc::PACKET_IGNORE_OUTGOING, &1)?;
        // Bound to IP alone, it would make the kernel clone each packet that it forwards.
        self.socket.bind(&self.address(libc::ETH_P_ALL, [0; 6]))
    }

    /// The next packet that waits, from its IP header on, and its sender.
    pub fn receive<'a>(&self, buffer: &'a mut [u8]) -> Option<(&'a [u8], Mac)> {
        // The one error besides an empty queue says that the interface has been down.
        let (len, from) = recvfrom::<LinkAddr>(self.socket.as_raw_fd(), buffer).ok()?;
        Some((
            &buffer[..len],
            from.and_then(|it| it.addr()).unwrap_or_default(),
        ))
    }

    pub fn send(&self, packet: &Packet) -> io::Result<()> {
        let to = match packet.to {
            IpAddr::V4(group) => {
                let [_, a, b, c] = group.octets();
                self.address(libc::ETH_P_IP, [0x01, 0x00, 0x5e, a & 0x7f, b, c])
            }
            IpAddr::V6(group) => {
                let [.., a, b, c, d] = group.octets();
                self.address(libc::ETH_P_IPV6, [0x33, 0x33, a, b, c, d])
            }
        };
        self.socket.send_to(&packet.bytes, &to).map(drop)
    }

    fn address(&self, ethertype: libc::c_int, mac: [u8; 6]) -> SockAddr {
        faircast_net::link_address(self.ifindex, ethertype as u16, mac)
    }

    fn set_option<T>(&self, name: libc::c_int, value: &T) -> io::Result<()> {
        let (fd, len) = (self.socket.as_raw_fd(), size_of::<T>() as libc::socklen_t);
        let value = std::ptr::from_ref(value).cast();
        // SAFETY: the kernel reads `len` bytes from `value`, which is that long.
        let result = unsafe { libc::setsockopt(fd, libc::SOL_PACKET, name, value, len) };
        Ok(nix::errno::Errno::result(result).map(drop)?)
    }
}

/// Passes IGMP, and ICMPv6 behind a hop-by-hop header, unless they belong to a VLAN.
fn membership_filter() -> [SockFilter; 13] {
    let op = |code: u32, k: i32| SockFilter::new(code as u16, 0, 0, k.cast_unsigned());
    let byte = |offset| op(libc::BPF_LD | libc::BPF_B | libc::BPF_ABS, offset);
    let ancillary = |field| op(libc::BPF_LD | libc::BPF_ABS, libc::SKF_AD_OFF + field);
    let keep = |bytes| op(libc::BPF_RET, bytes);
    let skip_if = |value: i32, equal, unequal| {
        let code = libc::BPF_JMP | libc::BPF_JEQ;
        SockFilter::new(code as u16, equal, unequal, value.cast_unsigned())
    };
    [
        ancillary(libc::SKF_AD_VLAN_TAG_PRESENT),
        skip_if(0, 0, 10),
        ancillary(libc::SKF_AD_PROTOCOL),
        skip_if(libc::ETH_P_IP, 0, 2),
        byte(9),
        skip_if(libc::IPPROTO_IGMP, 5, 6),
        skip_if(libc::ETH_P_IPV6, 0, 5),
        byte(6),
        skip_if(libc::IPPROTO_HOPOPTS, 0, 3),
        byte(40),
        skip_if(libc::IPPROTO_ICMPV6, 0, 1),
        keep(0xffff),
        keep(0),
    ]
}
