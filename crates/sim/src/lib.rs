//! Runs the library's own senders and receivers over modelled links, in seeded virtual time.

mod comparison;
mod contender;
mod download;
mod file;
mod grca;
mod judge;
mod link;
mod low_delay;
mod manet;
mod outcome;
mod plot;
mod report;
mod scenario;
mod studies;
#[cfg(test)]
mod tests;
mod world;

use std::io;
use std::ops::Range;
use std::path::Path;

use comparison::Comparison;
pub use file::parse as parse_scenario;
pub use plot::COLOURS;
use report::Report;
use studies::{STUDIES, Study};

pub enum Experiment {
    Study(Study),
    File(Box<Comparison>),
}

impl Experiment {
    /// `seed` draws a file's random outages and reordering.
    pub fn find(name: &Path, seed: u64) -> io::Result<Self> {
        if let Some(&(_, study)) = STUDIES.iter().find(|(study, _)| name.as_os_str() == *study) {
            return Ok(Self::Study(study));
        }
        if matches!(name.try_exists(), Ok(false)) {
            return Err(io::Error::other(format!(
                "no file or study is called `{}`: the studies are {}",
                name.display(),
                STUDIES.map(|(study, _)| study).join(", ")
            )));
        }
        match file::load(name, seed) {
            Ok(comparison) => Ok(Self::File(Box::new(comparison))),
            Err(error) => Err(io::Error::other(format!("{}: {error:#}", name.display()))),
        }
    }

    /// Prints the tables.
    pub fn run(&self, seeds: Range<u64>) -> io::Result<Report> {
        let mut report = Report::new(seeds);
        match self {
            Self::Study(study) => study(&mut report)?,
            Self::File(comparison) => comparison.run(&mut report)?,
        }
        Ok(report)
    }
}
