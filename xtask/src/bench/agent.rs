//! The real daemon with its defaults, on a router between two others that run it too.

use std::fs;
use std::io;
use std::net::{Ipv4Addr, UdpSocket};
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use faircast_common::report::{Header, PORT, kind};
use faircast_mesh::{Cause, Complaint};
use faircast_tests::daemon::Daemon;
use faircast_tests::line::{self, Line};
use faircast_tests::packet::Family;

use super::table::{Table, Target};

const WARM_UP: Duration = Duration::from_secs(3);
const WINDOW: Duration = Duration::from_secs(8);
/// Each flow sends this often, so every epoch has a new stamp for every flow.
const INTERVAL: Duration = Duration::from_millis(200);

pub fn run(faircastd: &Path, released: Option<&Path>) -> Result<Vec<Table>> {
    let mut table = Table::new("The agent, with a stamp arriving for every flow in every epoch");
    let start = time_to_start(faircastd)?;
    table.row("start", "processor time", start, " s", Target::None);
    if let Some(released) = released {
        let ratio = start / time_to_start(released)?;
        table.row(
            "start",
            "to the released daemon's",
            ratio,
            "x",
            Target::AtMost(0.2),
        );
    }
    for (flows, processor, memory) in [
        (100, Target::AtMost(0.2), Target::AtMost(4.0)),
        (10_000, Target::AtMost(3.0), Target::AtMost(20.0)),
    ] {
        let line = Line::new()?;
        line.sink.nft("table ip sink { chain input { type filter hook input priority 0; udp sport 40000 drop; }; }")?;
        let router = Daemon::start(faircastd, &line.router, "--iface west --iface east")?;
        let _source = Daemon::start(faircastd, &line.source, "--iface eth0")?;
        let _sink = Daemon::start(faircastd, &line.sink, "--iface eth0")?;
        let socket = line
            .source
            .enter(|| Ok(UdpSocket::bind("0.0.0.0:40000")?))?;
        let pid = router.process.id();
        let neighbor = line
            .sink
            .enter(|| Ok(UdpSocket::bind((line::sink(Family::V4), 0))?))?;
        neighbor.set_broadcast(true)?;
        let (is_congested, mut sequence) = (flows > 100, 0);
        let mut complain = || {
            sequence += 1;
            is_congested
                .then(|| neighbor.send_to(&complaint(sequence), (Ipv4Addr::BROADCAST, PORT)))
                .transpose()
        };

        keep_active(&socket, flows, WARM_UP, &mut complain)?;
        let (start, before) = (Instant::now(), busy(pid)?);
        keep_active(&socket, flows, WINDOW, &mut complain)?;
        let load = 100.0 * (busy(pid)? - before).as_secs_f64() / start.elapsed().as_secs_f64();
        let resident = field(
            &fs::read_to_string(format!("/proc/{pid}/status"))?,
            "VmRSS:",
        );
        let resident = resident.context("no VmRSS")? as f64 * 1024.0 / 1e6;
        let status = router.query("status")?;
        ensure!(
            (status["level"].as_f64() > Some(0.0)) == is_congested,
            "the level is off"
        );
        let seen = status["flow_count"].as_u64();
        ensure!(
            seen == Some(flows.into()),
            "the agent follows {seen:?} flows"
        );
        ensure!(
            router.counter("stripped")? > 20 * u64::from(flows),
            "too few stamps arrived"
        );

        let name = format!(
            "{flows} flows{}",
            if is_congested { ", thinned" } else { "" }
        );
        table.row(&name, "of a core", load, "%", processor);
        table.row(&name, "resident", resident, " MB", memory);
        let maps = map_bytes(pid)? as f64 / 1e6;
        let target = if is_congested {
            Target::None
        } else {
            Target::AtMost(1.0)
        };
        table.row(&name, "kernel maps", maps, " MB", target);
    }
    Ok(vec![table])
}

/// The least of three starts, in seconds of processor time.
fn time_to_start(faircastd: &Path) -> Result<f64> {
    let once = |_| {
        let line = Line::new()?;
        let daemon = Daemon::start(faircastd, &line.router, "--iface west")?;
        anyhow::Ok(busy(daemon.process.id())?.as_secs_f64())
    };
    (0..3)
        .map(once)
        .try_fold(f64::MAX, |least, time| Ok(least.min(time?)))
}

/// A neighbour's report that asks for a tenth.
fn complaint(sequence: u8) -> Vec<u8> {
    let mac = [2, 0, 0, 0, 9, 9];
    let blank = Complaint::blank(Cause::Queue, mac, None);
    let body = Complaint {
        hops_left: 1,
        sequence,
        lambda: 0.1,
        ..blank
    }
    .encode();
    [
        &Header { mac, mtu: 1500 }.to_bytes()[..],
        &[kind::COMPLAINT, body.len() as u8],
        &body,
    ]
    .concat()
}

fn keep_active<T>(
    socket: &UdpSocket,
    flows: u16,
    duration: Duration,
    mut each_round: impl FnMut() -> io::Result<T>,
) -> Result<()> {
    let (start, sink) = (Instant::now(), line::sink(Family::V4));
    for sent in 0_u32.. {
        let due = INTERVAL * sent / u32::from(flows);
        if due >= duration {
            break;
        }
        if let Some(early) = due.checked_sub(start.elapsed()) {
            thread::sleep(early.max(Duration::from_millis(1)));
        }
        if sent.is_multiple_of(flows.into()) {
            each_round()?;
        }
        let port = 10_000 + (sent % u32::from(flows)) as u16;
        socket.send_to(&[0x55; 64], (sink, port))?;
    }
    Ok(())
}

/// The time that all of a process's threads have run, in user and kernel mode.
fn busy(pid: u32) -> Result<Duration> {
    let mut nanos = 0;
    for task in fs::read_dir(format!("/proc/{pid}/task"))? {
        let schedstat = fs::read_to_string(task?.path().join("schedstat"))?;
        nanos += field(&schedstat, "").context("an empty schedstat")?;
    }
    Ok(Duration::from_nanos(nanos))
}

/// What the kernel charges for the maps that a process holds.
fn map_bytes(pid: u32) -> Result<u64> {
    let mut maps = std::collections::BTreeMap::new();
    for descriptor in fs::read_dir(format!("/proc/{pid}/fdinfo"))? {
        let info = fs::read_to_string(descriptor?.path()).unwrap_or_default();
        maps.extend(field(&info, "map_id:").zip(field(&info, "memlock:")));
    }
    ensure!(!maps.is_empty(), "the agent holds no map");
    Ok(maps.values().sum())
}

/// The number that follows `name` at the start of a line.
fn field(text: &str, name: &str) -> Option<u64> {
    let rest = text.lines().find_map(|line| line.strip_prefix(name))?;
    rest.split_whitespace().next()?.parse().ok()
}
