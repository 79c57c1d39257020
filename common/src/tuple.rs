//! What makes a flow one flow.

use core::net::{IpAddr, Ipv6Addr, SocketAddr};

use crate::header::{ESP, Header, TCP};
use crate::report;
use crate::stamp::Be16;

pub const DSCP_EF: u8 = 46;

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Tuple {
    /// In network order; IPv4 as `::ffff:a.b.c.d`.
    pub src: [u32; 4],
    pub dst: [u32; 4],
    /// In ESP, the two halves of the SPI.
    pub src_port: u16,
    pub dst_port: u16,
    pub protocol: u8,
    /// As [`dscp_class`] gives it, so that the layers of one stream stay one flow.
    pub dscp: u8,
    /// 1 for a routed multicast group.
    pub multicast: u8,
    pub _pad: u8,
    /// Not 0 where batman-adv sends a group's packet to each listener alone: a hash of that router.
    pub listener: u32,
}

/// 1 for AFx2 and 2 for AFx3 (RFC 2597), else 0.
pub const fn extra_precedence(dscp: u8) -> u8 {
    // One bit for each code point.
    const AFX2: u64 = 0x10_1010_1000;
    const AFX3: u64 = AFX2 << 2;
    if dscp == 0 {
        return 0;
    }
    let dscp = dscp & 63;
    (AFX2 >> dscp & 1 | AFX3 << 1 >> dscp & 2) as u8
}

/// The DSCP, with AFx2 and AFx3 read as AFx1.
pub const fn dscp_class(dscp: u8) -> u8 {
    dscp - 2 * extra_precedence(dscp)
}

/// Mixes `word` into a hash. Not keyed: a collision only makes two flows share their counters.
pub const fn mix(hash: u64, word: u64) -> u64 {
    let product = (hash ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    product ^ product >> 32
}

const fn pair(low: u32, high: u32) -> u64 {
    u32::from_le(low) as u64 | (u32::from_le(high) as u64) << 32
}

pub fn words(address: IpAddr) -> [u32; 4] {
    let bits = match address {
        IpAddr::V4(v4) => v4.to_ipv6_mapped().to_bits(),
        IpAddr::V6(v6) => v6.to_bits(),
    };
    [96, 64, 32, 0].map(|shift| ((bits >> shift) as u32).to_be())
}

pub fn address(words: [u32; 4]) -> IpAddr {
    let bits = words
        .iter()
        .fold(0, |bits, word| bits << 32 | u128::from(u32::from_be(*word)));
    Ipv6Addr::from_bits(bits).to_canonical()
}

impl Tuple {
    #[inline(always)]
    pub fn new<H: Header>(header: &H, protocol: u8, [src_port, dst_port]: [Be16; 2]) -> Self {
        let (src, dst) = header.addresses();
        Self {
            src,
            dst,
            src_port: src_port.get(),
            dst_port: dst_port.get(),
            protocol,
            dscp: dscp_class(header.tos() >> 2),
            multicast: header.is_routed_multicast().into(),
            _pad: 0,
            listener: 0,
        }
    }

    /// The flow's name in maps and reports: the same on every router, whatever its byte order.
    /// A TCP connection keeps its name when its DSCP changes.
    #[inline(always)]
    pub const fn id(&self) -> u64 {
        let dscp = if self.protocol == TCP { 0 } else { self.dscp };
        let rest = (self.listener as u64) << 48
            | (self.src_port as u64) << 32
            | (self.dst_port as u64) << 16
            | (self.protocol as u64) << 8
            | dscp as u64;
        // In this order an IPv4 flow's first two rounds are constant, and fold away.
        let mut hash = mix(0, pair(self.src[0], self.src[1]));
        hash = mix(hash, pair(self.dst[0], self.dst[1]));
        hash = mix(hash, pair(self.src[2], self.dst[2]));
        hash = mix(hash, pair(self.src[3], self.dst[3]));
        mix(hash, rest)
    }

    #[must_use]
    pub const fn reversed(mut self) -> Self {
        core::mem::swap(&mut self.src, &mut self.dst);
        core::mem::swap(&mut self.src_port, &mut self.dst_port);
        self
    }

    /// Source and destination. ESP has none.
    #[inline(always)]
    pub const fn ports(&self) -> [u16; 2] {
        match self.protocol {
            ESP => [0; 2],
            _ => [self.src_port, self.dst_port],
        }
    }

    #[inline(always)]
    /// The lower port, which is a server's: all connections of one download share it.
    pub fn service(&self) -> u16 {
        let [source, destination] = self.ports();
        source.min(destination)
    }

    pub const fn is_ipv4(&self) -> bool {
        self.dst[0] | self.dst[1] == 0 && self.dst[2] == 0xffff_u32.to_be()
    }

    pub fn spi(&self) -> Option<u32> {
        (self.protocol == ESP).then(|| u32::from(self.src_port) << 16 | u32::from(self.dst_port))
    }

    pub fn source(&self) -> SocketAddr {
        SocketAddr::new(address(self.src), self.ports()[0])
    }

    pub fn destination(&self) -> SocketAddr {
        SocketAddr::new(address(self.dst), self.ports()[1])
    }

    /// Traffic that keeps the network running, which FairCast neither tracks nor touches.
    #[inline(always)]
    pub fn is_control(&self) -> bool {
        const CS6: u8 = 48;
        let [first, .., last] = self.dst;
        let link_scope = if self.is_ipv4() {
            last == u32::MAX || u32::from_be(last) >> 8 == 0xe0_0000
        } else {
            u32::from_be(first) >> 24 == 0xff && self.multicast == 0 && self.listener == 0
        };
        link_scope
            || self.dscp == CS6
            || self.dscp == CS6 + 8
            || is_control_port(self.ports()[0])
            || is_control_port(self.ports()[1])
    }
}

const fn is_control_port(port: u16) -> bool {
    matches!(
        port,
        53 | 853 | 5353 | 5355 // DNS, over TLS, mDNS, LLMNR
            | 67 | 68 | 546 | 547 // DHCP
            | 123 | 319 | 320 // NTP, PTP
            | 179 | 269 | 520 | 521 | 654 | 698 // BGP, OLSRv2, RIP, RIPng, AODV, OLSR
            | 3784 | 4305 | 6240 | 6696 // BFD, B.A.T.M.A.N., BMX, Babel
            | report::PORT
    )
}
