//! How a packet is marked for one hop: for the radio's voice or video queue, or as ECN-capable, so
//! that fq_codel marks it where it would have dropped it.
//!
//! A header is rewritten only at the next router's invitation, which that gives while its air is short
//! and once it is ready to restore. A rewritten packet has an odd DSCP, which names its own. It is never
//! a fragment, so if it is not restored it still arrives.

/// Stands for DSCP 0, since 1 would ask for the background queue (RFC 8622).
const BEST_EFFORT: u8 = 3;
/// The same in the video queue.
const VIDEO: u8 = 43;
const ECN: u8 = 3;
const ECT: u8 = 2;

/// A set of the flags below.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Marking(pub u8);

impl Marking {
    pub const NONE: Self = Self(0);
    /// Linux's own radios are told of these without a rewrite, by [`Self::priority`].
    pub const VOICE: Self = Self(1);
    pub const VIDEO: Self = Self(2);
    /// DSCP 0 is rewritten to ask for the video queue, for radios that go by the header alone.
    pub const DSCP: Self = Self(4);
    /// The packet is made ECN-capable.
    pub const ECN: Self = Self(8);

    /// The `skb->priority` that cfg80211 reads as that queue's 802.1d priority. pfifo_fast, `prio`
    /// and `fq` go by its lowest four bits, where 6 is the first band, 4 the usual one and 5 the last.
    #[inline(always)]
    pub const fn priority(self) -> Option<u32> {
        match self.0 & (Self::VOICE.0 | Self::VIDEO.0) {
            0 => None,
            _ => Some(256 + 4 + 2 * self.has(Self::VOICE) as u32),
        }
    }

    pub const fn has(self, flag: Self) -> bool {
        self.0 & flag.0 != 0
    }

    pub const fn rewrites(self) -> bool {
        self.has(Self(Self::DSCP.0 | Self::ECN.0))
    }

    #[must_use]
    pub const fn with(self, flag: Self, on: bool) -> Self {
        Self(self.0 | (flag.0 * on as u8))
    }

    /// The DSCP and ECN bits for the hop. They stay as they are if they could not be given back.
    #[inline(always)]
    pub fn rewrite(self, tos: u8) -> u8 {
        // Below these, the next DSCP belongs to another of the radio's queues.
        const MARKABLE: u64 = set_of(&[0, 32, 34, 36, 38, 40]);
        let (dscp, ecn) = (tos >> 2, ECT * u8::from(self.has(Self::ECN)));
        if tos == 0 && self.has(Self::DSCP) {
            VIDEO << 2 | ecn
        } else if ecn != 0 && tos & ECN == 0 && MARKABLE >> dscp & 1 == 1 {
            (dscp + 1).max(BEST_EFFORT) << 2 | ecn
        } else {
            tos
        }
    }
}

const fn set_of(dscps: &[u8]) -> u64 {
    match dscps {
        [] => 0,
        [first, rest @ ..] => 1 << *first | set_of(rest),
    }
}

/// The bits that a packet came with, if it has been rewritten; `None` if it cannot have been.
#[inline(always)]
pub fn original(tos: u8) -> Option<u8> {
    const CAPABLE: u64 = set_of(&[BEST_EFFORT, 33, 35, 37, 39, 41]);
    match tos >> 2 {
        VIDEO => Some(0),
        code if tos & ECN == 0 || CAPABLE >> code & 1 == 0 => None,
        BEST_EFFORT => Some(0),
        code => Some((code - 1) << 2),
    }
}

/// False for nearly all packets that [`original`] does not know, and for none that it does.
#[inline(always)]
pub const fn may_be_rewritten(tos: u8) -> bool {
    tos & 4 != 0
}

/// Whether a queue has marked the packet.
pub const fn is_marked(tos: u8) -> bool {
    tos & ECN == ECN
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_rewrite_is_undone_even_after_a_mark_and_lands_in_the_right_queue() {
        let both = Marking::DSCP.with(Marking::ECN, true);
        let rows = [(Marking::ECN, 6), (Marking::DSCP, 1), (both, 6)];
        for (marking, count) in rows.into_iter().chain([(Marking::VOICE, 0)]) {
            let changed = (0..=u8::MAX).filter(|&tos| marking.rewrite(tos) != tos);
            assert_eq!(changed.clone().count(), count);
            for tos in changed {
                let sent = marking.rewrite(tos);
                assert!(may_be_rewritten(sent));
                assert_eq!([sent, sent | ECN].map(original), [Some(tos); 2]);
                let is_raised = tos == 0 && marking.has(Marking::DSCP);
                assert_eq!(sent >> 6, if is_raised { 2 } else { tos >> 6 });
            }
        }
    }

    #[test]
    fn no_standard_dscp_is_taken_for_a_rewrite() {
        let standard = (0..64).step_by(2).chain([1, 45]);
        let mut all = standard.flat_map(|dscp| (0..4).map(move |ecn| dscp << 2 | ecn));
        assert!(all.all(|tos| original(tos).is_none()));
    }

    #[test]
    fn priority_never_means_a_later_band_of_pfifo_fast() {
        const BANDS: [u8; 8] = [1, 2, 2, 2, 1, 2, 0, 0];
        let band = |marking: Marking| marking.priority().map(|it| BANDS[it as usize & 15]);
        let bands = [Marking::VOICE, Marking::VIDEO, Marking::ECN].map(band);
        assert_eq!(bands, [Some(0), Some(1), None]);
    }
}
