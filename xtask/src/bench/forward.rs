//! Real traffic through a router. A packet's whole way runs on the core that sends it.

use std::any::Any;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::sync::Barrier;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use aya::programs::TcAttachType;
use faircast::plane::Role;
use faircast_tests::capture;
use faircast_tests::line::{self, Line, sh};
use faircast_tests::packet::Family;
use faircast_tests::rig::Rig;

use super::baselines::Baselines;
use super::table::{Table, Target};
use super::{contest, pin};

const TURNS: usize = 40;
const ROUNDS: usize = 8;
const ROUND: Duration = Duration::from_millis(10);
const PAYLOAD: usize = 64;
/// Datagrams in one system call.
const SEGMENTS: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Router {
    /// The packets are counted and dropped as they arrive.
    Absent,
    Plain,
    /// What the two hooks cost, with programs that only return.
    EmptyTc,
    Tc,
    BareXdp,
    FastPath,
}

struct Bench {
    line: Line,
    tc: Rig,
    fast_path: Rig,
    baselines: Baselines,
}

impl Bench {
    fn new(line: Line) -> Result<Self> {
        let rig = |fast_path| {
            let mut rig = line.router.enter(|| Rig::here(12_000, fast_path))?;
            rig.east_peer(Some(1500))?;
            anyhow::Ok(rig)
        };
        Ok(Self {
            tc: rig(false)?,
            fast_path: rig(true)?,
            baselines: Baselines::load(1)?,
            line,
        })
    }

    /// The router stays as asked for as long as the result lives. FairCast starts an epoch, so
    /// each turn has its stamps: three times as many as in service.
    fn install(&mut self, router: Router) -> Result<Vec<Box<dyn Any + Send>>> {
        self.line.router.enter(|| {
            let mut installed: Vec<Box<dyn Any + Send>> = Vec::new();
            let rig = match router {
                Router::Plain => return Ok(installed),
                Router::Absent | Router::BareXdp => {
                    let name = if router == Router::Absent {
                        "sink"
                    } else {
                        "forward"
                    };
                    installed.push(Box::new(self.baselines.attach(name, "west")?));
                    return Ok(installed);
                }
                Router::EmptyTc => {
                    for (name, side) in [
                        ("west", TcAttachType::Ingress),
                        ("east", TcAttachType::Egress),
                    ] {
                        installed.push(Box::new(self.baselines.attach_empty(name, side)?));
                    }
                    return Ok(installed);
                }
                Router::Tc => &mut self.tc,
                Router::FastPath => &mut self.fast_path,
            };
            for name in ["west", "east"] {
                installed.push(Box::new(rig.plane.attach(name, Role::Ethernet)?));
            }
            rig.next_epoch()?;
            Ok(installed)
        })
    }

    /// Nanoseconds for each packet in each round, with one flow on each of `sockets.len()` cores.
    fn blast(&mut self, sockets: &[UdpSocket]) -> Result<Vec<f64>> {
        let (before, barrier) = (self.baselines.sunk()?, Barrier::new(sockets.len()));
        let send = |core: usize| {
            let pinned = pin(core);
            let rounds: Vec<_> = (0..ROUNDS)
                .map(|_| {
                    barrier.wait();
                    round(|| Ok(sockets[core].send(&[0x55; PAYLOAD * SEGMENTS])? / PAYLOAD))
                })
                .collect();
            pinned.and(rounds.into_iter().collect::<Result<Vec<_>>>())
        };
        let cores = thread::scope(|scope| {
            let threads: Vec<_> = (0..sockets.len())
                .map(|core| scope.spawn(move || send(core)))
                .collect();
            let results = threads
                .into_iter()
                .map(|thread| thread.join().expect("no panic"));
            results.collect::<Result<Vec<_>>>()
        })?;
        let sent: usize = cores.iter().flatten().map(|round| round.count).sum();
        let sunk = self.baselines.sunk()? - before;
        let delivered = sunk as f64 / sent as f64;
        ensure!(delivered > 0.9, "only {sunk} of {sent} packets arrived");
        let together = |n: usize| {
            let rounds = || cores.iter().map(|core| &core[n]);
            let span = rounds().map(|r| r.end).max()? - rounds().map(|r| r.start).min()?;
            let packets = rounds().map(|r| r.count).sum::<usize>() as f64 * delivered;
            Some(span.as_nanos() as f64 / packets)
        };
        Ok((0..ROUNDS).filter_map(together).collect())
    }
}

struct Round {
    start: Instant,
    end: Instant,
    count: usize,
}

/// Repeats `send`, which says how much it sent, for one round.
fn round(mut send: impl FnMut() -> Result<usize>) -> Result<Round> {
    let (start, mut count) = (Instant::now(), 0);
    while start.elapsed() < ROUND {
        count += send()?;
    }
    let end = Instant::now();
    Ok(Round { start, end, count })
}

/// The source cuts and checksums its own packets, as a wire would deliver them, and each of two
/// cores has its own queue all along the line.
fn line_for_small_packets() -> Result<Line> {
    let line = Line::new()?;
    sh(&line.source, "ethtool -K eth0 tx off")?;
    for (netns, name) in [(&line.source, "eth0"), (&line.router, "east")] {
        let queues = format!("/sys/class/net/{name}/queues");
        sh(
            netns,
            &format!("echo 1 >{queues}/tx-0/xps_cpus; echo 2 >{queues}/tx-1/xps_cpus"),
        )?;
    }
    Ok(line)
}

