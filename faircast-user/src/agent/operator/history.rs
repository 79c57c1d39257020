//! This router's last ten minutes, for the live page.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use faircast_mesh::Router;
use serde::Serialize;

use crate::agent::clients::render;
use crate::snapshot::round;

const STEP: Duration = Duration::from_secs(2);
const SPAN: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, Serialize)]
struct Reading {
    age_s: u64,
    level: f32,
    /// On the worst hop to this router, as is the delay.
    loss: f32,
    delay_ms: f32,
    rate_bps: u64,
}

#[derive(Default)]
pub struct History(VecDeque<(Duration, Reading)>);

impl History {
    pub fn update(&mut self, now: Duration, router: &Router) {
        if self.0.back().is_some_and(|(then, _)| now < *then + STEP) {
            return;
        }
        self.0.retain(|(then, _)| now < *then + SPAN);
        let links = || router.neighbors().filter_map(|(key, _)| router.health(key));
        let used = || links().filter(|link| link.loss.is_some());
        let bytes = router.meters().values().map(|meter| {
            let received = meter.rx_byte_rate.0;
            if meter.slot().is_some() {
                meter.byte_rate.0
            } else {
                received
            }
        });
        let reading = Reading {
            age_s: 0,
            level: round(router.complaints().map(|c| c.lambda).fold(0.0, f32::max)),
            loss: round(links().filter_map(|link| link.loss).fold(0.0, f32::max)),
            delay_ms: (1000.0 * used().map(|link| link.delay).fold(0.0, f32::max)).round(),
            rate_bps: (8.0 * bytes.sum::<f32>()) as u64,
        };
        self.0.push_back((now, reading));
    }

    pub fn json(&self, now: Duration) -> Result<Arc<str>> {
        let aged = |&(then, reading): &(Duration, Reading)| Reading {
            age_s: now.saturating_sub(then).as_secs(),
            ..reading
        };
        render(&Vec::from_iter(self.0.iter().map(aged)))
    }
}
