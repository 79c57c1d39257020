//! `cargo sim survey`: FairCast against plain Linux, and against the best fixed thinning, on
//! random meshes in virtual time.

use std::path::PathBuf;

use anyhow::{Result, ensure};

use super::best::Bench;
use super::generate;
use super::host::Agents;
use super::jobs::Jobs;
use super::run::{Control, Trial};
use crate::delivery::{self, Delivery, Window};
use crate::scene::{Flow, QuirkFlags, Route, Scene};

/// A flow that loses more than this against plain Linux is worse off, and beyond the second, much worse.
const WORSE: f64 = 0.02;
const MUCH_WORSE: f64 = 0.05;
/// The share of meshes in which the worst flow may be worse off.
const RARE: f64 = 0.02;
/// Where the worst flow has less than the first under plain Linux, it must gain the second on average.
const NEEDY: (f64, f64) = (0.9, 0.2);
/// A flow that delivers less under plain Linux is in trouble.
const HEALTHY: f64 = 0.995;
/// A starved camera varies by 0.1 between runs, so a mesh that seems worse is judged on so many seeds.
const RERUN_SEEDS: u64 = 10;
/// Metres within which one sender disturbs another: 802.11b's carrier sense.
const SHARED_AIR: f64 = 550.0;

#[derive(clap::Args)]
pub struct Args {
    /// The seed of the first mesh
    #[arg(long, default_value_t = 1001)]
    first: u64,
    #[arg(long, default_value_t = 300, value_parser = clap::value_parser!(u64).range(1..))]
    count: u64,
    /// Runs behind each figure, unless the mesh seems worse
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..))]
    seeds: u64,
    /// Search so many of the meshes for the best fixed thinning, which takes some thirty runs each
    #[arg(long, default_value_t = 0, value_name = "N")]
    best: u64,
    /// Write the scenes there, and run nothing
    #[arg(long, value_name = "DIRECTORY")]
    write: Option<PathBuf>,
    #[command(flatten)]
    agents: Agents,
    #[command(flatten)]
    quirks: QuirkFlags,
    #[command(flatten)]
    jobs: Jobs,
}

/// One mesh's figures. The first three are the worst flow's delivery.
#[derive(Debug, Default)]
struct Row {
    plain: f64,
    faircast: f64,
    best: Option<f64>,
    /// The most that a flow has lost which shares no air with one that starves.
    bystanders: f64,
    reports: f64,
    nodes: usize,
    seeds: u64,
}

impl Row {
    fn gain(&self) -> f64 {
        self.faircast - self.plain
    }

    fn seems_worse(&self) -> bool {
        self.gain() < -WORSE || self.bystanders > WORSE
    }
}

fn worst(flows: &[Delivery]) -> f64 {
    delivery::worst(flows).map_or(1.0, |worst| worst.min(1.0))
}

fn places<'a>(scene: &'a Scene, flow: &Flow) -> Vec<&'a [f64; 2]> {
    let nodes = match &flow.route {
        Route::Unicast { path } => path.clone(),
        Route::Multicast {
            source,
            relays,
            members,
            ..
        } => [&[*source], &relays[..], members].concat(),
    };
    nodes.into_iter().map(|node| &scene.nodes[node]).collect()
}

/// Among moving nodes, nobody is sure to be far from anyone.
fn bystanders_loss(scene: &Scene, plain: &[Delivery], faircast: &[Delivery]) -> f64 {
    let share = |flow: &Delivery| flow.overall.share().map_or(1.0, |share| share.min(1.0));
    let starving = plain.iter().filter(|flow| share(flow) < HEALTHY);
    let trouble = Vec::from_iter(starving.flat_map(|flow| places(scene, &scene.flows[flow.flow])));
    let is_apart = |flow: &Delivery| {
        let is_far = |[x, y]: &[f64; 2]| {
            trouble
                .iter()
                .all(|[a, b]| (a - x).hypot(b - y) > SHARED_AIR)
        };
        scene.speed == 0.0
            && places(scene, &scene.flows[flow.flow])
                .into_iter()
                .all(is_far)
    };
    let apart = plain
        .iter()
        .zip(faircast)
        .filter(|(flow, _)| is_apart(flow));
    apart
        .map(|(before, after)| share(before) - share(after))
        .fold(0.0, f64::max)
}

fn measure(mesh: u64, args: &Args) -> Result<Row> {
    let scene = Scene::parse(&format!("mesh-{mesh}"), &generate::scene(mesh))?;
    let scene = &args.quirks.apply(scene);
    let window = Window::of(scene, None, None)?;
    let (mut runs, mut row) = ([Vec::new(), Vec::new()], Row::default());
    // The same seeds as `cargo sim model`, which can so repeat any figure.
    for seeds in [args.seeds, RERUN_SEEDS.max(args.seeds)] {
        for (runs, control) in runs
            .iter_mut()
            .zip([Control::PLAIN, Control::FairCast(args.agents)])
        {
            let trial = Trial {
                scene,
                control,
                quick: true,
                window,
            };
            for seed in row.seeds + 1..=seeds {
                runs.push(trial.run(seed)?);
            }
        }
        let [plain, faircast] = runs
            .each_ref()
            .map(|runs| delivery::mean(runs.iter().map(|run| &run.flows[..])));
        let airtimes = || runs[1].iter().map(|run| run.airtime);
        row = Row {
            plain: worst(&plain),
            faircast: worst(&faircast),
            best: None,
            bystanders: bystanders_loss(scene, &plain, &faircast),
            reports: airtimes().map(|a| a.control).sum::<f64>()
                / airtimes().map(|a| a.all).sum::<f64>(),
            nodes: scene.nodes.len(),
            seeds,
        };
        if !row.seems_worse() {
            break;
        }
    }
    if mesh < args.first + args.best {
        let best = Bench::new(scene, true, window, Jobs::ONE).best(1)?;
        row.best = Some(worst(&best).max(row.plain));
    }
    Ok(row)
}

