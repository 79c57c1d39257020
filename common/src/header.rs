//! IP headers, and how a stamp goes into and out of them.
//!
//! Checksums are updated by difference (RFC 1624), never recomputed, so a header that arrived
//! damaged still fails its check afterwards.

use crate::Mac;
use crate::stamp::{Be16, Stamp};

pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const ESP: u8 = 50;

const HOP_BY_HOP: u8 = 0;
const FRAGMENT: u8 = 44;
/// The RFC 4727 experiment number in both families. In IPv4 it is not copied to fragments; in
/// IPv6 a host that does not know it skips it.
const EXPERIMENT: u8 = 0x1e;

#[repr(C, align(4))]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ipv4 {
    pub version_ihl: u8,
    pub tos: u8,
    pub len: Be16,
    pub id: Be16,
    pub fragment: Be16,
    pub ttl: u8,
    pub protocol: u8,
    pub checksum: Be16,
    pub src: u32,
    pub dst: u32,
}

#[repr(C, align(4))]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ipv6 {
    pub version_class: Be16,
    pub label_low: Be16,
    pub payload_len: Be16,
    pub next: u8,
    pub hop_limit: u8,
    pub src: [u32; 4],
    pub dst: [u32; 4],
}

/// The IPv4 option that holds a stamp.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Option4 {
    kind: [u8; 2],
    stamp: Stamp,
    reserved: Be16,
}

/// The IPv6 hop-by-hop header that holds a stamp and nothing else.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Option6 {
    next: u8,
    kind: [u8; 3],
    stamp: Stamp,
}

/// What a header says of one fragment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fragment {
    pub id: u32,
    /// The place and length of its bytes in the datagram's IP payload.
    pub offset: u32,
    pub len: u32,
    pub protocol: u8,
    pub more: bool,
}

/// What differs between the two families.
pub trait Header: Copy {
    /// What a stamp adds after the fixed header.
    type Carrier: Copy;

    const VERSION: u8;
    const ETHERTYPE: u16;
    const LEN: u32 = size_of::<Self>() as u32;
    const STAMP_LEN: u32 = size_of::<Self::Carrier>() as u32;
    /// What a fragment has between the fixed header and its share of the datagram.
    const FRAGMENT_LEN: u32;

    /// The transport protocol of a whole datagram with no options, else a number that no flow has.
    fn plain_protocol(&self) -> u8;
    /// The packet's length as the header states it.
    fn packet_len(&self) -> u32;
    /// DSCP and ECN.
    fn tos(&self) -> u8;
    fn ttl(&self) -> u8;
    /// Those bits again, with IPv4's flags or IPv6's flow label.
    fn handling(&self) -> u32;
    /// Source and destination in network order, IPv4 as `::ffff:a.b.c.d`.
    fn addresses(&self) -> ([u32; 4], [u32; 4]);
    /// Whether the version, header length and checksum are right.
    fn is_sound(&self) -> bool;
    /// Multicast that may cross a router.
    fn is_routed_multicast(&self) -> bool;
    /// The Ethernet address of a multicast destination.
    fn group_mac(&self) -> Mac;
    /// The header's own part in telling one packet from another.
    fn identity(&self) -> u32;
    /// Whether the sender had to make that identity unique (RFC 6864).
    fn has_unique_identity(&self) -> bool;
    /// Changes the identity of a packet that is not a fragment.
    fn renumber(&mut self, by: u16);
    fn set_ttl(&mut self, ttl: u8);
    fn set_packet_len(&mut self, len: u32);
    fn set_tos(&mut self, tos: u8);
    #[inline]
    fn mark_ce(&mut self) {
        self.set_tos(self.tos() | 3);
    }
    fn is_fragment(&self) -> bool;
    /// `next` is what follows the header. `None` too if it has options, or nothing in it.
    fn fragment(&self, next: [Be16; 4]) -> Option<Fragment>;
    /// Makes a plain header that of `fragment`, and returns the [`Self::FRAGMENT_LEN`] bytes to
    /// follow it. IPv4 keeps its own id.
    fn cut(&mut self, fragment: &Fragment) -> [Be16; 4];
    /// Accounts for a stamp in a plain header, and returns the bytes to insert after it.
    fn add_stamp(&mut self, stamp: Stamp) -> Self::Carrier;
    /// Whether what follows is worth handing to [`Self::remove_stamp`].
    fn may_hold_stamp(&self) -> bool;
    /// The inverse of [`Self::add_stamp`]. Changes nothing if `carrier` is something else.
    fn remove_stamp(&mut self, carrier: &Self::Carrier) -> Option<Stamp>;
}

