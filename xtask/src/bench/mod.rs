//! What FairCast costs. Every speed is a ratio to a baseline in the same run: the contenders take
//! turns in many short rounds, and the fastest tenth of each one's rounds counts.

mod agent;
mod baselines;
mod load;
mod packet;
mod rare;
mod rivals;
mod router;
mod streams;
mod table;
mod tcp;
mod udp;
mod wide;

use std::path::PathBuf;

use anyhow::{Result, ensure};
use faircast_testbed::privilege;
use faircast_tests::binaries;

use self::table::Table;
use crate::workspace;

#[derive(clap::Args)]
pub struct Args {
    /// What to measure [default: all]
    parts: Vec<Part>,
    /// Take the programs from here, and build nothing
    #[arg(long, value_name = "DIR")]
    bin_dir: Option<PathBuf>,
    /// An earlier faircastd, to compare the start with
    #[arg(long, value_name = "FILE")]
    released: Option<PathBuf>,
    #[arg(long, hide = true)]
    in_guest: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Part {
    /// Small UDP packets through a router, on the default path
    Default,
    /// The same on the fast paths
    Fast,
    /// The same on the fast path, beside a firewall that tracks connections
    Firewall,
    /// The gain from a second core
    Cores,
    /// Video that is read and thinned
    Video,
    /// One TCP stream through a router
    Tcp,
    /// One packet through one program
    Packet,
    /// The same, among up to 50,000 flows
    Flows,
    /// Stamps, fragments, aggregates and batman-adv, and the verifier's work
    Rare,
    /// Relayed packets and copies
    Relay,
    /// Beside CAKE and nftables' flow offload, in an emulator
    Rivals,
    /// `faircast send` and `recv`, beside SRT and RIST
    Streams,
    /// The daemon's processor time and memory, and its maps
    Agent,
    /// The same with 10,000 flows and a complaint
    Crowd,
    /// Each command and a scrape, at two sizes
    Views,
    /// New flows, groups and the gateway's receivers, at two sizes
    Growth,
}

impl Part {
    fn runs_programs(&self) -> bool {
        matches!(
            self,
            Self::Streams | Self::Agent | Self::Crowd | Self::Views | Self::Growth
        )
    }
}

pub fn run(args: &Args) -> Result<()> {
    if args.in_guest {
        return Ok(rivals::measure()?.print()?);
    }
    let parts = match args.parts.as_slice() {
        [] => <Part as clap::ValueEnum>::value_variants(),
        parts => parts,
    };
    let bin_dir = match &args.bin_dir {
        Some(directory) => directory.clone(),
        None if parts.iter().any(Part::runs_programs) => workspace::build_release()?,
        None => PathBuf::from("."),
    };
    if !privilege::is_root() {
        let options = [("--bin-dir", bin_dir.as_path())];
        return Err(privilege::become_root(
            &options[..usize::from(args.bin_dir.is_none())],
        ));
    }
    binaries::take_from(bin_dir);
    for part in parts {
        let tables = match part {
            Part::Default => udp::compare(&udp::DEFAULT),
            Part::Fast => udp::compare(&udp::FAST),
            Part::Firewall => udp::compare(&udp::FIREWALL),
            Part::Cores => udp::cores(),
            Part::Video => udp::video(),
            Part::Tcp => tcp::run(),
            Part::Packet => packet::common(),
            Part::Flows => packet::flows(),
            Part::Rare => rare::rewrites(),
            Part::Relay => rare::relays(),
            Part::Streams => streams::run(),
            Part::Agent => agent::quiet(args.released.as_deref()),
            Part::Crowd => agent::crowded(),
            Part::Views => wide::views(),
            Part::Growth => wide::growth(),
            // The guest prints its own table.
            Part::Rivals => rivals::boot().map(|()| Vec::new()),
        }?;
        tables.iter().try_for_each(Table::print)?;
    }
    Ok(())
}

/// Keeps the calling thread on one core.
fn pin(core: usize) -> Result<()> {
    // SAFETY: a set is plain integers, and the call reads only the size that it is given.
    let result = unsafe {
        let mut set: libc::cpu_set_t = std::mem::zeroed();
        libc::CPU_SET(core, &mut set);
        libc::sched_setaffinity(0, size_of_val(&set), &raw const set)
    };
    ensure!(result == 0, "the benchmarks need cores 0 and 1");
    Ok(())
}

/// Has each contender take `turns` turns, each of which yields some timings, and returns the mean
/// of each one's fastest tenth.
fn contest<C>(
    contenders: &[C],
    turns: usize,
    mut turn: impl FnMut(&C) -> Result<Vec<f64>>,
) -> Result<Vec<f64>> {
    let mut timings = vec![Vec::new(); contenders.len()];
    for _ in 0..turns {
        for (contender, timings) in contenders.iter().zip(&mut timings) {
            timings.extend(turn(contender)?);
        }
    }
    let fastest = |mut timings: Vec<f64>| {
        timings.sort_by(f64::total_cmp);
        timings.truncate(timings.len().div_ceil(10));
        timings.iter().sum::<f64>() / timings.len() as f64
    };
    Ok(timings.into_iter().map(fastest).collect())
}
