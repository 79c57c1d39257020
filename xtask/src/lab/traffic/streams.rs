//! Constant-rate UDP, unicast and multicast. A payload is the packet's number, then zeroes.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use anyhow::{Context, Result};
use faircast_tests::netns::Netns;
use socket2::SockRef;

use super::{Driver, drain, port};
use crate::lab::mesh;
use crate::lab::run::{Outcome, Run};
use crate::lab::scene::{Node, Route, Stream};
use crate::lab::schedule::Packet;
use crate::lab::tally::Tally;

const MULTICAST_TTL: u32 = 32;
/// AF41, AF42 and AF43.
const LAYER_DSCP: [u32; 3] = [34, 36, 38];

pub struct Streams<'a> {
    packets: &'a [Packet],
    sent: usize,
    /// By flow.
    sources: BTreeMap<usize, Source>,
    receivers: Vec<(Node, UdpSocket)>,
    tally: Tally<'a>,
}

impl<'a> Streams<'a> {
    pub fn open(run: &'a Run, nodes: &[Netns], packets: &'a [Packet]) -> Result<Self> {
        let scene = run.scene;
        let mut sources = BTreeMap::new();
        let mut receivers = Vec::new();
        for (index, flow, stream) in scene.streams() {
            let destination = match flow.route {
                Route::Unicast { .. } => mesh::address(scene, flow.receivers()[0]),
                Route::Multicast { group, .. } => group,
            };
            let to = SocketAddr::new(destination, port(index));
            let from = mesh::address(scene, flow.source());
            let source = nodes[flow.source()].enter(|| Source::open(from, to, stream));
            sources.insert(index, source.context(format!("cannot send to {to}"))?);
            for &node in flow.receivers() {
                let socket = nodes[node].enter(|| listen(to));
                receivers.push((node, socket.context(format!("cannot listen on {to}"))?));
            }
        }
        Ok(Self {
            packets,
            sent: 0,
            sources,
            receivers,
            tally: Tally::new(scene, packets, run.settings.window),
        })
    }
}

impl Driver for Streams<'_> {
    fn step(&mut self, now: Duration) -> Result<()> {
        while let Some(packet) = self.packets.get(self.sent).filter(|p| p.at <= now) {
            self.sources[&packet.flow].send(self.sent, packet.layer)?;
            self.sent += 1;
        }
        for (node, socket) in &self.receivers {
            drain(socket, |payload| {
                if let Some(&id) = payload.first_chunk() {
                    (self.tally).record(u64::from_be_bytes(id) as usize, *node, now);
                }
            })?;
        }
        Ok(())
    }

    fn next_due(&self) -> Option<Duration> {
        self.packets.get(self.sent).map(|packet| packet.at)
    }

    fn is_done(&self, now: Duration) -> bool {
        self.tally.is_final(now)
    }

    fn finish(self: Box<Self>, _: Duration, outcome: &mut Outcome) -> Result<()> {
        outcome.deliveries = self.tally.deliveries();
        Ok(())
    }
}

struct Source {
    socket: UdpSocket,
    to: SocketAddr,
    stream: Stream,
}

impl Source {
    fn open(from: IpAddr, to: SocketAddr, stream: Stream) -> Result<Self> {
        let socket = UdpSocket::bind((from, 0))?;
        match to {
            SocketAddr::V4(_) => socket.set_multicast_ttl_v4(MULTICAST_TTL)?,
            SocketAddr::V6(_) => SockRef::from(&socket).set_multicast_hops_v6(MULTICAST_TTL)?,
        }
        Ok(Self { socket, to, stream })
    }

    fn send(&self, id: usize, layer: usize) -> Result<()> {
        if self.stream.layers > 1 {
            let (socket, class) = (SockRef::from(&self.socket), LAYER_DSCP[layer] << 2);
            match self.to {
                SocketAddr::V4(_) => socket.set_tos_v4(class)?,
                SocketAddr::V6(_) => socket.set_tclass_v6(class)?,
            }
        }
        let mut payload = (id as u64).to_be_bytes().to_vec();
        payload.resize(self.stream.bytes, 0);
        match self.socket.send_to(&payload, self.to) {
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
    match address.ip() {
        ip if !ip.is_multicast() => {}
        IpAddr::V4(group) => socket.join_multicast_v4(&group, &Ipv4Addr::UNSPECIFIED)?,
        IpAddr::V6(group) => socket.join_multicast_v6(&group, 0)?,
    }
    Ok(socket)
}
