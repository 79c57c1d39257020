//! A router with no agent, whose programs are handed packets through `BPF_PROG_TEST_RUN`.
//!
//! ```text
//! source --- west [router] east --- sink
//!                   lan
//! ```

use std::time::Duration;

use anyhow::{Result, bail};
use aya::programs::Program;
use aya::{TestRun, TestRunOptions};
use faircast::plane::{self, Attachment, Options, Plane, Role};
use faircast_common::class::{Classes, Terms};
use faircast_common::control::{Control, Directive, NeighborKey, Peer, Port};
use faircast_common::flow::Flow;
use faircast_common::share::Share;
use faircast_common::tuple::{self, Tuple};

use crate::netns::Netns;
use crate::packet::{Family, Mac, Packet};
use crate::{capture, line};

/// Slots in [`Control::ports`].
pub const WEST: usize = 0;
pub const EAST: usize = 1;
pub const LAN: usize = 2;

const NAMES: [&str; 3] = ["west", "east", "lan"];

/// The router's own address on a port.
pub const fn mac(port: usize) -> Mac {
    [2, 0, 0, 0, port as u8, 1]
}

/// Its neighbour's.
pub const fn peer(port: usize) -> Mac {
    [2, 0, 0, 0, port as u8, 2]
}

const fn neighbor(port: usize) -> NeighborKey {
    NeighborKey {
        mac: peer(port),
        port: port as u16,
    }
}

/// A datagram from the source, as it reaches the router.
pub fn arriving(family: Family) -> Packet {
    Packet::udp([line::source(family), line::sink(family)])
        .with(|p| p.macs = [peer(WEST), mac(WEST)])
}

/// The same packet one hop on.
pub fn forwarded(packet: &Packet) -> Packet {
    packet.with(|p| {
        p.macs = [mac(EAST), peer(EAST)];
        p.ttl -= 1;
    })
}

pub fn leaving(family: Family) -> Packet {
    forwarded(&arriving(family))
}

/// The key of a packet's flow.
pub fn key(packet: &Packet) -> u64 {
    let tuple = Tuple {
        src: tuple::words(packet.addresses[0]),
        dst: tuple::words(packet.addresses[1]),
        src_port: packet.ports[0],
        dst_port: packet.ports[1],
        protocol: packet.protocol,
        dscp: tuple::dscp_class(packet.dscp),
        ..Tuple::default()
    };
    tuple.id()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    /// TC ingress of a port.
    In(usize),
    /// TC egress of the east port.
    Out,
    /// The same, with a GSO aggregate of so many packets, each with so much payload.
    OutAggregate(u32, u32),
    /// TC ingress of the LAN port.
    Lan,
    /// XDP on the west port.
    Xdp,
    /// TC ingress of the west port, with the fast path.
    Fast,
    /// TC egress of the east port, with the fast path, for a packet that came by the west port.
    Watch,
}

