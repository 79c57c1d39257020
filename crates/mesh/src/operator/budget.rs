//! How often a mesh can afford to be watched. Each router tells in its reply how much air it has spent
//! on surveys since its last one, and the asker rests in proportion to the sum.

use std::time::Duration;

use crate::mail::{self, Message};

/// The rest after a survey, over its airtime: for 1% of the air, where radios send each frame twice (`n-cameras`).
const THRIFT: u32 = 200;
/// Enough for the largest mesh that a survey covers. A reply may lie.
const LONGEST_REST: Duration = Duration::from_secs(600);
/// Other routers' surveys that prolong one rest, so that a few watchers share the budget, and an
/// eager one cannot silence the others.
const MAX_GUESTS: u32 = 3;
/// The unit in which airtime is told.
const TICK: Duration = Duration::from_micros(100);
/// Bytes of a frame beyond its records: 802.11, IP, UDP, and a report's header and seal.
const FRAMING: usize = 110;

/// At the slowest usual rates: 1 Mbit/s for a broadcast, and 6.5 for unicast, which is also acknowledged.
fn airtime(message: &Message) -> Duration {
    let bits = 8 * (FRAMING + mail::size(&message.records)) as u64;
    Duration::from_micros(match message.to {
        None => 200 + bits,
        Some(_) => 200 + bits * 2 / 13,
    })
}

#[derive(Default)]
pub struct Budget {
    untold: Duration,
    rests_until: Duration,
    /// What the latest surveys have cost in rest.
    rest: Duration,
    guests: u32,
}

impl Budget {
    pub(super) fn spend(&mut self, messages: &[Message]) {
        self.untold += messages.iter().map(airtime).sum();
    }

    pub(super) fn tell(&mut self) -> [u8; 2] {
        let ticks = std::mem::take(&mut self.untold).div_duration_f32(TICK);
        (ticks as u16).to_be_bytes()
    }

    /// Takes what the routers have told.
    pub(super) fn charge(&mut self, now: Duration, told: impl Iterator<Item = [u8; 2]>) {
        if self.is_rested(now) {
            (self.rest, self.guests) = (Duration::ZERO, 0);
        }
        let ticks: u32 = told.map(|it| u32::from(u16::from_be_bytes(it))).sum();
        let rest = TICK * ticks * THRIFT;
        self.rest = (self.rest + rest).min(LONGEST_REST);
        self.prolong(now, rest);
    }

    /// Another router has asked.
    pub(super) fn share(&mut self, now: Duration) {
        if !self.is_rested(now) && self.guests < MAX_GUESTS {
            self.guests += 1;
            self.prolong(now, self.rest);
        }
    }

    fn prolong(&mut self, now: Duration, rest: Duration) {
        self.rests_until = (self.rests_until.max(now) + rest).min(now + LONGEST_REST);
    }

    pub fn is_rested(&self, now: Duration) -> bool {
        now >= self.rests_until
    }

    /// The rest that the latest surveys have called for.
    pub fn rest(&self) -> Duration {
        self.rest
    }

    /// Ends the rest, for a person who wants an answer now.
    pub fn waive(&mut self) {
        self.rests_until = Duration::ZERO;
    }
}
