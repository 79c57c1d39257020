//! Small datagrams through a router. A packet's whole way runs on the core that sends it.
//!
//! Attaching a program takes as long as the machine's speed takes to wander. So each contender has a
//! line of its own, and they take turns of two milliseconds.

use std::net::UdpSocket;
use std::sync::Barrier;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use anyhow::{Result, ensure};
use faircast_common::media::Content;
use faircast_tests::line::{self, sh};
use faircast_tests::packet::Family;
use faircast_tests::{capture, process};

use super::router::{Installed, Kind, Round, Router};
use super::table::{Table, Target};
use super::{contest, pin};

const TURNS: usize = 500;
/// So many rounds, of such a length.
type Turn = (u32, Duration);
const SHORT: Turn = (2, Duration::from_millis(1));
/// Two cores need longer, to wake and to start and end together.
const LONG: Turn = (4, Duration::from_millis(5));
/// Of a setup's own running time, so that it stamps more often than in service.
const EPOCH: Duration = Duration::from_millis(30);
/// Datagrams in one system call, which for video are one frame.
const SEGMENTS: usize = 50;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Traffic {
    Small,
    /// H.264 over RTP in 1,200 bytes, and the same with a first byte that no parser knows.
    Video,
    Opaque,
}

impl Traffic {
    fn len(self) -> usize {
        if self == Self::Small { 64 } else { 1200 }
    }

    /// Makes `datagrams` the frame with this number.
    fn write(self, frame: u32, datagrams: &mut [u8]) {
        if self == Self::Small {
            return;
        }
        for (part, datagram) in datagrams.chunks_mut(self.len()).enumerate() {
            let (is_first, is_last) = (u8::from(part == 0), u8::from(part + 1 == SEGMENTS));
            let number = (frame as usize * SEGMENTS + part) as u16;
            let slice = if frame.is_multiple_of(30) { 5 } else { 1 };
            datagram[..2].copy_from_slice(&[
                if self == Self::Video { 0x80 } else { 0x7f },
                is_last << 7 | 96,
            ]);
            datagram[2..4].copy_from_slice(&number.to_be_bytes());
            datagram[4..8].copy_from_slice(&frame.wrapping_mul(3000).to_be_bytes());
            datagram[12..15].copy_from_slice(&[0x7c, is_first << 7 | is_last << 6 | slice, 0x88]);
        }
    }
}

struct Setup {
    _installed: Installed,
    /// One flow for each core.
    sockets: [UdpSocket; 2],
    router: Router,
    in_epoch: Duration,
    traffic: Traffic,
    frames: AtomicU32,
}

impl Setup {
    /// The source cuts and checksums its own packets, as a wire would deliver them, and each of two
    /// cores has its own queue all along the line.
    fn new(kind: Kind, traffic: Traffic) -> Result<Self> {
        let mut router = Router::new(kind == Kind::FastPath)?;
        let line = &router.line;
        sh(&line.source, "ethtool -K eth0 tx off")?;
        for (netns, name) in [(&line.source, "eth0"), (&line.router, "east")] {
            let queues = format!("/sys/class/net/{name}/queues");
            sh(
                netns,
                &format!("echo 1 >{queues}/tx-0/xps_cpus; echo 2 >{queues}/tx-1/xps_cpus"),
            )?;
        }
        let open = |port| {
            let socket = UdpSocket::bind(("0.0.0.0", port))?;
            socket.connect((line::sink(Family::V4), 5004))?;
            capture::set_option(
                &socket,
                libc::SOL_UDP,
                libc::UDP_SEGMENT,
                traffic.len() as i32,
            )?;
            anyhow::Ok(socket)
        };
        let sockets = line.source.enter(|| Ok([open(40000)?, open(40001)?]))?;
        let sink = line
            .sink
            .enter(|| router.baselines.attach("sink", "eth0"))?;
        let mut installed = router.install(kind)?;
        installed.push(Box::new(sink));
        Ok(Self {
            _installed: installed,
            sockets,
            router,
            in_epoch: Duration::ZERO,
            traffic,
            frames: AtomicU32::new(0),
        })
    }

