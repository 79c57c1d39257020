//! Sends and receives a flow's packets of the schedule: unicast, multicast, or through SRT.

use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use anyhow::{Context, Result};
use faircast_lab::camera::SRT_LATENCY;
use faircast_lab::scene::Node;
use faircast_lab::schedule::Schedule;
use faircast_lab::tally::Tally;
use faircast_tests::netns::Netns;
use faircast_tests::process::Process;
use nix::sys::socket::{setsockopt, sockopt};
use socket2::SockRef;

use super::driver::{Driver, Ends, drain};
use super::footage::Footage;
use crate::outcome::Outcome;

/// At each end, SRT's program meets the lab on the loopback, this far above the flow's port.
const SRT_PORTS: u16 = 1000;
const MULTICAST_TTL: u32 = 32;
/// Bytes: a second of the fastest flow, so that a busy machine loses nothing in the socket.
const RECEIVE_BUFFER: usize = 8 << 20;

pub struct Udp<'a> {
    flow: usize,
    schedule: &'a Schedule,
    source: Source,
    receivers: Vec<(Node, UdpSocket)>,
    /// Of the first receiver.
    footage: Option<Footage<'a>>,
    /// SRT's two programs, or none.
    carriers: Vec<Process>,
    payload: Vec<u8>,
}

impl<'a> Udp<'a> {
    pub fn open(ends: &Ends<'a>) -> Result<Self> {
        let (run, flow) = (ends.run, &ends.run.scene.flows[ends.flow]);
        let (mut from, mut to) = (run.scene.address(flow.source()), ends.address);
        let mut carriers = Vec::new();
        if !flow.traffic.is_plain_udp() {
            from = Ipv4Addr::LOCALHOST.into();
            to = SocketAddr::new(from, to.port() + SRT_PORTS);
            carriers.extend(start_srt(ends, to)?);
        }
        let receiver = |&node: &Node| Ok((node, ends.nodes[node].enter(|| listen(to))?));
        let receivers = flow.receivers().iter().map(receiver).collect::<Result<_>>();
        let source = ends.sender.enter(|| Source::open(from, to));
        Ok(Self {
            flow: ends.flow,
            schedule: ends.schedule,
            source: source.context(format!("cannot send to {to}"))?,
            receivers: receivers.context(format!("cannot listen on {to}"))?,
            footage: Footage::of(ends.schedule, ends.flow, run.window, &run.directory),
            carriers,
            payload: Vec::new(),
        })
    }
}

/// Carries what is sent to `local` at the source to `local` at the receiver.
fn start_srt(ends: &Ends, local: SocketAddr) -> Result<[Process; 2]> {
    let (address, latency) = (ends.address, SRT_LATENCY.as_millis());
    let srt =
        |mode| format!("srt://{address}?mode={mode}&latency={latency}&passphrase=only-for-the-lab");
    let start = |netns: &Netns, from: String, to: String, log| {
        Process::spawn(
            netns.command("srt-live-transmit").args([from, to]),
            &ends.file(log),
        )
    };
    let input = format!("udp://:{}?rcvbuf={RECEIVE_BUFFER}", local.port());
    Ok([
        start(
            ends.receiver,
            srt("listener"),
            format!("udp://{local}"),
            "server.log",
        )?,
        start(ends.sender, input, srt("caller"), "client.log")?,
    ])
}

impl Driver for Udp<'_> {
    fn make(&mut self, id: usize) -> Result<()> {
        self.schedule.write(id, &mut self.payload);
        (self.source).send(&self.payload, self.schedule.packets[id].dscp)
    }

    fn step(&mut self, now: Duration, tally: &mut Tally) -> Result<()> {
        let mut footage = self.footage.as_mut();
        for (node, socket) in &self.receivers {
            let mut footage = footage.take();
            drain(socket, |payload| {
                if let Some(id) = self.schedule.identify(self.flow, payload) {
                    tally.record(id, *node, now);
                    footage.iter_mut().for_each(|f| f.recording.push(payload));
                }
            })?;
        }
        (self.carriers.iter_mut()).try_for_each(Process::ensure_running)
    }

    fn finish(self: Box<Self>, _: Duration, outcome: &mut Outcome) -> Result<()> {
        (outcome.footage).extend(self.footage.map(Footage::save).transpose()?);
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
