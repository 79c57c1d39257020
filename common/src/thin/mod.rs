//! Which packets to drop, once the share is known.
//!
//! Every packet adds its share to a debt, in bytes, and every drop pays the debt off. So the total
//! follows the share, whatever the packets claim to be. Importance only decides who pays: the least
//! important rank that the flow uses pays as soon as one packet is owed, and each more important
//! rank waits for a further second's debt.
//!
//! Packets that stand alone are dropped evenly, and video in a `cut`. Calls and control packets owe
//! nothing while they stay within their `allowance`.

mod allowance;
mod cut;
mod gaps;

use core::hint::black_box;

use self::allowance::Allowance;
use self::cut::{Cutter, Scale};
use self::gaps::Gaps;
use crate::media::{Claim, Rank, Role, TRACKS, Unit};
use crate::settle::settle;
use crate::share::Share;

/// Ranks and rate are remembered for one to two windows of 2^3 epochs (2 s).
const WINDOW_SHIFT: u16 = 3;
/// 2^16 over the golden ratio: the Weyl sequence with the lowest discrepancy.
const GOLDEN: u16 = 40503;
const MAX_BYTES: u32 = 0xf_ffff;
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
    /// Ranks seen, as bits, in this window and the last. A packet that is spared has none.
    seen: u8,
    seen_before: u8,
    epoch: u16,
    /// The flow's byte count when the window opened, and its bytes in the window before.
    window_start: u32,
    window_bytes: u32,
    /// Apart, so that neither can use up the other's.
    voice: Allowance,
    control: Allowance,
    /// One for each stream, and one for packets that belong to none.
    cutters: [Cutter; TRACKS],
    blind: Cutter,
    gaps: Gaps,
}

impl Thinner {
    /// The bytes at the start, which are all that a packet needs unless it is read.
    pub const HOT: usize = core::mem::offset_of!(Self, epoch);

    pub fn seed(&mut self, phase: u16) {
        self.phase = phase;
    }

    /// Once an epoch, with the flow's running byte count.
    #[inline(always)]
    pub fn refresh(&mut self, epoch: u16, bytes: u32, share: Share) {
        let current = bytes.wrapping_sub(self.window_start);
        self.step = share.of(current.max(self.window_bytes) / 2).min(MAX_STEP);
        if (epoch ^ self.epoch) >> WINDOW_SHIFT != 0 {
            self.window_start = bytes;
            self.window_bytes = current;
            self.seen_before = self.seen;
            self.seen = 0;
            self.voice.renew();
            self.control.renew();
        }
        self.epoch = epoch;
        if share == Share::NONE {
            self.debt = 0;
            self.cutters.iter_mut().for_each(Cutter::forgive);
            self.blind.forgive();
            self.gaps.forget();
        }
    }

    /// Whether every recent packet has been spared, as a call's are.
    #[inline(always)]
    pub fn is_spared(&self) -> bool {
        self.seen | self.seen_before == 0 && (self.voice.is_used() || self.control.is_used())
    }

    pub fn is_call(&self) -> bool {
        self.is_spared() && self.voice.is_used()
    }

    /// Whether some of the flow is video with no known groups, which is thinned in long runs.
    pub fn is_blind(&self) -> bool {
        let mut cutters = self.cutters.iter().chain([&self.blind]);
        cutters.any(|cutter| cutter.is_blind(self.epoch))
    }

    /// Whether the packet is one that was dropped here, sent again.
    #[inline(always)]
    pub fn refuses(&mut self, unit: &Unit) -> bool {
        unit.role == Role::LATE && self.gaps.refuse(unit.time)
    }

    /// Whether the packet owes nothing. Ask once for each.
    #[inline(always)]
    pub fn spares(&mut self, unit: &Unit) -> bool {
        match unit.claim {
            Claim::NONE => false,
            Claim::CONTROL => self.control.grants(unit),
            _ => self.voice.grants(unit),
        }
    }

    #[inline(always)]
    fn cutter(&mut self, unit: &Unit) -> &mut Cutter {
        match unit.role {
            Role::BLIND => &mut self.blind,
            _ => &mut self.cutters[black_box(usize::from(unit.track)) % TRACKS],
        }
    }

    /// A sender that retransmits would resend each small hole, and only a few can be remembered. So
    /// it loses tails alone.
    #[inline(always)]
    fn rank(&self, unit: &Unit) -> Rank {
        match self.gaps.are_resent() {
            true => unit.rank.min(Rank::REFERENCE),
            false => unit.rank,
        }
    }

    /// The whole bytes that a packet adds to the debt.
    #[inline(always)]
    fn owed(&mut self, bytes: u32, share: Share) -> i32 {
        // On a scale where all is 2^16.
        let exact = u64::from(share.0) + u64::from(share.0 >> 15);
        let owed = u64::from(bytes) * exact + u64::from(self.crumbs);
        self.crumbs = owed as u16;
        (owed >> 16) as i32
    }

    /// Takes in a packet of a stream, even while nothing is thinned, so that the stream's shape is
    /// known before the first drop.
    #[inline(always)]
    pub fn observe(&mut self, unit: &Unit, bytes: u32) {
        self.seen |= 1 << (self.rank(unit).0 & 7);
        if unit.role == Role::PICTURE {
            let epoch = self.epoch;
            self.cutter(unit).observe(unit, bytes, epoch);
        }
    }

    /// Whether the packet just observed is one of the `share` to drop.
    #[inline(always)]
    pub fn cuts(&mut self, unit: &Unit, bytes: u32, share: Share) -> bool {
        settle(self);
        let (bytes, rank) = (bytes & MAX_BYTES, self.rank(unit));
        let owed = self.owed(bytes, share);
        let scale = Scale {
            step: (self.step + bytes) as i32,
            lesser: self.lesser_ranks(rank),
            share,
            epoch: self.epoch,
            phase: self.phase,
            rank,
        };
        let picked = self.cutter(unit).picks(unit, bytes as i32, owed, &scale);
        settle(self);
        self.gaps.note(unit, picked);
        picked
    }

    /// Whether a packet that stands alone is one of the `share` to drop.
    #[inline(always)]
    pub fn picks(&mut self, rank: Rank, bytes: u32, share: Share) -> bool {
        self.seen |= 1 << (rank.0 & 7);
        if share == Share::NONE {
            return false;
        }
        let bytes = bytes & MAX_BYTES;
        self.debt = self.debt.wrapping_add(self.owed(bytes, share));
        let step = self.step.max(4 * bytes) as i32;
        let dither = ((u64::from(bytes) * u64::from(self.phase)) >> 16) as i32;
        let picked = self.debt > self.lesser_ranks(rank) * step + dither;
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
        // A table of the bit counts of 0 to 15: eBPF has no such instruction. And one that caps at 3.
        let count = |nibble: u32| (0x4332_3221_3221_2110_u64 >> (4 * nibble) & 15) as i32;
        let all = count(lesser & 15) + count(lesser >> 4);
        0x3333_3210 >> (4 * (all & 7)) & 3
    }
}
