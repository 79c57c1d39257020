//! The mesh as a NetJSON graph.

use std::collections::BTreeMap;

use faircast_common::Mac;

use super::account::{Head, Link};
use super::summary::summary;
use super::topology::Topology;
use crate::snapshot::history::Kind;
use crate::snapshot::mesh::{Edge, EdgeFacts, Graph, Health, Node, NodeFacts};
use crate::snapshot::{LATE_MS, NOTICEABLE, round};

/// Loss and queueing, in milliseconds, from which a link is poor. Half as much makes it fair.
const POOR: (f32, f32) = (2.0 * NOTICEABLE, LATE_MS / 2.0);
/// The worst so many are listed, which keeps the graph within the 1 MiB of a ubus message.
const MAX_LINKS: usize = 2048;
const MAX_FLOWS: usize = 256;

pub fn graph(topology: &Topology) -> Graph {
    let answered = topology
        .routers
        .iter()
        .map(|account| (account.head.macs[0], facts(topology, &account.head)));
    let silent = topology
        .silent
        .iter()
        .map(|&mac| (mac, NodeFacts::default()));
    let gone = gone(topology).into_iter().map(|(mac, age)| {
        (
            mac,
            NodeFacts {
                gone_s: Some(age),
                ..NodeFacts::default()
            },
        )
    });
    let node = |(mac, properties)| Node {
        id: topology.id(mac),
        label: topology.name(mac),
        local_addresses: Vec::from_iter(topology.address(mac)),
        properties,
    };
    let links = topology.routers.iter().flat_map(|account| {
        account.links.iter().map(|link| Edge {
            source: topology.id(link.from),
            target: topology.id(account.head.macs[0]),
            cost: round(1.0 / (1.0 - link.loss.unwrap_or(0.0)).clamp(0.01, 1.0)),
            properties: EdgeFacts {
                health: health(link),
                bottleneck: link.bottleneck,
                loss: link.loss.map(round),
                delay_ms: link.delay_ms.map(round),
            },
        })
    });
    let mut links = Vec::from_iter(links);
    links.sort_by_key(|link| link.properties.health);
    links.truncate(MAX_LINKS);
    let flows = topology.flows();
    let mut graph = Graph {
        kind: "NetworkGraph".to_owned(),
        protocol: "faircast".to_owned(),
        version: env!("CARGO_PKG_VERSION").to_owned(),
        metric: "etx".to_owned(),
        router_id: topology.id(topology.port(0)),
        nodes: answered.chain(silent).chain(gone).map(node).collect(),
        links,
        flows: flows
            .iter()
            .take(MAX_FLOWS)
            .map(|sights| topology.flow(sights))
            .collect(),
        summary: Vec::new(),
    };
    graph.summary = summary(topology, &graph);
    graph
}

fn facts(topology: &Topology, head: &Head) -> NodeFacts {
    let mode = |head: &Head| Some(head.policy?.mode);
    // Whether a router is unlike most. In a tie, the asker's kind counts as usual.
    let is_odd = |is_alike: &dyn Fn(&Head, &Head) -> bool| {
        let heads = || topology.routers.iter().map(|account| &account.head);
        let count = |one: &&Head| heads().filter(|other| is_alike(one, other)).count();
        heads()
            .rev()
            .max_by_key(count)
            .is_some_and(|usual| !is_alike(usual, head))
    };
    let differences = [
        ("version", is_odd(&|a, b| a.version == b.version)),
        (
            "mode",
            mode(head).is_some() && is_odd(&|a, b| mode(a).is_some() && mode(a) == mode(b)),
        ),
        ("classes", is_odd(&|a, b| a.classes == b.classes)),
    ];
    let differs = differences.into_iter().filter(|(_, differs)| *differs);
    NodeFacts {
        answered: true,
        version: Some(head.version.clone()),
        mode: mode(head),
        gone_s: None,
        differs: differs.map(|(what, _)| what.to_owned()).collect(),
        level: Some(round(head.level)),
        flows: Some(head.flows),
        suffering: Some(head.suffering),
    }
}

/// The routers that some have lost and none has, with the seconds since the last lost them.
fn gone(topology: &Topology) -> BTreeMap<Mac, u64> {
    let mut gone = BTreeMap::new();
    for record in topology
        .routers
        .iter()
        .flat_map(|account| &account.incidents)
    {
        if let (Kind::Went, Some(peer)) = (record.kind, record.peer)
            && topology.owner(peer.mac).is_none()
            && !topology.silent.contains(&peer.mac)
        {
            let age = gone.entry(peer.mac).or_insert(record.time);
            *age = record.time.min(*age);
        }
    }
    gone
}

fn health(link: &Link) -> Health {
    match link
        .loss
        .map(|loss| (loss / POOR.0).max(link.delay_ms.unwrap_or(0.0) / POOR.1))
    {
        _ if link.bottleneck => Health::Poor,
        None => Health::Unused,
        Some(1.0..) => Health::Poor,
        Some(0.5..) => Health::Fair,
        Some(_) => Health::Good,
    }
}
