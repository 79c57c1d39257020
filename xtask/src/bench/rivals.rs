//! FairCast beside what a router would otherwise run: CAKE, and nftables' flow offload. This
//! machine's kernel may have neither, so the line is built in the emulator, whose clock counts
//! instructions.

use std::env;
use std::net::UdpSocket;
use std::time::Duration;

use anyhow::{Result, ensure};
use faircast_tests::line::{self, sh};
use faircast_tests::packet::Family;

use super::contest;
use super::load::{Setup, Traffic, Turn};
use super::router::Kind;
use super::table::{Table, Target};
use crate::vm::debian::Arch;
use crate::vm::guest::Guest;
use crate::vm::kernel::SERIES;

/// Counting has no noise but the timer's, so a few turns do.
const TURNS: usize = 5;
const TURN: Turn = (2, Duration::from_millis(10));

/// The least that a stateful firewall has, and what gives it a way round itself.
const FIREWALL: &str = "table inet filter {
    counter forwarded {}
    chain forward {
        type filter hook forward priority 0;
        counter name forwarded
        ct state established accept
    }
}";
const OFFLOAD: &str = "
    add flowtable inet filter shortcut { hook ingress priority 0; devices = { west, east }; }
    insert rule inet filter forward meta l4proto udp flow add @shortcut";

/// Runs [`measure`] in the newest of the guest kernels.
pub fn boot() -> Result<()> {
    let guest = Guest::new(Arch::host()?, SERIES[SERIES.len() - 1])?;
    guest.add_program(env::current_exe()?)?;
    (["sh", "ip", "tc", "nft", "ethtool"].iter()).try_for_each(|tool| guest.add_program(tool))?;
    guest.run("xtask bench --in-guest")
}

pub fn measure() -> Result<Table> {
    let plain = || Setup::new(Kind::Plain, Traffic::Small);
    let (cake, mut tracked, mut offloaded) = (plain()?, plain()?, plain()?);
    // Faster than the guest, so that it shapes and never delays.
    let shape = "tc qdisc add dev east root cake bandwidth 10gbit";
    sh(&cake.router.line.router, shape)?;
    establish(&mut tracked, FIREWALL)?;
    establish(&mut offloaded, &[FIREWALL, OFFLOAD].concat())?;
    let ours = |kind| Setup::new(kind, Traffic::Small);
    let (names, mut setups): (Vec<_>, Vec<_>) = [
        ("sender and sink", ours(Kind::Absent)?),
        ("plain kernel", plain()?),
        ("FairCast", ours(Kind::Tc)?),
        ("CAKE", cake),
        ("FairCast, TC fast path", ours(Kind::FastTc)?),
        ("connection tracking", tracked),
        ("the same, with flow offload", offloaded),
    ]
    .into_iter()
    .unzip();
    let all = Vec::from_iter(0..setups.len());
    let counts = contest(&all, TURNS, |&index| setups[index].turn(1, TURN))?;

    setups[2].check(Kind::Tc)?;
    setups[4].check(Kind::FastTc)?;
    let [slow, quick] = [5, 6].map(|index| through_the_chain(&setups[index]));
    ensure!(quick? < slow? / 10, "the flow was not offloaded");
    let mut table = Table::new("Emulated: the router's instructions for a 64-byte datagram");
    for (name, count) in names.iter().zip(&counts).skip(1) {
        let own = count - counts[0];
        let ratio = own / (counts[1] - counts[0]);
        table.row(name, &format!("{own:.0}"), ratio, "x", Target::None);
    }
    Ok(table)
}

/// A flow is offloaded only once it has had an answer.
fn establish(setup: &mut Setup, rules: &str) -> Result<()> {
    setup.router.line.router.nft(rules)?;
    setup.turn(1, (1, Duration::from_micros(1)))?;
    setup.router.line.sink.enter(|| {
        let socket = UdpSocket::bind((line::sink(Family::V4), Setup::SINK_PORT))?;
        Ok(socket.send_to(&[0], (line::source(Family::V4), Setup::SOURCE_PORT))?)
    })?;
    Ok(())
}

fn through_the_chain(setup: &Setup) -> Result<u64> {
    let list = "nft list counter inet filter forwarded";
    let listing = sh(&setup.router.line.router, list)?;
    let mut words = listing.split_whitespace().skip_while(|w| *w != "packets");
    Ok(words.nth(1).unwrap_or_default().parse()?)
}
