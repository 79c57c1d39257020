//! `cargo sim model`: scenes in virtual time, with the agent's own law and the kernel's own
//! per-packet decision. It needs no root, repeats exactly, and takes seconds where the lab takes
//! minutes. It is for working on the law; figures that count come from the lab.

pub mod best;
mod encoder;
mod ends;
mod faults;
mod generate;
mod host;
mod jobs;
mod kernel;
mod motion;
pub mod peers;
mod routes;
mod run;
pub mod scorecard;
pub mod survey;
mod thinning;
mod timers;

use std::num::NonZero;

use anyhow::{Result, ensure};

use self::host::Agents;
use self::jobs::Jobs;
use self::run::{Control, Outcome, Trial};
use crate::delivery::{self, Delivery, Transfer, Window};
use crate::reference::Reference;
use crate::scene::{QuirkFlags, Scene};

#[derive(Clone, clap::Args)]
pub struct Args {
    /// Names from tests/scenes, or paths
    #[arg(required = true, value_name = "SCENE")]
    scenes: Vec<String>,
    #[command(flatten)]
    agents: Agents,
    #[command(flatten)]
    quirks: QuirkFlags,
    /// Run plain Linux, with no agents
    #[arg(long)]
    plain: bool,
    /// Run plain Linux, with each group that has a tree carried as unicast frames
    #[arg(long, conflicts_with = "plain")]
    copies: bool,
    /// On 802.11b, use a much faster radio than ns-3
    #[arg(long)]
    quick: bool,
    /// Also run plain Linux, and show what the worst flow gains over that
    #[arg(long)]
    gain: bool,
    /// Runs behind each figure
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..))]
    seeds: u64,
    /// The second at which measuring ends [default: 70; on 802.11n, 40]
    #[arg(long, value_name = "N")]
    seconds: Option<usize>,
    /// The second at which measuring starts [default: 3/7 of --seconds; on 802.11n, 1/4]
    #[arg(long, value_name = "N")]
    from: Option<usize>,
    /// Also show each flow's packets, its median delay, and its delivery in steps of so many seconds
    #[arg(long, value_name = "N", num_args = 0..=1, default_missing_value = "5")]
    timeline: Option<NonZero<usize>>,
    /// Fail if a scene misses a required figure
    #[arg(long)]
    check: bool,
    #[command(flatten)]
    jobs: Jobs,
}

impl Args {
    fn trial<'a>(&self, scene: &'a Scene) -> Result<Trial<'a>> {
        Ok(Trial {
            scene,
            control: match (self.plain, self.copies) {
                (true, _) => Control::PLAIN,
                (_, true) => Control::Copies,
                _ => Control::FairCast(self.agents),
            },
            quick: self.quick,
            window: Window::of(scene, self.from, self.seconds)?,
        })
    }
}

fn shares(ratios: impl Iterator<Item = impl ToString>, separator: &str) -> String {
    ratios
        .map(|ratio| ratio.to_string())
        .collect::<Vec<_>>()
        .join(separator)
}

/// The delivery of the flow that is worst over all runs together, and its standard error.
fn worst(runs: &[Outcome]) -> (f64, f64) {
    let count = runs.len() as f64;
    let of_flow = |flow: usize| {
        let values = || {
            runs.iter()
                .filter_map(move |run| run.flows[flow].overall.share())
        };
        let mean = values().sum::<f64>() / count;
        let squares: f64 = values().map(|value| (value - mean).powi(2)).sum();
        (mean, (squares / (count - 1.0) / count).sqrt())
    };
    let flows = (0..runs[0].flows.len()).map(of_flow);
    flows.min_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or_default()
}

pub fn run(args: &Args) -> Result<()> {
    let scenes = args.scenes.iter();
    let scenes =
        scenes.map(|name| Scene::load_for_virtual_time(name).map(|scene| args.quirks.apply(scene)));
    let scenes = scenes.collect::<Result<Vec<_>>>()?;
    let mut runs = Vec::new();
    for scene in &scenes {
        let (trial, control) = (args.trial(scene)?, Control::PLAIN);
        let baseline = args.gain.then_some(Trial { control, ..trial });
        for trial in [trial].into_iter().chain(baseline) {
            runs.extend((1..=args.seeds).map(|seed| (trial, seed)));
        }
    }
    let (mut outcomes, mut short) = (Vec::new(), Vec::new());
    let work = |(trial, seed): &(Trial, u64)| trial.run(*seed);
    args.jobs.each(&runs, work, |(trial, _), outcome| {
        outcomes.push(outcome);
        if outcomes.len() == runs.len() / scenes.len() {
            let (runs, baseline) = outcomes.split_at(args.seeds as usize);
            if !show(trial, runs, baseline, args.timeline.map(NonZero::get))? {
                short.push(trial.scene.name.clone());
            }
            outcomes.clear();
        }
        Ok(())
    })?;
    let passes = !args.check || short.is_empty();
    ensure!(passes, "falls short: {}", short.join(", "));
    Ok(())
}