    /// Nanoseconds for each packet that arrives, in each round of one turn.
    fn turn(&mut self, cores: usize, (rounds, length): Turn) -> Result<Vec<f64>> {
        self.in_epoch += rounds * length;
        if self.in_epoch >= EPOCH {
            self.in_epoch = Duration::ZERO;
            self.router.rig.next_epoch()?;
        }
        let (before, barrier) = (self.router.baselines.sunk()?, Barrier::new(cores));
        let (sockets, traffic, frames) = (&self.sockets, self.traffic, &self.frames);
        let send = |core: usize| {
            let pinned = pin(core);
            let mut buffer = vec![0x55; traffic.len() * SEGMENTS];
            let mut datagrams = || {
                traffic.write(frames.fetch_add(1, Ordering::Relaxed), &mut buffer);
                Ok(sockets[core].send(&buffer)? / traffic.len())
            };
            let round = |_| {
                barrier.wait();
                Round::run(length, &mut datagrams)
            };
            // A core that fails must still meet the other at every barrier.
            let rounds: Vec<_> = (0..rounds).map(round).collect();
            pinned.and(rounds.into_iter().collect::<Result<Vec<_>>>())
        };
        let cores = process::side_by_side(0..cores, send)?;
        let sent: usize = cores.iter().flatten().map(|round| round.count).sum();
        let sunk = self.router.baselines.sunk()? - before;
        let delivered = sunk as f64 / sent as f64;
        // Where FairCast drops on purpose, the time is that for each packet offered.
        let delivered = if traffic == Traffic::Small {
            delivered
        } else {
            1.0
        };
        ensure!(delivered > 0.5, "only {sunk} of {sent} packets arrived");
        let together = |n: usize| {
            let rounds = || cores.iter().map(|core| &core[n]);
            let span = rounds().map(|r| r.end).max()? - rounds().map(|r| r.start).min()?;
            let packets = rounds().map(|r| r.count).sum::<usize>() as f64 * delivered;
            Some(span.as_nanos() as f64 / packets)
        };
        Ok((0..rounds as usize).filter_map(together).collect())
    }

    fn check(&self, kind: Kind) -> Result<()> {
        let plane = &self.router.rig.plane;
        let (counters, mut offered) = (plane.counters()?, 0);
        plane.for_each_flow(|_, flow| offered += flow.tx.offered)?;
        let epochs = u32::from(self.router.rig.control.epoch);
        ensure!(counters.stamped > epochs / 2, "stamping was off");
        ensure!(
            kind == Kind::Tc || counters.fast_forwarded >= offered / 100 * 99,
            "the fast path was not taken"
        );
        Ok(())
    }
}

/// The first TC program anywhere patches the kernel to look for one on every interface. This is how
/// much longer a packet then takes through `plain`, which is not the plain kernel's to pay.
fn cost_of_looking(plain: &mut Setup, elsewhere: &mut Router) -> Result<f64> {
    let mut best = || {
        anyhow::Ok(
            plain
                .turn(1, (6, SHORT.1))?
                .into_iter()
                .fold(f64::MAX, f64::min),
        )
    };
    let mut ratios = Vec::new();
    for _ in 0..TURNS / 8 {
        let before = best()?;
        let _installed = elsewhere.install(Kind::EmptyTc)?;
        ratios.push(best()? / before);
    }
    ratios.sort_by(f64::total_cmp);
    Ok(ratios[ratios.len() / 2].max(1.0))
}