/// Each claim in words, with its figures, and whether it holds.
fn verdicts(rows: &[Row]) -> [(String, bool); 4] {
    let losing = |loss: f64| rows.iter().filter(|row| row.gain() < -loss).count();
    let (count, worse, much_worse) = (rows.len(), losing(WORSE), losing(MUCH_WORSE));
    let needy = Vec::from_iter(rows.iter().filter(|row| row.plain < NEEDY.0).map(Row::gain));
    let (needy, gain) = (
        needy.len(),
        needy.iter().sum::<f64>() / needy.len().max(1) as f64,
    );
    let harmed = rows.iter().filter(|row| row.bystanders > WORSE).count();
    let (had, owed, rare) = (NEEDY.0, NEEDY.1, 100.0 * RARE);
    [
        (
            format!(
                "the worst flow loses over {MUCH_WORSE} in {much_worse} of {count} meshes; none may"
            ),
            much_worse == 0,
        ),
        (
            format!("it loses over {WORSE} in {worse}; {rare}% may"),
            worse as f64 <= RARE * count as f64,
        ),
        (
            format!(
                "it gains {gain:.3} on average in the {needy} where it had under {had}; it must gain {owed}"
            ),
            needy == 0 || gain >= owed,
        ),
        (
            format!("a flow far from all that starve loses over {WORSE} in {harmed}; none may"),
            harmed == 0,
        ),
    ]
}

/// With the count.
fn median(values: impl Iterator<Item = f64>) -> Option<(usize, f64)> {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    Some((values.len(), *values.get(values.len() / 2)?))
}

pub fn run(args: &Args) -> Result<()> {
    let seeds = Vec::from_iter(args.first..args.first + args.count);
    if let Some(directory) = &args.write {
        std::fs::create_dir_all(directory)?;
        let write = |seed: &u64| {
            std::fs::write(
                directory.join(format!("mesh-{seed}.toml")),
                generate::scene(*seed),
            )
        };
        return Ok(seeds.iter().try_for_each(write)?);
    }
    let mut rows = Vec::new();
    args.jobs.each(&seeds, |mesh| measure(*mesh, args), |mesh, row| {
        let Row { plain, faircast, bystanders, nodes, seeds, .. } = row;
        let best = row.best.map(|best| format!("  best {best:.3}")).unwrap_or_default();
        let worse = if row.seems_worse() { "  WORSE" } else { "" };
        let reports = 100.0 * row.reports;
        println!("mesh-{mesh:<5} {nodes:>3} routers {seeds:>2} seeds  plain {plain:.3}  FairCast {faircast:.3}{best}  bystanders {bystanders:.3}  reports {reports:.2}%{worse}");
        rows.push(row);
        Ok(())
    })?;
    let of_best = |row: &Row| Some(row.faircast / row.best.filter(|best| *best > 0.0)?);
    if let Some((count, share)) = median(rows.iter().filter_map(of_best)) {
        println!("the median of {count} meshes reaches {share:.3} of the best");
    }
    let large = rows.iter().filter(|row| row.nodes >= 80);
    if let Some((count, percent)) = median(large.map(|row| 100.0 * row.reports)) {
        println!(
            "reports take {percent:.2}% of the air in the median of {count} with 80 routers or more"
        );
    }
    let verdicts = verdicts(&rows);
    for (claim, holds) in &verdicts {
        println!("{} {claim}", if *holds { "ok  " } else { "MISS" });
    }
    ensure!(
        verdicts.iter().all(|(_, holds)| *holds),
        "the survey does not hold"
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Of 100 meshes in which the worst flow gains 0.3, but for so many that are as given.
    fn holding(count: usize, faircast: f64, bystanders: f64) -> [bool; 4] {
        let row = |index| Row {
            plain: 0.5,
            faircast: if index < count { faircast } else { 0.8 },
            bystanders: if index < count { bystanders } else { 0.0 },
            ..Row::default()
        };
        verdicts(&Vec::from_iter((0..100).map(row))).map(|(_, holds)| holds)
    }

    #[test]
    fn each_kind_of_harm_fails_its_own_verdict() {
        assert_eq!(holding(2, 0.47, 0.01), [true; 4]);
        assert_eq!(holding(1, 0.44, 0.0), [false, true, true, true]);
        assert_eq!(holding(3, 0.47, 0.0), [true, false, true, true]);
        assert_eq!(holding(40, 0.5, 0.0), [true, true, false, true]);
        assert_eq!(holding(1, 0.8, 0.03), [true, true, true, false]);
    }
}
