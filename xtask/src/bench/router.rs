//! A router between a source and a sink, with one contender's programs on it.

use std::any::Any;
use std::time::{Duration, Instant};

use anyhow::Result;
use aya::programs::TcAttachType::{Egress, Ingress};
use faircast::plane::Role;
use faircast_tests::line::{Line, sh};
use faircast_tests::rig::Rig;

use super::baselines::{Baselines, attach_tc};
use super::load::Setup;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The packets are counted and dropped as they arrive.
    Absent,
    Plain,
    /// What the two hooks cost, with programs that only return.
    EmptyTc,
    /// The least that counts flows: on each hook one hash lookup, with no parsing.
    CountingTc,
    Tc,
    BareTc,
    /// `--fast-path` where the driver has no XDP.
    FastTc,
    BareXdp,
    FastPath,
    Cake,
    /// With a firewall that tracks connections: alone, with flow offload, and with [`Self::FastTc`].
    Tracked,
    Offloaded,
    FastTracked,
}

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

/// Programs stay attached for as long as this lives.
pub type Installed = Vec<Box<dyn Any + Send>>;

pub struct Router {
    pub line: Line,
    pub rig: Rig,
    pub baselines: Baselines,
}

impl Router {
    pub fn new(fast_path: bool) -> Result<Self> {
        let line = Line::new()?;
        let mut rig = line.router.enter(|| Rig::here(11_500, fast_path))?;
        rig.probe_east()?;
        let baselines = Baselines::load(1)?;
        Ok(Self {
            line,
            rig,
            baselines,
        })
    }

    pub fn install(&mut self, kind: Kind) -> Result<Installed> {
        let router = &self.line.router;
        match kind {
            // Faster than the router, so that it shapes and never delays.
            Kind::Cake => _ = sh(router, "tc qdisc add dev east root cake bandwidth 10gbit")?,
            Kind::Tracked | Kind::FastTracked => router.nft(FIREWALL)?,
            Kind::Offloaded => router.nft(&[FIREWALL, OFFLOAD].concat())?,
            _ => {}
        }
        let (baselines, plane) = (&mut self.baselines, &mut self.rig.plane);
        self.line.router.enter(|| -> Result<Installed> {
            Ok(match kind {
                Kind::Plain | Kind::Cake | Kind::Tracked | Kind::Offloaded => vec![],
                Kind::Absent => vec![Box::new(baselines.attach("sink", "west")?)],
                Kind::BareXdp => vec![Box::new(baselines.attach("forward", "west")?)],
                Kind::EmptyTc => vec![
                    Box::new(baselines.attach_tc("empty", "west", Ingress)?),
                    Box::new(baselines.attach_tc("empty", "east", Egress)?),
                ],
                Kind::CountingTc => {
                    let ports = [Setup::SOURCE_PORT, Setup::SINK_PORT].map(u16::to_be_bytes);
                    baselines.introduce(ports.as_flattened())?;
                    vec![
                        Box::new(baselines.attach_tc("lookup", "west", Ingress)?),
                        Box::new(baselines.attach_tc("lookup", "east", Egress)?),
                    ]
                }
                Kind::BareTc => vec![Box::new(baselines.attach_tc(
                    "forward_tc",
                    "west",
                    Ingress,
                )?)],
                Kind::FastTc | Kind::FastTracked => vec![
                    Box::new(attach_tc(plane.program("faircast_fast")?, "west", Ingress)?),
                    Box::new(attach_tc(plane.program("faircast_watch")?, "east", Egress)?),
                ],
                Kind::Tc | Kind::FastPath => vec![
                    Box::new(plane.attach("west", Role::Ethernet)?),
                    Box::new(plane.attach("east", Role::Ethernet)?),
                ],
            })
        })
    }
}

pub struct Round {
    pub start: Instant,
    pub end: Instant,
    pub count: usize,
}

impl Round {
    /// Repeats `send`, which says how much it sent.
    pub fn run(length: Duration, mut send: impl FnMut() -> Result<usize>) -> Result<Self> {
        let (start, mut count) = (Instant::now(), 0);
        while start.elapsed() < length {
            count += send()?;
        }
        let end = Instant::now();
        Ok(Self { start, end, count })
    }
}
