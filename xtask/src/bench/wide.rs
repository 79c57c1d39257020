//! Each feature at a small size and at ten times that. None may grow faster than its work.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Result, ensure};
use faircast_common::control::MAX_GROUPS;
use faircast_mesh::EPOCH;
use faircast_tests::binaries;
use faircast_tests::line;
use faircast_tests::netns::Netns;
use faircast_tests::packet::Family;
use faircast_tests::process::Process;
use faircast_tests::scratch::Scratch;
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;

use super::agent::{HEAVY, LIGHT, Load, Mesh, share_of_core};
use super::load::{SEGMENTS, Traffic};
use super::table::{Table, Target};
use crate::cc::carrier::socket;

const LINEAR: Target = Target::AtMost(10.0);
const METRICS: &str = "127.0.0.1:9797";
const VIEWS: [&str; 8] = [
    "status",
    "flows",
    "flows --json",
    "neighbors",
    "mesh",
    "history",
    "reload",
    "a scrape",
];
/// The least of so many calls counts, since an epoch may fall within one.
const CALLS: usize = 4;

pub fn views() -> Result<Vec<Table>> {
    let mut table =
        Table::new("Processor time of the daemon and its client, from 1,000 heavy flows to 10,000");
    let (few, many) = (call_views(1000)?, call_views(10_000)?);
    for (view, (few, many)) in VIEWS.iter().zip(few.into_iter().zip(many)) {
        let detail = format!(
            "{:.1} + {:.1} ms, then {:.1} + {:.1}",
            few[0], few[1], many[0], many[1]
        );
        table.row(
            view,
            &detail,
            (many[0] + many[1]) / (few[0] + few[1]),
            "x",
            LINEAR,
        );
    }
    Ok(vec![table])
}

/// The milliseconds of the daemon and of `faircastctl`, for each of [`VIEWS`].
fn call_views(flows: u32) -> Result<Vec<[f64; 2]>> {
    let directory = Scratch::new()?;
    let config = directory.join("config");
    fs::write(&config, format!("metrics = '{METRICS}'"))?;
    let mesh = Mesh::start(&format!("--config {}", config.display()))?;
    let spent = || {
        let clients = getrusage(UsageWho::RUSAGE_CHILDREN)?;
        let micros = (clients.user_time() + clients.system_time()).num_microseconds();
        anyhow::Ok([
            1e3 * mesh.router.process.busy()?.as_secs_f64(),
            micros as f64 / 1e3,
        ])
    };
    let time = |view: &&str| {
        let mut least = [f64::MAX; 2];
        for _ in 0..CALLS {
            // The daemon keeps some answers for an epoch.
            thread::sleep(EPOCH);
            let before = spent()?;
            match *view {
                "a scrape" => scrape(&mesh.line.router)?,
                view => _ = mesh.router.ctl(view)?,
            }
            let after = spent()?;
            least = [0, 1].map(|who| least[who].min(after[who] - before[who]));
        }
        Ok(least)
    };
    mesh.under(Load::steady(flows, HEAVY, false), || {
        VIEWS.iter().map(time).collect()
    })
}

fn scrape(netns: &Netns) -> Result<()> {
    let (mut stream, mut page) = (
        netns.enter(|| Ok(TcpStream::connect(METRICS)?))?,
        String::new(),
    );
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
    stream.read_to_string(&mut page)?;
    ensure!(page.contains("faircast_"), "no metrics: {page}");
    Ok(())
}

pub fn growth() -> Result<Vec<Table>> {
    type Measure = fn(u32) -> Result<f64>;
    let mut table = Table::new("The share of a core, at a tenth of a size and at all of it");
    let features: [(&str, u32, Measure); 3] = [
        ("new flows a second", 2000, new_flows),
        ("groups", MAX_GROUPS, groups),
        ("receivers of a gateway", 100, receivers),
    ];
    for (name, size, measure) in features {
        let (few, many) = (measure(size.div_ceil(10))?, measure(size)?);
        let detail = format!("{few:.2}%, then {many:.2}%");
        table.row(&format!("{size} {name}"), &detail, many / few, "x", LINEAR);
    }
    Ok(vec![table])
}

/// Each is one datagram, as a lookup is.
fn new_flows(each_second: u32) -> Result<f64> {
    let load = Load {
        to: |load, flow, round| {
            let port = 10_000 + (round * load.flows + flow) % 50_000;
            (line::sink(Family::V4), port as u16).into()
        },
        ..Load::steady(each_second / 5, LIGHT, true)
    };
    let mesh = Mesh::start("")?;
    mesh.under(load, || share_of_core(&mesh.router.process))
}

/// The router is their fixed relay.
fn groups(count: u32) -> Result<f64> {
    let load = Load {
        to: |_, flow, _| ([239, 1, 1, flow as u8], 5004).into(),
        ..Load::steady(count, HEAVY, false)
    };
    let relays = (0..count).map(|number| format!("--relay 239.1.1.{number} "));
    let mesh = Mesh::start(&String::from_iter(relays))?;
    mesh.under(load, || {
        let share = share_of_core(&mesh.router.process)?;
        let relayed = mesh.router.counter("relayed")?;
        ensure!(
            relayed > 20 * u64::from(count),
            "only {relayed} packets were relayed"
        );
        Ok(share)
    })
}

/// H.264 at 1.9 Mbit/s, for players that send no reports.
fn receivers(count: u32) -> Result<f64> {
    const FRAME: Duration = Duration::from_millis(250);
    const LISTEN: &str = "127.0.0.1:5004";
    let (netns, directory) = (Netns::new()?, Scratch::new()?);
    let players =
        (0..count).map(|n| SocketAddr::from(([127, 0, 0, 1], 6000 + 2 * n as u16)).to_string());
    let sockets = players.clone().map(|at| socket(&netns, &at));
    let sockets = sockets.collect::<Result<Vec<_>>>()?;
    let line = format!(
        "faircast gateway --listen {LISTEN} --to {}",
        Vec::from_iter(players).join(" --to ")
    );
    let gateway = Process::spawn(
        &mut binaries::command(&netns, &line)?,
        &directory.join("log"),
    )?;
    let (camera, is_done) = (socket(&netns, "127.0.0.1:0")?, AtomicBool::new(false));
    let film = || {
        let (mut frame, mut counts) = (vec![0x55; HEAVY * SEGMENTS], [0; 2]);
        let start = Instant::now();
        for number in (0..).take_while(|_| !is_done.load(Ordering::Relaxed)) {
            Traffic::Video.write(number, &mut frame);
            for datagram in frame.chunks(HEAVY) {
                counts[0] += camera.send_to(datagram, LISTEN)? * sockets.len();
            }
            thread::sleep((FRAME * (number + 1)).saturating_sub(start.elapsed()));
            for socket in &sockets {
                while let Ok(len) = socket.recv(&mut [0; HEAVY]) {
                    counts[1] += len;
                }
            }
        }
        ensure!(
            counts[1] > counts[0] / 10 * 9,
            "{} of {} bytes were played",
            counts[1],
            counts[0]
        );
        Ok(())
    };
    // A stream starts at a key frame.
    thread::sleep(FRAME);
    thread::scope(|scope| {
        let camera = scope.spawn(film);
        let share = share_of_core(&gateway);
        is_done.store(true, Ordering::Relaxed);
        camera.join().expect("it does not panic").and(share)
    })
}
