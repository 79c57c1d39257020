//! The rate that an encoder should send, so that it gives up its share by itself.

use std::collections::BTreeMap;
use std::time::Duration;

use faircast_common::share::Share;

use crate::allowance::Demands;
use crate::units::{Rate, Seconds, smooth};

/// A flow stays advised for this long after it was last asked about.
const LIFE: Duration = Duration::from_secs(5);
const MAX_ADVISED: usize = 256;
/// How long an encoder's rate is averaged over.
const MEMORY: Seconds = Seconds(3.0);
/// How long the advice takes to follow the level. While that falls only by probing, an encoder
/// needs steadiness more than its last few percent.
const BRISK: Seconds = Seconds(1.0);
const STEADY: Seconds = Seconds(30.0);
/// An encoder that sends no more than this many times its advice follows it: rate control is loose.
const FOLLOWS: f32 = 1.15;
/// Less than this share is not worth an encoder's trouble.
const NEGLIGIBLE: f32 = 0.01;

#[derive(Clone, Copy, Debug, Default)]
struct Advice {
    until: Duration,
    /// How long the flow has been followed.
    age: Seconds,
    /// What the flow sends when it is left alone, and what it has sent of late.
    full: Rate,
    rate: Rate,
    /// The share of that to give up, and the share that counts as given up.
    cut: f32,
    forgone: f32,
}

/// By flow id.
#[derive(Default)]
pub struct Advisor(BTreeMap<u64, Advice>);

impl Advisor {
    pub fn follows(&self, id: u64) -> bool {
        self.0.contains_key(&id)
    }

    /// `None` while the flow may send what it likes.
    pub fn advise(&mut self, now: Duration, id: u64) -> Option<Rate> {
        if self.0.len() >= MAX_ADVISED && !self.follows(id) {
            return None;
        }
        let advice = self.0.entry(id).or_default();
        advice.until = now + LIFE;
        (advice.cut > NEGLIGIBLE).then_some(advice.full * (1.0 - advice.cut))
    }

    pub fn rename(&mut self, from: u64, to: u64) {
        if let Some(advice) = self.0.remove(&from) {
            self.0.insert(to, advice);
        }
    }

    pub fn update(&mut self, now: Duration, seconds: Seconds, demands: &Demands, has_room: bool) {
        self.0.retain(|_, advice| now < advice.until);
        for (id, advice) in &mut self.0 {
            let Some(meter) = demands.flows.meters.get(id).filter(|it| it.is_sending(now)) else {
                continue;
            };
            let demand = demands.of(meter);
            let level = Share::from_f32(demand.map_or(0.0, |owed| owed.level));
            let owed = demands.policy.terms(&meter.entry).loss_at(level).to_f32();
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
            let share = advice.rate / advice.full.max(Rate(1.0));
            let follows = share < FOLLOWS * (1.0 - advice.cut) && share < 1.0 - advice.cut / 2.0;
            advice.forgone =
                (1.0 - share).max(owed * f32::from(follows)) * f32::from(advice.cut > NEGLIGIBLE);
        }
    }

    /// The share of a flow that its sender has given up, or is about to.
    pub fn forgone(&self, id: u64) -> Share {
        Share::from_f32(self.0.get(&id).map_or(0.0, |advice| advice.forgone))
    }
}
