//! The rate that an encoder should send, so that it gives up its share by itself.

use std::time::Duration;

use faircast_common::share::Share;

use super::Demands;
use crate::meter::smooth;
use crate::{Cause, Router};

/// A flow stays advised for this long after it was last asked about.
const LIFE: Duration = Duration::from_secs(5);
const MAX_ADVISED: usize = 256;
/// Seconds over which an encoder's rate is averaged.
const MEMORY: f32 = 3.0;
/// Seconds over which the advice follows the level. While that falls only by probing, an encoder
/// needs steadiness more than its last few percent.
const BRISK: f32 = 1.0;
const STEADY: f32 = 30.0;
/// An encoder that sends no more than this many times its advice follows it: rate control is loose.
const FOLLOWS: f32 = 1.15;
/// Less than this share is not worth an encoder's trouble.
const NEGLIGIBLE: f32 = 0.01;

#[derive(Clone, Copy, Debug, Default)]
pub struct Advice {
    until: Duration,
    /// Seconds for which the flow has been followed.
    age: f32,
    /// Bytes a second: what the flow sends when it is left alone, and what it has sent of late.
    full: f32,
    rate: f32,
    /// The share of that to give up, and the share that counts as given up.
    cut: f32,
    forgone: f32,
}

impl Router {
    /// The IP bits a second that a flow which enters the mesh here should send; `None` while it may
    /// send what it likes. For some seconds, what it gives up then counts as its thinning.
    pub fn advise(&mut self, now: Duration, id: u64) -> Option<f32> {
        if self.advice.len() >= MAX_ADVISED && !self.advice.contains_key(&id) {
            return None;
        }
        let advice = self.advice.entry(id).or_default();
        advice.until = now + LIFE;
        (advice.cut > NEGLIGIBLE).then_some(8.0 * advice.full * (1.0 - advice.cut))
    }

    pub(super) fn update_advice(&mut self, now: Duration, seconds: f32, demands: &Demands) {
        let has_room = self.gossip.level(Cause::Relief, u8::MAX) > 0.0;
        let mut all = std::mem::take(&mut self.advice);
        all.retain(|_, advice| now < advice.until);
        for (id, advice) in &mut all {
            let Some(meter) = self.meters.get(id).filter(|meter| meter.is_sending(now)) else {
                continue;
            };
            let demand = self.demand(demands, meter);
            let level = demand.map_or(0.0, |owed| owed.lambda);
            let owed = self.terms(meter).loss_at(Share::from_f32(level)).to_f32();
            smooth(
                &mut advice.rate,
                meter.latest_byte_rate,
                seconds,
                advice.age.min(MEMORY),
            );
            advice.age += seconds;
            // An encoder that is held back does not show what it would send.
            advice.full = match advice.cut > NEGLIGIBLE {
                true => advice.full.max(advice.rate / FOLLOWS),
                false => advice.rate,
            };
            let memory = if owed < advice.cut && demand.is_some() && !has_room {
                STEADY
            } else {
                BRISK
            };
            smooth(&mut advice.cut, owed, seconds, memory);
            let share = advice.rate / advice.full.max(1.0);
            let follows = share < FOLLOWS * (1.0 - advice.cut) && share < 1.0 - advice.cut / 2.0;
            advice.forgone =
                (1.0 - share).max(owed * f32::from(follows)) * f32::from(advice.cut > NEGLIGIBLE);
        }
        self.advice = all;
    }

    /// The share of a flow that its sender has given up, or is about to.
    pub(super) fn forgone(&self, id: u64) -> Share {
        Share::from_f32(self.advice.get(&id).map_or(0.0, |advice| advice.forgone))
    }
}
