//! From a packet to its flow's key.

use faircast_common::header::{Header, TCP, UDP};
use faircast_common::stamp::Be16;
use faircast_common::tuple::Tuple;

use crate::frame::Frame;

/// What the common path needs of a whole, well-formed UDP datagram or TCP segment.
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
            _ => false,
        };
        whole.then(|| Self {
            id: Tuple::new(header, [src_port, dst_port]).id(),
            len,
            tos: header.tos(),
        })
    }
}