/// Ones' complement sum, folded to 16 bits.
pub const fn fold(sum: u32) -> u16 {
    let sum = (sum & 0xffff) + (sum >> 16);
    (sum + (sum >> 16)) as u16
}

/// The ones' complement sum of words in network order. Swapping once at the end gives the same as
/// swapping each (RFC 1071 section 2).
#[inline(always)]
fn sum_words<const N: usize>(words: [u32; N]) -> u32 {
    let sum: u64 = words.iter().map(|word| u64::from(*word)).sum();
    u16::from_be(fold((sum & 0xffff) as u32 + (sum >> 16) as u32)).into()
}

/// The sum of the transport's pseudo-header: what its checksum field holds until offload has run.
#[inline(always)]
pub fn pseudo_sum<H: Header>(header: &H) -> u16 {
    let ([a, b, c, d], [e, f, g, h]) = header.addresses();
    // The `ffff` of a mapped IPv4 address is a ones' complement zero.
    let addresses = sum_words([a, b, c, d, e, f, g, h]);
    fold(addresses + u32::from(header.plain_protocol()) + header.packet_len() - H::LEN)
}

impl Option4 {
    const KIND: [u8; 2] = [EXPERIMENT, size_of::<Self>() as u8];

    /// What the option, the longer IHL and the longer packet add to the header's sum.
    #[inline]
    fn sum(&self) -> u16 {
        let Self {
            kind,
            stamp,
            reserved,
        } = self;
        let words = u32::from(u16::from_be_bytes(*kind))
            + u32::from(u16::from_be_bytes([stamp.version_run, stamp.ttl]))
            + u32::from(u16::from_be_bytes([stamp.lambda, stamp.survival]))
            + u32::from(stamp.sent.get())
            + u32::from(stamp.offered.get())
            + u32::from(stamp.time.get())
            + u32::from(stamp.origin_time.get())
            + u32::from(reserved.get());
        fold(words + ((Ipv4::STAMP_LEN / 4) << 8) + Ipv4::STAMP_LEN)
    }
}

impl Ipv4 {
    const PLAIN: u8 = 0x45;
    const STAMPED: u8 = Self::PLAIN + (Self::STAMP_LEN / 4) as u8;
    const DONT_FRAGMENT: u16 = 0x4000;
    const MORE: u16 = 0x2000;
    /// In units of 8 bytes.
    const OFFSET: u16 = 0x1fff;

    #[inline]
    fn replace(&mut self, old: u16, new: u16) {
        let sum = u32::from(!self.checksum.get()) + u32::from(!old) + u32::from(new);
        self.checksum = Be16::new(!fold(sum));
    }
}

impl Header for Ipv4 {
    type Carrier = Option4;

    const VERSION: u8 = 4;
    const ETHERTYPE: u16 = 0x0800;
    const FRAGMENT_LEN: u32 = 0;

    #[inline]
    fn plain_protocol(&self) -> u8 {
        if self.version_ihl == Self::PLAIN && !self.is_fragment() {
            self.protocol
        } else {
            0
        }
    }

    #[inline]
    fn packet_len(&self) -> u32 {
        self.len.get().into()
    }

    #[inline]
    fn tos(&self) -> u8 {
        self.tos
    }

    #[inline]
    fn ttl(&self) -> u8 {
        self.ttl
    }

    #[inline]
    fn handling(&self) -> u32 {
        u32::from(self.tos) << 16 | u32::from(self.fragment.get())
    }

    #[inline]
    fn addresses(&self) -> ([u32; 4], [u32; 4]) {
        let mapped = 0xffff_u32.to_be();
        ([0, 0, mapped, self.src], [0, 0, mapped, self.dst])
    }

    #[inline]
    fn is_sound(&self) -> bool {
        // SAFETY: twenty bytes of integers with no padding.
        let words: [u32; 5] = unsafe { core::mem::transmute(*self) };
        self.version_ihl == Self::PLAIN && sum_words(words) == 0xffff
    }

