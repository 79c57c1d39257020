//! Copies: a group's packet in a frame for one neighbour, which a radio sends at that neighbour's bit
//! rate, aggregates and retries. It does none of that for a broadcast.

use crate::Mac;
use crate::tuple::mix;

/// The most neighbours that get copies from one port.
pub const MAX_COPIES: usize = 8;

/// The key of the `FANS` map. A group that has no entry for a port is broadcast there.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct FanKey {
    pub group: [u32; 4],
    pub port: u32,
}

/// The neighbours that get a copy each, and then zeroes.
#[repr(C, align(2))]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fan(pub [Mac; MAX_COPIES]);

impl FromIterator<Mac> for Fan {
    fn from_iter<I: IntoIterator<Item = Mac>>(children: I) -> Self {
        let mut children = children.into_iter();
        Self(core::array::from_fn(|_| {
            children.next().unwrap_or_default()
        }))
    }
}

#[inline(always)]
const fn number([a, b, c, d, e, f]: Mac) -> u64 {
    u64::from_le_bytes([a, b, c, d, e, f, 0, 0])
}

/// Whether a group's frame for this address is a copy. A link without addresses has none.
#[inline(always)]
pub const fn is_copy(to: Mac) -> bool {
    to[0] & 1 == 0 && number(to) != 0
}

/// Whether an entry of a [`Fan`] gets a packet that came `from` a neighbour. With several sources,
/// that may be a child too.
#[inline(always)]
pub const fn is_due(child: Mac, from: Mac) -> bool {
    number(child) != 0 && number(child) != number(from)
}

/// The key of a multicast flow's entry for one branch: a port's broadcast, or one neighbour's copies.
/// Arrivals count under the bare id.
#[inline(always)]
pub const fn branch_key(id: u64, ifindex: u32, to: Mac) -> u64 {
    let child = number(to) * (!to[0] & 1) as u64;
    mix(mix(id, ifindex as u64), child)
}
