//! Nodes on a graph whose links lose broadcasts, in virtual time.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use faircast_common::control::{EPOCH_MILLIS, NeighborKey};
use faircast_common::report::Record;
use fastrand::Rng;

use crate::odmrp::{Odmrp, Spoken};

const EPOCH: Duration = Duration::from_millis(EPOCH_MILLIS);

pub struct Node {
    pub odmrp: Odmrp,
    pub up: bool,
    pub sends: BTreeSet<IpAddr>,
    pub joined: BTreeSet<IpAddr>,
    pub starved: BTreeSet<IpAddr>,
    /// It runs a version that knows nothing of second upstreams.
    pub old: bool,
    /// Who hears this node, and the share of its reports that each loses.
    pub links: Vec<(usize, f32)>,
    pub reports: u32,
    pub bytes: usize,
    deadline: Option<Duration>,
}

pub struct Mesh {
    pub nodes: Vec<Node>,
    pub now: Duration,
    pub rng: Rng,
}

pub fn key(node: usize) -> NeighborKey {
    let mac = [2, 0, 0, 0, (node >> 8) as u8, node as u8];
    NeighborKey { mac, port: 0 }
}

impl Mesh {
    pub fn new(seed: u64, len: usize, links: &[(usize, usize)], loss: f32) -> Self {
        let mut rng = Rng::with_seed(seed);
        let node = |_| Node {
            odmrp: Odmrp::new(rng.u64(..)),
            up: true,
            sends: BTreeSet::new(),
            joined: BTreeSet::new(),
            starved: BTreeSet::new(),
            old: false,
            links: Vec::new(),
            reports: 0,
            bytes: 0,
            deadline: None,
        };
        let mut nodes: Vec<_> = (0..len).map(node).collect();
        for &(a, b) in links {
            nodes[a].links.push((b, loss));
            nodes[b].links.push((a, loss));
        }
        let now = Duration::ZERO;
        Self { nodes, now, rng }
    }

    /// 30 connected nodes in a square kilometre, with a range of 270 m.
    pub fn random(seed: u64, loss: f32) -> Self {
        let mut rng = Rng::with_seed(seed);
        loop {
            let places: Vec<_> = (0..30).map(|_| (rng.f32(), rng.f32())).collect();
            let distance = |a: (f32, f32), b: (f32, f32)| (a.0 - b.0).hypot(a.1 - b.1);
            let links: Vec<_> = (0..30)
                .flat_map(|a| (0..a).map(move |b| (a, b)))
                .filter(|&(a, b)| distance(places[a], places[b]) < 0.27)
                .collect();
            let mesh = Self::new(rng.u64(..), 30, &links, loss);
            if mesh.is_connected() {
                return mesh;
            }
        }
    }

    pub fn set_loss(&mut self, from: usize, to: usize, loss: f32) {
        let links = &mut self.nodes[from].links;
        links.iter_mut().find(|link| link.0 == to).unwrap().1 = loss;
    }

    pub fn restart(&mut self, node: usize) {
        self.nodes[node].odmrp = Odmrp::new(self.rng.u64(..));
    }

    /// Runs one epoch.
    pub fn step(&mut self) {
        for node in &mut self.nodes {
            node.odmrp.set_second_paths(&node.starved);
            (node.odmrp).set_local(self.now, &node.sends, &node.joined);
            node.deadline = node.odmrp.deadline();
        }
        let end = self.now + EPOCH;
        while let Some((time, sender)) = self.next_event().filter(|&(time, _)| time < end) {
            self.now = self.now.max(time);
            self.broadcast(sender);
        }
        self.now = end;
    }

    fn next_event(&self) -> Option<(Duration, usize)> {
        let up = self.nodes.iter().zip(0..).filter(|(node, _)| node.up);
        up.filter_map(|(node, i)| Some((node.deadline?, i))).min()
    }

    fn broadcast(&mut self, sender: usize) {
        let node = &mut self.nodes[sender];
        let records = node.odmrp.poll(self.now);
        node.deadline = node.odmrp.deadline();
        node.reports += u32::from(!records.is_empty());
        node.bytes += records.iter().map(|r| 2 + r.body.len()).sum::<usize>();
        for (hearer, loss) in node.links.clone() {
            let hearer = &mut self.nodes[hearer];
            if self.rng.f32() >= loss {
                for Spoken { kind, body, .. } in &records {
                    let mut body = body.clone();
                    body[0] &= if hearer.old { 0x0f } else { 0xff };
                    let record = Record {
                        kind: *kind,
                        body: &body,
                    };
                    hearer.odmrp.receive(self.now, key(sender), record);
                }
                hearer.deadline = hearer.odmrp.deadline();
            }
        }
    }

    pub fn run(&mut self, seconds: u64) {
        (0..seconds * 1000 / EPOCH_MILLIS).for_each(|_| self.step());
    }

    /// The seconds until `done`, giving up at 60.
    pub fn time_until(&mut self, done: impl Fn(&Self) -> bool) -> f32 {
        let start = self.now;
        while !done(self) && (self.now - start).as_secs() < 60 {
            self.step();
        }
        (self.now - start).as_secs_f32()
    }

    pub fn relays(&self, group: IpAddr) -> BTreeSet<usize> {
        let relays = |node: &Node| node.up && node.odmrp.forwarding(self.now).any(|g| g == group);
        (0..self.nodes.len())
            .filter(|&i| relays(&self.nodes[i]))
            .collect()
    }

    fn reach(&self, source: usize, relays: impl Fn(usize) -> bool) -> BTreeSet<usize> {
        let (mut reached, mut senders) = (BTreeSet::from([source]), vec![source]);
        while let Some(sender) = senders.pop() {
            for &(hearer, loss) in &self.nodes[sender].links {
                if loss < 1.0 && self.nodes[hearer].up && reached.insert(hearer) && relays(hearer) {
                    senders.push(hearer);
                }
            }
        }
        reached
    }

    pub fn is_connected(&self) -> bool {
        let up = || (0..self.nodes.len()).filter(|&i| self.nodes[i].up);
        up().next()
            .is_some_and(|first| self.reach(first, |_| true).len() == up().count())
    }

    pub fn is_requested(&self, source: usize, group: IpAddr) -> bool {
        self.nodes[source]
            .odmrp
            .requested(self.now)
            .any(|g| g == group)
    }

    /// The share of the members that a chain of relays joins to `source`.
    pub fn coverage(&self, source: usize, group: IpAddr) -> f32 {
        let relays = self.relays(group);
        if !self.is_requested(source, group) {
            return 0.0;
        }
        let reached = self.reach(source, |node| relays.contains(&node));
        let members = || {
            (0..self.nodes.len())
                .filter(|&i| self.nodes[i].up && self.nodes[i].joined.contains(&group))
        };
        members().filter(|i| reached.contains(i)).count() as f32 / members().count() as f32
    }

    pub fn reports(&self) -> u32 {
        self.nodes.iter().map(|node| node.reports).sum()
    }
}
