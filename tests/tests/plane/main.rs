//! Real packets through real daemons, over veth and tun.

mod delivery;
mod faults;
mod tun;

use anyhow::Result;
use faircast_tests::binaries;
use faircast_tests::capture::Capture;
use faircast_tests::daemon::{Daemon, wait_until};
use faircast_tests::line::Line;
use faircast_tests::netns::Netns;
use faircast_tests::packet::Stamp;
use faircast_tests::traffic::Udp;

const HOST: &str = "--iface eth0";
const ROUTER: &str = "--iface west --iface east";

fn start(netns: &Netns, arguments: &str) -> Result<Daemon> {
    Daemon::start(&binaries::path("faircastd")?, netns, arguments)
}

/// On the source, the router and the sink. They observe unless `enforce`, so that a busy machine's
/// delays are not taken for congestion.
fn start_all(line: &Line, router: &str, enforce: bool) -> Result<[Daemon; 3]> {
    let mode = if enforce { "enforce" } else { "observe" };
    let start = |netns, arguments| start(netns, &format!("{arguments} --mode {mode}"));
    let daemons = [
        start(&line.source, HOST)?,
        start(&line.router, router)?,
        start(&line.sink, HOST)?,
    ];
    for (daemon, neighbors) in daemons.iter().zip([1, 2, 1]) {
        daemon.wait_for_neighbors(neighbors)?;
    }
    Ok(daemons)
}

fn capture(netns: &Netns, interface: &str) -> Result<Capture> {
    netns.enter(|| Capture::open(interface))
}

fn stamps(capture: &Capture) -> Vec<Stamp> {
    capture
        .frames()
        .iter()
        .filter_map(|frame| Stamp::find(frame))
        .collect()
}

/// Sends until a stamp shows on the wire.
fn wait_for_stamp(udp: &Udp, wire: &Capture) -> Result<()> {
    wait_until("a stamp is on the wire", || {
        udp.deliver(100)?;
        Ok(!stamps(wire).is_empty())
    })
}
