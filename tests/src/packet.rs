//! Builds frames from the RFCs and `docs/reference/protocol.md`. It shares no code with the
//! programs, and computes every checksum afresh.

use std::net::IpAddr;

pub type Mac = [u8; 6];

pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const ESP: u8 = 50;
pub const ETHERNET_LEN: usize = 14;
/// What a stamp adds, in either family.
pub const STAMP_LEN: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    V4,
    V6,
}

impl Family {
    pub const BOTH: [Self; 2] = [Self::V4, Self::V6];

    pub fn pick<T>(self, v4: T, v6: T) -> T {
        match self {
            Self::V4 => v4,
            Self::V6 => v6,
        }
    }

    pub fn address(self, v4: &str, v6: &str) -> IpAddr {
        self.pick(v4, v6).parse().expect("an address")
    }

    pub fn header_len(self) -> usize {
        self.pick(20, 40)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stamp {
    pub version: u8,
    pub run: u8,
    pub ttl: u8,
    pub lambda: u8,
    pub survival: u8,
    pub sent: u16,
    pub offered: u16,
    pub time: u16,
    pub origin_time: u16,
}

impl Stamp {
    pub fn bytes(self) -> Vec<u8> {
        let first = [
            self.version << 4 | self.run,
            self.ttl,
            self.lambda,
            self.survival,
        ];
        let counts = [self.sent, self.offered, self.time, self.origin_time].map(u16::to_be_bytes);
        [&first, counts.as_flattened()].concat()
    }

    /// The stamp in an Ethernet frame, if it has one.
    pub fn find(frame: &[u8]) -> Option<Self> {
        let ip = frame.get(ETHERNET_LEN..)?;
        let bytes = match *ip.first()? {
            0x49 => ip.get(20..)?.strip_prefix(&[0x1e, 16])?,
            0x60..=0x6f if ip.get(6) == Some(&0) => ip.get(41..)?.strip_prefix(&[1, 0x1e, 12])?,
            _ => return None,
        };
        bytes.first_chunk().map(Self::from_bytes)
    }

    pub fn from_bytes(bytes: &[u8; 12]) -> Self {
        let count = |at: usize| u16::from_be_bytes([bytes[at], bytes[at + 1]]);
        Self {
            version: bytes[0] >> 4,
            run: bytes[0] & 15,
            ttl: bytes[1],
            lambda: bytes[2],
            survival: bytes[3],
            sent: count(4),
            offered: count(6),
            time: count(8),
            origin_time: count(10),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Packet {
    /// Source, then destination, like the other pairs.
    pub macs: [Mac; 2],
    pub vlan: Option<u16>,
    pub addresses: [IpAddr; 2],
    pub ports: [u16; 2],
    pub protocol: u8,
    pub dscp: u8,
    pub ecn: u8,
    pub ttl: u8,
    /// The IPv4 identification, or the IPv6 flow label.
    pub id: u16,
    /// The offset in units of 8 bytes. More fragments always follow.
    pub fragment: Option<u16>,
    /// IPv4 options, or the options of an IPv6 hop-by-hop header; padded by the caller.
    pub options: Vec<u8>,
    pub tcp_flags: u8,
    pub tcp_options: Vec<u8>,
    pub window: u16,
    /// The transport checksum is left for the hardware to finish.
    pub offloaded: bool,
    pub payload: Vec<u8>,
}

impl Packet {
    pub fn udp(addresses: [IpAddr; 2]) -> Self {
        Self {
            macs: [[0; 6]; 2],
            vlan: None,
            addresses,
            ports: [40000, 5004],
            protocol: UDP,
            dscp: 0,
            ecn: 0,
            ttl: 64,
            id: 0x1234,
            fragment: None,
            options: Vec::new(),
            tcp_flags: 0x10,
            tcp_options: Vec::new(),
            window: 50000,
            offloaded: false,
            // Too long for a call, which is never thinned.
            payload: (1..=64).cycle().take(448).collect(),
        }
    }

    /// A copy with some fields changed.
    #[must_use]
    pub fn with(&self, change: impl FnOnce(&mut Self)) -> Self {
        let mut copy = self.clone();
        change(&mut copy);
        copy
    }

    #[must_use]
    pub fn stamped(&self, stamp: Stamp) -> Self {
        let (kind, padding): (_, &[u8]) =
            self.family().pick(([0x1e, 16], &[0, 0]), ([0x1e, 12], &[]));
        self.with(|p| p.options = [&kind, &stamp.bytes()[..], padding].concat())
    }

    /// The frame of the probe that goes ahead of it.
    pub fn probe(&self, stamp: Stamp) -> Vec<u8> {
        let header = self.family().header_len();
        let (spent, end) = (
            self.with(|p| p.ttl = 0).sized(header + 36),
            ETHERNET_LEN + header,
        );
        let (head, transport) = (&spent.frame()[..end], &self.frame()[end..end + 8]);
        [
            head,
            transport,
            &[0; 12],
            &[0xfa, 0x1c, 0xa5, 0x7e],
            &stamp.bytes(),
        ]
        .concat()
    }

    /// With as much payload as makes an IP packet of `len` bytes.
    #[must_use]
    pub fn sized(&self, len: usize) -> Self {
        let headers = self.ip().len() - self.payload.len();
        self.with(|p| p.payload = (0..len - headers).map(|i| i as u8).collect())
    }

    pub fn family(&self) -> Family {
        match self.addresses[0] {
            IpAddr::V4(_) => Family::V4,
            IpAddr::V6(_) => Family::V6,
        }
    }

    pub fn frame(&self) -> Vec<u8> {
        let mut frame = [self.macs[1], self.macs[0]].concat();
        if let Some(vlan) = self.vlan {
            frame.extend([0x8100, vlan].map(u16::to_be_bytes).as_flattened());
        }
        frame.extend(self.family().pick([0x08, 0x00], [0x86, 0xdd]));
        frame.extend(self.ip());
        frame
    }

    /// The frames of the datagram, cut into pieces of `size` bytes. `id` is IPv6's.
    pub fn fragments(&self, size: usize, id: u32) -> Vec<Vec<u8>> {
        let (frame, body) = (self.frame(), self.transport());
        let link = frame.len() - self.ip().len();
        let cut = |(number, piece): (usize, &[u8])| {
            let (offset, more) = (number * size, (number + 1) * size < body.len());
            let mut ip = frame[link..][..self.family().header_len()].to_vec();
            let mut put = |at: usize, field: usize| {
                ip[at..][..2].copy_from_slice(&(field as u16).to_be_bytes());
            };
            if self.family() == Family::V4 {
                put(2, 20 + piece.len());
                put(6, (offset / 8) | usize::from(more) << 13);
                put(10, 0);
                let checksum = !sum(&ip);
                ip[10..12].copy_from_slice(&checksum.to_be_bytes());
            } else {
                put(4, 8 + piece.len());
                ip[6] = 44;
                ip.extend([self.protocol, 0]);
                ip.extend((offset as u16 | u16::from(more)).to_be_bytes());
                ip.extend(id.to_be_bytes());
            }
            [&frame[..link], &ip, piece].concat()
        };
        body.chunks(size).enumerate().map(cut).collect()
    }

    pub fn ip(&self) -> Vec<u8> {
        match self.family() {
            Family::V4 => self.ipv4(),
            Family::V6 => self.ipv6(),
        }
    }

    fn ipv4(&self) -> Vec<u8> {
        let (header_len, body) = (20 + self.options.len(), self.transport());
        let mut ip = vec![0x40 | (header_len / 4) as u8, self.dscp << 2 | self.ecn];
        let fragment = self.fragment.map_or(0x4000, |offset| 0x2000 | offset);
        for field in [(header_len + body.len()) as u16, self.id, fragment] {
            ip.extend(field.to_be_bytes());
        }
        ip.extend([self.ttl, self.protocol, 0, 0]);
        ip.extend(self.address_bytes());
        ip.extend(&self.options);
        let checksum = !sum(&ip);
        ip[10..12].copy_from_slice(&checksum.to_be_bytes());
        [ip, body].concat()
    }

    fn ipv6(&self) -> Vec<u8> {
        let (mut next, mut body) = (self.protocol, self.transport());
        if let Some(offset) = self.fragment {
            let [high, low] = (offset << 3 | 1).to_be_bytes();
            body.splice(..0, [next, 0, high, low, 0, 0, 0, 7]);
            next = 44;
        }
        if !self.options.is_empty() {
            let units = (2 + self.options.len()) / 8 - 1;
            body = [&[next, units as u8], &self.options[..], &body].concat();
            next = 0;
        }
        let first = 6 << 28 | u32::from(self.dscp << 2 | self.ecn) << 20 | u32::from(self.id);
        let mut ip = first.to_be_bytes().to_vec();
        ip.extend((body.len() as u16).to_be_bytes());
        ip.extend([next, self.ttl]);
        [ip, self.address_bytes(), body].concat()
    }

    fn transport(&self) -> Vec<u8> {
        let mut bytes = self.ports.map(u16::to_be_bytes).concat();
        let checksum_at = match self.protocol {
            UDP => {
                bytes.extend((8 + self.payload.len() as u16).to_be_bytes());
                bytes.extend([0, 0]);
                6
            }
            TCP => {
                bytes.extend([0, 0, 1, 0, 0, 0, 2, 0]);
                bytes.extend([(5 + self.tcp_options.len() as u8 / 4) << 4, self.tcp_flags]);
                bytes.extend(self.window.to_be_bytes());
                bytes.extend([0; 4]);
                bytes.extend(&self.tcp_options);
                16
            }
            // The ports stand for the SPI.
            ESP => return [bytes, self.payload.clone()].concat(),
            _ => return self.payload.clone(),
        };
        bytes.extend(&self.payload);
        let mut pseudo = self.address_bytes();
        pseudo.extend([0, self.protocol]);
        pseudo.extend((bytes.len() as u16).to_be_bytes());
        let checksum = if self.offloaded {
            sum(&pseudo)
        } else {
            !sum(&[&pseudo[..], &bytes].concat())
        };
        bytes[checksum_at..][..2].copy_from_slice(&checksum.to_be_bytes());
        bytes
    }

    fn address_bytes(&self) -> Vec<u8> {
        let octets = |address| match address {
            IpAddr::V4(v4) => v4.octets().to_vec(),
            IpAddr::V6(v6) => v6.octets().to_vec(),
        };
        self.addresses.map(octets).concat()
    }
}

/// RFC 1071.
fn sum(bytes: &[u8]) -> u16 {
    bytes.chunks(2).fold(0, |sum: u16, pair| {
        let word = u16::from_be_bytes([pair[0], pair.get(1).copied().unwrap_or(0)]);
        let (sum, carry) = sum.overflowing_add(word);
        sum + u16::from(carry)
    })
}
