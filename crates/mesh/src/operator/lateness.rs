//! How long each flow has queued between its first router and this one.

use std::collections::BTreeMap;

use faircast_common::flow::Sample;

use crate::floor::Floor;
use crate::meter::smooth;
use crate::{EPOCH, Router};

const MAX_FLOWS: usize = 1024;
/// Seconds over which the delay is averaged, so that one key frame does not make a flow late.
const MEMORY: f32 = 1.0;

#[derive(Default)]
struct Path {
    floor: Floor,
    last: Sample,
    delay: Option<f32>,
}

/// By flow id.
#[derive(Default)]
pub struct Lateness(BTreeMap<u64, Path>);

impl Lateness {
    /// Runs once an epoch.
    pub fn update(&mut self, router: &Router) {
        self.0.retain(|id, _| router.meters().contains_key(id));
        let transit = |sample: &Sample| sample.time.wrapping_sub(sample.stamp.origin_time.get());
        for (&id, meter) in router.meters() {
            let new = meter.entry.rx.sample;
            if !new.stamp.is_known() || self.0.len() >= MAX_FLOWS && !self.0.contains_key(&id) {
                continue;
            }
            let path = self.0.entry(id).or_default();
            let old = std::mem::replace(&mut path.last, new);
            path.floor.age(EPOCH.as_secs_f32(), false);
            let same_hop = (old.from, old.stamp.run()) == (new.from, new.stamp.run());
            if !old.stamp.is_known() || !same_hop && !meter.is_multicast() {
                // Another path may begin at another router, with another clock.
                (path.floor, path.delay) = (Floor::default(), None);
            } else if old != new {
                let delay = path
                    .floor
                    .delay([&old, &new].map(transit), new.seconds_after(&old));
                let mean = path.delay.get_or_insert(delay);
                smooth(mean, delay, EPOCH.as_secs_f32(), MEMORY);
            }
        }
    }

    /// In seconds.
    pub fn of(&self, id: u64) -> Option<f32> {
        self.0.get(&id)?.delay
    }
}
