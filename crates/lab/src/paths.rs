//! Shortest paths, as a mesh's routing protocol would choose them.

use std::collections::BTreeSet;

use super::scene::Node;

/// Every node's way to one root.
pub struct Tree {
    parents: Vec<Option<Node>>,
}

/// Stands for ETX: 1 for a short link, 1.7 at four fifths of the range, and 5 at its edge.
fn cost(metres: f64, range: f64) -> Option<f64> {
    (metres <= range).then(|| 1.0 + 4.0 * (metres / range).powi(8))
}

impl Tree {
    /// Dijkstra's algorithm.
    pub fn new(places: &[[f64; 2]], range: f64, root: Node) -> Self {
        let mut parents = vec![None; places.len()];
        let mut costs = vec![f64::INFINITY; places.len()];
        let mut open = Vec::from_iter(0..places.len());
        costs[root] = 0.0;
        while let Some(nearest) =
            (0..open.len()).min_by(|&a, &b| costs[open[a]].total_cmp(&costs[open[b]]))
        {
            let node = open.swap_remove(nearest);
            for &next in &open {
                let [[ax, ay], [bx, by]] = [places[node], places[next]];
                if let Some(link) = cost((ax - bx).hypot(ay - by), range)
                    && costs[node] + link < costs[next]
                {
                    (costs[next], parents[next]) = (costs[node] + link, Some(node));
                }
            }
        }
        Self { parents }
    }

    #[must_use]
    pub fn with_parent(mut self, node: Node, parent: Option<Node>) -> Self {
        self.parents[node] = parent;
        self
    }

    /// `None` for the root, and for a node that is cut off from it.
    pub fn parent(&self, node: Node) -> Option<Node> {
        self.parents[node]
    }

    /// From `node` to the root, with both.
    pub fn path(&self, node: Node) -> impl Iterator<Item = Node> {
        std::iter::successors(Some(node), |&node| self.parent(node))
    }

    /// The nodes between the root and any member.
    pub fn relays(&self, members: &[Node]) -> Vec<Node> {
        let above = members.iter().flat_map(|&member| self.path(member).skip(1));
        let relays = BTreeSet::from_iter(above.filter(|&node| self.parent(node).is_some()));
        relays.into_iter().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_good_links_beat_one_at_the_edge_of_the_range() {
        let line = [0.0, 120.0, 250.0, 400.0, 900.0].map(|x| [x, 0.0]);
        let tree = Tree::new(&line, 259.0, 0);
        assert_eq!(Vec::from_iter(tree.path(3)), [3, 2, 1, 0]);
        assert_eq!(tree.parent(4), None);
        assert_eq!(tree.relays(&[1, 3, 4]), [1, 2]);
    }
}
