//! Which packets to drop, once the share is known.
//!
//! Every packet adds its share to a debt, in bytes, and every drop pays the debt off. So the total
//! follows the share exactly, whatever the packets claim to be. Importance only decides who pays:
//! the least important rank that the flow uses pays as soon as one packet is owed, and each more
//! important rank waits for a further second's debt.

use crate::media::{Rank, Unit};
use crate::share::Share;

/// Ranks and rate are remembered for one to two windows of 2^3 epochs (2 s).
const WINDOW_SHIFT: u16 = 3;
/// The furthest that video may run from its share, in steps, to keep frames whole.
const SWING: i32 = 8;
/// 2^16 over the golden ratio: the Weyl sequence with the lowest discrepancy.
const GOLDEN: u16 = 40503;
const MAX_STEP: u32 = 1 << 25;

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Thinner {
    debt: i32,
    /// The debt that one second adds.
    step: u32,
    /// Where, within one packet's worth of debt, the next drop falls.
    phase: u16,
    /// Debt of less than a byte, in 65536ths.
    crumbs: u16,
    /// Ranks seen, as bits, in this window and the last.
    seen: u8,
    seen_before: u8,
    frame: u16,
    /// The flow's byte count when the window opened, and its bytes in the window before.
    window_start: u32,
    window_bytes: u32,
    /// Bytes in the last whole group of pictures, and in this one so far; 0 before any key frame.
    group_bytes: u32,
    group_position: u32,
    window: u8,
    /// A reference frame of this rank was dropped, so all from it up are useless; else 0.
    cut: u8,
    /// [`KEPT`] or [`DROPPED`] for `frame`; else 0.
    fate: u8,
    last_rank: u8,
}

const KEPT: u8 = 1;
const DROPPED: u8 = 2;

impl Thinner {
    /// The bytes at the start, which are all that a packet needs unless it is video.
    pub const HOT: usize = core::mem::offset_of!(Self, frame);

    pub fn seed(&mut self, phase: u16) {
        self.phase = phase;
    }

    /// Once an epoch, with the flow's running byte count.
    #[inline(always)]
    pub fn refresh(&mut self, epoch: u16, bytes: u32, share: Share) {
        let window = (epoch >> WINDOW_SHIFT) as u8;
        let current = bytes.wrapping_sub(self.window_start);
        self.step = share.of(current.max(self.window_bytes) / 2).min(MAX_STEP);
        if window != self.window {
            self.window = window;
            self.window_start = bytes;
            self.window_bytes = current;
            self.seen_before = self.seen;
            self.seen = 0;
        }
        if share == Share::NONE {
            self.debt = 0;
            self.cut = 0;
            self.fate = 0;
        }
    }

    /// For every packet, so that the stream's shape is known before the first drop.
    #[inline(always)]
    pub fn observe(&mut self, unit: Unit, bytes: u32) {
        self.seen |= 1 << (unit.rank.0 & 7);
        if !unit.is_picture() {
            return;
        }
        if unit.rank == Rank::KEY && self.last_rank != Rank::KEY.0 {
            self.group_bytes = self.group_position;
            self.group_position = 1;
        }
        if self.group_position != 0 {
            self.group_position = self.group_position.wrapping_add(bytes) & (u32::MAX >> 2);
        }
        self.last_rank = unit.rank.0;
    }

    /// Whether this packet is one of the `share` to drop.
    #[inline(always)]
    pub fn picks(&mut self, unit: Unit, bytes: u32, share: Share) -> bool {
        let bytes = bytes & 0xf_ffff;
        // On a scale where all is 2^16.
        let exact = u64::from(share.0) + u64::from(share.0 >> 15);
        let owed = u64::from(bytes) * exact + u64::from(self.crumbs);
        self.crumbs = owed as u16;
        self.debt = self.debt.wrapping_add((owed >> 16) as i32);
        let step = self.step.max(4 * bytes).min(MAX_STEP) as i32;
        let picked = if unit.is_video() {
            self.picks_video(unit, step, share)
        } else {
            let dither = ((u64::from(bytes) * u64::from(self.phase)) >> 16) as i32;
            self.debt > self.lesser_ranks(unit.rank) * step + dither
        };
        if picked {
            self.debt = self.debt.wrapping_sub(bytes as i32);
        }
        // Stepping at the rarer outcome keeps any two of them from falling due in one packet,
        // which would favour some places in a period over others.
        match (picked, share <= Share::percent(50)) {
            (true, true) => self.phase = self.phase.wrapping_add(GOLDEN),
            (false, false) => self.phase = self.phase.wrapping_sub(GOLDEN),
            _ => {}
        }
        picked
    }

    /// How many less important ranks the flow uses, up to three.
    #[inline(always)]
    fn lesser_ranks(&self, rank: Rank) -> i32 {
        let lesser = u32::from(self.seen | self.seen_before) >> (rank.0 & 7) >> 1;
        if lesser == 0 {
            return 0;
        }
        // A table of the bit counts of 0 to 15: eBPF has no such instruction.
        let count = |nibble: u32| (0x4332_3221_3221_2110_u64 >> (4 * nibble) & 15) as i32;
        (count(lesser & 15) + count(lesser >> 4)).min(3)
    }

    #[inline(always)]
    fn picks_video(&mut self, unit: Unit, step: i32, share: Share) -> bool {
        let rank = unit.rank;
        let lesser = self.lesser_ranks(rank);
        let limit = SWING * step;
        if !unit.is_picture() {
            return self.debt > if lesser == 0 { 0 } else { limit + 6 * step };
        }
        // A frame that never ends must not keep its fate for ever.
        let bounded = self.debt.unsigned_abs() < 2 * limit as u32;
        if unit.has_frame() && unit.frame == self.frame && self.fate != 0 && bounded {
            return self.fate == DROPPED;
        }
        if rank.0 < self.cut.max(Rank::REFERENCE.0) || self.debt < -limit {
            self.cut = 0;
        }
        let threshold = if rank == Rank::KEY && lesser != 0 {
            limit + 3 * step
        } else if rank == Rank::REFERENCE && self.group_position != 0 {
            // Start the tail where dropping all the rest of the group just clears the debt.
            let tail = match self.group_bytes.checked_sub(self.group_position) {
                Some(rest) => (share.rest().of(rest) as i32).min(limit),
                None => 2 * step,
            };
            tail + lesser * (step >> 1)
        } else {
            lesser * step
        };
        let picked = self.cut != 0 || self.debt > threshold;
        // Without key frames there is no point at which a cut would heal.
        if picked && self.cut == 0 && rank.is_reference() && self.group_position != 0 {
            self.cut = rank.0.max(Rank::REFERENCE.0);
        }
        self.frame = unit.frame;
        self.fate = if picked { DROPPED } else { KEPT };
        picked
    }
}
