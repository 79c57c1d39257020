//! `cargo xtask best`: how well the worst flow can do when each source evenly thins its own flow by
//! a fixed share, with full knowledge and no overhead. It is the yardstick for a control law.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use anyhow::Result;

use super::delivery::{self, Delivery, Ratio, Window};
use super::radio::{Air, VirtualRadio};
use super::scene::{Node, Scene};
use super::schedule::{Packet, schedule};
use super::tally::Tally;

/// The search sees only this seed, and the figures come from others, so that luck is not reported.
const SEARCH_SEED: u64 = 0;
const TRIAL: Window = Window { from: 5, to: 20 };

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
}

pub fn run(args: &Args) -> Result<()> {
    for name in &args.scenes {
        let scene = Scene::load_for_virtual_time(name)?;
        let show = |label: &str, keep: &[Percent]| -> Result<()> {
            let runs = (1..=args.seeds).map(|seed| measure(&scene, seed, keep));
            let runs = runs.collect::<Result<Vec<_>>>()?;
            let flows = delivery::mean(runs.iter().map(Vec::as_slice));
            let each: Vec<_> = flows.iter().map(|flow| flow.overall.to_string()).collect();
            println!(
                "{:<16} {label:<5} {:.3}   delivering {}   keeping {keep:?} %",
                scene.name,
                delivery::worst(&flows).unwrap_or(f64::NAN),
                each.join(" / "),
            );
            Ok(())
        };
        show("plain", &vec![100; scene.flows.len()])?;
        if !args.plain {
            show(
                "best",
                &climb(scene.flows.len(), |keep| trial(&scene, keep))?,
            )?;
        }
    }
    Ok(())
}

type Percent = i32;

/// The scene's flows, forwarded with no control at all once each source has kept its share.
struct Mesh<'a> {
    scene: &'a Scene,
    packets: &'a [Packet],
    keep: &'a [Percent],
    radio: VirtualRadio,
    due: usize,
    seen: HashSet<(usize, Node)>,
}

impl<'a> Mesh<'a> {
    fn start(
        scene: &'a Scene,
        seed: u64,
        packets: &'a [Packet],
        keep: &'a [Percent],
    ) -> Result<Self> {
        Ok(Self {
            scene,
            packets,
            keep,
            radio: VirtualRadio::start(scene, seed)?,
            due: 0,
            seen: HashSet::new(),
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
                let share = self.keep[packet.flow] as usize;
                if packet.seq * share % 100 < share {
                    self.forward(self.due, self.scene.flows[packet.flow].source())?;
                }
                self.due += 1;
            } else {
                return Ok(None);
            }
        }
    }

    /// Whether the packet was new to the node.
    fn forward(&mut self, id: usize, node: Node) -> Result<bool> {
        let flow = &self.scene.flows[self.packets[id].flow];
        let new = self.seen.insert((id, node));
        if new && let (Some(to), Some(stream)) = (flow.next_hop(node), flow.stream()) {
            let len = self.scene.ip_len(stream);
            self.radio.send(node, to, len, id as u64)?;
        }
        Ok(new)
    }
}

/// Delivery exactly as the lab counts it.
fn measure(scene: &Scene, seed: u64, keep: &[Percent]) -> Result<Vec<Delivery>> {
    let window = Window::STANDARD;
    let packets = schedule(scene, seed, window.deadline());
    let mut tally = Tally::new(scene, &packets, window);
    let mut mesh = Mesh::start(scene, seed, &packets, keep)?;
    while !tally.is_final(mesh.radio.now())
        && let Some((id, node)) = mesh.next_arrival(window.deadline())?
    {
        tally.record(id, node, mesh.radio.now());
    }
    Ok(tally.deliveries())
}

