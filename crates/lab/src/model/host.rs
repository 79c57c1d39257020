//! A node that runs FairCast: the agent's own [`Router`], above a stand-in for its kernel.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use anyhow::{Result, anyhow};
use faircast_common::Mac;
use faircast_common::class::Terms;
use faircast_common::fan;
use faircast_mesh::groups::{Branch, Setting};
use faircast_mesh::radio::{Channel, Readings, Station};
use faircast_mesh::{EPOCH, Interface, LEASE, Law, Mode, Outgoing, Router};

use super::faults::Fault;
use super::kernel::{Kernel, MTU, Packet};
use crate::radio::Air;
use crate::scene::{Hop, Node, Route, Scene};

/// No router starts sooner.
const REBOOT: Duration = Duration::from_secs(5);

/// How the agents are set up.
#[derive(Clone, Copy, Default, clap::Args)]
pub struct Agents {
    #[arg(long, value_enum, default_value_t)]
    pub law: Law,
    #[arg(long, value_enum, default_value_t)]
    pub mode: Mode,
    /// Configure no multicast relays, so that the agents choose them
    #[arg(long)]
    pub on_demand: bool,
    /// Replace the scene's classes with one that lets no payload be read
    #[arg(long)]
    pub blind: bool,
    /// Tell the agents their radios' bit rates and signals, as nl80211 would
    #[arg(long)]
    pub readings: bool,
    /// Restart and stall agents, jump clocks and flap routes, at random
    #[arg(long)]
    pub faults: bool,
}

/// Its methods take the radio's time.
pub struct Host {
    router: Router,
    kernel: Kernel,
    node: Node,
    agents: Agents,
    next_epoch: Duration,
    /// Its clock at the start: no two routers agree on the time.
    skew: Duration,
    /// The agent is yet to start, or is not scheduled, until then. Reports wait for a stalled one.
    starts: Duration,
    resumes: Duration,
    inbox: Vec<(Node, Vec<u8>)>,
    overrides: BTreeMap<u64, Terms>,
    /// Bytes, by next hop.
    sent: BTreeMap<Node, u64>,
}

fn mac(node: Node) -> Mac {
    let [high, low] = (node as u16).to_be_bytes();
    [2, 0, 0, 0, high, low]
}

fn node_of([.., high, low]: Mac) -> Node {
    u16::from_be_bytes([high, low]).into()
}

fn address(node: Node) -> Ipv4Addr {
    Ipv4Addr::from_bits(0x0a00_0000 | node as u32)
}

impl Host {
    pub fn new(scene: &Scene, node: Node, agents: Agents, rng: &mut fastrand::Rng) -> Result<Self> {
        let skew = Duration::from_secs_f64(1000.0 * rng.f64());
        Self::start(scene, node, agents, [Duration::ZERO, skew], rng)
    }

    fn start(
        scene: &Scene,
        node: Node,
        agents: Agents,
        [starts, skew]: [Duration; 2],
        rng: &mut fastrand::Rng,
    ) -> Result<Self> {
        let classes = scene.classes(agents.blind)?;
        let mut router = Router::new(starts + skew, agents.law, agents.mode, rng.u64(..));
        router.set_on_demand(true);
        router.set_classes(classes);
        router.set_mcast_rate((scene.radio.quirks.mcast_mbps).map(|it| 1_000_000 * u64::from(it)));
        let interface = Interface {
            mac: mac(node),
            mtu: MTU,
            address: Some(address(node)),
        };
        router.set_port(starts + skew, 0, Some(interface));
        let mut setting = Setting::default();
        for flow in &scene.flows {
            if let Route::Multicast {
                group,
                members,
                relays,
                ..
            } = &flow.route
            {
                let is_fixed = relays.contains(&node) && !agents.on_demand;
                setting
                    .members
                    .extend(members.contains(&node).then_some(*group));
                setting.fixed.extend(is_fixed.then_some(*group));
            }
        }
        router.set_groups(setting);
        Ok(Self {
            router,
            kernel: Kernel::new(classes, rng.u64(..)),
            node,
            agents,
            next_epoch: starts + EPOCH.mul_f64(rng.f64()),
            skew,
            starts,
            resumes: starts,
            inbox: Vec::new(),
            overrides: BTreeMap::new(),
            sent: BTreeMap::new(),
        })
    }

    pub fn suffer(
        &mut self,
        now: Duration,
        fault: Fault,
        scene: &Scene,
        rng: &mut fastrand::Rng,
    ) -> Result<()> {
        let times = match fault {
            Fault::Restart(pause) => [now + pause, self.skew],
            Fault::Reboot => [now + REBOOT, Duration::from_secs_f64(100.0 * rng.f64())],
            Fault::Stall(time) => {
                self.resumes = self.resumes.max(now + time);
                return Ok(());
            }
            Fault::Jump(time) => {
                self.skew += time;
                return Ok(());
            }
            Fault::Detour => return Ok(()),
        };
        *self = Self::start(scene, self.node, self.agents, times, rng)?;
        Ok(())
    }

