//! A scene: where the nodes stand, what their radios are like, and who sends to whom.

mod file;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use serde::Deserialize;

/// An index into [`Scene::nodes`].
pub type Node = usize;

/// Metres. Farther away a preamble arrives below ns-3's detection threshold of -82 dBm.
pub const RANGE: f64 = 259.0;

#[derive(Clone, Debug)]
pub struct Scene {
    pub name: String,
    /// Positions in metres.
    pub nodes: Vec<[f64; 2]>,
    /// Metres a second at which every node wanders between random waypoints.
    pub speed: f64,
    pub radio: Radio,
    /// The share of received frames that a node loses, whatever the load.
    pub noise: BTreeMap<Node, f64>,
    pub ipv6: bool,
    pub routing: Routing,
    /// TOML for every daemon's `--config`.
    pub config: Option<String>,
    pub flows: Vec<Flow>,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Radio {
    pub mbps: f64,
    pub carrier_sense_dbm: f64,
    /// Packets.
    pub queue: u32,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq)]
#[serde(rename_all = "lowercase")]
pub enum Routing {
    #[default]
    Static,
    /// `babeld` picks the routes, and only the ends of each path count.
    Babel,
}

#[derive(Clone, Debug)]
pub struct Flow {
    pub route: Route,
    pub traffic: Traffic,
    pub start: Duration,
    pub stop: Option<Duration>,
}

#[derive(Clone, Debug)]
pub enum Route {
    /// At least two nodes, source first.
    Unicast { path: Vec<Node> },
    Multicast {
        group: IpAddr,
        source: Node,
        relays: Vec<Node>,
        members: Vec<Node>,
    },
}

#[derive(Clone, Debug)]
pub enum Traffic {
    Stream(Stream),
    /// An iperf3 transfer.
    Tcp,
    /// Two programs, of which the client prints JSON that holds `goodput_bps`.
    Command {
        server: Vec<String>,
        client: Vec<String>,
    },
    /// H.264 over RTP.
    Video {
        kbps: u32,
    },
}

/// Constant-rate UDP.
#[derive(Clone, Copy, Debug)]
pub struct Stream {
    pub pps: f64,
    /// UDP payload.
    pub bytes: usize,
    /// With two or three, packets take AF41, AF42 and AF43 in turn. With one they are unmarked.
    pub layers: usize,
}

pub fn in_range([ax, ay]: [f64; 2], [bx, by]: [f64; 2]) -> bool {
    (ax - bx).hypot(ay - by) <= RANGE
}

impl Scene {
    pub fn in_range(&self, a: Node, b: Node) -> bool {
        a != b && in_range(self.nodes[a], self.nodes[b])
    }

    /// The constant-rate flows, each with its index in [`Scene::flows`].
    pub fn streams(&self) -> impl Iterator<Item = (usize, &Flow, Stream)> {
        let flows = self.flows.iter().enumerate();
        flows.filter_map(|(index, flow)| Some((index, flow, flow.stream()?)))
    }

    /// The size of a stream's packets with their IP and UDP headers.
    pub fn ip_len(&self, stream: Stream) -> usize {
        stream.bytes + if self.ipv6 { 48 } else { 28 }
    }
}

impl Flow {
    pub fn source(&self) -> Node {
        match &self.route {
            Route::Unicast { path } => path[0],
            Route::Multicast { source, .. } => *source,
        }
    }

    pub fn receivers(&self) -> &[Node] {
        match &self.route {
            Route::Unicast { path } => &path[path.len() - 1..],
            Route::Multicast { members, .. } => members,
        }
    }

    pub fn stream(&self) -> Option<Stream> {
        match self.traffic {
            Traffic::Stream(stream) => Some(stream),
            _ => None,
        }
    }

    /// Where `node` sends this flow's packets, if it sends them at all.
    pub fn next_hop(&self, node: Node) -> Option<Hop> {
        match &self.route {
            Route::Unicast { path } => {
                let hop = path.windows(2).find(|hop| hop[0] == node)?;
                Some(Some(hop[1]))
            }
            Route::Multicast { source, relays, .. } => {
                (node == *source || relays.contains(&node)).then_some(None)
            }
        }
    }
}

/// A frame's addressee. `None` is broadcast.
pub type Hop = Option<Node>;