pub fn run() -> Result<Vec<Table>> {
    use Kind::{Absent, BareTc, BareXdp, EmptyTc, FastPath, FastTc, Plain, Tc};
    let looking = cost_of_looking(
        &mut Setup::new(Plain, Traffic::Small)?,
        &mut Router::new(false)?,
    )?;

    let kinds = [
        Absent, Plain, EmptyTc, Tc, BareTc, FastTc, BareXdp, FastPath,
    ];
    let mut setups: Vec<_> = kinds
        .into_iter()
        .map(|kind| Setup::new(kind, Traffic::Small))
        .collect::<Result<_>>()?;
    let mut race = |contenders: &[(Kind, usize)], turns, turn| {
        contest(contenders, turns, |&(kind, cores)| {
            setups[kind as usize].turn(cores, turn)
        })
    };
    let [alone, hooked, empty, tc, bare_tc, fast_tc, bare, fast] =
        race(&kinds.map(|kind| (kind, 1)), TURNS, SHORT)?[..]
    else {
        unreachable!("one for each contender");
    };
    let plain = hooked / looking;
    let pairs = [Plain, Tc, FastPath].map(|kind| [(kind, 1), (kind, 2)]);
    let [plain1, plain2, tc1, tc2, fast1, fast2] =
        race(pairs.as_flattened(), TURNS / 12, LONG)?[..]
    else {
        unreachable!("one for each contender");
    };
    for kind in [Tc, FastTc, FastPath] {
        setups[kind as usize].check(kind)?;
    }

    let mut one = Table::new("64-byte UDP through a veth router, on one core");
    for (name, nanos, baseline, target) in [
        ("plain kernel", plain, plain, Target::None),
        ("TC in use elsewhere, to plain", hooked, plain, Target::None),
        ("empty TC programs, to plain", empty, plain, Target::None),
        ("TC, to plain", tc, plain, Target::None),
        ("TC, to empty programs", tc, empty, Target::AtLeast(0.98)),
        ("bare TC forwarder, to plain", bare_tc, plain, Target::None),
        (
            "TC fast path, to plain",
            fast_tc,
            plain,
            Target::AtLeast(1.15),
        ),
        (
            "TC fast path, to bare TC",
            fast_tc,
            bare_tc,
            Target::AtLeast(0.97),
        ),
        ("bare XDP forwarder, to plain", bare, plain, Target::None),
        ("XDP fast path, to plain", fast, plain, Target::None),
        (
            "XDP fast path, to bare XDP",
            fast,
            bare,
            Target::AtLeast(1.0),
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
        ("TC fast path", fast_tc),
        ("bare XDP", bare),
        ("XDP fast path", fast),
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
        ("plain kernel", plain1, plain2, Target::None),
        ("TC", tc1, tc2, Target::AtLeast(0.95)),
        ("XDP fast path", fast1, fast2, Target::AtLeast(0.95)),
    ] {
        let gain = single / double;
        let detail = format!("{:.3} Mpps, a gain of {gain:.2}", 1e3 / double);
        two.row(name, &detail, gain / (plain1 / plain2), "x", target);
    }
    Ok(vec![one, share, two, video()?])
}

fn video() -> Result<Table> {
    let mut setups = Vec::new();
    for traffic in [Traffic::Opaque, Traffic::Video] {
        let mut setup = Setup::new(Kind::Tc, traffic)?;
        setup.router.rig.level(10)?;
        setups.push(setup);
    }
    // A cut's packets cost far less than the others, so the rounds are means over whole groups.
    let nanos = contest(&[0, 1], TURNS / 5, |&index| {
        setups[index].turn(1, (1, 8 * LONG.1))
    })?;
    let (mut contents, mut shares) = (Vec::new(), Vec::new());
    for setup in &setups {
        setup.router.rig.plane.for_each_flow(|_, flow| {
            contents.push(flow.inspector.content());
            shares.push(
                100 * u64::from(flow.tx.dropped.iter().sum::<u32>()) / u64::from(flow.tx.offered),
            );
        })?;
    }
    ensure!(
        contents == [Content::Steady, Content::H264],
        "the flows were taken for {contents:?}"
    );
    ensure!(
        shares.iter().all(|share| (9..=10).contains(share)),
        "{shares:?} percent were dropped"
    );
    let mut table = Table::new("1,200-byte packets through TC, with a tenth dropped");
    let detail = format!("{:.0} ns, against {:.0}", nanos[1], nanos[0]);
    table.row(
        "H.264, to opaque UDP",
        &detail,
        nanos[0] / nanos[1],
        "x",
        Target::AtLeast(0.97),
    );
    Ok(table)
}