/// False if a required figure was missed.
fn show(
    trial: &Trial,
    runs: &[Outcome],
    baseline: &[Outcome],
    step: Option<usize>,
) -> Result<bool> {
    let Trial { scene, window, .. } = trial;
    let flows = delivery::mean(runs.iter().map(|run| &run.flows[..]));
    let control: f64 = runs.iter().map(|run| run.airtime.control).sum();
    let all: f64 = runs.iter().map(|run| run.airtime.all).sum();
    let reference = Reference::of(&scene.name)?;
    print!(
        "{:<17} {:.3}{}   {}   {} ms   reports {:.2}%",
        scene.name,
        delivery::worst(&flows).unwrap_or(f64::NAN),
        reference
            .best
            .map(|best| format!(" of {best:.2}"))
            .unwrap_or_default(),
        shares(flows.iter().map(|flow| flow.overall), " / "),
        shares(
            flows.iter().map(|flow| flow
                .delay
                .p95_ms()
                .map_or("-".into(), |ms| format!("{ms:.0}"))),
            " / "
        ),
        100.0 * control / all,
    );
    if flows.iter().any(|flow| flow.layers.len() > 1) {
        let bases = shares(flows.iter().map(|flow| flow.layers[0]), " / ");
        print!("   base {bases}");
    }
    if !baseline.is_empty() && !flows.is_empty() {
        let [(after, a), (before, b)] = [runs, baseline].map(worst);
        let (gain, error) = (after - before, a.hypot(b));
        print!("   plain {before:.3}, gain {gain:+.3}");
        if error.is_finite() {
            print!(" ± {error:.3}");
        }
    }
    let last_drop = runs.iter().filter_map(|run| run.last_drop).max();
    if let Some(last) = last_drop.filter(|at| *at < window.end()) {
        print!("   last drop at {:.1} s", last.as_secs_f32());
    }
    let is_met = reference.is_met_by(&flows) != Some(false);
    println!("{}", if is_met { "" } else { "   MISSED" });
    for (index, Transfer { flow, .. }) in runs[0].transfers.iter().enumerate() {
        let sum: f64 = runs
            .iter()
            .map(|run| run.transfers[index].goodput_bps)
            .sum();
        if flows.iter().all(|judged| judged.flow != *flow) {
            println!("  flow {flow}: {:.0} kbit/s", sum / 1e3 / runs.len() as f64);
        }
    }
    for (flow, [least, mean, most]) in &runs[0].advice {
        println!("  flow {flow} is advised {mean:.3} of its rate: from {least:.3} to {most:.3}");
    }
    if let Some(step) = step {
        let packets = shares(flows.iter().map(|flow| flow.packets), " / ");
        let delays = shares(flows.iter().map(|flow| &flow.delay), " / ");
        println!("  packets {packets}   delay (median, 95%) {delays}");
        flows.iter().for_each(|flow| timeline(flow, step));
    }
    Ok(is_met)
}

