//! What the stages have found out about the packet at hand, and how it gets from one to the next.

use core::hint::black_box;

use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;
use faircast_common::fan;
use faircast_common::flow::{Flow, Route};
use faircast_common::header::{Fragment, Header};
use faircast_common::media::{Payload, Unit};
use faircast_common::proof::Exit;
use faircast_common::stage::Stage;
use faircast_common::stamp::Stamp;
use faircast_common::tuple::Tuple;

use crate::frame::{self, Action, Ethernet, Frame};
use crate::{maps, table};

/// One for each core: a hook runs with bottom halves off, so nothing comes between two stages.
#[map]
static PACKET: PerCpuArray<Packet> = PerCpuArray::with_max_entries(1, 0);

/// Calls a function with the type of the packet's IP header, and then the frame and the packet.
macro_rules! by_family {
    ($($function:ident)::+($frame:expr, $packet:expr $(, $more:expr)*)) => {
        match $packet.version {
            4 => $($function)::+::<faircast_common::header::Ipv4>($frame, $packet $(, $more)*),
            _ => $($function)::+::<faircast_common::header::Ipv6>($frame, $packet $(, $more)*),
        }
    };
}
pub(crate) use by_family;

#[repr(transparent)]
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Way(u8);

impl Way {
    /// From the mesh, to the stack.
    pub const IN: Self = Self(0);
    /// From the mesh, and on by [`Packet::exit`].
    pub const THROUGH: Self = Self(1);
    /// From a LAN.
    pub const LAN: Self = Self(2);
    /// To the mesh.
    pub const OUT: Self = Self(3);
    /// The same, for a group's packet that is opened again: once it has been relayed or copied, or cut.
    pub const RELAYED: Self = Self(4);
    pub const CUT: Self = Self(5);

    #[inline(always)]
    pub fn is_out(self) -> bool {
        self.0 >= Self::OUT.0
    }
}

#[repr(C)]
pub struct Packet {
    /// The key of its flow's entry; 0 if it has none.
    pub key: u64,
    /// Names a fragment's datagram.
    pub datagram: u64,
    /// [`faircast_common::batman::Header::name`].
    pub carrier: u64,
    /// Of a group's packet: [`faircast_common::dedup::content`], and its stream.
    pub content: u64,
    pub stream: u64,
    pub identity: u32,
    /// Of that entry, once it has been looked for.
    pub slot: u32,
    /// The interface that it comes or goes by.
    pub ifindex: u32,
    /// Where the link header ends, where IP starts, and where a UDP payload does.
    pub link: u32,
    pub start: u32,
    pub payload: u32,
    /// The whole datagram's IP bytes without a stamp, and those of its UDP payload.
    pub len: u32,
    pub size: u32,
    /// In an aggregate, `size` is that of the datagram being read. These are the payload ahead of it
    /// and behind it.
    pub skipped: u32,
    pub unread: u32,
    /// What all that has been read is together.
    pub unit: Unit,
    pub tuple: Tuple,
    pub fragment: Fragment,
    pub exit: Exit,
    pub route: Route,
    /// Version 0 unless one was taken off, and is believed.
    pub stamp: Stamp,
    /// All zero on a link that has no such header.
    pub ethernet: Ethernet,
    pub flags: u16,
    pub way: Way,
    /// Of IP.
    pub version: u8,
    pub tos: u8,
    /// What each hop lowers: batman-adv's, or else that of IP.
    pub ttl: u8,
    /// The slot of the interface's port.
    pub port: u8,
    /// The ports that it is yet to be relayed to.
    pub copies: u8,
}

