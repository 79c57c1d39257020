//! The routers' accounts put together: who is who, and the mesh as a graph.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use faircast_common::Mac;

use super::account::{Account, Head, Seen};
use crate::snapshot::mesh::{Edge, EdgeFacts, Graph, Health, MeshFlow, Node, NodeFacts};
use crate::snapshot::{LATE_MS, NOTICEABLE, State, mac, round};

/// Loss and queueing, in milliseconds, from which a link is poor. Half as much makes it fair.
const POOR: (f32, f32) = (2.0 * NOTICEABLE, LATE_MS / 2.0);

/// The asker's own account is first.
pub struct Topology {
    pub routers: Vec<Account>,
    owners: BTreeMap<Mac, usize>,
    /// The neighbours that some router has, and that have not answered.
    pub silent: BTreeMap<Mac, Option<IpAddr>>,
}

impl Topology {
    pub fn new(mut routers: Vec<Account>) -> Self {
        let rest = routers.get_mut(1..).unwrap_or_default();
        rest.sort_by_key(|account| (account.head.address, account.head.macs.first().copied()));
        let mut owners = BTreeMap::new();
        for (index, account) in routers.iter().enumerate().rev() {
            owners.extend(account.head.macs.iter().map(|&mac| (mac, index)));
        }
        let links = routers.iter().flat_map(|account| &account.links);
        let silent = links.filter(|link| !owners.contains_key(&link.from));
        Self {
            silent: silent.map(|link| (link.from, link.address)).collect(),
            routers,
            owners,
        }
    }

    /// Whether there can be nobody left to answer.
    pub fn is_whole(&self) -> bool {
        let lists_all = |account: &Account| account.links.len() >= account.head.neighbors as usize;
        self.silent.is_empty() && self.routers.iter().all(lists_all)
    }

    pub fn owner(&self, mac: Mac) -> Option<usize> {
        self.owners.get(&mac).copied()
    }

    /// What the graph calls the router that has this interface.
    pub fn id(&self, port: Mac) -> String {
        mac(self
            .owner(port)
            .map_or(port, |at| self.routers[at].head.macs[0]))
    }

    /// Its host name if no other has the same, or else an address.
    pub fn name(&self, port: Mac) -> String {
        let head = self.owner(port).map(|at| &self.routers[at].head);
        let sharing = |name: &&String| {
            self.routers
                .iter()
                .filter(|r| r.head.name == **name)
                .count()
        };
        let name = head.map(|head| &head.name);
        let name = name.filter(|name| !name.is_empty() && sharing(name) == 1);
        let address = head.map_or_else(|| *self.silent.get(&port)?, |head| head.address);
        (name.cloned().or(address.map(|a| a.to_string()))).unwrap_or_else(|| self.id(port))
    }

    /// The routers within `hops` of any of `middle`.
    pub fn around(&self, middle: impl IntoIterator<Item = usize>, hops: u8) -> BTreeSet<usize> {
        let mut near = BTreeSet::from_iter(middle);
        for _ in 0..hops {
            let links = near.iter().flat_map(|&at| &self.routers[at].links);
            let next = Vec::from_iter(links.filter_map(|link| self.owner(link.from)));
            near.extend(next);
        }
        near
    }

    /// Each flow with the routers that tell of it, worst and then heaviest first.
    pub fn flows(&self) -> Vec<Vec<(usize, &Seen)>> {
        let mut flows = BTreeMap::<_, Vec<_>>::new();
        for (at, account) in self.routers.iter().enumerate() {
            for seen in &account.flows {
                flows.entry(seen.id).or_default().push((at, seen));
            }
        }
        let mut flows = Vec::from_iter(flows.into_values());
        flows.sort_by_key(|sights| (worst(sights), u64::MAX - rate(sights)));
        flows
    }