    pub fn prefer(&mut self, id: u64, weight: u8) {
        let weight = 256 * u16::from(weight);
        if self
            .overrides
            .insert(
                id,
                Terms {
                    weight,
                    ..Terms::DEFAULT
                },
            )
            .is_none()
        {
            self.router.set_overrides(self.overrides.clone());
        }
    }

    pub fn advise(&mut self, now: Duration, id: u64) -> Option<f32> {
        self.router.advise(now + self.skew, id)
    }

    /// When it next has something to do.
    pub fn deadline(&self) -> Duration {
        let reports = self.router.deadline().saturating_sub(self.skew);
        self.next_epoch.min(reports).max(self.resumes)
    }

    /// Returns the reports to send.
    pub fn wake(&mut self, radio: &dyn Air) -> Result<Vec<(Hop, Vec<u8>)>> {
        let now = radio.now();
        if now < self.resumes {
            return Ok(Vec::new());
        }
        // After a stall, a daemon's timer may fire between any two of the reports that have waited.
        let mut waiting = std::mem::take(&mut self.inbox);
        let last = waiting.split_off(waiting.len() / 2);
        for (from, report) in waiting {
            self.hear(now, from, &report)?;
        }
        if now >= self.next_epoch {
            if self.agents.readings {
                (self.router).set_readings(now + self.skew, 0, self.readings(radio));
            }
            self.close_epoch(now + self.skew);
            self.next_epoch = now + EPOCH;
        }
        for (from, report) in last {
            self.hear(now, from, &report)?;
        }
        let arrivals = |id| self.kernel.flows.get(&id).map(|flow| flow.rx);
        self.router.listen(now + self.skew, arrivals);
        let reports = self.router.reports(now + self.skew).into_iter();
        let addressed = reports.map(|Outgoing { to, bytes, .. }| (to.map(node_of), bytes));
        Ok(addressed.collect())
    }

    fn readings(&self, radio: &dyn Air) -> Readings {
        let bps = |from, to| radio.bps(from, to);
        let station = |other: Node| Station {
            tx_bps: bps(self.node, Some(other)),
            rx_bps: bps(other, Some(self.node)),
            signal_dbm: radio.dbm(other, self.node).map(|dbm| dbm as i8),
            bytes: self.sent.get(&other).copied(),
            ..Station::default()
        };
        let peers = self.router.peers();
        Readings {
            // The band whose lowest rate is that of the scene's broadcasts.
            channel: Some(Channel {
                frequency_mhz: if bps(self.node, None) < Some(6_000_000) {
                    2437
                } else {
                    5180
                },
                width_mhz: 20,
            }),
            stations: peers
                .map(|(key, _)| (key.mac, station(node_of(key.mac))))
                .collect(),
            ..Readings::default()
        }
    }

    fn close_epoch(&mut self, now: Duration) {
        for (key, entry) in &self.kernel.flows {
            self.router.read(now, *key, entry);
        }
        self.kernel.orders = self.router.close_epoch(now);
        for key in &self.kernel.orders.expired {
            self.kernel.flows.remove(key);
        }
        self.kernel.lease = now + LEASE;
    }

    pub fn hear(&mut self, now: Duration, from: Node, report: &[u8]) -> Result<()> {
        if now < self.resumes {
            self.inbox
                .extend((now >= self.starts).then(|| (from, report.to_vec())));
            return Ok(());
        }
        let arrivals = |id| self.kernel.flows.get(&id).map(|flow| flow.rx);
        let (now, sender) = (now + self.skew, address(from).into());
        let heard = self.router.receive(now, 0, sender, report, arrivals);
        heard.map_err(|error| anyhow!("node {from} sent a bad report: {error:?}"))
    }

    pub fn arrive(&mut self, now: Duration, packet: &mut Packet, from: Node, is_new: bool) {
        match is_new {
            _ if now < self.starts => _ = packet.restore(),
            true => self.kernel.arrive(now + self.skew, packet, mac(from)),
            false => self.kernel.count_duplicate(packet),
        }
    }

    /// Where it sends a group's packet that came `from` a node, or starts here. `is_listed` says that
    /// the scene has it send the group.
    pub fn hops(&mut self, group: IpAddr, from: Option<Node>, is_listed: bool) -> Vec<Hop> {
        if from.is_none() {
            self.router.note_source(group);
        }
        let branch = self.router.branches().get(&(group, 0));
        let is_fixed = from.is_none() || is_listed && !self.agents.on_demand;
        let Some(children) = branch.and_then(Branch::fan) else {
            return Vec::from_iter((is_fixed || branch.is_some()).then_some(None));
        };
        let from = from.map_or([0; 6], mac);
        let due = children.0.into_iter().filter(|it| fan::is_due(*it, from));
        due.map(|child| Some(node_of(child))).collect()
    }

    pub fn depart(
        &mut self,
        now: Duration,
        packet: Packet,
        payload: &[u8],
        to: Hop,
    ) -> Option<Packet> {
        if now < self.starts {
            return Some(Packet {
                stamp: None,
                ..packet
            });
        }
        if let Some(to) = to {
            *self.sent.entry(to).or_default() += u64::from(packet.len);
        }
        let (now, next_hop) = (now + self.skew, to.map_or([0xff; 6], mac));
        (self.kernel).depart(now, packet, payload, next_hop, &self.router)
    }
}
