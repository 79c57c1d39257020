//! The flow table.
//!
//! Entries lie in numbered slots, in arrays that the agent adds as flows need them. A hash map from key to slot says which flows exist,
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
const HOT: usize = offset_of!(Flow, rx.short);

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

/// The slots in each array.
pub const CHUNK: u32 = 4 * Page::FLOWS;

const _: () = {
    assert!(size_of::<Flow>().is_multiple_of(LINE));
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
    const WAYS: usize = 8;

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

    /// Where most keys have their hint, so that the processor can predict the search.
    const fn home(key: u64) -> usize {
        (key >> 32) as usize % Self::WAYS
    }

    #[inline(always)]
    pub fn slot(&self, key: u64) -> Option<u32> {
        let untag = |hint: &u32| Some(hint ^ Self::tag(key)).filter(|slot| *slot < MAX_FLOWS);
        untag(&self.0[Self::home(key)]).or_else(|| self.0.iter().find_map(untag))
    }

    /// Makes [`Self::slot`] give `slot`. Nobody removes hints, so a full set loses one at random.
    #[inline(always)]
    pub fn note(&mut self, key: u64, slot: u32, random: impl FnOnce() -> u32) {
        let (tag, home) = (Self::tag(key), Self::home(key));
        let is_ours = |hint: &u32| hint ^ tag < MAX_FLOWS;
        let spare = (self.0.iter().position(is_ours))
            .or_else(|| self.0.iter().position(|hint| *hint == 0))
            .unwrap_or_else(|| random() as usize);
        self.0[spare % Self::WAYS] = self.0[home];
        self.0[home] = tag | slot;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_slot_replaces_its_own_hint_and_a_full_set_loses_one() {
        // Keys with one home, and keys with one each.
        for step in [8, 1] {
            let (mut hints, key) = (Hints::default(), |n: u32| u64::from(n * step) << 32);
            let kept = |hints: Hints| (1..=9).filter(move |n| hints.slot(key(*n)) == Some(*n));
            hints.note(key(3), MAX_FLOWS - 1, || unreachable!("there is room"));
            for n in 1..=8 {
                hints.note(key(n), n, || unreachable!("there is room"));
            }
            assert!(kept(hints).eq(1..=8));
            hints.note(key(9), 9, || 5);
            assert_eq!((kept(hints).count(), kept(hints).max()), (8, Some(9)));
        }
    }
}