pub fn udp() -> Result<Vec<Table>> {
    use Router::{Absent, BareXdp, EmptyTc, FastPath, Plain, Tc};
    let mut bench = Bench::new(line_for_small_packets()?)?;
    let _sink = bench
        .line
        .sink
        .enter(|| bench.baselines.attach("sink", "eth0"))?;
    let open = |port| {
        let socket = UdpSocket::bind(("0.0.0.0", port))?;
        socket.connect((line::sink(Family::V4), 5004))?;
        capture::set_option(&socket, libc::SOL_UDP, libc::UDP_SEGMENT, PAYLOAD as i32)?;
        anyhow::Ok(socket)
    };
    let sockets = bench
        .line
        .source
        .enter(|| Ok([open(40000)?, open(40001)?]))?;

    let contenders = [
        (Absent, 1),
        (Plain, 1),
        (EmptyTc, 1),
        (Tc, 1),
        (BareXdp, 1),
        (FastPath, 1),
        (Plain, 2),
        (Tc, 2),
        (FastPath, 2),
    ];
    let nanos = contest(&contenders, TURNS, |&(router, cores)| {
        let _installed = bench.install(router)?;
        bench.blast(&sockets[..cores])
    })?;
    let [alone, plain, empty, tc, bare, fast, plain2, tc2, fast2] = nanos[..] else {
        unreachable!("one for each contender");
    };
    let (slow_path, fast_path) = (
        bench.tc.plane.counters()?,
        bench.fast_path.plane.counters()?,
    );
    ensure!(
        slow_path.stamped.min(fast_path.stamped) as usize >= TURNS,
        "stamping was off"
    );
    let mut offered = 0;
    bench
        .fast_path
        .plane
        .for_each_flow(|_, flow| offered += flow.tx.offered)?;
    ensure!(
        fast_path.fast_forwarded >= offered / 100 * 99,
        "the fast path was not taken"
    );

    let mut one = Table::new("64-byte UDP through a veth router, on one core");
    for (name, nanos, baseline, target) in [
        ("plain kernel", plain, plain, Target::None),
        ("empty TC programs, to plain", empty, plain, Target::None),
        ("TC, to plain", tc, plain, Target::AtLeast(0.9)),
        ("bare XDP, to plain", bare, plain, Target::None),
        ("--fast-path, to plain", fast, plain, Target::AtLeast(1.0)),
        (
            "--fast-path, to bare XDP",
            fast,
            bare,
            Target::AtLeast(0.93),
        ),
    ] {
        one.row(
            name,
            &format!("{:.3} Mpps", 1e3 / nanos),
            baseline / nanos,
            "x",
            target,
        );
    }
    let mut share = Table::new(&format!(
        "The router's own share: the time for a packet, less the {alone:.0} ns of sender and sink"
    ));
    for (name, nanos) in [
        ("plain kernel", plain),
        ("TC", tc),
        ("bare XDP", bare),
        ("--fast-path", fast),
    ] {
        let own = nanos - alone;
        share.row(
            name,
            &format!("{own:.0} ns"),
            own / (plain - alone),
            "x",
            Target::None,
        );
    }
    let mut two =
        Table::new("The gain from a second core with a flow of its own, to the plain kernel's");
    for (name, single, double, target) in [
        ("plain kernel", plain, plain2, Target::None),
        ("TC", tc, tc2, Target::AtLeast(0.95)),
        ("--fast-path", fast, fast2, Target::AtLeast(0.95)),
    ] {
        let gain = single / double;
        let detail = format!("{:.3} Mpps, a gain of {gain:.2}", 1e3 / double);
        two.row(name, &detail, gain / (plain / plain2), "x", target);
    }
    Ok(vec![one, share, two])
}

pub fn tcp() -> Result<Vec<Table>> {
    const CHUNK: usize = 1 << 17;
    let mut bench = Bench::new(Line::new()?)?;
    let listener = bench
        .line
        .sink
        .enter(|| Ok(TcpListener::bind((line::sink(Family::V4), 5001))?))?;
    let mut sender = bench
        .line
        .source
        .enter(|| Ok(TcpStream::connect((line::sink(Family::V4), 5001))?))?;
    let (mut receiver, _) = listener.accept()?;
    let patience = Some(Duration::from_secs(5));
    sender.set_write_timeout(patience)?;
    receiver.set_read_timeout(patience)?;
    sender.set_nodelay(true)?;
    sender.set_nonblocking(true)?;

    // One thread works both ends, so that the scheduler has no part in the result.
    let mut buffer = vec![0; CHUNK];
    let mut transfer = || {
        let written = sender.write(&buffer)?;
        receiver.read_exact(&mut buffer[..written])?;
        Ok(written)
    };
    let nanos = contest(&[Router::Plain, Router::Tc], TURNS, |&router| {
        let _installed = bench.install(router)?;
        let per_bit = |r: Round| (r.end - r.start).as_nanos() as f64 / (8 * r.count) as f64;
        (0..ROUNDS)
            .map(|_| round(&mut transfer).map(per_bit))
            .collect()
    })?;
    let mut flows = 0;
    bench
        .tc
        .plane
        .for_each_flow(|_, flow| flows += u32::from(flow.tx.sent != 0))?;
    ensure!(flows == 2, "the programs did not see the stream");

    let mut table = Table::new("One TCP stream through a veth router, on one core");
    for (name, own, target) in [
        ("plain kernel", nanos[0], Target::None),
        ("TC", nanos[1], Target::AtLeast(0.95)),
    ] {
        table.row(
            name,
            &format!("{:.1} Gbit/s", 1.0 / own),
            nanos[0] / own,
            "x",
            target,
        );
    }
    Ok(vec![table])
}
