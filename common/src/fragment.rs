//! Follows a fragmented datagram, without holding its fragments back.
//!
//! A datagram is one packet of its flow however it is cut, since routers on the way may cut it anew.
//! Its first fragment, which names the flow, decides the fate of all. It counts as sent or received
//! only once it is complete: a hop that passes on what is left of one has neither sent nor lost it.

use crate::control::EPOCH_MILLIS;
use crate::header::{Fragment, Header};
use crate::tuple::mix;

/// Datagrams followed at once. The oldest make way.
pub const CAPACITY: u32 = 1024;
/// Epochs for which the rest of a datagram is expected: longer than a packet waits in a queue.
const LIFE: u16 = (4000 / EPOCH_MILLIS) as u16;

impl Fragment {
    /// Names the datagram.
    #[inline(always)]
    pub fn key<H: Header>(&self, header: &H) -> u64 {
        let addresses = crate::dedup::stream(header, 0);
        // In IPv6 only the first fragment's protocol counts (RFC 8200 section 4.5).
        let protocol = if H::VERSION == 4 { self.protocol } else { 0 };
        mix(addresses, u64::from(self.id) << 8 | u64::from(protocol))
    }
}

/// What has passed of one datagram.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Assembly {
    /// The key of its flow's entry; 0 until the first fragment, and if it has no flow.
    pub flow: u64,
    seen: u32,
    /// 0 until the last fragment.
    total: u32,
    epoch: u16,
    has_first: u8,
    /// 1 if the first fragment was dropped.
    pub dropped: u8,
    _pad: u32,
}

impl Assembly {
    /// Whether `fragment` belongs to this datagram, and not to a later one with the same id.
    #[inline(always)]
    pub fn expects(&self, fragment: &Fragment, epoch: u16) -> bool {
        let repeats = fragment.offset == 0 && self.has_first != 0;
        epoch.wrapping_sub(self.epoch) < LIFE && self.seen != 0 && !repeats && !self.is_whole()
    }

    #[inline(always)]
    pub fn add(&mut self, fragment: &Fragment, epoch: u16) {
        if !self.expects(fragment, epoch) {
            (self.flow, self.seen, self.total) = (0, 0, 0);
            (self.epoch, self.has_first, self.dropped) = (epoch, 0, 0);
        }
        self.seen = self.seen.wrapping_add(fragment.len);
        self.has_first |= u8::from(fragment.offset == 0);
        if !fragment.more {
            self.total = fragment.offset.wrapping_add(fragment.len);
        }
    }

    #[inline(always)]
    pub fn is_whole(&self) -> bool {
        self.total != 0 && self.seen >= self.total && self.has_first != 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn nth(n: u32) -> Fragment {
        Fragment {
            id: 7,
            offset: 1000 * n,
            len: 1000,
            protocol: 17,
            more: n < 2,
        }
    }

    fn completes(order: &[(u32, u16)]) -> usize {
        let mut assembly = Assembly::default();
        let add = |(n, epoch): &&(u32, u16)| {
            assembly.add(&nth(*n), *epoch);
            assembly.is_whole()
        };
        order.iter().filter(add).count()
    }

    #[test]
    fn a_datagram_is_whole_once_and_in_any_order() {
        assert_eq!(completes(&[(0, 1), (1, 1), (2, 2)]), 1);
        assert_eq!(completes(&[(2, 1), (0, 1), (1, 1), (1, 1)]), 1);
        assert_eq!(completes(&[(0, 1), (2, 1)]), 0);
    }

    #[test]
    fn a_reused_id_starts_afresh() {
        assert_eq!(completes(&[(0, 1), (1, 1), (0, 1), (2, 1)]), 0);
        assert_eq!(completes(&[(0, 1), (1, 1), (2, 1 + LIFE)]), 0);
        assert_eq!(completes(&[0, 1, 2, 0, 1, 2].map(|n| (n, 1))), 2);
    }
}
