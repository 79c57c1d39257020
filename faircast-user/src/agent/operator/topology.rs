//! The routers' accounts put together: who is who, and what becomes of each flow.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use faircast_common::Mac;

use super::account::{Account, Link, Seen};
use crate::snapshot::mesh::MeshFlow;
use crate::snapshot::trial::{Participant, Progress};
use crate::snapshot::{State, mac, round};

/// What each router that tells of a flow has seen, with that router's place in the topology.
pub type Sights<'a> = [(usize, &'a Seen)];

/// The asker's own account is first.
pub struct Topology {
    pub routers: Vec<Account>,
    owners: BTreeMap<Mac, usize>,
    /// The neighbours that some router has, and that have not answered.
    pub silent: BTreeSet<Mac>,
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
        let silent = links
            .map(|link| link.from)
            .filter(|from| !owners.contains_key(from));
        Self {
            silent: silent.collect(),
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

    /// The first interface of the router in that place.
    pub fn port(&self, at: usize) -> Mac {
        self.routers[at].head.macs[0]
    }

    /// What the graph calls the router that has this interface.
    pub fn id(&self, port: Mac) -> String {
        mac(self.owner(port).map_or(port, |at| self.port(at)))
    }

    /// By the router's own word, or else by that of one which has been its neighbour.
    pub fn address(&self, port: Mac) -> Option<IpAddr> {
        if let Some(at) = self.owner(port) {
            return self.routers[at].head.address;
        }
        self.routers.iter().find_map(|account| {
            let links = account.links.iter().map(|link| (link.from, link.address));
            let peers = account.incidents.iter().filter_map(|record| record.peer);
            let mut known = links.chain(peers.map(|peer| (peer.mac, peer.address)));
            known.find_map(|(mac, address)| address.filter(|_| mac == port))
        })
    }

    /// Its host name if no other has the same, or else an address.
    pub fn name(&self, port: Mac) -> String {
        let is_unique = |name: &&String| {
            let namesakes = self.routers.iter().filter(|r| r.head.name == **name);
            !name.is_empty() && namesakes.count() == 1
        };
        let name = self.owner(port).map(|at| &self.routers[at].head.name);
        let address = || Some(self.address(port)?.to_string());
        (name.filter(is_unique).cloned().or_else(address)).unwrap_or_else(|| self.id(port))
    }

    /// The same, by its place.
    pub fn label(&self, at: usize) -> String {
        self.name(self.port(at))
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

    /// The hops to a router that are bottlenecks.
    pub fn bottlenecks(&self, at: usize) -> impl Iterator<Item = &Link> {
        self.routers[at].links.iter().filter(|link| link.bottleneck)
    }

    /// Whether the hop from the router of `from` to the one at `at` is one.
    pub fn is_bottleneck(&self, from: Option<Mac>, at: usize) -> bool {
        from.is_some_and(|from| {
            self.bottlenecks(at)
                .any(|link| self.id(link.from) == self.id(from))
        })
    }

    /// The router that a flow comes from. TCP has no stamps to tell, but that one knows where it goes.
    pub fn before(&self, sights: &Sights, (at, seen): (usize, &Seen)) -> Option<Mac> {
        let sends_here =
            |(_, other): &&(usize, &Seen)| other.to.and_then(|to| self.owner(to)) == Some(at);
        let sender = sights.iter().find(sends_here);
        sender.map(|(other, _)| self.port(*other)).or(seen.from)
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

    /// `sights` is one of [`Self::flows`].
    pub fn flow(&self, sights: &Sights) -> MeshFlow {
        let is_later = |sight: &&(usize, &Seen)| {
            (self.before(sights, **sight).is_some(), sight.1.to.is_none())
        };
        let first = sights.iter().min_by_key(is_later);
        let (at, seen) = first.expect("a flow is known only from a router that saw it");
        // The router before may have had heavier flows to tell of.
        let sender = seen.from.and_then(|mac| self.owner(mac));
        let details = || sights.iter().map(|(_, seen)| &seen.detail);
        MeshFlow {
            id: format!("{:08x}", seen.id),
            source: seen.source,
            destination: seen.destination,
            class: seen.class.clone(),
            at: self.label(sender.unwrap_or(*at)),
            state: worst(sights),
            rate_bps: rate(sights),
            delivered: delivered(sights),
            delay_ms: details().filter_map(|d| d.path_delay_ms).reduce(f32::max),
            share: details().filter_map(|d| d.share).reduce(f32::min),
            content: (seen.detail.content.clone())
                .or_else(|| details().find_map(|d| d.content.clone())),
            frames: (details().filter_map(|d| d.frames)).min_by(|a, b| a.shown.total_cmp(&b.shown)),
            protected: sights
                .iter()
                .any(|&sight| self.is_bottleneck(self.before(sights, sight), sight.0)),
        }
    }

    /// Who takes part in the trial that was asked about, and what they have measured.
    pub fn progress(&self) -> Progress {
        let ports = (0..self.routers.len()).map(|at| self.port(at));
        let participant = |port| {
            let account = self.owner(port).map(|at| &self.routers[at]);
            Participant {
                id: self.id(port),
                label: self.name(port),
                stance: account.and_then(|account| account.head.policy?.stance),
                measurements: account.map_or(Vec::new(), |account| account.measurements.clone()),
            }
        };
        let all = ports.chain(self.silent.iter().copied());
        Progress {
            routers: all.map(participant).collect(),
        }
    }
}

fn worst(sights: &Sights) -> State {
    let states = sights.iter().map(|(_, seen)| seen.state);
    states.min().unwrap_or(State::Idle)
}

pub fn rate(sights: &Sights) -> u64 {
    let rates = sights.iter().map(|(_, seen)| seen.rate_bps);
    rates.max().unwrap_or(0)
}

/// The least that is left of a flow at any router. Loss is measured over seconds, so what a router
/// is taking now bounds it too.
fn delivered(sights: &Sights) -> Option<f32> {
    let is_measured = sights
        .iter()
        .any(|(_, seen)| seen.path_loss.is_some() || seen.taken > 0.0);
    let left =
        |(_, seen): &(usize, &Seen)| (1.0 - seen.path_loss.unwrap_or(0.0)) * (1.0 - seen.taken);
    let least = sights.iter().map(left).fold(1.0, f32::min);
    is_measured.then(|| round(least.max(0.0)))
}
