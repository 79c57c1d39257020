//! From a packet to its flow's key.

use faircast_common::header::{ESP, Header, TCP, UDP};
use faircast_common::stamp::Be16;
use faircast_common::tuple::Tuple;

use crate::fragments;
use crate::frame::Frame;

/// What the common path needs of a whole, well-formed packet of UDP, TCP or ESP.
#[derive(Clone, Copy)]
pub struct Datagram {
    pub id: u64,
    /// IP bytes, without a stamp.
    pub len: u32,
    pub tos: u8,
}

impl Datagram {
    /// Of a packet that holds no stamp.
    #[inline(always)]
    pub fn plain<H: Header>(frame: impl Frame) -> Option<Self> {
        let (header, transport): (H, _) = frame.peek_two(0)?;
        Self::new(&header, transport).filter(|datagram| frame.holds(datagram.len))
    }

    /// `transport` is what follows the header.
    #[inline(always)]
    pub fn new<H: Header>(header: &H, transport: [Be16; 4]) -> Option<Self> {
        let [src_port, dst_port, udp_len, _] = transport;
        let len = header.packet_len();
        let whole = match header.plain_protocol() {
            UDP => u32::from(udp_len.get()) + H::LEN == len && len >= H::LEN + 8,
            TCP => len >= H::LEN + 20,
            ESP => len >= H::LEN + 8,
            _ => false,
        };
        whole.then(|| Self {
            id: Tuple::new(header, header.plain_protocol(), [src_port, dst_port]).id(),
            len,
            tos: header.tos(),
        })
    }
}

/// The tuple of a whole datagram or of a first fragment, and the whole datagram's IP bytes.
#[inline(always)]
pub fn describe<H: Header>(frame: impl Frame) -> Option<(Tuple, u32)> {
    let (header, mut transport): (H, _) = frame.peek_two(0)?;
    let (protocol, len) = if header.is_fragment() {
        let fragment = fragments::read::<H>(frame).filter(|f| f.offset == 0 && f.len >= 8)?;
        transport = frame.load(H::LEN + H::FRAGMENT_LEN)?;
        let [_, _, udp_len, _]: [Be16; 4] = transport;
        // Only UDP tells its length. The others are cut only by a few bytes too many.
        match fragment.protocol {
            UDP if u32::from(udp_len.get()) >= fragment.len => (UDP, udp_len.get().into()),
            TCP | ESP => (fragment.protocol, fragment.len),
            _ => return None,
        }
    } else {
        let len = Datagram::plain::<H>(frame)?.len;
        (header.plain_protocol(), len - H::LEN)
    };
    let ports = [transport[0], transport[1]];
    Some((Tuple::new(&header, protocol, ports), H::LEN + len))
}

/// The id of the flow that [`describe`] finds; else 0.
#[inline(never)]
pub fn id<H: Header, F: Frame>(frame: F) -> u64 {
    describe::<H>(frame).map_or(0, |(tuple, _)| tuple.id())
}

/// The length that [`describe`] finds, for a packet that has a flow.
#[inline(always)]
pub fn len<H: Header, F: Frame>(frame: F, header: &H) -> u32 {
    #[inline(never)]
    fn whole<H: Header, F: Frame>(frame: F) -> u32 {
        core::hint::black_box(describe::<H>(frame).map_or(0, |(_, len)| len))
    }
    match header.is_fragment() {
        true => whole::<H, F>(frame),
        false => header.packet_len(),
    }
}
