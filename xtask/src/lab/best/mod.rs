//! `cargo xtask best`: how well the worst flow can do when each source, or each relay too, thins
//! its flow by a fixed share, with full knowledge and no overhead. A camera loses the tail of each
//! group, and other flows are thinned evenly. It is the yardstick for a control law.

mod search;

use std::time::Duration;

use anyhow::Result;

use self::search::{Percent, climb, scatter};
use super::delivery::{self, Delivery, Ratio, Window};
use super::radio::{self, Air, Frame};
use super::scene::{Node, Route, Scene};
use super::schedule::{Packet, Schedule};
use super::tally::Tally;

/// The search sees only this seed, and the figures come from others, so that luck is not reported.
const SEARCH_SEED: u64 = 0;
const TRIAL: Window = Window { from: 5, to: 20 };
/// `--quick` can afford more.
const QUICK_TRIAL: Window = Window { from: 5, to: 65 };
/// Long enough for CoDel to settle, and for links to fade several times.
const FULL_TRIAL: Window = Window { from: 10, to: 30 };

#[derive(clap::Args)]
pub struct Args {
    /// Names from tests/scenes, or paths
    #[arg(required = true, value_name = "SCENE")]
    scenes: Vec<String>,
    /// Runs behind each figure
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..))]
    seeds: u64,
    /// Skip the search, and show only the delivery without thinning
    #[arg(long)]
    plain: bool,
    /// Also search with a share of its own for each relay of a group
    #[arg(long, conflicts_with = "plain")]
    relays: bool,
    /// On 802.11b, use a much faster radio than ns-3, which carries only multicast
    #[arg(long)]
    quick: bool,
}

pub fn run(args: &Args) -> Result<()> {
    for name in &args.scenes {
        let scene = Scene::load_for_virtual_time(name)?;
        let window = Window::of(&scene, None, None)?;
        let show = |label: &str, bench: &Bench, keep: &[Percent]| -> Result<()> {
            let runs = (1..=args.seeds).map(|seed| bench.measure(&scene, seed, window, keep));
            let runs = runs.collect::<Result<Vec<_>>>()?;
            let flows = delivery::mean(runs.iter().map(Vec::as_slice));
            let each: Vec<_> = flows.iter().map(|flow| flow.overall.to_string()).collect();
            println!(
                "{:<16} {label:<6} {:.3}   delivering {}   keeping {}",
                scene.name,
                delivery::worst(&flows).unwrap_or(f64::NAN),
                each.join(" / "),
                bench.describe(keep),
            );
            Ok(())
        };
        let mut bench = Bench::new(&scene, args.quick);
        show("plain", &bench, &vec![100; scene.flows.len()])?;
        if args.plain {
            continue;
        }
        let keep = climb(scene.flows.len(), |keep| bench.trial(keep))?;
        show("best", &bench, &keep)?;
        if args.relays {
            bench.add_relays();
            let keep = scatter(vec![100; bench.senders.len()], |keep| bench.trial(keep))?;
            show("relays", &bench, &keep)?;
        }
    }
    Ok(())
}

/// A scene, and the places in it where flows may be thinned.
struct Bench<'a> {
    scene: &'a Scene,
    quick: bool,
    /// The flow and the node of each share. The sources come first.
    senders: Vec<(usize, Node)>,
}

/// The scene's flows, forwarded with no control at all once each sender has kept its share.
struct Mesh<'a> {
    bench: &'a Bench<'a>,
    packets: &'a [Packet],
    keep: &'a [Percent],
    /// The packets that have come to each sender.
    offered: Vec<usize>,
    radio: Box<dyn Air>,
    due: usize,
    /// By packet and node.
    seen: Vec<bool>,
}

impl<'a> Mesh<'a> {
    fn start(
        bench: &'a Bench,
        seed: u64,
        packets: &'a [Packet],
        keep: &'a [Percent],
    ) -> Result<Self> {
        Ok(Self {
            bench,
            packets,
            keep,
            offered: vec![0; keep.len()],
            radio: radio::in_virtual_time(bench.scene, seed, bench.quick)?,
            due: 0,
            seen: vec![false; packets.len() * bench.scene.nodes.len()],
        })
    }

    /// Runs until a packet reaches a node for the first time. `None` once `until` has come.
    fn next_arrival(&mut self, until: Duration) -> Result<Option<(usize, Node)>> {
        loop {
            let next = self.packets.get(self.due).filter(|next| next.at < until);
            if let Some(received) = self.radio.advance(next.map_or(until, |next| next.at))? {
                let (id, node) = (received.tag as usize, received.node);
                if self.forward(id, node)? {
                    return Ok(Some((id, node)));
                }
            } else if let Some(packet) = next {
                self.forward(self.due, self.bench.scene.flows[packet.flow].source())?;
                self.due += 1;
            } else {
                return Ok(None);
            }
        }
    }

    /// Whether the packet was new to the node.
    fn forward(&mut self, id: usize, node: Node) -> Result<bool> {
        let (scene, packet) = (self.bench.scene, &self.packets[id]);
        let new = !std::mem::replace(&mut self.seen[id * scene.nodes.len() + node], true);
        if new
            && self.keeps(packet, node)
            && let Some(to) = scene.flows[packet.flow].next_hop(node)
        {
            let frame = Frame {
                to,
                len: scene.ip_len(packet.bytes),
                flow: packet.flow as u64,
                tos: packet.dscp << 2,
                tag: id as u64,
                ..Frame::default()
            };
            self.radio.send(node, frame)?;
        }
        Ok(new)
    }

