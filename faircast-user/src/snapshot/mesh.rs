//! The JSON of `faircastctl mesh`, `trace`, `prefer` and `advise`. As with the other snapshots,
//! fields may be added but never renamed or removed.

use std::net::{IpAddr, SocketAddr};

use faircast_mesh::Mode;
use faircast_mesh::operator::Origin;
use serde::{Deserialize, Serialize};

use super::{Frames, State};

/// A NetJSON NetworkGraph, with flows added.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Graph {
    #[serde(rename = "type")]
    pub kind: String,
    pub protocol: String,
    pub version: String,
    pub metric: String,
    pub router_id: String,
    pub nodes: Vec<Node>,
    pub links: Vec<Edge>,
    /// Those that suffer or yield, and each router's heaviest.
    pub flows: Vec<MeshFlow>,
    /// What FairCast is doing and what to do next, a sentence each.
    #[serde(default)]
    pub summary: Vec<String>,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Node {
    /// The MAC of its first mesh interface.
    pub id: String,
    pub label: String,
    pub local_addresses: Vec<IpAddr>,
    pub properties: NodeFacts,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct NodeFacts {
    pub answered: bool,
    pub version: Option<String>,
    pub mode: Option<Mode>,
    /// Since its last neighbour lost it.
    pub gone_s: Option<u64>,
    /// `version`, `mode` and `classes`, if they are unlike those of most routers.
    pub differs: Vec<String>,
    pub level: Option<f32>,
    pub flows: Option<u32>,
    pub suffering: Option<u32>,
}

/// One way of a link, as its target measures it.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Edge {
    pub source: String,
    pub target: String,
    /// Packets sent for each that arrives.
    pub cost: f32,
    pub properties: EdgeFacts,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct EdgeFacts {
    pub health: Health,
    /// More is offered than it can carry, however little it loses once flows yield.
    #[serde(default)]
    pub bottleneck: bool,
    pub loss: Option<f32>,
    pub delay_ms: Option<f32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Health {
    Poor,
    Fair,
    Good,
    /// No stamps have crossed it lately.
    Unused,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct MeshFlow {
    pub id: String,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub class: String,
    /// Its first router, of those that answered.
    pub at: String,
    /// The worst at any router.
    pub state: State,
    pub rate_bps: u64,
    /// From end to end, after loss and what FairCast took.
    pub delivered: Option<f32>,
    /// Queueing from end to end.
    pub delay_ms: Option<f32>,
    /// Its part of all that the busiest router on its path carries.
    pub share: Option<f32>,
    /// As in [`super::Flow`].
    pub content: Option<String>,
    /// At its last router, or at a group's worst member.
    pub frames: Option<Frames>,
    /// It crosses a bottleneck.
    #[serde(default)]
    pub protected: bool,
}

/// Why a hop harms a flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Harm {
    Queue,
    Noise,
    Collisions,
    Yielding,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Trace {
    pub flow: MeshFlow,
    /// From the source on. A group's are its tree, depth first.
    pub hops: Vec<Hop>,
    /// A sentence or two.
    pub verdict: String,
    /// The place in `hops` of the one that does most harm, or of the bottleneck that it yields for.
    pub bad_hop: Option<usize>,
    pub cause: Option<Harm>,
    /// The heaviest flows near that hop.
    pub rivals: Vec<MeshFlow>,
    /// The other flows that the question fits.
    pub others: Vec<MeshFlow>,
}

/// A router on a flow's path, and the hop to it. One that has not answered is a gap.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Hop {
    /// As in the graph, as is `from`.
    pub router: String,
    pub label: String,
    pub from: Option<String>,
    pub answered: bool,
    #[serde(default)]
    pub bottleneck: bool,
    pub class: Option<String>,
    pub class_from: Option<Origin>,
    pub weight: Option<f32>,
    pub rate_bps: Option<u64>,
    pub loss: Option<f32>,
    pub delay_ms: Option<f32>,
    /// The share of what reaches this router that it drops.
    pub taken: Option<f32>,
    pub asked_by: Option<String>,
    /// How a group crosses the hop: `copies` or `broadcast`.
    pub sent_as: Option<String>,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Preferred {
    pub flows: Vec<MeshFlow>,
    /// Those that have taken the preference up, or ended it.
    pub routers: Vec<String>,
    /// Those on the path where a class of their own wins.
    pub overruled_at: Vec<String>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Advice {
    /// `None` while no such flow enters the mesh here.
    pub flow: Option<String>,
    pub source: Option<SocketAddr>,
    pub destination: Option<SocketAddr>,
    /// UDP or TCP payload, as is `sent_bps`.
    pub allowed_bps: u64,
    /// If not, the flow may send what it likes, and is allowed twice what it sends.
    pub limited: bool,
    pub sent_bps: u64,
}
