//! The figures of a scene, pooled over each variant's runs.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use faircast_lab::delivery::{self, Delivery, Ratio, Transfer, Window};
use faircast_lab::reference::Reference;
use faircast_lab::scene::{Route, Scene};
use serde::Serialize;

use crate::outcome::Outcome;
use crate::plan::Settings;
use crate::variant::Variant;

/// Beyond this, the bursts in which a late radio picks up packets begin to show in the figures.
const TOLERABLE_LAG_MS: u128 = 100;
/// A flow has settled while it delivers this share of "best", over stretches of so many seconds.
const SETTLED: (f64, usize) = (0.97, 10);
/// Dropping has ended while every flow delivers this much, over stretches of so many seconds.
const RECOVERED: (f64, usize) = (0.98, 2);

#[derive(Serialize)]
pub struct Report<'a> {
    #[serde(skip)]
    pub scene: &'a Scene,
    pub window: Window,
    pub on_demand: bool,
    pub reference: Reference,
    pub variants: BTreeMap<Variant, Summary>,
}

/// The mean of one variant's runs.
#[derive(Serialize)]
pub struct Summary {
    pub worst: Option<f64>,
    pub meets_required: Option<bool>,
    /// From the last flow's start until the worst flow stays at 97% of "best".
    pub settled_after_s: Option<usize>,
    /// From the last flow's stop until the others lose next to nothing.
    pub recovered_after_s: Option<usize>,
    /// FairCast's messages, as a share of all that was transmitted.
    pub control_share_of_airtime: f64,
    /// The same, as a share of the time at the node that senses most of them.
    pub control_share_of_time: f64,
    pub deliveries: Vec<Delivery>,
    /// With the longest stall of any run.
    pub transfers: Vec<Transfer>,
    pub videos: Vec<VideoSummary>,
    pub runs: Vec<Outcome>,
}

#[derive(Serialize)]
pub struct VideoSummary {
    pub flow: usize,
    pub intact: Ratio,
    pub ssim: f64,
}

impl<'a> Report<'a> {
    pub fn new(
        scene: &'a Scene,
        window: Window,
        settings: &Settings,
        outcomes: BTreeMap<Variant, Vec<Outcome>>,
    ) -> Result<Self> {
        let mut report = Self {
            scene,
            window,
            on_demand: settings.on_demand || scene.is_on_demand(),
            reference: Reference::of(&scene.name)?,
            variants: BTreeMap::new(),
        };
        for (variant, runs) in outcomes {
            report.variants.insert(variant, report.summarise(runs));
        }
        Ok(report)
    }

    /// Such as `flow 1: 5 > 9`.
    pub fn flow_name(&self, index: usize) -> String {
        let flow = &self.scene.flows[index];
        let destination = match flow.route {
            Route::Unicast { .. } => flow.receivers()[0].to_string(),
            Route::Multicast { group, .. } => group.to_string(),
        };
        format!("flow {index}: {} > {destination}", flow.source())
    }

    /// Whether the default law was held against a required figure.
    pub fn is_judged(&self) -> bool {
        let level = self.variants.get(&Variant::Level);
        level.is_some_and(|level| level.meets_required.is_some())
    }

    /// Whether the default law fell short of a required figure, or a receiver saw a packet twice.
    pub fn fails(&self) -> bool {
        let level = self.variants.get(&Variant::Level);
        level.is_some_and(|level| level.meets_required == Some(false))
            || (self.variants.values()).any(|summary| summary.duplicates() > 0)
    }

    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for (variant, summary) in &self.variants {
            for run in (summary.runs.iter()).filter(|run| run.lag_ms > TOLERABLE_LAG_MS) {
                warnings.push(format!(
                    "{variant}, seed {}: the radio fell {} ms behind real time; lower --jobs",
                    run.seed, run.lag_ms
                ));
            }
            if let duplicates @ 1.. = summary.duplicates() {
                warnings.push(format!("{variant}: {duplicates} packets arrived twice"));
            }
        }
        warnings
    }

    /// The second in which the last flow to stop well before the window's end does so.
    pub fn last_stop(&self) -> Option<usize> {
        let stops = self.scene.flows.iter().filter_map(|flow| flow.stop);
        let early = |stop: &usize| stop + RECOVERED.1 <= self.window.to;
        stops.map(whole_seconds).filter(early).max()
    }

    fn summarise(&self, runs: Vec<Outcome>) -> Summary {
        let deliveries = delivery::mean(runs.iter().map(|run| &run.deliveries[..]));
        let holds_after = |target, span, since| {
            Some(delivery::holds_from(&deliveries, target, span, since)? - since)
        };
        let starts = self.scene.flows.iter().map(|flow| flow.start);
        let last_start = starts.max().map_or(0, whole_seconds);
        let mean = |figure: &dyn Fn(&Outcome) -> f64| {
            runs.iter().map(figure).sum::<f64>() / runs.len() as f64
        };

        let transfers = runs[0].transfers.iter().enumerate();
        let transfers = transfers.map(|(index, first)| Transfer {
            flow: first.flow,
            goodput_bps: mean(&|run| run.transfers[index].goodput_bps),
            longest_stall_s: (runs.iter())
                .filter_map(|run| run.transfers[index].longest_stall_s)
                .reduce(f64::max),
        });
        let videos = runs[0].videos.iter().enumerate();
        let videos = videos.map(|(index, first)| VideoSummary {
            flow: first.flow,
            intact: runs.iter().map(|run| &run.videos[index].intact).sum(),
            ssim: mean(&|run| run.videos[index].ssim),
        });

        let control = mean(&|run| run.airtime.control);
        Summary {
            worst: delivery::worst(&deliveries),
            meets_required: self.reference.is_met_by(&deliveries),
            settled_after_s: (self.reference.best)
                .and_then(|best| holds_after(SETTLED.0 * best, SETTLED.1, last_start)),
            recovered_after_s: (self.last_stop())
                .and_then(|stop| holds_after(RECOVERED.0, RECOVERED.1, stop)),
            control_share_of_airtime: control / mean(&|run| run.airtime.all).max(f64::EPSILON),
            control_share_of_time: mean(&|run| run.airtime.control_at_busiest)
                / (self.window.to - self.window.from) as f64,
            transfers: transfers.collect(),
            videos: videos.collect(),
            deliveries,
            runs,
        }
    }
}

impl Summary {
    fn duplicates(&self) -> u64 {
        self.deliveries.iter().map(|flow| flow.duplicates).sum()
    }
}

fn whole_seconds(time: Duration) -> usize {
    time.as_secs_f64().ceil() as usize
}