    pub fn graph(&self) -> Graph {
        let own = self.routers.first().map(|account| &account.head);
        let answered = self.routers.iter().map(|Account { head, .. }| {
            let differences = [
                ("version", self.is_odd(head, |head| head.version.clone())),
                ("classes", self.is_odd(head, |head| head.classes)),
            ];
            let differs = differences.into_iter().filter(|(_, differs)| *differs);
            let facts = NodeFacts {
                answered: true,
                version: Some(head.version.clone()),
                differs: differs.map(|(what, _)| what.to_owned()).collect(),
                level: Some(round(head.level)),
                flows: Some(head.flows),
                suffering: Some(head.suffering),
            };
            (head.macs[0], head.address, facts)
        });
        let silent =
            (self.silent.iter()).map(|(&mac, &address)| (mac, address, NodeFacts::default()));
        let nodes = answered
            .chain(silent)
            .map(|(mac, address, properties)| Node {
                id: self.id(mac),
                label: self.name(mac),
                local_addresses: Vec::from_iter(address),
                properties,
            });
        let links = self.routers.iter().flat_map(|account| {
            account.links.iter().map(|link| Edge {
                source: self.id(link.from),
                target: self.id(account.head.macs[0]),
                cost: round(1.0 / (1.0 - link.loss.unwrap_or(0.0)).clamp(0.01, 1.0)),
                properties: EdgeFacts {
                    health: health(link.loss, link.delay_ms),
                    loss: link.loss.map(round),
                    delay_ms: link.delay_ms.map(round),
                },
            })
        });
        let flows = self.flows().into_iter().map(|sights| MeshFlow {
            delivered: delivered(&sights),
            ..self.summary(&sights)
        });
        Graph {
            kind: "NetworkGraph".to_owned(),
            protocol: "faircast".to_owned(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            metric: "etx".to_owned(),
            router_id: own.map(|head| mac(head.macs[0])).unwrap_or_default(),
            nodes: nodes.collect(),
            links: links.collect(),
            flows: flows.collect(),
        }
    }

    /// Whether a router is unlike most. In a tie, the asker's kind counts as usual.
    fn is_odd<T: PartialEq>(&self, head: &Head, key: impl Fn(&Head) -> T) -> bool {
        let keys = Vec::from_iter(self.routers.iter().map(|account| key(&account.head)));
        let count = |key: &&T| keys.iter().filter(|other| other == key).count();
        keys.iter().rev().max_by_key(count) != Some(&key(head))
    }

    /// `sights` is one of [`Self::flows`].
    pub fn summary(&self, sights: &[(usize, &Seen)]) -> MeshFlow {
        let first = sights.iter().min_by_key(|(_, seen)| seen.from.is_some());
        let (at, seen) = first.expect("a flow is known only from a router that saw it");
        MeshFlow {
            id: format!("{:08x}", seen.id),
            source: seen.source,
            destination: seen.destination,
            class: seen.class.clone(),
            at: self.name(self.routers[*at].head.macs[0]),
            state: worst(sights),
            rate_bps: rate(sights),
            delivered: None,
        }
    }
}

fn worst(sights: &[(usize, &Seen)]) -> State {
    let states = sights.iter().map(|(_, seen)| seen.state);
    states.min().unwrap_or(State::Idle)
}

pub fn rate(sights: &[(usize, &Seen)]) -> u64 {
    sights
        .iter()
        .map(|(_, seen)| seen.rate_bps)
        .fold(0, u64::max)
}

/// The least that is left of a flow at any router.
pub fn delivered(sights: &[(usize, &Seen)]) -> Option<f32> {
    let left = |(_, seen): &(usize, &Seen)| Some((1.0 - seen.path_loss?) * (1.0 - seen.taken));
    let least = sights.iter().filter_map(left).reduce(f32::min)?;
    Some(round(least.clamp(0.0, 1.0)))
}

pub fn health(loss: Option<f32>, delay_ms: Option<f32>) -> Health {
    match loss.map(|loss| (loss / POOR.0).max(delay_ms.unwrap_or(0.0) / POOR.1)) {
        None => Health::Unused,
        Some(1.0..) => Health::Poor,
        Some(0.5..) => Health::Fair,
        Some(_) => Health::Good,
    }
}
