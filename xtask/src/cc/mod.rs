//! `cargo xtask cc`: compares the rate controllers.

mod judge;
mod link;
mod sim;
mod studies;

use std::fmt;

use anyhow::Result;

#[derive(clap::Args)]
pub struct Args {
    study: Study,
    /// In virtual time, how many seeded runs make each figure
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..))]
    seeds: u64,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Study {
    /// Virtual time: every algorithm on six paths
    Overview,
    /// Virtual time: outages, reordering and channel errors
    Adtfrc,
    /// Virtual time: a last hop with 1% to 16% errors
    Multfrc,
    /// Virtual time: the loss classifiers on a last hop and a backbone
    Wmpld,
}

pub fn run(args: &Args) -> Result<()> {
    let seeds = 0..args.seeds;
    match args.study {
        Study::Overview => studies::overview(seeds),
        Study::Adtfrc => studies::adtfrc(seeds),
        Study::Multfrc => studies::multfrc(seeds),
        Study::Wmpld => studies::wmpld(seeds),
    }
    Ok(())
}

/// Prints Markdown, a row at a time.
struct Table;

impl Table {
    fn new(header: &str) -> Self {
        println!(
            "| {header} |\n|{}",
            "---|".repeat(header.split('|').count())
        );
        Self
    }

    fn row(&self, cells: fmt::Arguments) {
        println!("| {cells} |");
    }
}

fn percent(share: f64) -> String {
    match 100.0 * share {
        share if !share.is_finite() => "-".into(),
        share @ ..1.0 => format!("{share:.2}%"),
        share @ ..9.95 => format!("{share:.1}%"),
        share => format!("{share:.0}%"),
    }
}