impl Packet {
    /// It belongs to a VLAN, to which the interface's neighbours may only be bridges.
    pub const TAGGED: u16 = 1;
    /// batman-adv carries it, and to all routers.
    pub const BATMAN: u16 = 1 << 1;
    pub const FLOODED: u16 = 1 << 2;
    pub const FRAGMENT: u16 = 1 << 3;
    /// It is for a group that FairCast relays, and may cross a router.
    pub const GROUP: u16 = 1 << 4;
    pub const CROSSES: u16 = 1 << 5;
    /// Its sender had to make its identity unique.
    pub const UNIQUE: u16 = 1 << 6;
    pub const STAMPED: u16 = 1 << 7;
    /// The last hop's queue has marked it; or on its way out, this router is to.
    pub const MARKED: u16 = 1 << 8;
    /// Dropping it is allowed, and has been decided.
    pub const DROPPABLE: u16 = 1 << 9;
    pub const DROPPED: u16 = 1 << 10;
    /// It is a [probe](faircast_common::stamp::Probe), and no packet of its flow.
    pub const PROBE: u16 = 1 << 11;

    #[inline(always)]
    pub fn current() -> Option<&'static mut Self> {
        maps::value(PACKET.get_ptr_mut(0))
    }

    /// Any of `flags`.
    #[inline(always)]
    pub fn has(&self, flags: u16) -> bool {
        self.flags & flags != 0
    }

    #[inline(always)]
    pub fn add(&mut self, flag: u16, on: bool) {
        self.flags |= flag * u16::from(on);
    }

    /// Whether IP follows the link header at once. Only then do neighbours look into its header.
    #[inline(always)]
    pub fn is_bare(&self) -> bool {
        !self.has(Self::TAGGED | Self::BATMAN)
    }

    /// Whether a group's packet is in a frame for one neighbour.
    #[inline(always)]
    pub fn is_copy(&self) -> bool {
        fan::is_copy(frame::mac(self.ethernet.dst))
    }

    #[inline(always)]
    pub fn flow(&self) -> Option<&'static mut Flow> {
        table::entry(self.slot)
    }

    /// Lets it go its way.
    #[inline(always)]
    pub fn pass<F: Frame>(&self, frame: F) -> Action {
        match frame.skb() {
            None if self.way.is_out() => frame.redirect(self.ifindex),
            _ => F::PASS,
        }
    }

    /// Hands it to a stage. Without an agent there are none, and it passes.
    #[inline(always)]
    pub fn to(&self, frame: impl Frame, stage: Stage) -> Action {
        frame.jump(stage);
        self.pass(frame)
    }

    /// Puts [`Self::tos`] in its header.
    #[inline(always)]
    pub fn write_tos(&self, frame: impl Frame) {
        #[inline(always)]
        fn write<H: Header>(frame: impl Frame, packet: &Packet) {
            if let Some(mut header) = frame.load::<H>(packet.start) {
                header.set_tos(packet.tos);
                frame.store(packet.start, &header);
            }
        }
        by_family!(write(frame, self));
    }

    /// Its UDP payload. What is in later fragments reads as zeroes.
    #[inline(always)]
    pub fn udp<F: Frame>(&self, frame: F) -> impl Payload {
        Udp(frame, self)
    }
}

struct Udp<'a, F>(F, &'a Packet);

impl<F: Frame> Payload for Udp<'_, F> {
    #[inline(always)]
    fn size(&self) -> u32 {
        self.1.size
    }

    /// Without a branch, since the parser has dozens of these, and some in loops.
    #[inline(always)]
    fn word(&self, offset: u32) -> u64 {
        let Self(frame, packet) = self;
        // Near the end the copy starts earlier, if need be in the UDP header.
        let spare = u64::from(packet.size).wrapping_sub(u64::from(offset) + 8);
        let beyond = spare.wrapping_neg() * black_box(spare >> 63);
        let mut word = 0_u64;
        let start = packet.payload.wrapping_add(packet.skipped);
        let at = start.wrapping_add(offset).wrapping_sub(beyond as u32);
        frame.read(at, &raw mut word);
        (u64::from_be(word) << (8 * (beyond & 7)))
            .wrapping_mul(black_box(beyond.wrapping_sub(8) >> 63))
    }
}
