//! `cargo xtask model`: scenes in virtual time, with the agent's own law and the kernel's own
//! per-packet decision. It needs no root, repeats exactly, and takes seconds where the lab takes
//! minutes. It is for working on the law; figures that count come from the lab.

mod kernel;
mod run;

use anyhow::{Result, ensure};
use faircast::mesh::{Law, Mode};

use crate::lab::delivery::{self, Delivery, Window};
use crate::lab::reference::Reference;
use crate::lab::scene::Scene;

#[derive(clap::Args)]
pub struct Args {
    /// Names from tests/scenes, or paths
    #[arg(required = true, value_name = "SCENE")]
    scenes: Vec<String>,
    #[arg(long, value_enum, default_value_t)]
    law: Law,
    #[arg(long, value_enum, default_value_t)]
    mode: Mode,
    /// Let the agents choose the multicast relays
    #[arg(long)]
    on_demand: bool,
    /// Runs behind each figure
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..))]
    seeds: u64,
    /// The second at which measuring ends; it starts at 3/7 of that
    #[arg(long, default_value_t = 70, value_parser = clap::value_parser!(u16).range(5..))]
    seconds: u16,
    /// Also show each flow's delivery in steps of 5 s
    #[arg(long)]
    timeline: bool,
}

fn shares(ratios: impl Iterator<Item = impl ToString>, separator: &str) -> String {
    ratios
        .map(|ratio| ratio.to_string())
        .collect::<Vec<_>>()
        .join(separator)
}

pub fn run(args: &Args) -> Result<()> {
    let window = Window {
        to: args.seconds.into(),
        from: usize::from(args.seconds) * 3 / 7,
    };
    for name in &args.scenes {
        let scene = Scene::load(name)?;
        ensure!(
            scene.streams().count() == scene.flows.len(),
            "{name} runs real programs, which virtual time cannot; use `cargo xtask lab`"
        );
        let runs = (1..=args.seeds).map(|seed| run::run(&scene, seed, args, window));
        let runs = runs.collect::<Result<Vec<_>>>()?;
        let flows = delivery::mean(runs.iter().map(|run| &run.flows[..]));
        let control: f64 = runs.iter().map(|run| run.airtime.control).sum();
        let all: f64 = runs.iter().map(|run| run.airtime.all).sum();
        let reference = Reference::of(&scene.name)?;
        print!(
            "{:<14} {:.3}{}   {}   reports {:.1}%",
            scene.name,
            delivery::worst(&flows).unwrap_or(f64::NAN),
            reference
                .best
                .map(|best| format!(" of {best:.2}"))
                .unwrap_or_default(),
            shares(flows.iter().map(|flow| flow.overall), " / "),
            100.0 * control / all,
        );
        if flows.iter().any(|flow| flow.layers.len() > 1) {
            print!(
                "   base {}",
                shares(flows.iter().map(|flow| flow.layers[0]), " / ")
            );
        }
        if let Some(last) = runs
            .iter()
            .filter_map(|run| run.last_drop)
            .max()
            .filter(|at| *at < window.end())
        {
            print!("   last drop at {:.1} s", last.as_secs_f32());
        }
        println!(
            "{}",
            if reference.is_met_by(&flows) == Some(false) {
                "   MISSED"
            } else {
                ""
            }
        );
        if args.timeline {
            flows.iter().for_each(timeline);
        }
    }
    Ok(())
}

fn timeline(flow: &Delivery) {
    let steps = (0..flow.by_second.len() / 5).map(|step| flow.during(5 * step..5 * step + 5));
    println!("  {}", shares(steps, " "));
    if flow.members.len() > 1 {
        let members = flow
            .members
            .iter()
            .map(|(node, ratio)| format!("{node}: {ratio}"));
        println!("    members {}", shares(members, ", "));
    }
}