impl Hook {
    pub fn program(self) -> &'static str {
        match self {
            Self::In(_) => "faircast_in",
            Self::Out | Self::OutAggregate(..) => "faircast_out",
            Self::Lan => "faircast_lan",
            Self::Xdp => "faircast_xdp",
            Self::Fast => "faircast_fast",
            Self::Watch => "faircast_watch",
        }
    }

    fn port(self) -> usize {
        match self {
            Self::In(port) => port,
            Self::Out | Self::OutAggregate(..) | Self::Watch => EAST,
            Self::Lan => LAN,
            Self::Xdp | Self::Fast => WEST,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// On to the next filter, or to the stack.
    Pass,
    Drop,
    Redirect,
}

pub struct Outcome {
    pub verdict: Verdict,
    pub frame: Vec<u8>,
    /// For one run, as the kernel timed it.
    pub duration: Duration,
}

pub struct Rig {
    pub plane: Plane,
    /// Takes effect with [`Self::next_epoch`].
    pub control: Control,
    directed: Vec<u64>,
}

impl Rig {
    /// Runs `work` in the router's namespace. The far end of port `east` is `east-far`.
    pub fn with<T: Send>(
        max_flows: u32,
        work: impl FnOnce(&mut Self) -> Result<T> + Send,
    ) -> Result<T> {
        let netns = Netns::new()?;
        netns.sysctl(&[
            ("net.ipv4.ip_forward", "1"),
            ("net.ipv6.conf.all.forwarding", "1"),
        ])?;
        for (port, name) in NAMES.iter().enumerate() {
            netns.ip(&format!(
                "link add {name} up address 02:00:00:00:0{port}:01 numtxqueues 2 \
                     type veth peer name {name}-far numrxqueues 2
                 link set {name}-far up
                 address add 10.0.{port}.1/24 dev {name}
                 address add fd00:{port}::1/64 dev {name} nodad
                 neighbor add 10.0.{port}.2 lladdr 02:00:00:00:0{port}:02 dev {name}
                 neighbor add fd00:{port}::2 lladdr 02:00:00:00:0{port}:02 dev {name}"
            ))?;
        }
        netns.enter(|| work(&mut Self::here(max_flows, true)?))
    }

    /// For whichever of the three interfaces the calling thread's namespace has.
    pub fn here(max_flows: u32, fast_path: bool) -> Result<Self> {
        let mut rig = Self {
            plane: Plane::load(Options {
                max_flows,
                fast_path,
            })?,
            control: Control::default(),
            directed: Vec::new(),
        };
        rig.plane.reserve_flows(max_flows as usize)?;
        rig.reset()?;
        Ok(rig)
    }

    /// No flows, no level, and FairCast on the west neighbour alone. Unclassified flows tolerate
    /// any loss.
    pub fn reset(&mut self) -> Result<()> {
        let mut keys = Vec::new();
        self.plane.for_each_flow(|key, _| keys.push(key))?;
        self.plane.remove_flows(&keys);
        for key in self.directed.drain(..) {
            self.plane.set_directive(key, None)?;
        }
        for (port, name) in NAMES.iter().enumerate() {
            let role = if port == LAN { 0 } else { Port::MESH };
            self.control.ports[port] = Port {
                ifindex: capture::ifindex(name).unwrap_or(0),
                mtu: 1500,
                mac: mac(port),
                flags: role | Port::ETHERNET | Port::XDP_TRANSMIT,
                ..Port::default()
            };
        }
        (self.control.lan_default, self.control.tracks_tcp) = (0, 0);
        self.control.routes += 1;
        self.lease(3600);
        self.plane
            .set_neighbor(neighbor(WEST), Some(Peer::plain(1500)))?;
        self.east_peer(None)?;
        self.classes(&Classes {
            default: Terms {
                tolerance: Share::ALL,
                ..Terms::DEFAULT
            },
            ..Classes::default()
        })
    }

    pub fn next_epoch(&mut self) -> Result<()> {
        self.control.epoch = self.control.epoch % u16::MAX + 1;
        self.plane.set_control(&self.control)
    }

    /// An epoch that voids the fast path's proofs too, as each of the agent's does.
    pub fn next_round(&mut self) -> Result<()> {
        self.control.routes += 1;
        self.next_epoch()
    }

    /// Takes effect with the next epoch.
    pub fn lease(&mut self, seconds: i64) {
        let end = plane::monotonic_nanos().wrapping_add_signed(seconds * 1_000_000_000);
        self.control.lease = Control::lease_clock(end);
    }

    /// Sets the east port's level, and starts an epoch.
    pub fn level(&mut self, percent: u16) -> Result<()> {
        self.control.ports[EAST].level = Share::percent(percent);
        self.next_epoch()
    }

    /// Says whether the east neighbour runs FairCast, and starts an epoch.
    pub fn east_peer(&mut self, mtu: Option<u16>) -> Result<()> {
        self.plane
            .set_neighbor(neighbor(EAST), mtu.map(Peer::plain))?;
        self.control.ports[EAST].multicast_mtu = mtu.unwrap_or(0);
        self.next_epoch()
    }

    /// The west neighbour may rewrite headers.
    pub fn invite_west(&mut self) -> Result<()> {
        let peer = Peer {
            rewrites: 1,
            ..Peer::plain(1500)
        };
        self.plane.set_neighbor(neighbor(WEST), Some(peer))
    }

    /// The east neighbour runs FairCast, and reads probes. Starts an epoch.
    pub fn probe_east(&mut self) -> Result<()> {
        let peer = Peer {
            probes: 1,
            ..Peer::plain(1500)
        };
        self.plane.set_neighbor(neighbor(EAST), Some(peer))?;
        self.next_epoch()
    }

    /// Starts an epoch too.
    pub fn classes(&mut self, classes: &Classes) -> Result<()> {
        self.plane.set_classes(classes)?;
        self.control.generation = self.control.generation % u8::MAX + 1;
        self.next_epoch()
    }

    /// Starts an epoch too.
    pub fn direct(&mut self, packet: &Packet, directive: Directive) -> Result<()> {
        self.directed.push(key(packet));
        self.plane.set_directive(key(packet), Some(directive))?;
        self.next_epoch()
    }

    /// For what a test run cannot show: the copies that a program sends.
    pub fn attach_east(&mut self) -> Result<Attachment> {
        self.plane.attach(NAMES[EAST], Role::Ethernet)
    }

    pub fn flow(&self, packet: &Packet) -> Flow {
        self.plane.flow(key(packet)).expect("the flow has an entry")
    }

    pub fn send(&mut self, hook: Hook, packet: &Packet) -> Result<Outcome> {
        self.run(hook, &packet.frame(), 1)
    }

    /// Each repeat sees the frame as the run before left it.
    pub fn run(&mut self, hook: Hook, frame: &[u8], repeat: u32) -> Result<Outcome> {
        let context = self.context(hook, frame);
        test_run(self.plane.program(hook.program())?, &context, frame, repeat)
    }

    /// A `struct xdp_md` or `struct __sk_buff`.
    pub fn context(&self, hook: Hook, frame: &[u8]) -> Vec<u8> {
        let ifindex = self.control.ports[hook.port()].ifindex;
        if hook == Hook::Xdp {
            let md = [0, frame.len() as u32, 0, ifindex, 0, 0];
            return md.map(u32::to_ne_bytes).concat();
        }
        const INGRESS_IFINDEX: usize = 9;
        const IFINDEX: usize = 10;
        const GSO_SEGS: usize = 41;
        const GSO_SIZE: usize = 44;
        let mut skb = [0; GSO_SIZE + 1];
        skb[IFINDEX] = ifindex;
        match hook {
            Hook::Out => {}
            Hook::Watch => skb[INGRESS_IFINDEX] = self.control.ports[WEST].ifindex,
            Hook::OutAggregate(packets, size) => {
                skb[GSO_SEGS] = packets;
                skb[GSO_SIZE] = size;
            }
            _ => skb[INGRESS_IFINDEX] = ifindex,
        }
        skb.map(u32::to_ne_bytes).concat()
    }
}

pub fn test_run(program: &Program, context: &[u8], frame: &[u8], repeat: u32) -> Result<Outcome> {
    let mut output = vec![0; frame.len() + 64];
    let options = TestRunOptions {
        data_in: Some(frame),
        data_out: Some(&mut output),
        ctx_in: Some(context),
        repeat,
        ..TestRunOptions::new()
    };
    let (result, verdicts): (_, &[_]) = match program {
        Program::SchedClassifier(tc) => (tc.test_run(options)?, &[u32::MAX, 2, 7]),
        Program::Xdp(xdp) => (xdp.test_run(options)?, &[2, 1, 4]),
        _ => bail!("neither a TC nor an XDP program"),
    };
    let mut meanings = verdicts
        .iter()
        .zip([Verdict::Pass, Verdict::Drop, Verdict::Redirect]);
    let Some((_, verdict)) = meanings.find(|(code, _)| **code == result.return_value) else {
        bail!("the program returned {}", result.return_value);
    };
    output.truncate(result.data_size_out as usize);
    Ok(Outcome {
        verdict,
        frame: output,
        duration: result.duration,
    })
}
