//! Sends and receives the packets of the schedule, unicast and multicast.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use anyhow::{Context, Result};
use faircast_lab::scene::Node;
use faircast_lab::schedule::Schedule;
use faircast_lab::tally::Tally;
use faircast_tests::netns::Netns;
use nix::sys::socket::{setsockopt, sockopt};
use socket2::SockRef;

use super::driver::{Driver, drain};
use super::footage::Footage;
use crate::outcome::Outcome;
use crate::plan::Run;

const MULTICAST_TTL: u32 = 32;
/// Bytes: a second of the fastest flow, so that a busy machine loses nothing in the socket.
const RECEIVE_BUFFER: usize = 8 << 20;

pub struct Streams<'a> {
    schedule: &'a Schedule,
    sent: usize,
    /// By flow.
    sources: BTreeMap<usize, Source>,
    receivers: Vec<Receiver<'a>>,
    tally: Tally<'a>,
}

struct Receiver<'a> {
    flow: usize,
    node: Node,
    socket: UdpSocket,
    /// Only at a flow's first receiver.
    footage: Option<Footage<'a>>,
}

impl<'a> Streams<'a> {
    pub fn open(run: &'a Run, nodes: &[Netns], schedule: &'a Schedule) -> Result<Self> {
        let scene = run.scene;
        let mut sources = BTreeMap::new();
        let mut receivers = Vec::new();
        for (index, flow) in scene.scheduled() {
            let (from, to) = (scene.address(flow.source()), scene.destination(index));
            let source = nodes[flow.source()].enter(|| Source::open(from, to));
            sources.insert(index, source.context(format!("cannot send to {to}"))?);
            let mut footage = Footage::of(schedule, index, run.window, &run.directory);
            for &node in flow.receivers() {
                let socket = nodes[node].enter(|| listen(to));
                receivers.push(Receiver {
                    flow: index,
                    node,
                    footage: footage.take(),
                    socket: socket.context(format!("cannot listen on {to}"))?,
                });
            }
        }
        Ok(Self {
            schedule,
            sent: 0,
            sources,
            receivers,
            tally: Tally::new(scene, &schedule.packets, run.window),
        })
    }
}

impl Driver for Streams<'_> {
    fn step(&mut self, now: Duration) -> Result<()> {
        let mut payload = Vec::new();
        while let Some(packet) = (self.schedule.packets.get(self.sent)).filter(|p| p.at <= now) {
            self.schedule.write(self.sent, &mut payload);
            self.sources[&packet.flow].send(&payload, packet.dscp)?;
            self.sent += 1;
        }
        for receiver in &mut self.receivers {
            drain(&receiver.socket, |payload| {
                if let Some(id) = self.schedule.identify(receiver.flow, payload) {
                    self.tally.record(id, receiver.node, now);
                    if let Some(footage) = &mut receiver.footage {
                        footage.recording.push(payload);
                    }
                }
            })?;
        }
        Ok(())
    }

    fn next_due(&self) -> Option<Duration> {
        self.schedule.packets.get(self.sent).map(|packet| packet.at)
    }

    fn is_done(&self, now: Duration) -> bool {
        self.tally.is_final(now)
    }

    fn finish(self: Box<Self>, _: Duration, outcome: &mut Outcome) -> Result<()> {
        outcome.deliveries.extend(self.tally.deliveries());
        for footage in self.receivers.into_iter().filter_map(|r| r.footage) {
            outcome.footage.push(footage.save()?);
        }
        Ok(())
    }
}

struct Source {
    socket: UdpSocket,
    to: SocketAddr,
}

impl Source {
    fn open(from: IpAddr, to: SocketAddr) -> Result<Self> {
        let socket = UdpSocket::bind((from, 0))?;
        match to {
            SocketAddr::V4(_) => socket.set_multicast_ttl_v4(MULTICAST_TTL)?,
            SocketAddr::V6(_) => SockRef::from(&socket).set_multicast_hops_v6(MULTICAST_TTL)?,
        }
        Ok(Self { socket, to })
    }

    fn send(&self, payload: &[u8], dscp: u8) -> Result<()> {
        let (socket, class) = (SockRef::from(&self.socket), u32::from(dscp) << 2);
        match self.to {
            SocketAddr::V4(_) => socket.set_tos_v4(class)?,
            SocketAddr::V6(_) => socket.set_tclass_v6(class)?,
        }
        match self.socket.send_to(payload, self.to) {
            Ok(_) => Ok(()),
            Err(error) => match error.kind() {
                // A routing daemon has withdrawn the route: the packet is lost like any other.
                ErrorKind::HostUnreachable | ErrorKind::NetworkUnreachable => Ok(()),
                _ => Err(error).with_context(|| format!("cannot send to {}", self.to)),
            },
        }
    }
}

fn listen(address: SocketAddr) -> Result<UdpSocket> {
    let socket = UdpSocket::bind(address)?;
    socket.set_nonblocking(true)?;
    setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER)?;
    match address.ip() {
        ip if !ip.is_multicast() => {}
        IpAddr::V4(group) => socket.join_multicast_v4(&group, &Ipv4Addr::UNSPECIFIED)?,
        IpAddr::V6(group) => socket.join_multicast_v6(&group, 0)?,
    }
    Ok(socket)
}