    #[inline]
    fn is_routed_multicast(&self) -> bool {
        let dst = u32::from_be(self.dst);
        dst >> 28 == 0xe && dst >> 8 != 0xe0_0000
    }

    #[inline]
    fn group_mac(&self) -> Mac {
        let [_, a, b, c] = self.dst.to_ne_bytes();
        [0x01, 0x00, 0x5e, a & 0x7f, b, c]
    }

    #[inline]
    fn identity(&self) -> u32 {
        u32::from(self.id.get()) << 16 | u32::from(self.fragment.get())
    }

    #[inline]
    fn has_unique_identity(&self) -> bool {
        self.fragment.get() != Self::DONT_FRAGMENT && self.id.get() != 0
    }

    #[inline]
    fn renumber(&mut self, by: u16) {
        let id = self.id.get() ^ by;
        self.replace(self.id.get(), id);
        self.id = Be16::new(id);
    }

    #[inline]
    fn set_ttl(&mut self, ttl: u8) {
        self.replace(u16::from(self.ttl) << 8, u16::from(ttl) << 8);
        self.ttl = ttl;
    }

    #[inline]
    fn set_packet_len(&mut self, len: u32) {
        self.replace(self.len.get(), len as u16);
        self.len = Be16::new(len as u16);
    }

    #[inline]
    fn set_tos(&mut self, tos: u8) {
        self.replace(self.tos.into(), tos.into());
        self.tos = tos;
    }

    #[inline]
    fn is_fragment(&self) -> bool {
        self.fragment.get() & (Self::MORE | Self::OFFSET) != 0
    }

    #[inline]
    fn fragment(&self, _: [Be16; 4]) -> Option<Fragment> {
        let is_plain = self.version_ihl == Self::PLAIN && self.packet_len() > Self::LEN;
        (is_plain && self.is_fragment()).then(|| Fragment {
            id: self.id.get().into(),
            offset: 8 * u32::from(self.fragment.get() & Self::OFFSET),
            len: self.packet_len() - Self::LEN,
            protocol: self.protocol,
            more: self.fragment.get() & Self::MORE != 0,
        })
    }

    #[inline]
    fn cut(&mut self, fragment: &Fragment) -> [Be16; 4] {
        let len = (Self::LEN + fragment.len) as u16;
        let place = (fragment.offset / 8) as u16 | (Self::MORE * u16::from(fragment.more));
        self.replace(self.len.get(), len);
        self.replace(self.fragment.get(), place);
        (self.len, self.fragment) = (Be16::new(len), Be16::new(place));
        [Be16::new(0); 4]
    }

    #[inline]
    fn add_stamp(&mut self, stamp: Stamp) -> Option4 {
        let option = Option4 {
            kind: Option4::KIND,
            stamp,
            reserved: Be16::new(0),
        };
        self.version_ihl = Self::STAMPED;
        self.len = Be16::new(self.len.get().wrapping_add(Self::STAMP_LEN as u16));
        self.replace(0, option.sum());
        option
    }

    #[inline]
    fn may_hold_stamp(&self) -> bool {
        self.version_ihl == Self::STAMPED
    }

    #[inline]
    fn remove_stamp(&mut self, option: &Option4) -> Option<Stamp> {
        if option.kind != Option4::KIND || self.packet_len() < Self::LEN + Self::STAMP_LEN {
            return None;
        }
        self.version_ihl = Self::PLAIN;
        self.len = Be16::new(self.len.get() - Self::STAMP_LEN as u16);
        self.replace(option.sum(), 0);
        Some(option.stamp)
    }
}

impl Option6 {
    /// The header's length in units of 8 after the first, then the option's type and length.
    const KIND: [u8; 3] = [1, EXPERIMENT, Stamp::LEN as u8];
}

impl Ipv6 {
    #[inline]
    fn is_version_6(&self) -> bool {
        self.version_class.get() >> 12 == 6
    }
}

impl Header for Ipv6 {
    type Carrier = Option6;

    const VERSION: u8 = 6;
    const ETHERTYPE: u16 = 0x86dd;
    const FRAGMENT_LEN: u32 = 8;