fn timeline(flow: &Delivery, step: usize) {
    let steps = (0..flow.by_second.len() / step).map(|n| flow.during(n * step..(n + 1) * step));
    println!("  {}", shares(steps, " "));
    if flow.members.len() > 1 {
        let members = flow
            .members
            .iter()
            .map(|(node, ratio)| format!("{node}: {ratio}"));
        println!("    members {}", shares(members, ", "));
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[derive(Parser)]
    struct Command {
        #[command(flatten)]
        args: Args,
    }

    /// Each flow's delivery in one run of `seconds`, over its second half.
    fn deliveries(line: &str, seconds: usize) -> Vec<f64> {
        deliveries_at(1, line, seconds)
    }

    /// Groups' shares vary too much between runs to judge by one.
    fn mean_deliveries(line: &str, seconds: usize) -> Vec<f64> {
        let runs = [1, 2, 3, 4].map(|seed| deliveries_at(seed, line, seconds));
        let mean = |flow: usize| runs.iter().map(|run| run[flow]).sum::<f64>() / runs.len() as f64;
        (0..runs[0].len()).map(mean).collect()
    }

    fn deliveries_at(seed: u64, line: &str, seconds: usize) -> Vec<f64> {
        let Command { args } = Command::parse_from(format!("model {line}").split(' '));
        let scene = Scene::load(&args.scenes[0]).unwrap();
        let (from, to) = (seconds / 2, seconds);
        let (window, trial) = (Window { from, to }, args.trial(&scene).unwrap());
        let outcome = Trial { window, ..trial }.run(seed).unwrap();
        let flows = outcome.flows.iter();
        flows.filter_map(|flow| flow.overall.share()).collect()
    }

    #[test]
    fn a_starved_camera_is_helped() {
        let [plain, helped] =
            [" --mode observe", ""].map(|flags| deliveries(&format!("n-slow-cameras{flags}"), 40));
        let worst = helped.iter().copied().fold(1.0, f64::min);
        assert!(
            plain[1] < 0.1 && worst > 0.45,
            "{plain:?} became {helped:?}"
        );
    }

    #[test]
    fn cameras_that_fit_lose_nothing() {
        let shares = deliveries("n-quiet", 40);
        assert!(shares.iter().all(|&share| share >= 0.995), "{shares:?}");
    }

    #[test]
    fn a_call_that_collides_gives_up_its_priority() {
        let shares = deliveries("n-hidden-call", 40);
        assert!(shares.iter().all(|&share| share > 0.85), "{shares:?}");
    }

    /// The worst flow's delivery under plain Linux, and with FairCast.
    fn worst_of_each(scene: &str, seconds: usize) -> [f64; 2] {
        [" --plain", ""].map(|flag| {
            let shares = mean_deliveries(&format!("{scene} --quick{flag}"), seconds);
            shares.into_iter().fold(1.0, f64::min)
        })
    }

    #[test]
    fn mild_trouble_costs_nobody_more_than_it_is_worth() {
        for scene in ["n-mild", "n-group-downloads", "n-tcp-fits"] {
            let [plain, helped] = worst_of_each(scene, 40);
            assert!(helped > plain - 0.05, "{scene}: {plain} became {helped}");
        }
    }

    #[test]
    fn a_stream_yields_to_a_camera_over_tcp_that_falls_behind() {
        let [plain, helped] = worst_of_each("tcp-behind", 70);
        assert!(plain < 0.2 && helped > 0.4, "{plain} became {helped}");
    }

    #[test]
    fn a_crowds_reports_cost_its_video_no_frames() {
        let [plain, helped] = worst_of_each("n-crowd", 40);
        assert!(helped > plain - 0.01, "{plain} became {helped}");
    }

    #[test]
    fn the_quick_radio_agrees_with_ns_3() {
        let [slow, quick] =
            ["", " --quick"].map(|flag| deliveries(&format!("random-64 --mode observe{flag}"), 24));
        let close = (slow[0] - quick[0]).abs() < 0.03 && (slow[1] - quick[1]).abs() < 0.1;
        assert!(close, "{slow:?} and {quick:?}");
    }

    #[test]
    fn the_quick_radio_starves_the_middle_lane_as_ns_3_does() {
        let shares = deliveries("three-lanes --plain --quick", 70);
        let mut pairs = shares.iter().zip([0.95, 0.30, 0.95]);
        assert!(pairs.all(|(a, b)| (a - b).abs() < 0.06), "{shares:?}");
    }

    #[test]
    fn downloads_starve_a_camera_until_their_windows_are_capped() {
        let [plain, capped] = [" --plain", ""].map(|f| deliveries(&format!("n-downloads{f}"), 16));
        assert!(plain[0] + plain[2] > 2.0 && plain[1] < 0.05, "{plain:?}");
        assert!(capped[0] < 0.8 && capped[0] > 0.1, "{capped:?}");
    }

    #[test]
    fn a_choked_group_gains_and_its_rival_stays_above_it() {
        for relays in ["", " --on-demand"] {
            let [before, after] = ["observe", "enforce"].map(|mode| {
                mean_deliveries(&format!("random-64 --quick --mode {mode}{relays}"), 80)
            });
            let fair = after[1] > before[1] + 0.1 && after[0] > after[1] - 0.1;
            assert!(fair, "{before:?} became {after:?}{relays}");
        }
    }

    #[test]
    fn groups_that_share_the_air_are_levelled_by_their_queues() {
        let [before, after] = ["observe", "enforce"]
            .map(|mode| mean_deliveries(&format!("group-lanes --quick --mode {mode}"), 60));
        let fair = after[1] > before[1] + 0.05 && after[0].min(after[2]) > after[1] - 0.05;
        assert!(fair, "{before:?} became {after:?}");
    }

    #[test]
    fn a_group_that_is_no_better_off_is_not_thinned() {
        let [before, after] = ["observe", "enforce"]
            .map(|mode| deliveries(&format!("random-5 --quick --mode {mode}"), 30));
        assert!(after[0] > before[0] - 0.03, "{before:?} became {after:?}");
    }
}
