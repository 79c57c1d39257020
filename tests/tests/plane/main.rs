//! Real packets through real daemons, over veth, tun and Wi-Fi.

mod bridged;
mod delivery;
mod faults;
mod firewall;
mod interfaces;
mod marking;
mod partial;
mod platform;
mod soak;
mod surroundings;
mod tun;
mod wifi;

use anyhow::Result;
use faircast_tests::capture::Capture;
use faircast_tests::daemon::{Daemon, start, wait_until};
use faircast_tests::line::Line;
use faircast_tests::netns::Netns;
use faircast_tests::packet::Stamp;
use faircast_tests::traffic::Udp;

const HOST: &str = "--iface eth0";
const ROUTER: &str = "--iface west --iface east";
/// A qdisc that carries a third of [`Udp::load`].
const NARROW: &str = "tbf rate 400kbit burst 3000 latency 300ms";

/// It observes unless `enforce`, so that a busy machine's delays are not taken for congestion.
fn start_in_mode(netns: &Netns, arguments: &str, enforce: bool) -> Result<Daemon> {
    let mode = if enforce { "enforce" } else { "observe" };
    start(netns, &format!("{arguments} --mode {mode}"))
}

/// On the source, the router and the sink.
fn start_all(line: &Line, router: &str, enforce: bool) -> Result<[Daemon; 3]> {
    let daemons = [
        start_in_mode(&line.source, HOST, enforce)?,
        start_in_mode(&line.router, router, enforce)?,
        start_in_mode(&line.sink, HOST, enforce)?,
    ];
    for (daemon, neighbors) in daemons.iter().zip([1, 2, 1]) {
        daemon.wait_for_neighbors(neighbors)?;
    }
    Ok(daemons)
}

/// On the router and the sink. The source is plain Linux.
fn start_last_hop(line: &Line, enforce: bool) -> Result<[Daemon; 2]> {
    let daemons = [
        start_in_mode(&line.router, ROUTER, enforce)?,
        start_in_mode(&line.sink, HOST, enforce)?,
    ];
    (daemons.iter()).try_for_each(|daemon| daemon.wait_for_neighbors(1))?;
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

/// Keeps up the load until `daemon` has dropped a good part of it.
fn wait_for_drops(udp: &Udp, daemon: &Daemon) -> Result<()> {
    let before = daemon.counter("dropped")?;
    wait_until("FairCast drops", || {
        udp.load()?;
        Ok(daemon.counter("dropped")? > before + 50)
    })
}

/// Each daemon of a row has stamped, and the next has understood and stripped every one.
fn assert_stamps_stripped(daemons: &[Daemon]) -> Result<()> {
    // The counters are those of the last epoch.
    std::thread::sleep(2 * faircast_mesh::EPOCH);
    let total = |name| daemons.iter().map(|d| d.counter(name)).sum::<Result<u64>>();
    wait_until("every stamp has been stripped", || {
        Ok(total("stamped")? == total("stripped")?)
    })?;
    for hop in daemons.windows(2) {
        assert!(hop[0].counter("stamped")? > 0 && hop[1].counter("stripped")? > 0);
    }
    assert_eq!((total("errors")?, total("disregarded")?), (0, 0));
    Ok(())
}
