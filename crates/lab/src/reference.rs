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
}

impl Reference {
    /// Empty for a scene that is not listed.
    pub fn of(scene: &str) -> Result<Self> {
        Ok(all()?.remove(scene).unwrap_or_default())
    }

    pub fn required(&self, flow: usize) -> Option<f64> {
        match self.required[..] {
            [every] => Some(every),
            _ => self.required.get(flow).copied(),
        }
    }

    pub fn required_member(&self, node: Node) -> Option<f64> {
        self.required_members.get(&node.to_string()).copied()
    }

    /// `None` if nothing is required.
    pub fn is_met_by(&self, flows: &[Delivery]) -> Option<bool> {
        let reaches = |got: Ratio, required: Option<f64>| Some(got.share()? >= required?);
        let verdicts = flows.iter().flat_map(|flow| {
            let members = flow.members.iter();
            let members = members.map(|(&node, &got)| reaches(got, self.required_member(node)));
            members.chain([
                reaches(flow.overall, self.required(flow.flow)),
                reaches(flow.layers[0], self.required_base_layer),
            ])
        });
        verdicts.flatten().reduce(|a, b| a && b)
    }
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
    fn a_good_total_does_not_excuse_a_poor_base_layer() {
        let percent = |received| Ratio {
            received,
            expected: 100,
        };
        let mut flow = Delivery::new(0, 3, Window { from: 30, to: 70 });
        (flow.overall, flow.layers[0]) = (percent(70), percent(70));
        let flows = [flow];
        let met = |scene| Reference::of(scene).unwrap().is_met_by(&flows);
        assert_eq!(met("three-lanes"), Some(true));
        assert_eq!(met("layers"), Some(false));
        assert_eq!(met("unlisted"), None);
    }
}
