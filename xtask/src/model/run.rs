//! One run of a scene in virtual time, with the agent's own [`Router`] on every node.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::{Context, Result};
use faircast::agent::config::Config;
use faircast::mesh::{EPOCH, Interface, Outgoing, Router};
use faircast_common::Mac;
use faircast_common::class::Classes;
use faircast_common::header::UDP;
use faircast_common::tuple::{self, Tuple};

use super::Args;
use super::kernel::{CE, Kernel, MTU, Packet, STAMP_LEN};
use crate::lab::delivery::{Delivery, Window};
use crate::lab::radio::{self, Air, Airtime, Received};
use crate::lab::scene::{Node, Route, Scene};
use crate::lab::schedule::Schedule;
use crate::lab::tally::Tally;

/// The routers meet before the traffic starts.
const WARM_UP: Duration = Duration::from_secs(3);
/// The agent sends its reports as CS6.
const REPORT_TOS: u8 = 48 << 2;
const REPORT_HEADERS: usize = 28;

pub struct Outcome {
    pub flows: Vec<Delivery>,
    /// Within the window.
    pub airtime: Airtime,
    /// When FairCast last dropped a packet.
    pub last_drop: Option<Duration>,
}

struct Host {
    router: Router,
    kernel: Kernel,
    next_epoch: Duration,
    /// When it next has something to do.
    due: Duration,
    /// Its clock at the start: no two routers agree on the time.
    skew: Duration,
}

enum Frame {
    Data(Packet),
    Report(Vec<u8>),
}

struct Run<'a> {
    scene: &'a Scene,
    on_demand: bool,
    schedule: &'a Schedule,
    /// Of the packet at hand.
    payload: Vec<u8>,
    radio: Box<dyn Air>,
    tally: Tally<'a>,
    hosts: Vec<Host>,
    /// Indexed by the radio's tag.
    frames: Vec<Frame>,
    last_drop: Option<Duration>,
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
    fn new(
        scene: &Scene,
        node: Node,
        args: &Args,
        classes: Classes,
        packets: usize,
        rng: &mut fastrand::Rng,
    ) -> Self {
        let skew = Duration::from_secs_f64(1000.0 * rng.f64());
        let mut router = Router::new(skew, args.law, args.mode, rng.u64(..));
        router.set_on_demand(args.on_demand);
        let interface = Interface {
            mac: mac(node),
            mtu: MTU,
            address: Some(address(node)),
        };
        router.set_port(skew, 0, Some(interface));
        let joined = scene.flows.iter().filter_map(|flow| match &flow.route {
            Route::Multicast { group, members, .. } if members.contains(&node) => Some(*group),
            _ => None,
        });
        router.set_members(joined.collect::<BTreeSet<_>>());
        Self {
            router,
            kernel: Kernel::new(classes, packets, rng.u64(..)),
            next_epoch: EPOCH.mul_f64(rng.f64()),
            due: Duration::ZERO,
            skew,
        }
    }

    fn set_timer(&mut self) {
        let reports = self.router.deadline().saturating_sub(self.skew);
        self.due = self.next_epoch.min(reports);
    }

    fn close_epoch(&mut self, now: Duration) {
        for (key, entry) in &self.kernel.flows {
            self.router.read(now, *key, entry);
        }
        self.kernel.orders = self.router.close_epoch(now);
        for key in &self.kernel.orders.expired {
            self.kernel.flows.remove(key);
        }
        self.next_epoch += EPOCH;
    }
}

pub fn run(scene: &Scene, seed: u64, args: &Args, window: Window) -> Result<Outcome> {
    let schedule = Schedule::new(scene, seed, window.deadline())?;
    let packets = &schedule.packets;
    let config = Config::from_bytes(scene.daemon_config(args.blind).to_string().as_bytes());
    let classes = config.context("the scene's config")?.classes();
    let mut rng = fastrand::Rng::with_seed(!seed);
    let hosts = (0..scene.nodes.len())
        .map(|node| Host::new(scene, node, args, classes, packets.len(), &mut rng));
    let mut run = Run {
        scene,
        on_demand: args.on_demand,
        schedule: &schedule,
        payload: Vec::new(),
        radio: radio::in_virtual_time(scene, seed, args.quick)?,
        tally: Tally::new(scene, packets, window),
        hosts: hosts.collect(),
        frames: Vec::new(),
        last_drop: None,
    };
    let mut in_window = false;
    for (id, packet) in packets.iter().enumerate() {
        run.advance(WARM_UP + packet.at)?;
        if !in_window && packet.at >= window.start() {
            in_window = true;
            run.radio.take_airtime()?;
        }
        if run.tally.is_final(packet.at) {
            break;
        }
        run.originate(id)?;
    }
    Ok(Outcome {
        flows: run.tally.deliveries(),
        airtime: run.radio.take_airtime()?,
        last_drop: run.last_drop,
    })
}