    #[inline]
    fn plain_protocol(&self) -> u8 {
        if self.is_version_6() { self.next } else { 0 }
    }

    #[inline]
    fn packet_len(&self) -> u32 {
        u32::from(self.payload_len.get()) + Self::LEN
    }

    #[inline]
    fn tos(&self) -> u8 {
        (self.version_class.get() >> 4) as u8
    }

    #[inline]
    fn ttl(&self) -> u8 {
        self.hop_limit
    }

    #[inline]
    fn handling(&self) -> u32 {
        u32::from(self.version_class.get() & 0x0fff) << 16 | u32::from(self.label_low.get())
    }

    #[inline]
    fn addresses(&self) -> ([u32; 4], [u32; 4]) {
        (self.src, self.dst)
    }

    #[inline]
    fn is_sound(&self) -> bool {
        self.is_version_6()
    }

    #[inline]
    fn is_routed_multicast(&self) -> bool {
        let prefix = u32::from_be(self.dst[0]) >> 16;
        prefix >> 8 == 0xff && prefix & 0x0f > 2
    }

    #[inline]
    fn group_mac(&self) -> Mac {
        let [a, b, c, d] = self.dst[3].to_ne_bytes();
        [0x33, 0x33, a, b, c, d]
    }

    #[inline]
    fn identity(&self) -> u32 {
        self.label_low.get().into()
    }

    #[inline]
    fn has_unique_identity(&self) -> bool {
        self.next == FRAGMENT
    }

    #[inline]
    fn renumber(&mut self, by: u16) {
        self.label_low = Be16::new(self.label_low.get() ^ by);
    }

    #[inline]
    fn set_ttl(&mut self, ttl: u8) {
        self.hop_limit = ttl;
    }

    #[inline]
    fn set_packet_len(&mut self, len: u32) {
        self.payload_len = Be16::new(len.wrapping_sub(Self::LEN) as u16);
    }

    #[inline]
    fn set_tos(&mut self, tos: u8) {
        self.version_class = Be16::new(self.version_class.get() & 0xf00f | u16::from(tos) << 4);
    }

    #[inline]
    fn is_fragment(&self) -> bool {
        self.next == FRAGMENT
    }

    #[inline]
    fn fragment(&self, [next, place, high, low]: [Be16; 4]) -> Option<Fragment> {
        let len = u32::from(self.payload_len.get());
        (self.plain_protocol() == FRAGMENT && len > Self::FRAGMENT_LEN).then(|| Fragment {
            id: u32::from(high.get()) << 16 | u32::from(low.get()),
            offset: (place.get() & !7).into(),
            len: len - Self::FRAGMENT_LEN,
            protocol: (next.get() >> 8) as u8,
            more: place.get() & 1 != 0,
        })
    }

    #[inline]
    fn cut(&mut self, fragment: &Fragment) -> [Be16; 4] {
        self.next = FRAGMENT;
        self.payload_len = Be16::new((Self::FRAGMENT_LEN + fragment.len) as u16);
        [
            Be16::new(u16::from(fragment.protocol) << 8),
            Be16::new(fragment.offset as u16 | u16::from(fragment.more)),
            Be16::new((fragment.id >> 16) as u16),
            Be16::new(fragment.id as u16),
        ]
    }

    #[inline]
    fn add_stamp(&mut self, stamp: Stamp) -> Option6 {
        let option = Option6 {
            next: self.next,
            kind: Option6::KIND,
            stamp,
        };
        self.next = HOP_BY_HOP;
        self.payload_len = Be16::new(self.payload_len.get().wrapping_add(Self::STAMP_LEN as u16));
        option
    }

    #[inline]
    fn may_hold_stamp(&self) -> bool {
        self.next == HOP_BY_HOP && self.is_version_6()
    }

    #[inline]
    fn remove_stamp(&mut self, option: &Option6) -> Option<Stamp> {
        // Taking off one of two would leave the other to pass for a router's.
        let is_stamp = option.kind == Option6::KIND && option.next != HOP_BY_HOP;
        if !is_stamp || self.packet_len() < Self::LEN + Self::STAMP_LEN {
            return None;
        }
        self.next = option.next;
        self.payload_len = Be16::new(self.payload_len.get() - Self::STAMP_LEN as u16);
        Some(option.stamp)
    }
}
