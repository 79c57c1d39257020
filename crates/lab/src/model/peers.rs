//! `cargo sim peers`: the fastest camera that every member of a group can watch, for each way to
//! carry it.

use anyhow::{Context, Result};

use super::host::Agents;
use super::jobs::Jobs;
use super::run::{Control, Trial};
use crate::delivery::{self, Window};
use crate::scene::{Flow, Node, Route, Scene, Traffic};

/// The share of the frames that each member must be able to show.
const WATCHABLE: f64 = 0.97;
/// The rates that are tried: from so many kbit/s, in so many steps of 4.4%.
const SLOWEST: f64 = 125.0;
const STEPS: u32 = 128;
const STEPS_PER_DOUBLING: f64 = 16.0;

#[derive(clap::Args)]
pub struct Args {
    /// Names from tests/scenes, or paths. Each has one flow: a camera to a group with a tree.
    #[arg(required = true, value_name = "SCENE")]
    scenes: Vec<String>,
    /// Runs behind each figure
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..))]
    seeds: u64,
    /// Tell the agents their radios' bit rates and signals, as nl80211 would
    #[arg(long)]
    readings: bool,
    #[command(flatten)]
    jobs: Jobs,
}

#[derive(Clone, Copy)]
enum Peer {
    FairCast,
    /// Every router repeats each packet.
    Flooding,
    /// Only the scene's relays do, which is flooding at its best.
    Relays,
    /// A stream from the source to each member, along the tree.
    Unicast,
}

/// With the Mbit/s of broadcasts.
const PEERS: [(&str, Peer, u8); 7] = [
    ("FairCast, broadcasts at 6", Peer::FairCast, 6),
    ("FairCast, broadcasts at 24", Peer::FairCast, 24),
    ("flooding at 6", Peer::Flooding, 6),
    ("flooding at 24", Peer::Flooding, 24),
    ("chosen relays at 6", Peer::Relays, 6),
    ("chosen relays at 24", Peer::Relays, 24),
    ("unicast to each member", Peer::Unicast, 6),
];

fn kbps(step: u32) -> u32 {
    (SLOWEST * (f64::from(step) / STEPS_PER_DOUBLING).exp2()) as u32
}

fn path_to(member: Node, flow: &Flow) -> Option<Vec<Node>> {
    let parent = |node: &Node| Some(flow.tree().iter().find(|link| link[1] == *node)?[0]);
    let upwards = std::iter::successors(Some(member), parent);
    let mut path = Vec::from_iter(upwards.take(flow.tree().len() + 1));
    path.reverse();
    (path[0] == flow.source()).then_some(path)
}

/// The scene as that peer would carry it. `None` if it is not one camera to a tree.
fn variant(scene: &Scene, (peer, mcast_mbps): (Peer, u8), kbps: u32) -> Option<Scene> {
    let mut scene = scene.clone();
    scene.radio.quirks.mcast_mbps = scene.radio.is_n().then_some(mcast_mbps);
    let [flow] = &mut scene.flows[..] else {
        return None;
    };
    let paths = flow.receivers().iter().map(|&to| path_to(to, flow));
    let paths = paths.collect::<Option<Vec<_>>>()?;
    let (Traffic::Camera(camera), Route::Multicast { relays, source, .. }) =
        (&mut flow.traffic, &mut flow.route)
    else {
        return None;
    };
    camera.kbps = kbps;
    match peer {
        Peer::FairCast | Peer::Relays => {}
        Peer::Flooding => *relays = (0..scene.nodes.len()).filter(|it| it != source).collect(),
        Peer::Unicast => {
            let along = |path| Flow {
                route: Route::Unicast { path },
                ..flow.clone()
            };
            scene.flows = paths.into_iter().map(along).collect();
        }
    }
    Some(scene)
}

impl Args {
    fn is_watchable(&self, scene: &Scene, peer: Peer) -> Result<bool> {
        let agents = Agents {
            readings: self.readings,
            ..Agents::default()
        };
        let trial = Trial {
            scene,
            control: match peer {
                Peer::FairCast => Control::FairCast(agents),
                _ => Control::PLAIN,
            },
            quick: true,
            window: Window::of(scene, None, None)?,
        };
        let seeds = Vec::from_iter(1..=self.seeds);
        let runs = self.jobs.map(&seeds, |&seed| trial.run(seed))?;
        let flows = delivery::mean(runs.iter().map(|run| &run.flows[..]));
        let mut members = flows.iter().flat_map(|flow| flow.members.values());
        Ok(members.all(|shown| shown.share() >= Some(WATCHABLE)))
    }
}

/// The last step that `holds`, by bisection.
fn highest(mut holds: impl FnMut(u32) -> Result<bool>) -> Result<Option<u32>> {
    let (mut low, mut high) = (0, STEPS);
    while low < high {
        let middle = low.midpoint(high);
        match holds(middle)? {
            true => low = middle + 1,
            false => high = middle,
        }
    }
    Ok(low.checked_sub(1))
}

pub fn run(args: &Args) -> Result<()> {
    for name in &args.scenes {
        let scene = Scene::load_for_virtual_time(name)?;
        for (label, peer, mcast_mbps) in PEERS {
            let step = highest(|step| {
                let scene = variant(&scene, (peer, mcast_mbps), kbps(step)).with_context(|| {
                    format!("{name} must have one flow: a camera, with a tree to all its members")
                })?;
                args.is_watchable(&scene, peer)
            })?;
            let rate = match step {
                Some(step) => format!("{:.2}", f64::from(kbps(step)) / 1e3),
                None => format!("under {}", SLOWEST / 1e3),
            };
            println!("{:<12} {label:<27} {rate} Mbit/s", scene.name);
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_search_finds_the_edge() {
        for edge in [0, 1, 77, STEPS] {
            assert_eq!(highest(|it| Ok(it < edge)).unwrap(), edge.checked_sub(1));
        }
    }

    #[test]
    fn unicast_follows_the_tree_to_each_member() {
        let scene = variant(&Scene::load("n-team").unwrap(), (Peer::Unicast, 6), 500).unwrap();
        let ends = scene.flows.iter().map(|flow| flow.receivers()[0]);
        assert_eq!(Vec::from_iter(ends), [2, 3, 4, 5]);
        assert!(matches!(&scene.flows[1].route, Route::Unicast { path } if path == &[0, 1, 2, 3]));
    }
}
