//! `cargo sim scorecard`: every scene in virtual time, against the figures in `tests/scorecard.toml`.

use std::collections::BTreeMap;
use std::fs;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::host::Agents;
use super::jobs::Jobs;
use super::run::{Control, Trial};
use crate::delivery::{self, Delivery, Ratio, Window};
use crate::reference::Reference;
use crate::scene::{self, Scene};
use crate::workspace;

/// As many as two cores run in about a minute.
const SEEDS: u64 = 8;
/// The delivery that a flow may lose.
const TOLERATED_LOSS: f64 = 0.02;
/// The share by which its delay may rise; or the milliseconds, if those are more.
const TOLERATED_RISE: (f64, f64) = (0.2, 20.0);
const FILE: &str = "tests/scorecard.toml";
const HEADING: &str = "\
# Written by `cargo sim scorecard --record`: each flow's delivery, that of its base layer, and the 95th
# percentile of its delay, which is 0 for a download and for a flow of which nothing arrives.

";

#[derive(clap::Args)]
pub struct Args {
    /// Names from tests/scenes [default: all that virtual time can run]
    #[arg(value_name = "SCENE")]
    scenes: Vec<String>,
    /// Keep the new figures, for later runs to be held against
    #[arg(long)]
    record: bool,
    #[command(flatten)]
    jobs: Jobs,
}

/// Each list is by flow.
#[derive(Default, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
struct Figures {
    delivery: Vec<f64>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    base_layer: Vec<f64>,
    p95_ms: Vec<u32>,
}

#[derive(Debug, PartialEq)]
struct Move {
    words: String,
    is_regression: bool,
}

impl Figures {
    fn of(flows: &[Delivery]) -> Self {
        let rounded = |ratio: Ratio| (1e3 * ratio.share().unwrap_or(1.0)).round() / 1e3;
        let has_layers = flows.iter().any(|flow| flow.layers.len() > 1);
        let layered = flows.iter().filter(|_| has_layers);
        let delay = |flow: &Delivery| flow.delay.p95_ms().map_or(0, |ms| ms.ceil() as u32);
        Self {
            delivery: flows.iter().map(|flow| rounded(flow.overall)).collect(),
            base_layer: layered.map(|flow| rounded(flow.layers[0])).collect(),
            p95_ms: flows.iter().map(delay).collect(),
        }
    }

    /// Those beyond the tolerance, either way.
    fn moves_from(&self, old: &Self) -> Vec<Move> {
        let mut moves = Vec::new();
        let mut note = |words, is_regression| {
            moves.push(Move {
                words,
                is_regression,
            })
        };
        if self.delivery.len() != old.delivery.len() {
            note("its flows are not those recorded".into(), true);
            return moves;
        }
        let shares = [
            ("", &old.delivery, &self.delivery),
            (" base", &old.base_layer, &self.base_layer),
        ];
        for (label, old, new) in shares {
            for (flow, (old, new)) in old.iter().zip(new).enumerate() {
                // No download is owed more than its user hopes for.
                let gain = ((new.min(1.0) - old.min(1.0)) * 1e3).round() / 1e3;
                if gain.abs() > TOLERATED_LOSS {
                    note(
                        format!("flow {flow}{label} {old:.3} to {new:.3}"),
                        gain < 0.0,
                    );
                }
            }
        }
        for (flow, (&old, &new)) in old.p95_ms.iter().zip(&self.p95_ms).enumerate() {
            let tolerated = (TOLERATED_RISE.0 * f64::from(old.min(new))).max(TOLERATED_RISE.1);
            if old.min(new) > 0 && f64::from(old.abs_diff(new)) > tolerated {
                note(format!("flow {flow} {old} to {new} ms"), new > old);
            }
        }
        moves
    }
}

/// By the scenes' names.
type Card = BTreeMap<String, Figures>;

fn write(card: &Card) -> Result<()> {
    let mut text = HEADING.to_owned();
    for (name, figures) in card {
        text += &format!("{name} = {}\n", toml::Value::try_from(figures)?);
    }
    fs::write(workspace::root().join(FILE), text).context(FILE)
}

