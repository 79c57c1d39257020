//! A scene: where the nodes stand, what their radios are like, and who sends to whom.

mod config;
mod file;
mod radio;
mod traffic;

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use serde::Deserialize;

pub use faircast_netsim::tcp::Congestion;

pub use self::file::names;
pub use self::radio::QuirkFlags;
use self::radio::Radio;
pub use self::traffic::{Camera, Over, Scenery, Stream, Traffic};

/// An index into [`Scene::nodes`].
pub type Node = usize;

/// Flow N goes to this port plus N.
const FIRST_PORT: u16 = 6000;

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
    /// For every daemon's `--config`.
    config: toml::Table,
    pub flows: Vec<Flow>,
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
    /// The mark that the sender sets.
    pub dscp: u8,
    pub start: Duration,
    pub stop: Option<Duration>,
    /// A packet, a frame or a page that takes longer does not count.
    pub deadline: Duration,
    /// Of its TCP connections.
    pub congestion: Congestion,
    /// A camera whose encoder follows its router's advice.
    pub advised: bool,
    pub prefer: Option<Preference>,
}

/// An operator gives a flow this weight, `at` so many seconds.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Preference {
    pub weight: u8,
    pub at: u64,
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
        /// Its links, parent first. With any, the daemons are not told the relays.
        tree: Vec<[Node; 2]>,
    },
}

impl Scene {
    pub fn in_range(&self, a: Node, b: Node) -> bool {
        let [[ax, ay], [bx, by]] = [self.nodes[a], self.nodes[b]];
        a != b && (ax - bx).hypot(ay - by) <= self.radio.settings.range()
    }

    /// 10.77.0.N or fd77::N, where N is one more than the node's index.
    pub fn address(&self, node: Node) -> IpAddr {
        match self.ipv6 {
            false => Ipv4Addr::new(10, 77, 0, host(node)).into(),
            true => Ipv6Addr::new(0xfd77, 0, 0, 0, 0, 0, 0, host(node).into()).into(),
        }
    }

    /// Where the flow with this index goes.
    pub fn destination(&self, index: usize) -> SocketAddr {
        let address = match &self.flows[index].route {
            Route::Unicast { path } => self.address(path[path.len() - 1]),
            Route::Multicast { group, .. } => *group,
        };
        SocketAddr::new(address, FIRST_PORT + index as u16)
    }

    /// The flows whose packets, frames or pages are in the schedule, each with its index in [`Scene::flows`].
    pub fn scheduled(&self) -> impl Iterator<Item = (usize, &Flow)> {
        let flows = self.flows.iter().enumerate();
        flows.filter(|(_, flow)| flow.traffic.is_scheduled())
    }

    /// Whether the daemons must find the relays of its groups by themselves.
    pub fn is_on_demand(&self) -> bool {
        self.flows.iter().any(|flow| !flow.tree().is_empty())
    }

    /// The size of a UDP payload with its IP and UDP headers.
    pub fn ip_len(&self, payload: usize) -> usize {
        payload + if self.ipv6 { 48 } else { 28 }
    }
}

/// The last byte of a node's addresses.
pub fn host(node: Node) -> u8 {
    u8::try_from(node + 1).expect("scenes have at most 250 nodes")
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

    pub fn tree(&self) -> &[[Node; 2]] {
        match &self.route {
            Route::Unicast { .. } => &[],
            Route::Multicast { tree, .. } => tree,
        }
    }

    pub fn layers(&self) -> usize {
        match self.traffic {
            Traffic::Stream(stream) => stream.layers,
            _ => 1,
        }
    }

    pub fn camera(&self) -> Option<Camera> {
        match self.traffic {
            Traffic::Camera(camera) => Some(camera),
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
