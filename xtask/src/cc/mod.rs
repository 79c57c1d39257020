//! `cargo xtask cc`: compares the rate controllers on real sockets.

mod path;
mod sockets;
mod video;

use anyhow::Result;
use faircast_base::table::{Table, percent};

use crate::workspace;

#[derive(clap::Args)]
pub struct Args {
    study: Study,
    /// How long each stream runs
    #[arg(long, default_value_t = 30, value_parser = clap::value_parser!(u32).range(1..))]
    seconds: u32,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Study {
    /// 2 Mbit/s with 8% random loss
    Lossy,
    /// Sharing a bottleneck with Linux TCP
    Tcp,
    /// The stream of ffmpeg, beside SRT
    Video,
    /// Top speed, beside iperf3
    Loopback,
}

pub fn run(args: &Args) -> Result<()> {
    faircast_tests::binaries::take_from(workspace::build_release()?);
    match args.study {
        Study::Lossy => sockets::lossy(args.seconds),
        Study::Tcp => sockets::tcp(args.seconds),
        Study::Video => video::compare(args.seconds),
        Study::Loopback => sockets::loopback(),
    }
}
