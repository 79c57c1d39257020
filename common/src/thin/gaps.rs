//! The stretches of a stream that were dropped here. SRT, RIST and WebRTC send them again, many
//! times over, so that thinning would add to the load if the copies passed.

use crate::media::{Role, Unit};

/// One for each group of pictures within a sender's buffer: 4 s of the usual ones.
const KEPT: usize = 4;

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Gaps {
    /// The first timestamp of each, and the ticks that it covers, newest first.
    spans: [[u32; 2]; KEPT],
    /// 1 while the newest is growing.
    open: u8,
    /// 1 once a copy has come.
    resent: u8,
    _pad: [u8; 2],
}

impl Gaps {
    #[inline(always)]
    pub fn forget(&mut self) {
        self.spans.iter_mut().for_each(|span| span[1] = 0);
        (self.open, self.resent) = (0, 0);
    }

    #[inline(always)]
    pub fn are_resent(&self) -> bool {
        self.resent != 0
    }

    #[inline(always)]
    pub fn note(&mut self, unit: &Unit, dropped: bool) {
        if !dropped {
            // Tables and audio pass in the middle of a cut.
            let ends = matches!(unit.role, Role::PICTURE | Role::BLIND) && !unit.has(Unit::MIXED);
            self.open &= u8::from(!ends);
        } else if unit.role != Role::LATE {
            if self.open == 0 {
                let [a, b, c, _] = self.spans;
                (self.spans, self.open) = ([[unit.time, 1], a, b, c], 1);
            }
            // With B-frames, a later packet may have an earlier time.
            let [first, ticks] = &mut self.spans[0];
            let reach = unit.time.wrapping_sub(*first).wrapping_add(1) as i32;
            *ticks = reach.max(*ticks as i32) as u32;
        }
    }

    /// Whether a late packet with this timestamp lies in a gap.
    #[inline(always)]
    pub fn refuse(&mut self, time: u32) -> bool {
        // The borrow of a subtraction, because each branch multiplies the verifier's work.
        let within = |&[first, ticks]: &[u32; 2]| {
            u64::from(time.wrapping_sub(first)).wrapping_sub(ticks.into()) >> 63
        };
        let found = self.spans.iter().map(within).fold(0, |all, one| all | one) as u8;
        self.resent |= found;
        found != 0
    }
}
