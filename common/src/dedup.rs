//! Duplicate detection for relayed multicast, by hash as in RFC 6621 section 6.
//!
//! A packet's digest covers its addresses, identity, length and first bytes. The first FairCast
//! router renumbers a packet whose digest it has sent before, so digests are unique downstream even
//! when a stream repeats itself.

use core::hint::black_box;

use crate::control::MAX_GROUPS;
use crate::header::Header;
use crate::tuple::mix;

/// The latest digests that can be counted on: nineteen in twenty are still there after so many more.
pub const CAPACITY: u32 = 4096;
/// Of the table, which has room for twice as many.
pub const SETS: u32 = 2 * CAPACITY / Set::WAYS as u32;
/// Of the table of each stream's shortest path, which a flood of digests must not push out. It has
/// room for four streams of every group that can be relayed.
pub const PATH_SETS: u32 = 4 * MAX_GROUPS / Set::WAYS as u32;

/// While digests are forgotten too fast, light streams have a table of their own, which can be counted
/// on for so many. A stream is light while it would take two seconds to fill a quarter of it.
pub const RESERVE: u32 = CAPACITY / 4;
pub const RESERVE_SETS: u32 = 2 * RESERVE / Set::WAYS as u32;
pub const LIGHT: u32 = RESERVE / 4;
/// Counters of the streams' rates. Two that share one may both count as heavy.
pub const RATES: u32 = 1024;

/// How long a digest counts, in units of 2^20 ns: longer than a packet waits in a queue.
pub const MEMORY: u32 = 8000;

/// `CLOCK_MONOTONIC` in those units, wrapping.
pub const fn clock(nanos: u64) -> u32 {
    (nanos >> 20) as u32
}

/// The start of an IP payload, zero-filled, with any UDP checksum cleared: checksum offload fills
/// it in only after the source has taken its digest.
pub type Excerpt = [u64; 8];

/// A hash of the source, the group and both UDP ports, which are 0 for other packets.
#[inline(always)]
pub fn stream<H: Header>(header: &H, ports: u32) -> u64 {
    let (src, dst) = header.addresses();
    (0..4).fold(mix(0, ports.into()), |hash, i| {
        mix(hash, u64::from(src[i]) << 32 | u64::from(dst[i]))
    })
}

#[inline(always)]
pub fn content<H: Header>(header: &H, excerpt: &Excerpt) -> u64 {
    let hash = mix(stream(header, 0), header.packet_len().into());
    excerpt.iter().fold(hash, |hash, word| mix(hash, *word))
}

/// From a packet's [`content`] and its header's identity.
#[inline(always)]
pub const fn digest(content: u64, identity: u32) -> u64 {
    mix(content, identity as u64)
}

/// The first copy of a packet.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sighting {
    /// As [`clock`] gives it.
    pub time: u32,
    /// All zero for a packet that started here.
    pub from: [u16; 3],
    pub ttl: u16,
}

impl Sighting {
    /// Whether `later`, which has the same digest, is another copy of this packet.
    ///
    /// A router sends each packet once. So the same digest from the same neighbour is a new packet
    /// from a source without FairCast, unless its TTL shows that it has been round a loop.
    #[inline(always)]
    pub fn is_copied_by(&self, later: &Self, unique_identity: bool) -> bool {
        let [a, b, c] = self.from;
        let [x, y, z] = later.from;
        let repeat = (a ^ x) | (b ^ y) | (c ^ z) == 0 && later.ttl >= self.ttl && !unique_identity;
        !repeat && later.time.wrapping_sub(self.time) < MEMORY
    }
}

/// The sightings of a few digests. The kernel's LRU map takes over twice the memory, and most of
/// the time that a relay spends on a packet. Two copies that reach two cores within nanoseconds may
/// both count as the first.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Set {
    digests: [u64; Self::WAYS],
    sightings: [Sighting; Self::WAYS],
}

impl Set {
    const WAYS: usize = 8;

    /// Which of so many sets a digest belongs to.
    pub const fn of(digest: u64, sets: u32) -> u32 {
        (digest >> 32) as u32 % sets
    }

    #[inline(always)]
    pub fn get(&mut self, digest: u64) -> Option<&mut Sighting> {
        let way = self.digests.iter().position(|known| *known == digest)?;
        Some(&mut self.sightings[black_box(way) % Self::WAYS])
    }

    /// For a digest that is not there. The oldest makes way.
    #[inline(always)]
    pub fn add(&mut self, digest: u64, new: &Sighting) {
        let ages = (0..).zip(&self.sightings);
        let ages = ages.map(|(way, old)| u64::from(new.time.wrapping_sub(old.time)) << 8 | way);
        let way = black_box(ages.fold(0, u64::max)) as usize % Self::WAYS;
        (self.sightings[way], self.digests[way]) = (*new, digest);
    }

    #[inline(always)]
    pub fn put(&mut self, digest: u64, new: &Sighting) {
        match self.get(digest) {
            Some(old) => *old = *new,
            None => self.add(digest, new),
        }
    }
}

/// How fast digests are being pushed out.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Turnover {
    period: u32,
    count: u32,
    overrun_until: u32,
    /// Renumbers repeated packets.
    pub serial: u32,
}

impl Turnover {
    /// Counts a new digest. True once `capacity` of them come within two seconds, which is too
    /// soon to rule out a loop, and for as long as a queue may still hold those packets.
    #[inline(always)]
    pub fn is_overrun(&mut self, time: u32, capacity: u32) -> bool {
        let period = time >> 9;
        if period != self.period {
            self.count = 0;
            self.period = period;
        }
        self.count += 1;
        if self.count > capacity / 4 {
            self.overrun_until = time.wrapping_add(MEMORY);
        }
        self.overrun_until.wrapping_sub(time).wrapping_sub(1) < MEMORY
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_digest_outlasts_the_capacity_nearly_always_and_a_tenth_of_it_always() {
        let mut sets = [Set::default(); SETS as usize];
        let (digest, mut forgotten) = (|n: u32| digest(mix(0, n.into()), 0), [0; 2]);
        for time in 1..=100 * CAPACITY {
            let new = Sighting {
                time,
                ..Sighting::default()
            };
            sets[Set::of(digest(time), SETS) as usize].add(digest(time), &new);
            for (count, age) in forgotten.iter_mut().zip([CAPACITY / 10, CAPACITY]) {
                let old = digest(time.saturating_sub(age).max(1));
                *count += u32::from(sets[Set::of(old, SETS) as usize].get(old).is_none());
            }
        }
        assert!(
            forgotten[0] == 0 && forgotten[1] < 6 * CAPACITY,
            "{forgotten:?}"
        );
    }

    #[test]
    fn an_overrun_outlasts_the_flood() {
        let mut turnover = Turnover::default();
        assert!((0..CAPACITY / 4).all(|_| !turnover.is_overrun(0, CAPACITY)));
        assert!(turnover.is_overrun(0, CAPACITY));
        assert!(turnover.is_overrun(MEMORY - 1, CAPACITY));
        assert!(!turnover.is_overrun(MEMORY, CAPACITY));
    }
}
