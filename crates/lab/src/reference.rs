//! The figures that a scene's results are held against, from `tests/reference.toml`.

use std::collections::BTreeMap;
use std::fs;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::delivery::{Delivery, Ratio};
use super::scene::Node;
use crate::workspace;

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct Reference {
    /// The worst flow's delivery under the best fixed thinning at the sources.
    pub best: Option<f64>,
    /// The least delivery that will do, by flow. A single figure stands for every flow.
    pub required: Vec<f64>,
    /// The same for every base layer.
    pub required_base_layer: Option<f64>,
    /// The same for single members of a group, by node.
    pub required_members: BTreeMap<String, f64>,
    /// The longest delays that will do, for every flow or by flow. Downloads have none, and are left out.
    pub required_median_ms: Vec<f64>,
    pub required_p95_ms: Vec<f64>,
}

impl Reference {
    /// Empty for a scene that is not listed.
    pub fn of(scene: &str) -> Result<Self> {
        Ok(all()?.remove(scene).unwrap_or_default())
    }

    pub fn required(&self, flow: usize) -> Option<f64> {
        pick(&self.required, flow)
    }

    pub fn p95_limit(&self, flows: &[Delivery], index: usize) -> Option<f64> {
        delay_limit(&self.required_p95_ms, flows, index)
    }

    pub fn required_member(&self, node: Node) -> Option<f64> {
        self.required_members.get(&node.to_string()).copied()
    }

    /// `None` if nothing is required.
    pub fn is_met_by(&self, flows: &[Delivery]) -> Option<bool> {
        let is_judged = !self.required.is_empty() || !self.required_members.is_empty();
        is_judged.then(|| self.misses(flows).is_empty())
    }

    /// Each figure that falls short, in a few words.
    pub fn misses(&self, flows: &[Delivery]) -> Vec<String> {
        let mut misses = Vec::new();
        for (index, flow) in flows.iter().enumerate() {
            let name = format!("flow {}", flow.flow);
            let mut at_least = |name: &str, got: Ratio, floor: Option<f64>| {
                let missed = floor.filter(|floor| got.share().is_some_and(|got| got < *floor));
                misses.extend(missed.map(|floor| format!("{name} {got} < {floor}")));
            };
            at_least(&name, flow.overall, self.required(flow.flow));
            at_least(
                &format!("{name} base"),
                flow.layers[0],
                self.required_base_layer,
            );
            for (&node, &got) in &flow.members {
                at_least(&format!("member {node}"), got, self.required_member(node));
            }
            let delays = flow.delay.milliseconds().unwrap_or([f64::INFINITY; 2]);
            for (got, limits) in delays
                .iter()
                .zip([&self.required_median_ms, &self.required_p95_ms])
            {
                let missed = delay_limit(limits, flows, index).filter(|limit| got > limit);
                misses.extend(missed.map(|limit| format!("{name} {got:.0} ms > {limit}")));
            }
        }
        misses
    }
}

fn pick(figures: &[f64], index: usize) -> Option<f64> {
    match figures {
        [every] => Some(*every),
        _ => figures.get(index).copied(),
    }
}

fn delay_limit(limits: &[f64], flows: &[Delivery], index: usize) -> Option<f64> {
    let has_delay = |flow: &&Delivery| flow.packets.expected > 0;
    let place = flows[..index].iter().filter(has_delay).count();
    pick(limits, place).filter(|_| has_delay(&&flows[index]))
}

fn all() -> Result<BTreeMap<String, Reference>> {
    let path = workspace::root().join("tests/reference.toml");
    let table = toml::from_str(&fs::read_to_string(&path)?);
    table.with_context(|| path.display().to_string())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::delivery::Window;
    use crate::scene::Scene;

    #[test]
    fn every_entry_fits_a_scene() {
        for (name, reference) in all().unwrap() {
            let flows = Scene::load(&name).unwrap().flows.len();
            assert!([0, 1, flows].contains(&reference.required.len()), "{name}");
        }
    }

    #[test]
    fn limits_on_delay_pass_over_downloads() {
        let flow = |index| {
            let mut flow = Delivery::new(index, 1, Window { from: 10, to: 40 });
            flow.overall = Ratio::of(true);
            if index % 2 == 1 {
                flow.packets = Ratio::of(true);
                flow.delay.0.push(std::time::Duration::from_millis(200));
            }
            flow
        };
        let misses = Reference::of("n-downloads")
            .unwrap()
            .misses(&[0, 1, 2, 3].map(flow));
        assert_eq!(misses, ["flow 3 200 ms > 100"]);
    }

    #[test]
    fn a_good_total_does_not_excuse_a_poor_base_layer() {
        let percent = |received| Ratio {
            received,
            expected: 100,
        };
        let mut flow = Delivery::new(0, 3, Window { from: 30, to: 70 });
        (flow.overall, flow.layers[0]) = (percent(70), percent(70));
        let flows = [flow];
        let met = |scene| Reference::of(scene).unwrap().is_met_by(&flows);
        assert_eq!(met("grid"), Some(true));
        assert_eq!(met("layers"), Some(false));
        assert_eq!(met("unlisted"), None);
    }
}
