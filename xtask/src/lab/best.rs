//! `cargo xtask best`: how well the worst flow can do when each source evenly thins its own flow by
//! a fixed share, with full knowledge and no overhead. It is the yardstick for a control law.

use std::collections::{HashMap, HashSet};

use anyhow::{Result, ensure};

use super::delivery::{self, Delivery, Window};
use super::radio::VirtualRadio;
use super::scene::{Flow, Scene};
use super::schedule::schedule;
use super::tally::Tally;

/// The search sees only this seed, and the figures come from others, so that luck is not reported.
const SEARCH_SEED: u64 = 0;
/// Short runs are enough to rank candidates, as long as queues fill before they count.
const TRIAL: Window = Window { from: 8, to: 24 };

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
        let scene = Scene::load(name)?;
        ensure!(
            scene.streams().count() == scene.flows.len(),
            "{name} runs real programs, which virtual time cannot; use `cargo xtask lab`"
        );
        let show = |label: &str, keep: &[Percent]| -> Result<()> {
            let runs = (1..=args.seeds).map(|seed| simulate(&scene, seed, keep, Window::STANDARD));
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
            show("best", &search(&scene)?)?;
        }
    }
    Ok(())
}

type Percent = i32;

/// Forwards the scene's flows with no control at all, after each source has kept its share.
fn simulate(scene: &Scene, seed: u64, keep: &[Percent], window: Window) -> Result<Vec<Delivery>> {
    let packets = schedule(scene, seed, window.deadline());
    let mut tally = Tally::new(scene, &packets, window);
    let mut radio = VirtualRadio::start(scene, seed)?;
    let mut seen = HashSet::new();

    let mut handle = |radio: &mut VirtualRadio, tally: &mut Tally, id: usize, node| {
        if !seen.insert((id, node)) {
            return Ok(());
        }
        tally.record(id, node, radio.now());
        let flow = &scene.flows[packets[id].flow];
        match (flow.next_hop(node), flow.stream()) {
            (Some(to), Some(stream)) => radio.send(node, to, scene.ip_len(stream), id as u64),
            _ => Ok(()),
        }
    };
    for (id, packet) in packets.iter().enumerate() {
        while let Some(received) = radio.advance(packet.at)? {
            handle(&mut radio, &mut tally, received.tag as usize, received.node)?;
        }
        if tally.is_final(packet.at) {
            return Ok(tally.deliveries());
        }
        let share = keep[packet.flow] as usize;
        if packet.seq * share % 100 < share {
            let source = scene.flows[packet.flow].source();
            handle(&mut radio, &mut tally, id, source)?;
        }
    }
    while let Some(received) = radio.advance(window.deadline())? {
        handle(&mut radio, &mut tally, received.tag as usize, received.node)?;
    }
    Ok(tally.deliveries())
}

fn search(scene: &Scene) -> Result<Vec<Percent>> {
    let steady = |flow: &Flow| flow.start.is_zero() && flow.stop.is_none();
    let short = scene.radio.queue <= 50 && scene.flows.iter().all(steady);
    let window = if short { TRIAL } else { Window::STANDARD };
    climb(scene.flows.len(), |keep| {
        let flows = simulate(scene, SEARCH_SEED, keep, window)?;
        let share = |flow: &Delivery| flow.overall.share().unwrap_or(1.0);
        Ok(flows.iter().map(share).collect())
    })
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
    for share in (1..10).rev() {
        best = better(vec![share * 10; flows], best.score)?.unwrap_or(best);
    }
    for step in [16, 8, 4, 2, 1] {
        'improving: loop {
            // Steps for the worst flow, and for all the others.
            for (own, others) in [(1, 0), (0, -1), (-1, -1), (1, 1), (0, 1), (-1, 0)] {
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
        let shares = |keep| {
            let flows = simulate(&scene, 1, &[keep; 3], TRIAL).unwrap();
            [0, 1, 2].map(|flow| flows[flow].overall.share().unwrap())
        };
        let [top, middle, bottom] = shares(100);
        assert!(top > 0.9 && bottom > 0.9, "{top} {bottom}");
        assert!((0.2..0.4).contains(&middle), "{middle}");
        for share in shares(66) {
            assert!((share - 0.66).abs() < 0.01, "{share}");
        }
    }
}
