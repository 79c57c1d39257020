//! The real daemon with its defaults, on a router between two others that run it too.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use faircast_common::report::{Header, PORT, kind};
use faircast_mesh::{Cause, Complaint};
use faircast_tests::binaries;
use faircast_tests::daemon::{self, Daemon};
use faircast_tests::line::{self, Line};
use faircast_tests::packet::Family;
use faircast_tests::process::Process;

use super::table::{Table, Target};

const WARM_UP: Duration = Duration::from_secs(3);
const WINDOW: Duration = Duration::from_secs(8);
/// Each flow sends this often, so every epoch has a new stamp for every flow.
const INTERVAL: Duration = Duration::from_millis(200);
/// The bytes in each datagram of a flow that only trickles, and of one that does more.
pub const LIGHT: usize = 64;
pub const HEAVY: usize = 1200;

/// The flows that are active at one time.
#[derive(Clone, Copy)]
pub struct Load {
    pub flows: u32,
    pub len: usize,
    pub has_complaint: bool,
    /// Where a flow sends its so-manieth datagram.
    pub to: fn(Self, u32, u32) -> SocketAddr,
}

impl Load {
    pub fn steady(flows: u32, len: usize, has_complaint: bool) -> Self {
        let to = |_, flow, _| (line::sink(Family::V4), 10_000 + flow as u16).into();
        Self {
            flows,
            len,
            has_complaint,
            to,
        }
    }
}

pub struct Mesh {
    pub router: Daemon,
    _ends: [Daemon; 2],
    pub line: Line,
}

impl Mesh {
    /// `options` are the router's.
    pub fn start(options: &str) -> Result<Self> {
        let line = Line::new()?;
        line.sink.nft("table ip sink { chain input { type filter hook input priority 0; udp sport 40000 drop; }; }")?;
        let end = |netns| daemon::start(netns, "--iface eth0");
        Ok(Self {
            router: daemon::start(
                &line.router,
                format!("--iface west --iface east {options}").trim(),
            )?,
            _ends: [end(&line.source)?, end(&line.sink)?],
            line,
        })
    }

    /// Runs `work` once the load has lasted a while.
    pub fn under<T>(&self, load: Load, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let is_done = AtomicBool::new(false);
        thread::scope(|scope| {
            let sender = scope.spawn(|| self.send(load, &is_done));
            thread::sleep(WARM_UP);
            let result = work();
            is_done.store(true, Ordering::Relaxed);
            sender.join().expect("it does not panic").and(result)
        })
    }

    fn send(&self, load: Load, is_done: &AtomicBool) -> Result<()> {
        let socket = (self.line.source).enter(|| Ok(UdpSocket::bind("0.0.0.0:40000")?))?;
        socket.set_multicast_ttl_v4(8)?;
        let neighbor =
            (self.line.sink).enter(|| Ok(UdpSocket::bind((line::sink(Family::V4), 0))?))?;
        neighbor.set_broadcast(true)?;
        let (start, datagram) = (Instant::now(), vec![0x55; load.len]);
        for sent in (0_u32..).take_while(|_| !is_done.load(Ordering::Relaxed)) {
            if let Some(early) = (INTERVAL * sent / load.flows).checked_sub(start.elapsed()) {
                thread::sleep(early.max(Duration::from_millis(1)));
            }
            let (flow, round) = (sent % load.flows, sent / load.flows);
            if load.has_complaint && flow == 0 {
                neighbor.send_to(&complaint(round as u8), (Ipv4Addr::BROADCAST, PORT))?;
            }
            socket.send_to(&datagram, (load.to)(load, flow, round))?;
        }
        Ok(())
    }
}

/// The percentage of a core that a process takes.
pub fn share_of_core(process: &Process) -> Result<f64> {
    let (start, before) = (Instant::now(), process.busy()?);
    thread::sleep(WINDOW);
    Ok(100.0 * (process.busy()? - before).div_duration_f64(start.elapsed()))
}

pub fn quiet(released: Option<&Path>) -> Result<Vec<Table>> {
    let mut table = Table::new("The agent, with a stamp arriving for every flow in every epoch");
    let start = time_to_start(&binaries::path("faircastd")?)?;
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
    let targets = [0.2, 4.0, 1.0].map(Target::AtMost);
    measure(
        "100 flows",
        Load::steady(100, LIGHT, false),
        targets,
        &mut table,
    )?;
    Ok(vec![table])
}

pub fn crowded() -> Result<Vec<Table>> {
    let mut table = Table::new("The agent, while a neighbour complains");
    let targets = [Target::AtMost(3.0), Target::AtMost(20.0), Target::None];
    for (name, flows, len, targets) in [
        ("1,000 heavy flows", 1000, HEAVY, [Target::None; 3]),
        ("10,000 heavy flows", 10_000, HEAVY, targets),
        ("10,000 light flows", 10_000, LIGHT, targets),
    ] {
        measure(name, Load::steady(flows, len, true), targets, &mut table)?;
    }
    Ok(vec![table])
}

fn measure(
    name: &str,
    load: Load,
    [processor, memory, maps]: [Target; 3],
    table: &mut Table,
) -> Result<()> {
    let mesh = Mesh::start("")?;
    let (router, pid) = (&mesh.router, mesh.router.process.id());
    mesh.under(load, || {
        table.row(
            name,
            "of a core",
            share_of_core(&router.process)?,
            "%",
            processor,
        );
        let resident = field(
            &fs::read_to_string(format!("/proc/{pid}/status"))?,
            "VmRSS:",
        );
        let resident = resident.context("no VmRSS")? as f64 * 1024.0 / 1e6;
        table.row(name, "resident", resident, " MB", memory);
        table.row(
            name,
            "kernel maps",
            map_bytes(pid)? as f64 / 1e6,
            " MB",
            maps,
        );
        let status = router.query("status")?;
        ensure!(
            (status["level"].as_f64() > Some(0.0)) == load.has_complaint,
            "the level is off"
        );
        let seen = status["flow_count"].as_u64();
        ensure!(
            seen == Some(load.flows.into()),
            "the agent follows {seen:?} flows"
        );
        ensure!(
            router.counter("stripped")? > 20 * u64::from(load.flows),
            "too few stamps arrived"
        );
        Ok(())
    })
}

/// The least of three starts, in seconds of processor time.
fn time_to_start(faircastd: &Path) -> Result<f64> {
    let once = |_| {
        let line = Line::new()?;
        let daemon = Daemon::start(faircastd, &line.router, "--iface west")?;
        anyhow::Ok(daemon.process.busy()?.as_secs_f64())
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
