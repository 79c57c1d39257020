//! A scene's results: a table for the terminal, JSON, a plot and, for video, a picture.

mod picture;
mod plot;
mod summary;
mod table;

use std::fs;
use std::path::Path;

use anyhow::Result;

pub use self::summary::Report;

impl Report<'_> {
    pub fn save(&self, directory: &Path) -> Result<()> {
        let json = serde_json::to_string_pretty(self)?;
        fs::write(directory.join("results.json"), json + "\n")?;
        if self.variants.values().any(|s| !s.deliveries.is_empty()) {
            plot::draw(self, &directory.join("delivery.svg"))?;
        }
        picture::draw(self, &directory.join("video.png"))
    }
}
