//! The real daemon with its defaults, on a router between two others that run it too.

use std::fs;
use std::net::UdpSocket;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use faircast_tests::daemon::Daemon;
use faircast_tests::line::{self, Line};
use faircast_tests::packet::Family;

use super::table::{Table, Target};

const WARM_UP: Duration = Duration::from_secs(3);
const WINDOW: Duration = Duration::from_secs(10);
/// Each flow sends this often, so every epoch has a new stamp for every flow.
const INTERVAL: Duration = Duration::from_millis(200);

pub fn run(faircastd: &Path) -> Result<Vec<Table>> {
    let mut table = Table::new("The agent, with a stamp arriving for every flow in every epoch");
    let (mut loads, mut maps) = (Vec::new(), 0.0);
    for (flows, processor, memory) in [
        (100, Target::AtMost(1.0), Target::AtMost(8.0)),
        (1000, Target::None, Target::None),
        (10_000, Target::AtMost(5.0), Target::AtMost(32.0)),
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

        keep_active(&socket, flows, WARM_UP)?;
        let (start, before) = (Instant::now(), busy(pid)?);
        keep_active(&socket, flows, WINDOW)?;
        let load = 100.0 * (busy(pid)? - before).as_secs_f64() / start.elapsed().as_secs_f64();
        let resident = field(
            &fs::read_to_string(format!("/proc/{pid}/status"))?,
            "VmRSS:",
        );
        let resident = resident.context("no VmRSS")? as f64 * 1024.0 / 1e6;
        let seen = router.query("status")?["flow_count"].as_u64();
        ensure!(
            seen == Some(flows.into()),
            "the agent follows {seen:?} flows"
        );
        ensure!(
            router.counter("stripped")? > 30 * u64::from(flows),
            "too few stamps arrived"
        );

        let name = format!("{flows} flows");
        table.row(&name, "of a core", load, "%", processor);
        table.row(&name, "resident", resident, " MB", memory);
        loads.push(load / f64::from(flows));
        maps = map_bytes(pid)? as f64 / 1e6;
    }
    let growth = loads[2] / loads[1];
    table.row(
        "time for each flow",
        "at 10000, to 1000",
        growth,
        "x",
        Target::AtMost(1.0),
    );
    table.row(
        "kernel maps",
        "at their default size",
        maps,
        " MB",
        Target::AtMost(4.0),
    );
    Ok(vec![table])
}

fn keep_active(socket: &UdpSocket, flows: u16, duration: Duration) -> Result<()> {
    let (start, sink) = (Instant::now(), line::sink(Family::V4));
    for sent in 0_u32.. {
        let due = INTERVAL * sent / u32::from(flows);
        if due >= duration {
            break;
        }
        if let Some(early) = due.checked_sub(start.elapsed()) {
            thread::sleep(early.max(Duration::from_millis(1)));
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
