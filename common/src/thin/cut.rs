//! Thins one video stream in whole frames, so that what is left can be shown.
//!
//! Frames that nothing refers to go first, and then the tail of each group of pictures. Where no
//! groups are known, any hole may spoil all until some key frame that cannot be seen. So such a
//! stream loses one long run in each `CYCLE`.

use crate::control::EPOCH_MILLIS;
use crate::media::{Rank, Role, Unit};
use crate::settle::settle;
use crate::share::Share;

const SECOND: u16 = (1000 / EPOCH_MILLIS) as u16;
/// Epochs for which the next key frame is waited for: groups of 10 s, with a margin.
const MAX_GROUP: u16 = 12 * SECOND;
/// Epochs from one run to the next. Each costs the viewer up to a group besides, and a longer cycle
/// a longer freeze. `docs/design/dropping.md` has what each length keeps.
const CYCLE: u16 = 8 * SECOND;
/// The debt, in steps beyond a whole group's bytes, from which nothing is sacred.
const LIMIT: i32 = 12;

/// What the flow as a whole knows.
pub struct Scale {
    /// The debt that one second adds.
    pub step: i32,
    /// The packet's rank, and how many less important ones the flow uses.
    pub rank: Rank,
    pub lesser: i32,
    pub share: Share,
    pub epoch: u16,
    /// Drawn at random for the flow.
    pub phase: u16,
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Cutter {
    debt: i32,
    /// Bytes in the last whole group of pictures, and in this one so far; 0 before any key frame.
    group: u32,
    position: u32,
    /// The epochs of the last key frame, and of the last refresh point.
    key: u16,
    refresh: u16,
    /// The cycle in which the last run began.
    cycle: u8,
    /// A reference frame of this rank was dropped, so all from it up are useless; else 0.
    cut: u8,
    /// 1 if the picture under way is dropped.
    dropping: u8,
    /// 1 while in debt or credit.
    active: u8,
}

impl Cutter {
    #[inline(always)]
    pub fn forgive(&mut self) {
        (self.debt, self.dropping, self.active) = (0, 0, 0);
    }

    /// Whether it is thinning, and knows of no groups.
    pub fn is_blind(&self, epoch: u16) -> bool {
        self.active != 0 && !self.has_groups(epoch)
    }

    #[inline(always)]
    fn has_groups(&self, epoch: u16) -> bool {
        self.group != 0 && self.is_in_group(epoch)
    }

    #[inline(always)]
    fn is_in_group(&self, epoch: u16) -> bool {
        epoch.wrapping_sub(self.key) < MAX_GROUP
    }

    /// Takes in a packet of a picture.
    #[inline(always)]
    pub fn observe(&mut self, unit: &Unit, bytes: u32, epoch: u16) {
        if unit.begins_group() {
            self.group = self.position * u32::from(self.is_in_group(epoch));
            (self.position, self.key, self.cut) = (1, epoch, 0);
        } else if unit.has(Unit::REFRESH) {
            self.refresh = epoch;
        }
        if self.position != 0 {
            self.position = self.position.wrapping_add(bytes) & (u32::MAX >> 4);
        }
    }

    /// Adds `owed` to the debt, and says whether the packet's `bytes` go to pay it.
    #[inline(always)]
    pub fn picks(&mut self, unit: &Unit, bytes: i32, owed: i32, scale: &Scale) -> bool {
        self.debt = self.debt.wrapping_add(owed);
        let group = self.group.max(self.position) * u32::from(self.is_in_group(scale.epoch));
        let limit = (group as i32).wrapping_add(LIMIT * scale.step);
        let overdrawn = self.debt > limit;
        let picked = match unit.role {
            Role::PICTURE | Role::BLIND => {
                let before = self.dropping != 0;
                if unit.has(Unit::FIRST) || unit.role == Role::BLIND {
                    self.decide(unit, scale);
                    settle(self);
                }
                let needed = unit.has(Unit::MIXED) || unit.has(Unit::STRADDLES) && !before;
                // A picture that never ends must not keep its fate for ever.
                overdrawn || self.dropping != 0 && !needed && self.debt > limit.wrapping_neg()
            }
            Role::STUFFING if scale.rank == Rank::LEAST => self.debt > 0,
            Role::STUFFING => self.dropping != 0,
            // With no pictures to pay instead, it pays at once.
            _ => overdrawn || scale.lesser == 0 && self.debt > 0,
        };
        if picked {
            self.debt = self.debt.wrapping_sub(bytes);
        }
        picked
    }

    /// Settles the fate of the picture that begins in `unit`.
    #[inline(always)]
    fn decide(&mut self, unit: &Unit, scale: &Scale) {
        let Scale {
            rank, lesser, step, ..
        } = *scale;
        // A higher temporal layer starts afresh after a picture of a lower one, or where it says so.
        if rank >= Rank::REFERENCE && rank.0 < self.cut && !unit.has(Unit::TIED) {
            self.cut = 0;
        } else if unit.has(Unit::SYNC) && self.cut > Rank::REFERENCE.0 && rank.0 & !1 == self.cut {
            self.cut = (self.cut + 2) & Rank::LEAST.0;
        }
        settle(self);
        let picked = if rank > Rank::REFERENCE {
            self.is_cut(rank) || self.debt > lesser * step
        } else if self.has_groups(scale.epoch) {
            self.is_cut(rank) || self.debt > self.tail(scale).wrapping_add(lesser * (step >> 1))
        } else {
            self.runs(unit, scale)
        };
        if picked && !self.is_cut(rank) && rank.is_reference() {
            self.cut = rank.0.max(Rank::REFERENCE.0);
        }
        (self.dropping, self.active) = (picked.into(), 1);
    }

    #[inline(always)]
    fn is_cut(&self, rank: Rank) -> bool {
        self.cut.wrapping_sub(1) < rank.0.max(Rank::REFERENCE.0)
    }

    /// The debt at which the rest of the group goes.
    #[inline(always)]
    fn tail(&self, scale: &Scale) -> i32 {
        match self.group.checked_sub(self.position) {
            // Without its key frame the viewer gets nothing, so that goes only when it must.
            _ if scale.rank == Rank::KEY => self.group as i32,
            // Dropping all the rest just clears this.
            Some(rest) => scale.share.rest().of(rest) as i32,
            // The group is longer than the last.
            None => 2 * scale.step,
        }
    }

    /// Whether a stream without known groups is in a run.
    #[inline(always)]
    fn runs(&mut self, unit: &Unit, scale: &Scale) -> bool {
        if self.is_cut(Rank::REFERENCE) {
            // Where there are refresh points, nothing before the next can be shown.
            let refreshes = scale.epoch.wrapping_sub(self.refresh) < CYCLE / 2 && self.refresh != 0;
            // Nor can anything before the next key frame. If that would show, the run lasts until
            // then, for as long as the credit is honoured.
            let keyed = unit.has(Unit::READ) || self.position != 0 && self.is_in_group(scale.epoch);
            let credit = (LIMIT - 1) * scale.step * i32::from(keyed && !refreshes);
            if self.debt <= -credit && (unit.has(Unit::REFRESH) || !refreshes) {
                self.cut = 0;
            }
            return self.cut != 0;
        }
        // Each flow has its own moment in the cycle, so that neighbours take turns.
        let cycle = (scale.epoch.wrapping_add(scale.phase) / CYCLE) as u8;
        let due = core::mem::replace(&mut self.cycle, cycle) != cycle && self.active != 0;
        // Frames that nothing refers to may be paying it all.
        due && self.debt > scale.lesser * (scale.step >> 1)
    }
}
