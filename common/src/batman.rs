//! The frames in which batman-adv carries its clients' packets.

use crate::tuple::mix;

pub const ETHERTYPE: u16 = 0x4305;
const VERSION: u8 = 15;
const BROADCAST: u8 = 0x01;
const UNICAST: u8 = 0x40;
const FOUR_ADDRESSES: u8 = 0x42;
/// The subtype of those that is not batman-adv's own ARP cache.
const DATA: u8 = 1;

/// As many bytes as the longest header has.
#[repr(C, align(2))]
#[derive(Clone, Copy, Debug, Default)]
pub struct Header(pub [u8; 18]);

impl Header {
    /// The bytes before the client's Ethernet frame. `None` for batman-adv's own frames, and for
    /// its fragments.
    #[inline(always)]
    pub fn data_offset(&self) -> Option<u32> {
        match (self.0[0], self.0[1]) {
            (UNICAST, VERSION) => Some(10),
            (BROADCAST, VERSION) => Some(14),
            (FOUR_ADDRESSES, VERSION) if self.0[16] == DATA => Some(18),
            _ => None,
        }
    }

    #[inline(always)]
    pub fn is_broadcast(&self) -> bool {
        self.0[0] == BROADCAST
    }

    #[inline(always)]
    pub fn ttl(&self) -> u8 {
        self.0[2]
    }

    /// Of a broadcast, a hash of its number and originator, which every copy has. Of a unicast, one
    /// of the router that it is for.
    #[inline(always)]
    pub fn name(&self) -> u64 {
        let [_, _, _, _, a, b, c, d, e, f, g, h, i, j, ..] = self.0;
        let rest = u32::from_le_bytes([g, h, i, j]) * u32::from(self.is_broadcast());
        let first = u64::from_le_bytes([a, b, c, d, e, f, 0, 0]);
        mix(mix(0, first), rest.into())
    }
}
