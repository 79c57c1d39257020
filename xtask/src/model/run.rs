//! One run of a scene in virtual time, with the agent's own [`Router`] on every node.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use anyhow::Result;
use faircast::mesh::{EPOCH, Interface, Outgoing, Router};
use faircast_common::Mac;
use faircast_common::header::UDP;
use faircast_common::tuple::{self, Tuple};

use super::Args;
use super::kernel::{Kernel, MTU, Packet, STAMP_LEN};
use crate::lab::delivery::{Delivery, Window};
use crate::lab::radio::{self, Air, Airtime, Received};
use crate::lab::scene::{Node, Route, Scene};
use crate::lab::schedule::{self, schedule};
use crate::lab::tally::Tally;

/// The routers meet before the traffic starts.
const WARM_UP: Duration = Duration::from_secs(3);
const AF41: u8 = 34;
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
    packets: &'a [schedule::Packet],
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
    fn new(scene: &Scene, node: Node, args: &Args, rng: &mut fastrand::Rng) -> Self {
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
            kernel: Kernel::new(rng.u64(..)),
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
    let packets = schedule(scene, seed, window.deadline());
    let mut rng = fastrand::Rng::with_seed(!seed);
    let hosts = (0..scene.nodes.len()).map(|node| Host::new(scene, node, args, &mut rng));
    let mut run = Run {
        scene,
        on_demand: args.on_demand,
        packets: &packets,
        radio: radio::in_virtual_time(scene, seed, args.quick)?,
        tally: Tally::new(scene, &packets, window),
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
            let (len, tag) = (REPORT_HEADERS + report.len(), self.frames.len() as u64);
            self.frames.push(Frame::Report(report));
            self.radio.send_control(node, to.map(node_of), len, tag)?;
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
            Frame::Data(packet) if kernel.arrive(time + *skew, &packet, mac(from)) => {
                self.tally
                    .record(packet.id, node, time.saturating_sub(WARM_UP));
                self.forward(node, packet)
            }
            Frame::Data(_) => Ok(()),
        }
    }

    fn originate(&mut self, id: usize) -> Result<()> {
        let scheduled = self.packets[id];
        let flow = &self.scene.flows[scheduled.flow];
        let Some(stream) = flow.stream() else {
            return Ok(());
        };
        let destination: IpAddr = match flow.route {
            Route::Multicast { group, .. } => group,
            Route::Unicast { .. } => address(flow.receivers()[0]).into(),
        };
        let packet = Packet {
            id,
            tuple: Tuple {
                src: tuple::words(address(flow.source()).into()),
                dst: tuple::words(destination),
                dst_port: 5000 + scheduled.flow as u16,
                protocol: UDP,
                multicast: destination.is_multicast().into(),
                ..Tuple::default()
            },
            dscp: AF41 + 2 * scheduled.layer as u8,
            len: self.scene.ip_len(stream) as u16,
            stamp: None,
        };
        self.forward(flow.source(), packet)
    }

    fn forward(&mut self, node: Node, packet: Packet) -> Result<()> {
        let flow = &self.scene.flows[self.packets[packet.id].flow];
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
        let Some(packet) = host
            .kernel
            .depart(now + host.skew, packet, next_hop, &host.router)
        else {
            self.last_drop = Some(now.saturating_sub(WARM_UP));
            return Ok(());
        };
        let len = packet.len + packet.stamp.map_or(0, |_| STAMP_LEN);
        self.frames.push(Frame::Data(packet));
        self.radio
            .send(node, to, len.into(), self.frames.len() as u64 - 1)
    }
}
