//! `cargo sim survey`: FairCast against plain Linux, and against the best fixed thinning, on
//! random meshes in virtual time.

use std::path::PathBuf;

use anyhow::{Result, ensure};

use super::best::Bench;
use super::generate;
use super::host::Agents;
use super::jobs::Jobs;
use super::run::{Control, Outcome, Trial};
use crate::delivery::{self, Delivery, Window};
use crate::scene::{Flow, Route, Scene};

/// What the worst flow may lose against plain Linux, and what any other may that is far from trouble.
const HARMLESS: f64 = 0.02;
const NOTHING: f64 = 0.005;
/// Metres within which one sender disturbs another: 802.11b's carrier sense.
const SHARED_AIR: f64 = 550.0;

#[derive(clap::Args)]
pub struct Args {
    /// The seed of the first mesh
    #[arg(long, default_value_t = 1001)]
    first: u64,
    #[arg(long, default_value_t = 200, value_parser = clap::value_parser!(u64).range(1..))]
    count: u64,
    /// Search so many of the meshes for the best fixed thinning, which takes some thirty runs each
    #[arg(long, default_value_t = 0, value_name = "N")]
    best: u64,
    /// Write the scenes there, and run nothing
    #[arg(long, value_name = "DIRECTORY")]
    write: Option<PathBuf>,
    #[command(flatten)]
    agents: Agents,
    #[command(flatten)]
    jobs: Jobs,
}

/// One mesh's figures. The first three are the worst flow's delivery.
#[derive(Debug)]
struct Row {
    plain: f64,
    faircast: f64,
    best: Option<f64>,
    /// The most that a flow has lost which shares no air with a sufferer.
    bystanders: f64,
    reports: f64,
    nodes: usize,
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
fn bystanders_loss(scene: &Scene, plain: &Outcome, faircast: &Outcome) -> f64 {
    let share = |flow: &Delivery| flow.overall.share().map_or(1.0, |share| share.min(1.0));
    let sufferers = plain
        .flows
        .iter()
        .filter(|flow| share(flow) < 1.0 - NOTHING);
    let trouble = Vec::from_iter(sufferers.flat_map(|flow| places(scene, &scene.flows[flow.flow])));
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
        .flows
        .iter()
        .zip(&faircast.flows)
        .filter(|(flow, _)| is_apart(flow));
    apart
        .map(|(before, after)| share(before) - share(after))
        .fold(0.0, f64::max)
}

fn measure(seed: u64, agents: Agents, search: bool) -> Result<Row> {
    let scene = &Scene::parse(&format!("mesh-{seed}"), &generate::scene(seed))?;
    let window = Window::of(scene, None, None)?;
    let run = |control| {
        Trial {
            scene,
            control,
            quick: true,
            window,
        }
        .run(seed)
    };
    let (plain, faircast) = (run(Control::PLAIN)?, run(Control::FairCast(agents))?);
    let best = search.then(|| Bench::new(scene, true, window, Jobs::ONE).best(seed));
    Ok(Row {
        plain: worst(&plain.flows),
        faircast: worst(&faircast.flows),
        best: best
            .transpose()?
            .map(|best| worst(&best).max(worst(&plain.flows))),
        bystanders: bystanders_loss(scene, &plain, &faircast),
        reports: faircast.airtime.control / faircast.airtime.all,
        nodes: scene.nodes.len(),
    })
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied().unwrap_or(f64::NAN)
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
    let work = |seed: &u64| measure(*seed, args.agents, *seed < args.first + args.best);
    args.jobs.each(&seeds, work, |seed, row| {
        let Row { plain, faircast, bystanders, nodes, .. } = row;
        let best = row.best.map(|best| format!("  best {best:.3}")).unwrap_or_default();
        let worse = if faircast < plain - HARMLESS { "  WORSE" } else { "" };
        let reports = 100.0 * row.reports;
        println!("mesh-{seed:<5} {nodes:>3} routers  plain {plain:.3}  FairCast {faircast:.3}{best}  bystanders {bystanders:.3}  reports {reports:.2}%{worse}");
        rows.push(row);
        Ok(())
    })?;
    let gains = || rows.iter().map(|row| row.faircast - row.plain);
    let worse = gains().filter(|gain| *gain < -HARMLESS).count();
    let harmed = rows.iter().filter(|row| row.bystanders > NOTHING).count();
    let of_best = Vec::from_iter(
        rows.iter()
            .filter_map(|row| Some(row.faircast / row.best.filter(|best| *best > 0.0)?)),
    );
    let large = Vec::from_iter(
        rows.iter()
            .filter(|row| row.nodes >= 80)
            .map(|row| 100.0 * row.reports),
    );
    println!(
        "the worst flow gains {:.3} on average and {:.3} at least; better in {}, worse in {worse} of {}",
        gains().sum::<f64>() / rows.len() as f64,
        gains().fold(1.0, f64::min),
        gains().filter(|gain| *gain > HARMLESS).count(),
        rows.len(),
    );
    println!("bystanders lose in {harmed}");
    println!(
        "the median of {} meshes reaches {:.3} of the best",
        of_best.len(),
        median(of_best.clone())
    );
    println!(
        "reports take {:.2}% of the air in the median of {} with 80 routers or more",
        median(large.clone()),
        large.len()
    );
    ensure!(worse + harmed == 0, "FairCast does harm in some meshes");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sample_of_small_meshes_is_no_worse_than_under_plain_linux() {
        let is_small = |seed: &u64| {
            Scene::parse("", &generate::scene(*seed))
                .unwrap()
                .nodes
                .len()
                < 12
        };
        for seed in (1..).filter(is_small).take(6) {
            let row = measure(seed, Agents::default(), false).unwrap();
            assert!(
                row.faircast > row.plain - HARMLESS && row.bystanders < NOTHING,
                "{seed}: {row:?}"
            );
        }
    }
}
