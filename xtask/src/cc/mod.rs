//! `cargo xtask cc`: compares the rate controllers on real sockets.

pub mod carrier;
mod path;
mod sockets;
mod video;
mod wire;

use anyhow::Result;
use faircast_base::table::{Table, percent};

use crate::workspace;

#[derive(clap::Args)]
pub struct Args {
    study: Study,
    /// How long each stream runs
    #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u32).range(1..))]
    seconds: u32,
    /// For `video`: only these paths
    #[arg(long, value_name = "PATH,...", value_delimiter = ',')]
    only: Vec<String>,
    /// For `video`: draws the losses
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// For `video`: FairCast alone, in virtual time, which needs neither root nor a quiet machine
    #[arg(long)]
    simulated: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Study {
    /// 2 Mbit/s with 8% random loss
    Lossy,
    /// Sharing a bottleneck with Linux TCP
    Tcp,
    /// H.264 over six paths, beside SRT and RIST
    Video,
    /// Top speed, beside iperf3
    Loopback,
}

pub fn run(args: &Args) -> Result<()> {
    if !args.simulated && std::env::var_os("FAIRCAST_BIN_DIR").is_none() {
        faircast_tests::binaries::take_from(workspace::build_release()?);
    }
    match args.study {
        Study::Lossy => sockets::lossy(args.seconds),
        Study::Tcp => sockets::tcp(args.seconds),
        Study::Video => video::compare(args),
        Study::Loopback => sockets::loopback(),
    }
}
