//! How a packet crosses one hop: in the radio's voice or video queue, or as ECN-capable so that fq_codel
//! marks it where it would have dropped it. The next router gives the packet its own bits back.
//!
//! That router keeps no state for it. A rewritten packet is ECN-capable and has an odd DSCP, which
//! names the DSCP that it came with. `docs/reference/protocol.md` has the table.

/// The DSCPs that can cross in the voice queue, which takes them as 49, 51 and so on.
const ORIGINALS: [u8; 8] = [0, 24, 26, 32, 34, 36, 38, 40];
const FIRST_VOICE: u8 = 49;
/// Stands for DSCP 0, since 1 would ask for the background queue (RFC 8622).
const BEST_EFFORT: u8 = 3;
/// The same in the video queue.
const VIDEO: u8 = 43;
const ECN: u8 = 3;
const ECT: u8 = 2;

/// A set of the flags below.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Carriage(pub u8);

impl Carriage {
    pub const PLAIN: Self = Self(0);
    /// The next hop undoes a rewrite.
    pub const REWRITE: Self = Self(1);
    /// Linux's own radios are told of these without a rewrite, by [`Self::priority`].
    pub const VOICE: Self = Self(2);
    pub const VIDEO: Self = Self(4);

    /// The `skb->priority` that cfg80211 reads as that queue's 802.1d priority.
    #[inline(always)]
    pub const fn priority(self) -> Option<u32> {
        match self.0 & !Self::REWRITE.0 {
            0 => None,
            _ => Some(256 + 5 + self.has(Self::VOICE) as u32),
        }
    }

    pub const fn has(self, flag: Self) -> bool {
        self.0 & flag.0 != 0
    }

    #[must_use]
    pub const fn with(self, flag: Self, on: bool) -> Self {
        Self(self.0 | (flag.0 * on as u8))
    }

    /// The DSCP and ECN bits for the hop. They stay as they are if they could not be given back.
    #[inline(always)]
    pub fn rewrite(self, tos: u8) -> u8 {
        const VOICED: u64 = set_of(&ORIGINALS);
        // Below these, the next DSCP belongs to another of the radio's queues.
        const MARKABLE: u64 = set_of(&[0, 32, 34, 36, 38, 40]);
        let dscp = tos >> 2;
        let (known, code) = if self.has(Self::VOICE) {
            // The place in `ORIGINALS`, by a nibble for each even DSCP from 24 on.
            let place = 0x7_6543_0021_u64 >> (dscp.wrapping_sub(24).min(30) * 2) & 7;
            (VOICED, FIRST_VOICE + 2 * place as u8)
        } else {
            let unmarked = if self.has(Self::VIDEO) {
                VIDEO
            } else {
                BEST_EFFORT
            };
            (MARKABLE, if dscp == 0 { unmarked } else { dscp + 1 })
        };
        if self.has(Self::REWRITE) && tos & ECN == 0 && known >> dscp & 1 == 1 {
            code << 2 | ECT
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

/// The bits that a rewritten packet came with; `None` for any other packet.
#[inline(always)]
pub fn original(tos: u8) -> Option<u8> {
    const CODES: u64 = set_of(&[3, 33, 35, 37, 39, 41, 43, 49, 51, 53, 55, 57, 59, 61, 63]);
    let code = tos >> 2;
    if tos & ECN == 0 || CODES >> code & 1 == 0 {
        return None;
    }
    let dscp = match code {
        BEST_EFFORT | VIDEO => 0,
        FIRST_VOICE.. => (u64::from_le_bytes(ORIGINALS) >> ((code - FIRST_VOICE) * 4)) as u8,
        _ => code - 1,
    };
    Some(dscp << 2)
}

/// False for nearly all packets that [`original`] does not know, and for none that it does.
#[inline(always)]
pub const fn may_be_rewritten(tos: u8) -> bool {
    tos & 7 > 4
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
        let voice = Carriage::REWRITE.with(Carriage::VOICE, true);
        let video = Carriage::REWRITE.with(Carriage::VIDEO, true);
        for (carriage, count) in [
            (Carriage::REWRITE, 6),
            (voice, 8),
            (video, 6),
            (Carriage::VOICE, 0),
        ] {
            let changed = (0..=u8::MAX).filter(|&tos| carriage.rewrite(tos) != tos);
            assert_eq!(changed.clone().count(), count);
            for tos in changed {
                let sent = carriage.rewrite(tos);
                assert!(may_be_rewritten(sent));
                assert_eq!([sent, sent | ECN].map(original), [Some(tos); 2]);
                let queue = carriage
                    .priority()
                    .map_or(tos >> 6, |priority| priority as u8 / 2);
                assert_eq!(sent >> 6, queue);
            }
        }
    }

    #[test]
    fn no_standard_dscp_is_taken_for_a_rewrite() {
        let standard = (0..64).step_by(2).chain([1, 45]);
        let mut all = standard.flat_map(|dscp| (0..4).map(move |ecn| dscp << 2 | ecn));
        assert!(all.all(|tos| original(tos).is_none()));
    }
}
