//! `cargo sim place`: random multicast scenes like the FairCast paper's. Thirty nodes stand on a
//! 1000 m square, one in each cell of a grid, and carry a video group and an audio group.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};

use super::scene::{self, Node};

const SIDE: u32 = 1000;
const COLUMNS: u32 = 6;
const ROWS: u32 = 5;
/// Each group's address, packets a second, and number of members.
const GROUPS: [(&str, u32, usize); 2] = [("239.77.0.1", 50, 9), ("239.77.0.2", 10, 3)];

#[derive(clap::Args)]
pub struct Args {
    /// Where random-1.toml and the rest go
    directory: PathBuf,
    /// How many scenes to write
    #[arg(long, default_value_t = 5)]
    count: usize,
    /// The number of the first
    #[arg(long, default_value_t = 1)]
    first: usize,
}

pub fn run(args: &Args) -> Result<()> {
    for (name, text) in scenes().skip(args.first.saturating_sub(1)).take(args.count) {
        let path = args.directory.join(name).with_extension("toml");
        fs::write(&path, text).with_context(|| format!("cannot write {}", path.display()))?;
        println!("{}", path.display());
    }
    Ok(())
}

/// Every seed from 1 up that gives a connected mesh. None is chosen for its results.
fn scenes() -> impl Iterator<Item = (String, String)> {
    let names = (1..).map(|number| format!("random-{number}"));
    names.zip((1..).filter_map(placement))
}

fn placement(seed: u64) -> Option<String> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut within =
        |cell, cells| f64::from(rng.u32(cell * SIDE / cells..(cell + 1) * SIDE / cells));
    let nodes: Vec<_> = (0..COLUMNS * ROWS)
        .map(|cell| {
            [
                within(cell % COLUMNS, COLUMNS),
                within(cell / COLUMNS, ROWS),
            ]
        })
        .collect();
    if parents(&nodes, 0).len() < nodes.len() {
        return None;
    }

    let mut text = format!("# Written by `cargo xtask place`, from seed {seed}.\n\nnodes = [\n");
    for row in nodes.chunks(COLUMNS as usize) {
        let row: Vec<_> = row.iter().map(|[x, y]| format!("[{x}, {y}],")).collect();
        text += &format!("  {}\n", row.join(" "));
    }
    text += "]\n\n[radio]\nmbps = 1\ncarrier_sense_dbm = -87\nqueue = 50\n";

    // No node is a source or a member twice.
    let mut idle: Vec<Node> = (0..nodes.len()).collect();
    rng.shuffle(&mut idle);
    for (group, pps, size) in GROUPS {
        let source = idle.remove(0);
        let mut members: Vec<_> = idle.drain(..size).collect();
        members.sort();
        let relays = relays(&parents(&nodes, source), source, &members);
        text += &format!(
            "\n[[flow]]\ngroup = {group:?}\nsource = {source}\nrelays = {relays:?}\n\
             members = {members:?}\npps = {pps}\nbytes = 512\n"
        );
    }
    Some(text)
}

/// The shortest-path tree over all that `root` can reach. The root is its own parent.
fn parents(nodes: &[[f64; 2]], root: Node) -> BTreeMap<Node, Node> {
    let mut parents = BTreeMap::from([(root, root)]);
    let mut frontier = VecDeque::from([root]);
    while let Some(node) = frontier.pop_front() {
        for (next, &position) in nodes.iter().enumerate() {
            if scene::in_range(nodes[node], position) && !parents.contains_key(&next) {
                parents.insert(next, node);
                frontier.push_back(next);
            }
        }
    }
    parents
}

fn relays(parents: &BTreeMap<Node, Node>, source: Node, members: &[Node]) -> Vec<Node> {
    let ancestors = |member: &Node| {
        let upwards = std::iter::successors(Some(parents[member]), |node| Some(parents[node]));
        upwards.take_while(|&node| node != source)
    };
    let relays: BTreeSet<_> = members.iter().flat_map(ancestors).collect();
    relays.into_iter().collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::workspace;

    #[test]
    fn the_shipped_placements_are_as_drawn() {
        let mut shipped = 0;
        for (name, text) in scenes().take(100) {
            let path = workspace::root().join(format!("tests/scenes/{name}.toml"));
            if let Ok(file) = fs::read_to_string(path) {
                assert_eq!(file, text, "{name}");
                shipped += 1;
            }
        }
        assert_eq!(shipped, 10);
    }

    #[test]
    fn only_nodes_between_the_source_and_a_member_relay() {
        let line = [-400.0, -200.0, 0.0, 200.0, 400.0, 600.0].map(|x| [x, 0.0]);
        assert_eq!(relays(&parents(&line, 2), 2, &[1, 4, 5]), [3, 4]);
    }
}
