//! `cargo xtask cc`: compares the rate controllers.

mod judge;
mod link;
mod path;
mod sim;
mod sockets;
mod studies;
mod video;

use std::fmt;

use anyhow::Result;

use crate::workspace;

#[derive(clap::Args)]
pub struct Args {
    study: Study,
    /// In virtual time, how many seeded runs make each figure
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..))]
    seeds: u64,
    /// On real sockets, how long each stream runs
    #[arg(long, default_value_t = 30, value_parser = clap::value_parser!(u32).range(1..))]
    seconds: u32,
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
    /// Real sockets, as root: 2 Mbit/s with 8% random loss
    Lossy,
    /// Real sockets, as root: sharing a bottleneck with Linux TCP
    Tcp,
    /// Real sockets, as root: ffmpeg's stream, beside SRT
    Video,
    /// Real sockets, as root: top speed, beside iperf3
    Loopback,
}

pub fn run(args: &Args) -> Result<()> {
    let seeds = 0..args.seeds;
    match args.study {
        Study::Overview => studies::overview(seeds),
        Study::Adtfrc => studies::adtfrc(seeds),
        Study::Multfrc => studies::multfrc(seeds),
        Study::Wmpld => studies::wmpld(seeds),
        Study::Lossy => workspace::build_release().and_then(|_| sockets::lossy(args.seconds))?,
        Study::Tcp => workspace::build_release().and_then(|_| sockets::tcp(args.seconds))?,
        Study::Video => workspace::build_release().and_then(|_| video::compare(args.seconds))?,
        Study::Loopback => workspace::build_release().and_then(|_| sockets::loopback())?,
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
