//! A line with one contender on its router, and the datagrams that go through it. A packet's whole
//! way runs on the core that sends it.

use std::net::UdpSocket;
use std::sync::Barrier;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use anyhow::{Result, ensure};
use faircast_tests::line::{self, sh};
use faircast_tests::packet::Family;
use faircast_tests::{capture, process};

use super::router::{Installed, Kind, Round, Router};
use super::{contest, pin};

/// So many rounds, of such a length.
pub type Turn = (u32, Duration);
/// Of a setup's own running time, so that it stamps more often than in service.
const EPOCH: Duration = Duration::from_millis(30);
/// Datagrams in one system call, which for video are one frame.
pub const SEGMENTS: usize = 50;
/// The emulator has none.
const SECOND_CORE: &str = "/sys/devices/system/cpu/cpu1";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Traffic {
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
    pub fn write(self, frame: u32, datagrams: &mut [u8]) {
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

pub struct Setup {
    _installed: Installed,
    /// One flow for each core.
    sockets: [UdpSocket; 2],
    pub router: Router,
    in_epoch: Duration,
    kind: Kind,
    traffic: Traffic,
    frames: AtomicU32,
}

impl Setup {
    /// Those of the first core's flow.
    pub const SOURCE_PORT: u16 = 40000;
    pub const SINK_PORT: u16 = 5004;

    /// The source cuts and checksums its own packets, as a wire would deliver them, and each of two
    /// cores has its own queue all along the line.
    pub fn new(kind: Kind, traffic: Traffic) -> Result<Self> {
        let mut router = Router::new(kind == Kind::FastPath)?;
        let line = &router.line;
        sh(&line.source, "ethtool -K eth0 tx off")?;
        for (netns, name) in [(&line.source, "eth0"), (&line.router, "east")] {
            let queues = format!("/sys/class/net/{name}/queues");
            sh(
                netns,
                &format!(
                    "echo 1 >{queues}/tx-0/xps_cpus; [ ! -d {SECOND_CORE} ] || echo 2 >{queues}/tx-1/xps_cpus"
                ),
            )?;
        }
        let open = |port| {
            let socket = UdpSocket::bind(("0.0.0.0", port))?;
            socket.connect((line::sink(Family::V4), Self::SINK_PORT))?;
            capture::set_option(
                &socket,
                libc::SOL_UDP,
                libc::UDP_SEGMENT,
                traffic.len() as i32,
            )?;
            anyhow::Ok(socket)
        };
        let sockets = line
            .source
            .enter(|| Ok([open(Self::SOURCE_PORT)?, open(Self::SOURCE_PORT + 1)?]))?;
        let sink = line
            .sink
            .enter(|| router.baselines.attach("sink", "eth0"))?;
        let mut installed = router.install(kind)?;
        installed.push(Box::new(sink));
        let mut setup = Self {
            kind,
            _installed: installed,
            sockets,
            router,
            in_epoch: Duration::ZERO,
            traffic,
            frames: AtomicU32::new(0),
        };
        if matches!(kind, Kind::Tracked | Kind::Offloaded | Kind::FastTracked) {
            setup.establish()?;
        }
        Ok(setup)
    }

    /// A tracked flow is established only once it has had an answer.
    fn establish(&mut self) -> Result<()> {
        self.turn(1, (1, Duration::from_micros(100)))?;
        self.router.line.sink.enter(|| {
            let socket = UdpSocket::bind((line::sink(Family::V4), Self::SINK_PORT))?;
            socket.send_to(&[0], (line::source(Family::V4), Self::SOURCE_PORT))?;
            Ok(())
        })
    }

    /// Nanoseconds for each small packet, by each kind of router on so many cores.
    pub fn race(contenders: &[(Kind, usize)], turns: usize, turn: Turn) -> Result<Vec<f64>> {
        let setups = contenders
            .iter()
            .map(|(kind, _)| Self::new(*kind, Traffic::Small));
        let mut setups = setups.collect::<Result<Vec<_>>>()?;
        let all = Vec::from_iter(0..setups.len());
        let nanos = contest(&all, turns, |&index| {
            setups[index].turn(contenders[index].1, turn)
        })?;
        setups.iter_mut().try_for_each(Self::check)?;
        Ok(nanos)
    }

    /// Nanoseconds for each packet that arrives, in each round of one turn.
    pub fn turn(&mut self, cores: usize, (rounds, length): Turn) -> Result<Vec<f64>> {
        self.in_epoch += rounds * length;
        if self.in_epoch >= EPOCH {
            self.in_epoch = Duration::ZERO;
            self.router.rig.next_round()?;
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

    /// Whether the packets went the way that they were meant to.
    fn check(&mut self) -> Result<()> {
        if self.kind == Kind::Offloaded {
            let listing = sh(
                &self.router.line.router,
                "nft list counter inet filter forwarded",
            )?;
            let mut words = listing.split_whitespace().skip_while(|w| *w != "packets");
            let filtered: u64 = words.nth(1).unwrap_or_default().parse()?;
            ensure!(
                filtered < self.router.baselines.sunk()? / 10,
                "the flow was not offloaded"
            );
        }
        let is_fast = matches!(self.kind, Kind::FastTc | Kind::FastTracked | Kind::FastPath);
        let plane = &self.router.rig.plane;
        let (counters, mut offered) = (plane.counters()?, 0);
        plane.for_each_flow(|_, flow| offered += flow.tx.offered)?;
        let epochs = u32::from(self.router.rig.control.epoch);
        ensure!(
            !is_fast && self.kind != Kind::Tc || counters.stamped > epochs / 2,
            "stamping was off"
        );
        ensure!(
            !is_fast || counters.fast_forwarded >= offered / 100 * 99,
            "the fast path was not taken"
        );
        Ok(())
    }
}