    fn keeps(&mut self, packet: &Packet, node: Node) -> bool {
        let place = (self.bench.senders.iter()).position(|&sender| sender == (packet.flow, node));
        place.is_none_or(|place| {
            let (count, share) = (self.offered[place], self.keep[place] as usize);
            self.offered[place] += 1;
            match self.bench.scene.flows[packet.flow].camera() {
                Some(camera) => packet.frame % camera.gop < share * camera.gop / 100,
                None => count * share % 100 < share,
            }
        })
    }
}

impl<'a> Bench<'a> {
    fn new(scene: &'a Scene, quick: bool) -> Self {
        let sources = scene.flows.iter().map(|flow| flow.source());
        Self {
            scene,
            quick,
            senders: sources.enumerate().collect(),
        }
    }

    fn add_relays(&mut self) {
        for (index, flow) in self.scene.flows.iter().enumerate() {
            if let Route::Multicast { relays, .. } = &flow.route {
                self.senders
                    .extend(relays.iter().map(|&node| (index, node)));
            }
        }
    }

    fn describe(&self, keep: &[Percent]) -> String {
        let flows = self.scene.flows.len();
        let relays = self.senders.iter().zip(keep).skip(flows);
        let thinned = relays.filter(|&(_, &share)| share < 100);
        let words =
            thinned.map(|((flow, node), share)| format!(", {share} of flow {flow} at {node}"));
        format!("{:?} %{}", &keep[..flows], String::from_iter(words))
    }

    /// Delivery exactly as the lab counts it.
    fn measure(
        &self,
        scene: &Scene,
        seed: u64,
        window: Window,
        keep: &[Percent],
    ) -> Result<Vec<Delivery>> {
        let packets = Schedule::new(scene, seed, window.deadline())?.packets;
        let mut tally = Tally::new(scene, &packets, window);
        let mut mesh = Mesh::start(self, seed, &packets, keep)?;
        while !tally.is_final(mesh.radio.now())
            && let Some((id, node)) = mesh.next_arrival(window.deadline())?
        {
            tally.record(id, node, mesh.radio.now());
        }
        Ok(tally.deliveries())
    }

    /// A quick estimate of each flow's delivery with every flow switched on.
    fn trial(&self, keep: &[Percent]) -> Result<Vec<f64>> {
        let mut scene = self.scene.clone();
        for flow in &mut scene.flows {
            (flow.start, flow.stop) = (Duration::ZERO, None);
        }
        if scene.radio.is_n() || scene.flows.iter().any(|flow| flow.camera().is_some()) {
            let flows = self.measure(&scene, SEARCH_SEED, FULL_TRIAL, keep)?;
            return Ok(flows
                .iter()
                .map(|f| f.overall.share().unwrap_or(1.0))
                .collect());
        }
        // By the time of arrival: in so short a run, a queue that is still filling would hide an overload.
        let window = if self.quick { QUICK_TRIAL } else { TRIAL };
        let packets = Schedule::new(&scene, SEARCH_SEED, window.end())?.packets;
        let mut flows = vec![Ratio::default(); scene.flows.len()];
        for packet in packets.iter().filter(|packet| packet.at >= window.start()) {
            flows[packet.flow].expected += scene.flows[packet.flow].receivers().len() as u64;
        }
        let mut mesh = Mesh::start(self, SEARCH_SEED, &packets, keep)?;
        while let Some((id, node)) = mesh.next_arrival(window.end())? {
            let flow = packets[id].flow;
            if mesh.radio.now() >= window.start() && scene.flows[flow].receivers().contains(&node) {
                flows[flow].received += 1;
            }
        }
        Ok(flows.iter().map(|f| f.share().unwrap_or(1.0)).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_middle_lane_starves_until_all_three_are_thinned() {
        let scene = Scene::load("three-lanes").unwrap();
        let shares = |keep| Bench::new(&scene, false).trial(&[keep; 3]).unwrap();
        let [top, middle, bottom] = shares(100)[..] else {
            panic!("three flows");
        };
        assert!(top > 0.85 && bottom > 0.85, "{top} {bottom}");
        assert!((0.2..0.4).contains(&middle), "{middle}");
        for share in shares(66) {
            assert!((share - 0.66).abs() < 0.01, "{share}");
        }
    }

    #[test]
    fn the_middle_camera_shows_nothing_until_all_three_cut_their_groups_short() {
        let scene = Scene::load("n-cameras").unwrap();
        let shares = |keep| {
            Bench::new(&scene, false)
                .trial(&[keep, keep, keep, 100])
                .unwrap()
        };
        let plain = shares(100);
        assert!(
            plain[0] > 0.7 && plain[1] < 0.3 && plain[2] > 0.7,
            "{plain:?}"
        );
        for share in &shares(60)[..3] {
            assert!((share - 0.6).abs() < 0.02, "{share}");
        }
    }

    #[test]
    fn a_relay_thins_only_what_lies_behind_it() {
        let scene = Scene::load("noisy-group").unwrap();
        let mut bench = Bench::new(&scene, true);
        bench.add_relays();
        assert_eq!(bench.senders, [(0, 0), (1, 3), (0, 1), (1, 4)]);
        let shares = bench.trial(&[80, 100, 50, 100]).unwrap();
        assert!(
            (shares[0] - 0.4).abs() < 0.02 && shares[1] > 0.6,
            "{shares:?}"
        );
    }
}
