//! This router's last ten minutes, for the live page's plots.

use std::collections::VecDeque;
use std::time::Duration;

use faircast_mesh::Router;
use serde::{Deserialize, Serialize};

/// The time that one reading covers. So many of them leave half of a reply for incidents.
pub const STEP: Duration = Duration::from_secs(10);
pub const LEN: usize = 60;

/// The most of each in one step, in whole numbers, which take few bytes.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
pub struct Reading {
    pub level_percent: u8,
    /// On the worst hop to this router, as is the delay.
    pub loss_percent: u8,
    pub delay_ms: u16,
    /// What this router sends on the mesh.
    pub kbps: u32,
}

#[derive(Default)]
pub struct Trend {
    /// Newest first.
    readings: VecDeque<Reading>,
    next_step: Duration,
}

impl Trend {
    pub fn update(&mut self, now: Duration, router: &Router) {
        if now >= self.next_step {
            self.next_step = (self.next_step + STEP).max(now + STEP / 2);
            self.readings.push_front(Reading::default());
            self.readings.truncate(LEN);
        }
        let most = &mut self.readings[0];
        let percent = |share: f32| (100.0 * share).round() as u8;
        for complaint in router.complaints() {
            most.level_percent = most.level_percent.max(percent(complaint.lambda));
        }
        for link in router.neighbors().filter_map(|(key, _)| router.health(key)) {
            if let Some(loss) = link.loss {
                most.loss_percent = most.loss_percent.max(percent(loss));
                most.delay_ms = most.delay_ms.max((1000.0 * link.delay) as u16);
            }
        }
        let meters = router.meters().values();
        let sent = meters.map(|meter| meter.byte_rate.0 * meter.thinned().rest().to_f32());
        most.kbps = most.kbps.max((sent.sum::<f32>() / 125.0) as u32);
    }

    pub fn readings(&self) -> Vec<Reading> {
        self.readings.iter().copied().collect()
    }
}