/// A quick estimate of each flow's delivery with every flow switched on. It counts by the time of
/// arrival, because in so short a run a queue that is still filling would hide an overload.
fn trial(scene: &Scene, keep: &[Percent]) -> Result<Vec<f64>> {
    let mut scene = scene.clone();
    for flow in &mut scene.flows {
        (flow.start, flow.stop) = (Duration::ZERO, None);
    }
    let packets = schedule(&scene, SEARCH_SEED, TRIAL.end());
    let mut flows = vec![Ratio::default(); scene.flows.len()];
    for packet in packets.iter().filter(|packet| packet.at >= TRIAL.start()) {
        flows[packet.flow].expected += scene.flows[packet.flow].receivers().len() as u64;
    }
    let mut mesh = Mesh::start(&scene, SEARCH_SEED, &packets, keep)?;
    while let Some((id, node)) = mesh.next_arrival(TRIAL.end())? {
        let flow = packets[id].flow;
        if mesh.radio.now() >= TRIAL.start() && scene.flows[flow].receivers().contains(&node) {
            flows[flow].received += 1;
        }
    }
    Ok(flows.iter().map(|f| f.share().unwrap_or(1.0)).collect())
}

/// Looks for the shares that give the highest least delivery. It is a local search, so what it
/// finds is a lower bound.
fn climb(
    flows: usize,
    mut deliver: impl FnMut(&[Percent]) -> Result<Vec<f64>>,
) -> Result<Vec<Percent>> {
    #[derive(Clone)]
    struct Point {
        keep: Vec<Percent>,
        worst: usize,
        score: f64,
    }
    let mut known = HashMap::<_, Point>::new();
    let mut better = |keep: Vec<Percent>, than: f64| -> Result<Option<Point>> {
        // No flow delivers more than its source keeps, which spares many runs.
        if keep.iter().any(|&share| f64::from(share) <= than * 100.0) {
            return Ok(None);
        }
        if !known.contains_key(&keep) {
            let shares = deliver(&keep)?.into_iter().enumerate();
            let (worst, score) = shares.min_by(|a, b| a.1.total_cmp(&b.1)).expect("a flow");
            let keep = keep.clone();
            known.insert(keep.clone(), Point { keep, worst, score });
        }
        Ok(Some(known[&keep].clone()).filter(|point| point.score > than))
    };

    let mut best = better(vec![100; flows], -1.0)?.expect("any delivery beats -1");
    // First one share for all, which is close to the answer where flows are alike.
    for share in (1..10).rev() {
        best = better(vec![share * 10; flows], best.score)?.unwrap_or(best);
    }
    for step in [5, -5, 2, -2] {
        let keep = best.keep.iter().map(|share| (share + step).min(100));
        best = better(keep.collect(), best.score)?.unwrap_or(best);
    }
    for step in [9, 3, 1] {
        'improving: loop {
            // Steps for the worst flow, and for all the others.
            for (own, others) in [(1, -1), (1, 0), (0, -1), (-1, -1), (1, 1), (-1, 0)] {
                let keep = best.keep.iter().enumerate().map(|(flow, share)| {
                    (share + step * if flow == best.worst { own } else { others }).min(100)
                });
                if let Some(point) = better(keep.collect(), best.score)? {
                    best = point;
                    continue 'improving;
                }
            }
            break;
        }
    }
    Ok(best.keep)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_search_finds_a_known_optimum() {
        // The second flow gets what the first leaves of 1.3, and loses a fifth of that.
        let deliver = |keep: &[Percent]| {
            let [a, b] = [0, 1].map(|flow| f64::from(keep[flow]) / 100.0);
            vec![a, 0.8 * b.min(1.3 - a)]
        };
        let keep = climb(2, |keep| Ok(deliver(keep))).unwrap();
        let optimum = 1.3 * 0.8 / 1.8;
        assert!(
            deliver(&keep).iter().all(|&d| d > optimum - 0.01),
            "{keep:?}"
        );
    }

    #[test]
    fn the_middle_lane_starves_until_all_three_are_thinned() {
        let scene = Scene::load("three-lanes").unwrap();
        let shares = |keep| trial(&scene, &[keep; 3]).unwrap();
        let [top, middle, bottom] = shares(100)[..] else {
            panic!("three flows");
        };
        assert!(top > 0.85 && bottom > 0.85, "{top} {bottom}");
        assert!((0.2..0.4).contains(&middle), "{middle}");
        for share in shares(66) {
            assert!((share - 0.66).abs() < 0.01, "{share}");
        }
    }
}
