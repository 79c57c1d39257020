//! Where each node sends a flow: as the scene says, or by shortest paths that lag behind the nodes.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::paths::Tree;
use crate::scene::{Hop, Node, Route, Routing, Scene};

/// Babel's hello interval. Routes change this often, and then fit the mesh as it stood one interval
/// before, so a lost link is used for 4 to 8 s. All nodes change at once, so routes never loop.
const INTERVAL: Duration = Duration::from_secs(4);

pub struct Routes<'a> {
    scene: &'a Scene,
    /// By the end of a flow. Empty where routes are static.
    trees: BTreeMap<Node, Tree>,
    /// By flow, for groups among moving nodes.
    relays: BTreeMap<usize, Vec<Node>>,
    /// What the next routes will be made from, and when.
    surveyed: Vec<[f64; 2]>,
    due: Duration,
}

impl<'a> Routes<'a> {
    pub fn new(scene: &'a Scene) -> Self {
        let mut routes = Self {
            scene,
            trees: BTreeMap::new(),
            relays: BTreeMap::new(),
            surveyed: scene.nodes.clone(),
            due: Duration::ZERO,
        };
        if scene.routing == Routing::Babel {
            routes.follow(Duration::ZERO, &scene.nodes);
        }
        routes
    }

    pub fn follow(&mut self, now: Duration, places: &[[f64; 2]]) {
        if now < self.due {
            return;
        }
        self.due += INTERVAL;
        let places = std::mem::replace(&mut self.surveyed, places.to_vec());
        let range = self.scene.radio.settings.range();
        for (index, flow) in self.scene.flows.iter().enumerate() {
            for end in [flow.source(), flow.receivers()[0]] {
                self.trees.insert(end, Tree::new(&places, range, end));
            }
            if matches!(flow.route, Route::Multicast { .. }) && self.scene.speed > 0.0 {
                let relays = self.trees[&flow.source()].relays(flow.receivers());
                self.relays.insert(index, relays);
            }
        }
    }

    /// Takes every flow round `node` at once, unless it starts or ends there.
    pub fn avoid(&mut self, node: Node) {
        let range = self.scene.radio.settings.range();
        let is_end =
            self.trees.contains_key(&node) || self.scene.flows.iter().any(|f| f.source() == node);
        let mut places = self.surveyed.clone();
        if !is_end {
            places[node][0] += 1e6;
        }
        for (end, tree) in &mut self.trees {
            let detour = Tree::new(&places, range, *end);
            // Packets that are on their way to it still get on.
            *tree = detour.with_parent(node, Tree::new(&self.surveyed, range, *end).parent(node));
        }
    }

    /// Where `node` sends a packet of `flow`, or one that goes `back` to its source.
    pub fn next_hop(&self, flow: usize, node: Node, back: bool) -> Option<Hop> {
        let path = match &self.scene.flows[flow].route {
            Route::Unicast { path } => path,
            Route::Multicast { source, relays, .. } => {
                let relays = self.relays.get(&flow).unwrap_or(relays);
                return (node == *source || relays.contains(&node)).then_some(None);
            }
        };
        let end = if back { path[0] } else { path[path.len() - 1] };
        if let Some(tree) = self.trees.get(&end) {
            return tree.parent(node).map(Some);
        }
        let here = path.iter().position(|&hop| hop == node)?;
        (node != end).then(|| Some(path[if back { here - 1 } else { here + 1 }]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_route_follows_the_nodes_one_interval_late() {
        let text = "routing = 'babel'
            speed = 5
            nodes = [[0, 0], [200, 0], [400, 0], [200, 900]]
            radio = { mbps = 1, carrier_sense_dbm = -96, queue = 50 }
            flow = [{ path = [0, 1, 2], tcp = true }]";
        let scene = Scene::parse("detour", text).unwrap();
        let (mut routes, mut places) = (Routes::new(&scene), scene.nodes.clone());
        places.swap(1, 3);
        for (intervals, relay) in [(0, 1), (1, 1), (2, 3)] {
            routes.follow(intervals * INTERVAL, &places);
            assert_eq!(routes.next_hop(0, 0, false), Some(Some(relay)));
            assert_eq!(routes.next_hop(0, 2, true), Some(Some(relay)));
            assert_eq!(routes.next_hop(0, 2, false), None);
        }
    }
}
