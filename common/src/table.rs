//! The flow table.
//!
//! Entries lie in an array, in numbered slots. A hash map from key to slot says which flows exist,
//! and a stack holds the free slots; the kernel makes both safe between cores.
//!
//! A hash lookup takes three calls and costs more than all the rest of a common packet, so before it
//! stands an array of [`Hints`], which the verifier turns into plain loads. A hint is only a guess.
//! One that is stale, lost to a race or crowded out on purpose costs a hash lookup and nothing else.

use core::mem::offset_of;

use crate::flow::Flow;

/// The rest of a hint is a tag from the key.
const SLOT_BITS: u32 = 20;
pub const MAX_FLOWS: u32 = 1 << SLOT_BITS;

const LINE: usize = 64;
/// Where in an entry the part starts that a common packet touches.
const HOT: usize = offset_of!(Flow, rx.packets);

/// As many entries as the agent reads at once. Padded so that each one's hot part is one cache line.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Page {
    _lead: [u8; LINE - HOT],
    pub flows: [Flow; Self::FLOWS as usize],
    _tail: [u8; HOT],
}

impl Page {
    pub const FLOWS: u32 = 64;
}

const _: () = {
    assert!(size_of::<Flow>() == 3 * LINE);
    assert!(offset_of!(Flow, tx.thinner) + crate::thin::Thinner::HOT <= HOT + LINE);
};

/// The part of a key that its entry holds. The rest picks the hints and makes the tag.
pub const fn check(key: u64) -> u32 {
    key as u32
}

/// The slots last seen for a few keys.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Hints([u32; Self::WAYS]);

impl Hints {
    const WAYS: usize = 4;

    /// Enough that they are half empty when the table is full.
    pub const fn sets(max_flows: u32) -> u32 {
        (2 * max_flows).div_ceil(Self::WAYS as u32)
    }

    /// Which of `sets` a key belongs to.
    pub const fn set(key: u64, sets: u32) -> u32 {
        (((key >> 32) * sets as u64) >> 32) as u32
    }

    const fn tag(key: u64) -> u32 {
        ((key >> 32) as u32) << SLOT_BITS
    }

    #[inline(always)]
    pub fn slot(&self, key: u64) -> Option<u32> {
        let mut untagged = self.0.iter().map(|hint| hint ^ Self::tag(key));
        untagged.find(|slot| *slot < MAX_FLOWS)
    }

    /// Makes [`Self::slot`] give `slot`. Nobody removes hints, so a full set loses one at random.
    #[inline(always)]
    pub fn note(&mut self, key: u64, slot: u32, random: impl FnOnce() -> u32) {
        let tag = Self::tag(key);
        let is_ours_or_empty = |hint: &u32| hint ^ tag < MAX_FLOWS || *hint == 0;
        let way = self.0.iter().position(is_ours_or_empty);
        self.0[way.unwrap_or_else(|| random() as usize) % Self::WAYS] = tag | slot;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_slot_replaces_its_own_hint_and_a_full_set_loses_one() {
        let (mut hints, key) = (Hints::default(), |n: u64| n << 32);
        let slots = |hints: &Hints| [1, 2, 3, 4, 5].map(|n| hints.slot(key(n)));
        for (n, slot) in [(1, 0), (2, 20), (3, 30), (2, MAX_FLOWS - 1), (4, 40)] {
            hints.note(key(n), slot, || unreachable!("there is room"));
        }
        let last = Some(MAX_FLOWS - 1);
        assert_eq!(slots(&hints), [Some(0), last, Some(30), Some(40), None]);
        hints.note(key(5), 50, || 6);
        assert_eq!(slots(&hints), [Some(0), last, None, Some(40), Some(50)]);
    }
}
