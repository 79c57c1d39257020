//! Reads a scene from TOML, and refuses one that cannot mean what it says.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::Deserialize;

use super::{
    Congestion, Flow, Node, Over, Preference, Radio, Route, Routing, Scene, Scenery, Stream,
    Traffic,
};
use crate::workspace;

/// Node numbers fit the last byte of an address.
const MAX_NODES: usize = 250;
/// A payload starts with the packet's number.
const MIN_PAYLOAD: usize = 8;
const MTU: usize = 1500;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SceneFile {
    nodes: Vec<[f64; 2]>,
    #[serde(default)]
    speed: f64,
    radio: Radio,
    #[serde(default)]
    noise: BTreeMap<String, f64>,
    #[serde(default)]
    ipv6: bool,
    #[serde(default)]
    routing: Routing,
    #[serde(default)]
    config: String,
    flow: Vec<FlowTable>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct FlowTable {
    path: Option<Vec<Node>>,
    group: Option<IpAddr>,
    source: Option<Node>,
    relays: Option<Vec<Node>>,
    members: Option<Vec<Node>>,
    tree: Option<Vec<[Node; 2]>>,

    pub pps: Option<f64>,
    pub bytes: Option<usize>,
    pub max_bytes: Option<usize>,
    pub layers: Option<usize>,
    #[serde(default)]
    pub tcp: bool,
    pub tcp_kbps: Option<u32>,
    pub connections: Option<usize>,
    pub page_kb: Option<usize>,
    pub server: Option<Vec<String>>,
    pub client: Option<Vec<String>>,
    pub video_kbps: Option<u32>,
    pub gop: Option<usize>,
    pub encrypted: Option<bool>,
    pub scenery: Option<Scenery>,
    pub over: Option<Over>,
    #[serde(default)]
    pub film: bool,

    congestion: Option<Congestion>,
    deadline: Option<f64>,
    #[serde(default)]
    advised: bool,
    prefer: Option<Preference>,

    dscp: Option<u8>,
    start: Option<f64>,
    stop: Option<f64>,
}

impl Scene {
    /// Reads one of `tests/scenes` by name, or any file by path.
    pub fn load(name_or_path: &str) -> Result<Self> {
        let path = locate(name_or_path)?;
        let name = path.file_stem().unwrap_or_default().to_string_lossy();
        let text = fs::read_to_string(&path)
            .with_context(|| format!("cannot read the scene {}", path.display()))?;
        Self::parse(&name, &text).with_context(|| path.display().to_string())
    }

    pub fn fits_virtual_time(&self) -> bool {
        !self.flows.iter().any(|flow| flow.traffic.is_program())
    }

    pub fn load_for_virtual_time(name: &str) -> Result<Self> {
        let scene = Self::load(name)?;
        ensure!(
            scene.fits_virtual_time(),
            "{name} runs real programs, which virtual time cannot; use `cargo xtask lab`"
        );
        Ok(scene)
    }

    pub fn load_for_real_time(name: &str) -> Result<Self> {
        let scene = Self::load(name)?;
        ensure!(
            !(scene.flows.iter()).any(|flow| flow.advised || flow.prefer.is_some()),
            "{name} has flows that are advised or preferred; use `cargo sim model`"
        );
        Ok(scene)
    }

    pub fn parse(name: &str, text: &str) -> Result<Self> {
        let file: SceneFile = toml::from_str(text).map_err(|error| {
            let before = &text[..error.span().map_or(0, |span| span.start)];
            anyhow!("line {}: {}", before.split('\n').count(), error.message())
        })?;
        let config = file.config.parse::<toml::Table>();
        let mut scene = Self {
            name: name.to_owned(),
            noise: noise(file.noise, file.nodes.len())?,
            nodes: file.nodes,
            speed: file.speed,
            radio: file.radio,
            ipv6: file.ipv6,
            routing: file.routing,
            config: config.map_err(|error| anyhow!("config is not TOML: {}", error.message()))?,
            flows: Vec::new(),
        };
        scene.check_setting()?;
        ensure!(!file.flow.is_empty(), "add at least one [[flow]]");
        for (index, table) in file.flow.into_iter().enumerate() {
            let flow = scene.flow(&table);
            scene.flows.push(flow.context(format!("flow {index}"))?);
        }
        Ok(scene)
    }

    fn check_setting(&self) -> Result<()> {
        ensure!(
            (2..=MAX_NODES).contains(&self.nodes.len()),
            "a scene has 2 to {MAX_NODES} nodes"
        );
        ensure!(
            self.nodes.as_flattened().iter().all(|m| m.is_finite()),
            "positions must be finite"
        );
        ensure!(
            (0.0..=100.0).contains(&self.speed),
            "set speed between 0 and 100 m/s"
        );
        ensure!(
            self.speed == 0.0 || self.routing == Routing::Babel,
            "fixed routes cannot follow moving nodes; set routing = \"babel\""
        );
        Ok(())
    }

    fn flow(&self, table: &FlowTable) -> Result<Flow> {
        let seconds = |value: f64| {
            Duration::try_from_secs_f64(value)
                .map_err(|_| anyhow!("start, stop and deadline are seconds from 0 up, not {value}"))
        };
        let (route, traffic) = (table.route()?, table.traffic()?);
        let flow = Flow {
            route,
            deadline: table
                .deadline
                .map_or(Ok(traffic.usual_deadline()), seconds)?,
            traffic,
            congestion: table.congestion.unwrap_or_default(),
            dscp: table.dscp.unwrap_or(0),
            start: seconds(table.start.unwrap_or(0.0))?,
            stop: table.stop.map(seconds).transpose()?,
            advised: table.advised,
            prefer: table.prefer,
        };
        ensure!(
            !flow.advised || flow.camera().is_some() && flow.traffic.is_plain_udp(),
            "only a camera over UDP follows advice; give video_kbps"
        );
        ensure!(
            table.congestion.is_none() || flow.traffic.is_tcp(),
            "only TCP has a congestion control; remove congestion"
        );
        ensure!(
            table.deadline.is_none() || flow.traffic.is_scheduled(),
            "only packets, frames and pages have a deadline; remove it"
        );
        ensure!(
            flow.stop.is_none_or(|stop| stop > flow.start),
            "stop must come after start"
        );
        self.check_route(&flow.route)?;
        if let Traffic::Stream(stream) = flow.traffic {
            self.check_stream(stream)?;
        }
        ensure!(
            table.path.is_some() || flow.traffic.is_plain_udp(),
            "a group carries only constant-rate UDP or a camera over UDP; give this flow a path"
        );
        ensure!(flow.dscp < 64, "set dscp between 0 and 63");
        ensure!(
            table.dscp.is_none() || flow.layers() == 1 && !flow.traffic.is_program(),
            "layers, programs and films set their own marks; remove dscp"
        );
        Ok(flow)
    }

    fn check_route(&self, route: &Route) -> Result<()> {
        match route {
            Route::Unicast { path } => {
                ensure!(path.len() >= 2, "a path needs at least two nodes");
                self.check_nodes(path)?;
                for hop in path.windows(2) {
                    self.check_hop(hop[0], hop[1], path[path.len() - 1])?;
                }
            }
            Route::Multicast {
                group,
                source,
                relays,
                members,
                tree,
            } => {
                ensure!(
                    group.is_multicast() && group.is_ipv6() == self.ipv6,
                    "{group} is not an IPv{} multicast group",
                    if self.ipv6 { 6 } else { 4 }
                );
                ensure!(!members.is_empty(), "a group needs at least one member");
                let children = Vec::from_iter(tree.iter().map(|[_, child]| *child));
                for [parent, child] in tree {
                    ensure!(
                        parent == source || children.contains(parent),
                        "the tree does not reach node {parent}, the parent of {child}"
                    );
                }
                for others in [relays, members, &children] {
                    self.check_nodes(&[&[*source], &others[..]].concat())?;
                }
            }
        }
        Ok(())
    }

    fn check_nodes(&self, nodes: &[Node]) -> Result<()> {
        let mut seen = BTreeSet::new();
        for &node in nodes {
            let last = self.nodes.len() - 1;
            ensure!(node <= last, "there is no node {node}; use 0 to {last}");
            ensure!(seen.insert(node), "node {node} is named twice");
        }
        Ok(())
    }

    fn check_hop(&self, from: Node, to: Node, destination: Node) -> Result<()> {
        ensure!(
            self.in_range(from, to),
            "nodes {from} and {to} cannot hear each other; move them closer"
        );
        let rivals = self.flows.iter();
        for rival in rivals.filter(|flow| flow.receivers() == [destination]) {
            if let Some(Some(other)) = rival.next_hop(from) {
                ensure!(
                    other == to,
                    "node {from} already routes to {destination} through {other}; use that path"
                );
            }
        }
        Ok(())
    }

    fn check_stream(&self, stream: Stream) -> Result<()> {
        let largest = MTU - self.ip_len(0);
        ensure!(
            [MIN_PAYLOAD, stream.bytes[0], stream.bytes[1], largest].is_sorted(),
            "set bytes, and then max_bytes, between {MIN_PAYLOAD} and {largest}"
        );
        ensure!(
            (0.1..=5000.0).contains(&stream.pps),
            "set pps between 0.1 and 5000"
        );
        ensure!((1..=3).contains(&stream.layers), "set layers to 1, 2 or 3");
        Ok(())
    }
}

impl FlowTable {
    fn route(&self) -> Result<Route> {
        let (relays, members) = (self.relays.clone(), self.members.clone());
        Ok(match (&self.path, self.group, self.source, members) {
            (Some(path), None, None, None) if relays.is_none() && self.tree.is_none() => {
                Route::Unicast { path: path.clone() }
            }
            (None, Some(group), Some(source), Some(members)) => Route::Multicast {
                group,
                source,
                relays: relays.unwrap_or_default(),
                members,
                tree: self.tree.clone().unwrap_or_default(),
            },
            _ => bail!("give either a path, or a group with its source and members"),
        })
    }
}

fn noise(table: BTreeMap<String, f64>, nodes: usize) -> Result<BTreeMap<Node, f64>> {
    let entry = |(key, share): (String, f64)| match key.parse() {
        Ok(node) if node < nodes && (0.0..=1.0).contains(&share) => Ok((node, share)),
        _ => bail!("[noise] {key} = {share}: give a node's number and a share from 0 to 1"),
    };
    table.into_iter().map(entry).collect()
}

fn locate(name_or_path: &str) -> Result<PathBuf> {
    if name_or_path.contains('/') || name_or_path.ends_with(".toml") {
        return Ok(name_or_path.into());
    }
    let path = directory().join(format!("{name_or_path}.toml"));
    ensure!(
        path.exists(),
        "there is no scene {name_or_path}; give a path or one of: {}",
        names()?.join(", ")
    );
    Ok(path)
}

fn directory() -> PathBuf {
    workspace::root().join("tests/scenes")
}

pub fn names() -> Result<Vec<String>> {
    let stem = |path: &Path| Some(path.file_name()?.to_str()?.strip_suffix(".toml")?.into());
    let entries = fs::read_dir(directory())?.flatten();
    let mut names: Vec<String> = entries.filter_map(|entry| stem(&entry.path())).collect();
    names.sort();
    Ok(names)
}

#[cfg(test)]
mod tests {
    use super::*;

    const LINE: &str = "nodes = [[0, 0], [200, 0], [400, 0], [200, 100]]
        radio = { mbps = 1, carrier_sense_dbm = -96, queue = 50 }
        [[flow]]
        path = [0, 1, 2]
        pps = 10
        bytes = 512
    ";

    #[test]
    fn every_shipped_scene_loads() {
        let names = names().unwrap();
        assert!(names.len() >= 7);
        for name in names {
            assert_eq!(Scene::load(&name).unwrap().name, name);
        }
    }

    #[test]
    fn mistakes_are_named_in_one_line() {
        let detour = "bytes = 512\n[[flow]]\npath = [0, 3, 2]\ntcp = true";
        for (old, new, expected) in [
            ("pps", "ppx", "line 5: unknown field `ppx`"),
            ("mbps = 1", "mbps = 54", "no rate of 54"),
            ("[0, 1, 2]", "[0, 2]", "flow 0: nodes 0 and 2 cannot hear"),
            ("[0, 1, 2]", "[0, 4]", "there is no node 4"),
            ("[0, 1, 2]", "[0, 1, 0]", "node 0 is named twice"),
            ("[0, 1, 2]", "[0]", "at least two nodes"),
            ("path = [0, 1, 2]", "source = 0", "either a path"),
            ("512", "1473", "between 8 and 1472"),
            ("pps = 10", "pps = nan", "set pps"),
            ("pps = 10", "", "both pps and bytes"),
            ("512", "512\ntcp = true", "exactly one of"),
            ("512", "512\nstart = 5\nstop = 5", "stop must come after"),
            ("mbps = 1", "mbps = 1, mcs = 2", "line 2: mcs, speed and"),
            ("mbps = 1", "standard = 'ax'", "no radio for 802.11ax"),
            (
                "mbps = 1",
                "standard = 'n'",
                "mbps and queue are for 802.11b",
            ),
            ("512", "512\ngop = 10", "gop and encrypted need"),
            ("512", "512\nover = 'tcp'", "need video_kbps"),
            ("512", "512\ncongestion = 'bbr'", "only TCP has"),
            ("512", "512\nconnections = 4", "connections needs tcp"),
            ("512", "512\nmax_bytes = 100", "and then max_bytes"),
            ("512", "512\ndeadline = -1", "seconds from 0 up"),
            ("512", "512\ndscp = 64", "set dscp"),
            ("512", "512\ndscp = 46\nlayers = 2", "remove dscp"),
            ("512", "512\n[noise]\n9 = 0.1", "[noise] 9"),
            ("bytes = 512", detour, "already routes to 2 through 1"),
        ] {
            let error = Scene::parse("line", &LINE.replace(old, new)).unwrap_err();
            let message = format!("{error:#}");
            assert!(message.contains(expected), "{message}");
            assert!(!message.contains('\n'), "{message}");
        }
    }
}
