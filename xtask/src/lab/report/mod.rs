//! A scene's results: a table for the terminal, JSON, a plot and, for video, a picture.

mod plot;
mod summary;
mod table;

use std::fs;
use std::path::Path;

use anyhow::Result;

pub use self::summary::Report;
use super::video;

impl Report<'_> {
    pub fn save(&self, directory: &Path) -> Result<()> {
        let json = serde_json::to_string_pretty(self)?;
        fs::write(directory.join("results.json"), json + "\n")?;
        if self.scene.scheduled().next().is_some() {
            plot::draw(self, &directory.join("delivery.svg"))?;
        }
        self.save_picture(&directory.join("video.png"))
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
