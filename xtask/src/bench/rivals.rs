//! FairCast beside what a router would otherwise run: CAKE, and nftables' flow offload. This
//! machine's kernel may have neither, so the line is built in the emulator, whose clock counts
//! instructions.

use std::env;
use std::time::Duration;

use anyhow::Result;

use super::load::{Setup, Turn};
use super::router::Kind;
use super::table::{Table, Target};
use crate::vm::debian::Arch;
use crate::vm::guest::Guest;
use crate::vm::kernel::SERIES;

/// Counting has no noise but the timer's, so a few turns do.
const TURNS: usize = 5;
const TURN: Turn = (2, Duration::from_millis(10));

/// Runs [`measure`] in the newest of the guest kernels.
pub fn boot() -> Result<()> {
    let guest = Guest::new(Arch::host()?, SERIES[SERIES.len() - 1])?;
    guest.add_program(env::current_exe()?)?;
    (["sh", "ip", "tc", "nft", "ethtool"].iter()).try_for_each(|tool| guest.add_program(tool))?;
    guest.run("xtask bench --in-guest")
}

pub fn measure() -> Result<Table> {
    let (names, kinds): (Vec<_>, Vec<_>) = [
        ("sender and sink", Kind::Absent),
        ("plain kernel", Kind::Plain),
        ("empty TC programs", Kind::EmptyTc),
        ("FairCast", Kind::Tc),
        ("CAKE", Kind::Cake),
        ("FairCast, TC fast path", Kind::FastTc),
        ("connection tracking", Kind::Tracked),
        ("the same, with flow offload", Kind::Offloaded),
        ("the same, with the TC fast path", Kind::FastTracked),
    ]
    .map(|(name, kind)| (name, (kind, 1)))
    .into_iter()
    .unzip();
    let counts = Setup::race(&kinds, TURNS, TURN)?;
    let own = Vec::from_iter(counts[1..].iter().map(|count| count - counts[0]));
    let [plain, _, tc, cake, _, _, offloaded, fast] = own[..] else {
        unreachable!("one for each contender");
    };
    let mut table = Table::new("Emulated: the router's instructions for a 64-byte datagram");
    for (name, own) in names[1..].iter().zip(own) {
        table.row(name, &format!("{own:.0}"), own / plain, "x", Target::None);
    }
    for (name, ratio, most) in [
        (
            "what FairCast adds, to what CAKE adds",
            (tc - plain) / (cake - plain),
            0.15,
        ),
        ("TC fast path, to flow offload", fast / offloaded, 0.9),
    ] {
        table.row(name, "", ratio, "x", Target::AtMost(most));
    }
    Ok(table)
}
