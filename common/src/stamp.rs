//! The stamp: what one hop tells the next about a flow. `docs/reference/protocol.md` has the
//! layout.

pub const VERSION: u8 = 1;
/// The same layout, for a flow that has had fragments or VLAN tags. A router that knows only version
/// 1 does not count those, and would take them for lost.
pub const VERSION_WIDE: u8 = 2;
/// The same layout, in a packet whose header may have been [rewritten](crate::marking).
pub const VERSION_REWRITTEN: u8 = 3;

/// The stamp's clock counts units of 2^18 ns (262 µs), and wraps after 17 s.
pub const TIME_SHIFT: u32 = 18;

/// A stamp as it is on the wire.
#[repr(C, align(2))]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stamp {
    /// The version in the high nibble. The low one is the run, which changes whenever the counts
    /// stop following on from earlier ones.
    pub version_run: u8,
    /// The packet's TTL when stamped. Any other means that a plain router carried the stamp on.
    pub ttl: u8,
    /// The flow's lambda at the sender, of 255.
    pub lambda: u8,
    /// The share of the flow that FairCast has let through so far, of 255.
    pub survival: u8,
    /// Packets sent over this hop, this one included.
    pub sent: Be16,
    /// Packets that the flow's first FairCast router has been offered.
    pub offered: Be16,
    /// The sender's clock when the packet entered its queue.
    pub time: Be16,
    /// The first router's clock when the packet entered its queue there.
    pub origin_time: Be16,
}

impl Stamp {
    pub const LEN: usize = 12;
    /// In place of lambda: the flow has congestion control, and its queue is of its own making.
    pub const RESPONSIVE: u8 = 255;

    pub const fn version(&self) -> u8 {
        self.version_run >> 4
    }

    pub const fn is_known(&self) -> bool {
        matches!(self.version(), VERSION..=VERSION_REWRITTEN)
    }

    pub const fn run(&self) -> u8 {
        self.version_run & 0x0f
    }

    pub fn to_bytes(self) -> [u8; Self::LEN] {
        // SAFETY: twelve bytes of integers with no padding, already in network order.
        unsafe { core::mem::transmute(self) }
    }

    pub fn from_bytes(bytes: [u8; Self::LEN]) -> Self {
        // SAFETY: any twelve bytes make a stamp.
        unsafe { core::mem::transmute(bytes) }
    }
}

/// A stamp at the end of a frame: in a [`Probe`], and behind the packet that batman-adv carries, where
/// whoever does not know it takes it for padding.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Trailer {
    magic: [u8; 4],
    stamp: Stamp,
}

impl Trailer {
    pub const LEN: u32 = size_of::<Self>() as u32;
    const MAGIC: [u8; 4] = [0xfa, 0x1c, 0xa5, 0x7e];

    #[inline(always)]
    pub fn new(stamp: Stamp) -> Self {
        let magic = Self::MAGIC;
        Self { magic, stamp }
    }

    #[inline(always)]
    pub fn stamp(&self) -> Option<Stamp> {
        (u32::from_ne_bytes(self.magic) == u32::from_ne_bytes(Self::MAGIC)).then_some(self.stamp)
    }
}

/// The stamp of a packet that has no room for one travels in a copy of that packet, which is cut off
/// behind its ports and ends in this. The copy waits in the same queue as its flow. Its TTL is 0, so no
/// router forwards one, and its transport header is void, so no host takes it.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Probe {
    /// The rest of a TCP header: GRO refuses its length, and offload may write its checksum.
    zeroes: [u16; 6],
    trailer: Trailer,
}

impl Probe {
    pub const LEN: u32 = size_of::<Self>() as u32;
    /// Packets of up to so many IP bytes are not worth one: calls, acknowledgements and keystrokes.
    pub const LIGHT: u16 = 400;

    #[inline(always)]
    pub fn new(stamp: Stamp) -> Self {
        let (zeroes, trailer) = ([0; 6], Trailer::new(stamp));
        Self { zeroes, trailer }
    }
}

/// A wrapping 16-bit count in network order.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Be16(u16);

impl Be16 {
    pub const fn new(value: u16) -> Self {
        Self(value.to_be())
    }

    pub const fn get(self) -> u16 {
        u16::from_be(self.0)
    }
}

/// `CLOCK_MONOTONIC` on the stamp's scale.
pub const fn time(nanos: u64) -> u16 {
    (nanos >> TIME_SHIFT) as u16
}
