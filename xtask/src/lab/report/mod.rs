//! A scene's results: a table for the terminal, JSON, a plot and, for video, a picture.

mod plot;
mod table;

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;

use super::delivery::{self, Delivery, Ratio, Window};
use super::reference::Reference;
use super::run::{Outcome, Settings};
use super::scene::Scene;
use super::traffic::Transfer;
use super::variant::Variant;
use super::video;

/// Beyond this, the bursts in which a late radio picks up packets begin to show in the figures.
const TOLERABLE_LAG_MS: u128 = 100;
/// A flow has settled while it delivers this share of "best", over stretches of so many seconds.
const SETTLED: (f64, usize) = (0.97, 10);
/// Dropping has ended while every flow delivers this much, over stretches of so many seconds.
const RECOVERED: (f64, usize) = (0.98, 2);

#[derive(Serialize)]
pub struct Report<'a> {
    #[serde(skip)]
    scene: &'a Scene,
    window: Window,
    on_demand: bool,
    reference: Reference,
    variants: BTreeMap<Variant, Summary>,
}

/// The mean of one variant's runs.
#[derive(Serialize)]
struct Summary {
    worst: Option<f64>,
    meets_required: Option<bool>,
    /// From the last flow's start until the worst flow stays at 97% of "best".
    settled_after_s: Option<usize>,
    /// From the last flow's stop until the others lose next to nothing.
    recovered_after_s: Option<usize>,
    /// FairCast's messages, as a share of all that was transmitted.
    control_share_of_airtime: f64,
    /// The same, as a share of the time at the node that senses most of them.
    control_share_of_time: f64,
    deliveries: Vec<Delivery>,
    /// With the longest stall of any run.
    transfers: Vec<Transfer>,
    videos: Vec<VideoSummary>,
    runs: Vec<Outcome>,
}

#[derive(Serialize)]
struct VideoSummary {
    flow: usize,
    intact: Ratio,
    ssim: f64,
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
            on_demand: settings.on_demand,
            reference: Reference::of(&scene.name)?,
            variants: BTreeMap::new(),
        };
        for (variant, runs) in outcomes {
            report.variants.insert(variant, report.summarise(runs));
        }
        Ok(report)
    }

    pub fn save(&self, directory: &Path) -> Result<()> {
        let json = serde_json::to_string_pretty(self)?;
        fs::write(directory.join("results.json"), json + "\n")?;
        if self.scene.scheduled().next().is_some() {
            plot::draw(self, &directory.join("delivery.svg"))?;
        }
        self.save_picture(&directory.join("video.png"))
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
    fn last_stop(&self) -> Option<usize> {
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

    /// The stream that fares worst under the first variant, as the first seed of each shows it.
    fn save_picture(&self, png: &Path) -> Result<()> {
        let baseline = self.variants.values().take(1);
        let videos = baseline.flat_map(|summary| summary.videos.iter().enumerate());
        let Some((worst, _)) = videos.min_by_key(|(_, video)| video.intact.received) else {
            return Ok(());
        };
        let panels = self.variants.iter().map(|(variant, summary)| {
            let video = &summary.runs[0].videos[worst];
            let name = variant.title();
            let percent = 100.0 * video.intact.share().unwrap_or(0.0);
            (format!("{name} ({percent:.0}% of frames intact)"), video)
        });
        video::side_by_side(&panels.collect::<Vec<_>>(), png)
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
