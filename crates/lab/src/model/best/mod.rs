//! `cargo sim best`: how well the worst flow can do when each source, or each relay too, thins
//! its flow by a fixed share, with full knowledge and no overhead. It is the yardstick for a law.

mod search;

use anyhow::Result;
use faircast_radio::Standard;

use self::search::{climb, scatter};
use super::jobs::Jobs;
use super::run::{Control, Trial};
use super::thinning::{Cut, Percent};
use crate::delivery::{self, Delivery, Window};
use crate::scene::{Node, Route, Scene};

/// The search sees only these seeds, and the figures come from others, so that luck is not reported.
/// One will do where neither links nor bursts differ from run to run.
const SEARCH_SEEDS: [u64; 2] = [0, u64::MAX];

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
    /// On 802.11b, use a much faster radio than ns-3
    #[arg(long)]
    quick: bool,
    #[command(flatten)]
    jobs: Jobs,
}

pub fn run(args: &Args) -> Result<()> {
    let seeds = Vec::from_iter(1..=args.seeds);
    for name in &args.scenes {
        let scene = Scene::load_for_virtual_time(name)?;
        let show = |label: &str, bench: &Bench, keep: &[Percent]| -> Result<()> {
            let flows = bench.measure(&seeds, keep)?;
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
        let window = Window::of(&scene, None, None)?;
        let mut bench = Bench::new(&scene, args.quick, window, args.jobs);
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
pub struct Bench<'a> {
    plain: Trial<'a>,
    jobs: Jobs,
    search_seeds: Vec<u64>,
    /// The flow and the node of each share. The sources come first.
    senders: Vec<(usize, Node)>,
}

impl<'a> Bench<'a> {
    pub fn new(scene: &'a Scene, quick: bool, window: Window, jobs: Jobs) -> Self {
        let varies = scene.speed > 0.0
            || scene.flows.iter().any(|flow| flow.camera().is_some())
            || matches!(scene.radio.settings.standard, Standard::N { fading_db, .. } if fading_db > 0.0);
        let sources = scene.flows.iter().map(|flow| flow.source());
        Self {
            plain: Trial {
                scene,
                control: Control::PLAIN,
                quick,
                window,
            },
            jobs,
            search_seeds: SEARCH_SEEDS[..if varies { 2 } else { 1 }].to_vec(),
            senders: sources.enumerate().collect(),
        }
    }

    /// Delivery with `seed`, under the best shares that a search with another one finds.
    pub fn best(mut self, seed: u64) -> Result<Vec<Delivery>> {
        self.search_seeds.truncate(1);
        self.measure(
            &[seed],
            &climb(self.senders.len(), |keep| self.trial(keep))?,
        )
    }

    fn add_relays(&mut self) {
        for (index, flow) in self.plain.scene.flows.iter().enumerate() {
            if let Route::Multicast { relays, .. } = &flow.route {
                self.senders
                    .extend(relays.iter().map(|&node| (index, node)));
            }
        }
    }

    fn describe(&self, keep: &[Percent]) -> String {
        let flows = self.plain.scene.flows.len();
        let relays = self.senders.iter().zip(keep).skip(flows);
        let thinned = relays.filter(|&(_, &share)| share < 100);
        let words =
            thinned.map(|((flow, node), share)| format!(", {share} of flow {flow} at {node}"));
        format!("{:?} %{}", &keep[..flows], String::from_iter(words))
    }

    /// Delivery as the lab counts it, pooled over `seeds`.
    pub fn measure(&self, seeds: &[u64], keep: &[Percent]) -> Result<Vec<Delivery>> {
        let cuts = self.senders.iter().zip(keep);
        let cuts = Vec::from_iter(cuts.map(|(&(flow, node), &keep)| Cut { flow, node, keep }));
        let trial = Trial {
            control: Control::Fixed(&cuts),
            ..self.plain
        };
        let runs = self.jobs.map(seeds, |&seed| trial.run(seed))?;
        Ok(delivery::mean(runs.iter().map(|run| &run.flows[..])))
    }

    /// Each flow's delivery, as the search sees it. No flow needs more than 1.
    fn trial(&self, keep: &[Percent]) -> Result<Vec<f64>> {
        let mut shares = vec![1.0; self.plain.scene.flows.len()];
        for flow in self.measure(&self.search_seeds, keep)? {
            shares[flow.flow] = flow.overall.share().map_or(1.0, |share| share.min(1.0));
        }
        Ok(shares)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bench(scene: &Scene) -> Bench<'_> {
        let mut bench = Bench::new(scene, true, Window { from: 10, to: 30 }, Jobs::ONE);
        bench.search_seeds.truncate(1);
        bench
    }

    #[test]
    fn the_middle_lane_starves_until_all_three_are_thinned() {
        let scene = Scene::load("three-lanes").unwrap();
        let shares = |keep| bench(&scene).trial(&[keep; 3]).unwrap();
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
        let shares = |keep| bench(&scene).trial(&[keep, keep, keep, 100]).unwrap();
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
    fn downloads_at_half_their_rate_leave_room_for_the_camera() {
        let scene = Scene::load("n-downloads").unwrap();
        let shares = bench(&scene).trial(&[50, 100, 50, 100]).unwrap();
        assert!((shares[0] - 0.5).abs() < 0.02, "{shares:?}");
        assert!(shares[1] > 0.9, "{shares:?}");
    }

    #[test]
    fn a_relay_thins_only_what_lies_behind_it() {
        let scene = Scene::load("noisy-group").unwrap();
        let mut bench = bench(&scene);
        bench.add_relays();
        assert_eq!(bench.senders, [(0, 0), (1, 3), (0, 1), (1, 4)]);
        let shares = bench.trial(&[80, 100, 50, 100]).unwrap();
        assert!(
            (shares[0] - 0.4).abs() < 0.02 && shares[1] > 0.6,
            "{shares:?}"
        );
    }
}
