//! One moment of the video that fares worst under the first variant, as each variant shows it.

use std::path::Path;

use anyhow::Result;
use faircast_tests::process;

use super::summary::{Report, Summary};
use crate::video::{self, Video};

/// The first seed's share of frames that a viewer can show, and the word for such a frame.
fn score(summary: &Summary, video: &Video) -> (f64, &'static str) {
    let deliveries = &summary.runs[0].deliveries;
    let (ratio, word) = match deliveries.iter().find(|d| d.flow == video.flow) {
        Some(camera) => (camera.overall, "shown"),
        None => (video.intact, "intact"),
    };
    (ratio.share().unwrap_or(0.0), word)
}

/// Of the first seed.
fn videos(summary: &Summary) -> impl Iterator<Item = &Video> {
    summary.runs[0]
        .videos
        .iter()
        .chain(&summary.runs[0].footage)
}

pub fn draw(report: &Report, png: &Path) -> Result<()> {
    let baseline = report.variants.values().take(1);
    let scores = baseline.flat_map(|first| videos(first).map(|v| (score(first, v).0, v.flow)));
    let Some((_, worst)) = scores.min_by(|a, b| a.0.total_cmp(&b.0)) else {
        return Ok(());
    };
    let mut panels = Vec::new();
    for (variant, summary) in &report.variants {
        panels.extend(videos(summary).filter(|v| v.flow == worst).map(|video| {
            let (name, (share, word)) = (variant.title(), score(summary, video));
            let caption = format!("{name} ({:.0}% of frames {word})", 100.0 * share);
            (caption, video.clone())
        }));
    }
    process::side_by_side(&mut panels, |(_, video)| video.decode())?;
    video::side_by_side(&panels, png)
}