impl Run<'_> {
    fn advance(&mut self, until: Duration) -> Result<()> {
        loop {
            let timers = self.hosts.iter().map(|host| host.due).zip(0..);
            let (due, node) = timers.min().unwrap_or((Duration::MAX, 0));
            match self.radio.advance(due.min(until))? {
                Some(received) => self.receive(received)?,
                None if due <= until => self.wake(node)?,
                None => return Ok(()),
            }
        }
    }

    fn wake(&mut self, node: Node) -> Result<()> {
        let host = &mut self.hosts[node];
        let now = self.radio.now() + host.skew;
        if self.radio.now() >= host.next_epoch {
            host.close_epoch(now);
        }
        for Outgoing {
            to, bytes: report, ..
        } in host.router.reports(now)
        {
            let frame = radio::Frame {
                to: to.map(node_of),
                len: REPORT_HEADERS + report.len(),
                tos: REPORT_TOS,
                control: true,
                tag: self.frames.len() as u64,
                ..radio::Frame::default()
            };
            self.frames.push(Frame::Report(report));
            self.radio.send(node, frame)?;
        }
        host.set_timer();
        Ok(())
    }

    fn receive(
        &mut self,
        Received {
            time,
            node,
            from,
            tag,
            marked,
        }: Received,
    ) -> Result<()> {
        let Host {
            router,
            kernel,
            skew,
            ..
        } = &mut self.hosts[node];
        match self.frames[tag as usize] {
            Frame::Report(ref bytes) => {
                let arrivals = |id| kernel.flows.get(&id).map(|flow| flow.rx);
                let heard = router.receive(time + *skew, 0, address(from).into(), bytes, arrivals);
                self.hosts[node].set_timer();
                heard.map_err(|error| anyhow::anyhow!("node {from} sent a bad report: {error:?}"))
            }
            Frame::Data(mut packet) => {
                if marked {
                    packet.ecn = CE;
                }
                if !kernel.arrive(time + *skew, &packet, mac(from)) {
                    return Ok(());
                }
                self.tally
                    .record(packet.id, node, time.saturating_sub(WARM_UP));
                self.forward(node, packet)
            }
        }
    }

    fn originate(&mut self, id: usize) -> Result<()> {
        let scheduled = &self.schedule.packets[id];
        let source = self.scene.flows[scheduled.flow].source();
        let destination = self.scene.destination(scheduled.flow);
        let packet = Packet {
            id,
            tuple: Tuple {
                src: tuple::words(self.scene.address(source)),
                dst: tuple::words(destination.ip()),
                dst_port: destination.port(),
                protocol: UDP,
                dscp: tuple::dscp_class(scheduled.dscp),
                multicast: destination.ip().is_multicast().into(),
                ..Tuple::default()
            },
            dscp: scheduled.dscp,
            ecn: 0,
            len: self.scene.ip_len(scheduled.bytes) as u16,
            stamp: None,
        };
        self.forward(source, packet)
    }

    fn forward(&mut self, node: Node, packet: Packet) -> Result<()> {
        let flow = &self.scene.flows[self.schedule.packets[packet.id].flow];
        let host = &mut self.hosts[node];
        let now = self.radio.now();
        let hop = match flow.route {
            Route::Multicast { group, source, .. } if node == source => {
                host.router.note_source(group);
                flow.next_hop(node)
            }
            Route::Multicast { group, .. } if self.on_demand => host
                .router
                .forwarding(now + host.skew)
                .any(|relayed| relayed == group)
                .then_some(None),
            _ => flow.next_hop(node),
        };
        let Some(to) = hop else {
            return Ok(());
        };
        let next_hop = to.map_or([0xff; 6], mac);
        self.schedule.write(packet.id, &mut self.payload);
        let Some(packet) = host.kernel.depart(
            now + host.skew,
            packet,
            &self.payload,
            next_hop,
            &host.router,
        ) else {
            self.last_drop = Some(now.saturating_sub(WARM_UP));
            return Ok(());
        };
        let frame = radio::Frame {
            to,
            len: (packet.len + packet.stamp.map_or(0, |_| STAMP_LEN)).into(),
            flow: packet.tuple.dst_port.into(),
            tos: packet.dscp << 2 | packet.ecn,
            tag: self.frames.len() as u64,
            ..radio::Frame::default()
        };
        self.frames.push(Frame::Data(packet));
        self.radio.send(node, frame)
    }
}