fn scenes(names: &[String]) -> Result<Vec<Scene>> {
    if !names.is_empty() {
        return names
            .iter()
            .map(|n| Scene::load_for_virtual_time(n))
            .collect();
    }
    let all = scene::names()?.into_iter().map(|name| Scene::load(&name));
    all.filter(|scene| scene.as_ref().map_or(true, Scene::fits_virtual_time))
        .collect()
}

fn measure(scene: &Scene, seed: u64) -> Result<Vec<Delivery>> {
    let trial = Trial {
        scene,
        control: Control::FairCast(Agents::default()),
        quick: true,
        window: Window::of(scene, None, None)?,
    };
    Ok(trial.run(seed).context(scene.name.clone())?.flows)
}

pub fn run(args: &Args) -> Result<()> {
    let text = fs::read_to_string(workspace::root().join(FILE)).context(FILE)?;
    let mut card: Card = toml::from_str(&text).context(FILE)?;
    let scenes = scenes(&args.scenes)?;
    let runs = scenes
        .iter()
        .flat_map(|scene| (1..=SEEDS).map(move |seed| (scene, seed)));
    let (mut done, mut worse, mut short) = (Vec::new(), Vec::new(), 0);
    let work = |&(scene, seed): &(&Scene, u64)| measure(scene, seed);
    args.jobs
        .each(&Vec::from_iter(runs), work, |&(scene, seed), flows| {
            done.push(flows);
            if seed < SEEDS {
                return Ok(());
            }
            let (name, flows) = (&scene.name, delivery::mean(done.iter().map(Vec::as_slice)));
            done.clear();
            let figures = Figures::of(&flows);
            let moves = figures.moves_from(card.entry(name.clone()).or_default());
            let words = |bad| {
                Vec::from_iter(
                    moves
                        .iter()
                        .filter(|m| m.is_regression == bad)
                        .map(|m| m.words.clone()),
                )
            };
            let (regressions, misses) = (words(true), Reference::of(name)?.misses(&flows));
            worse.extend((!regressions.is_empty()).then(|| name.clone()));
            short += usize::from(!misses.is_empty());
            for (label, list) in [
                ("WORSE", regressions),
                ("better", words(false)),
                ("misses", misses),
            ] {
                if !list.is_empty() {
                    println!("{name:<17} {label:<6}  {}", list.join(", "));
                }
            }
            card.insert(name.clone(), figures);
            Ok(())
        })?;
    let (count, regressions) = (scenes.len(), worse.len());
    println!(
        "{count} scenes on {SEEDS} seeds: {regressions} worse than recorded, {short} short of a required figure"
    );
    if args.record {
        let names = scene::names()?;
        card.retain(|name, _| names.contains(name));
        return write(&card);
    }
    let worse = worse.join(" ");
    ensure!(
        worse.is_empty(),
        "worse than recorded: {worse}; if that is meant, add --record"
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn moves(new: &str) -> Vec<(String, bool)> {
        let old = "delivery = [1.3, 0.7, 0.9]\np95_ms = [0, 50, 500]";
        let [old, new] = [old, new].map(|text| toml::from_str::<Figures>(text).unwrap());
        let moves = new.moves_from(&old).into_iter();
        moves.map(|m| (m.words, m.is_regression)).collect()
    }

    #[test]
    fn only_what_passes_the_tolerance_has_moved() {
        assert_eq!(
            moves("delivery = [1.0, 0.68, 0.92]\np95_ms = [0, 70, 600]"),
            []
        );
        let expected = [
            ("flow 1 0.700 to 0.679", true),
            ("flow 2 0.900 to 0.950", false),
            ("flow 1 50 to 71 ms", true),
            ("flow 2 500 to 100 ms", false),
        ];
        let moved = moves("delivery = [1.3, 0.679, 0.95]\np95_ms = [0, 71, 100]");
        assert_eq!(moved, expected.map(|(words, bad)| (words.to_owned(), bad)));
    }

    #[test]
    fn a_scene_whose_flows_have_changed_must_be_recorded_anew() {
        assert!(moves("delivery = [1.0]")[0].1);
    }

    #[test]
    fn a_seed_repeats_exactly() {
        let scene = Scene::load("n-mixed").unwrap();
        let [a, b] = [(); 2].map(|()| format!("{:?}", measure(&scene, 1).unwrap()));
        assert!(a == b);
    }
}
