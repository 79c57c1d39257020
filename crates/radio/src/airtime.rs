//! Accounts for time on the air, and for the part that control messages take.

use crate::Nanos;
use crate::frame::Node;

/// Seconds on the air, with retries, preambles and acknowledgements.
#[derive(Clone, Copy, Debug, Default, serde::Serialize)]
pub struct Airtime {
    /// Summed over every sender.
    pub all: f64,
    /// The part of `all` that control messages took.
    pub control: f64,
    /// The most of `control` that any one node sent or sensed.
    pub control_at_busiest: f64,
}

pub(crate) struct Meter {
    totals: Airtime,
    control_at: Vec<f64>,
}

impl Meter {
    pub fn new(nodes: usize) -> Self {
        Self {
            totals: Airtime::default(),
            control_at: vec![0.0; nodes],
        }
    }

    pub fn count(&mut self, all: Nanos, control: Nanos, sensed_by: impl Iterator<Item = Node>) {
        self.totals.all += all as f64 * 1e-9;
        if control > 0 {
            let seconds = control as f64 * 1e-9;
            self.totals.control += seconds;
            sensed_by.for_each(|node| self.control_at[node] += seconds);
        }
    }

    pub fn take(&mut self) -> Airtime {
        let taken = std::mem::replace(self, Self::new(self.control_at.len()));
        Airtime {
            control_at_busiest: taken.control_at.into_iter().fold(0.0, f64::max),
            ..taken.totals
        }
    }
}
