//! A group's packet that the agent keeps for a moment. A tree is built only once its source has sent
//! something, so the first packets have gone by before anybody can ask for them.

/// The packets of one stream that are handed to the agent in an epoch. One that has more is no
/// message, and none of it is until it has slowed down.
pub const BURST: u32 = 8;
/// Streams whose packets are counted at once.
pub const MAX_STREAMS: u32 = 256;
/// Of the ring that they go through: room for thirty.
pub const RING_BYTES: u32 = 1 << 16;

#[repr(C)]
#[derive(Clone, Copy)]
pub struct Held {
    pub len: u16,
    /// The ports that it has left by.
    pub sent: u8,
    /// 1 unless it started on this router.
    pub hops: u8,
    /// From the IP header on.
    pub bytes: [u8; 2048],
}
