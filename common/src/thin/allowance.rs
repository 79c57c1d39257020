//! How much of a flow may call itself a call, or control. One that claims more is spared nothing.

use crate::media::Unit;

/// The cost that a window of 2 s may hold, in units of 4 bytes. With the prices of [`crate::media::Claim`], that is a
/// payload of 320 kbit/s for control, 160 for voice, and 80 for packets that are merely small, which
/// is G.711 with a quarter to spare.
const BUDGET: u16 = 20_000;
/// A shorter payload costs as much as this many bytes, since it takes about as much air.
const LEAST: u16 = 96;
/// Windows over budget in a row that end the claim. A single one may be a queue that has drained.
const STRIKES: u8 = 2;

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Allowance {
    /// In this window.
    cost: u16,
    strikes: u8,
    /// 1 if anything was claimed in the window before.
    used: u8,
}

impl Allowance {
    #[inline(always)]
    pub fn grants(&mut self, unit: &Unit) -> bool {
        let cost = (unit.size.max(LEAST) / 4).saturating_mul(unit.claim.0.into());
        self.cost = self.cost.saturating_add(cost);
        if self.cost > u16::from(STRIKES.saturating_sub(self.strikes)) * BUDGET {
            self.strikes = STRIKES;
        }
        self.strikes < STRIKES
    }

    /// Opens the next window.
    #[inline(always)]
    pub fn renew(&mut self) {
        self.strikes = self.strikes.saturating_add(1) * u8::from(self.cost > BUDGET);
        (self.used, self.cost) = ((self.cost != 0).into(), 0);
    }

    #[inline(always)]
    pub fn is_used(&self) -> bool {
        self.cost | u16::from(self.used) != 0
    }
}
