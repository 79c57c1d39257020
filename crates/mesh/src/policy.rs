//! What the operator has chosen.

use std::collections::BTreeMap;

use faircast_common::class::{Classes, Terms};
use faircast_common::flow::Flow;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum))]
#[serde(rename_all = "lowercase")]
pub enum Law {
    /// Thin every flow in reach to one common level of loss
    #[default]
    Level,
    /// The FairCast paper's law as printed, for comparison
    Paper,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum))]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    /// Thin flows when neighbours suffer
    #[default]
    Enforce,
    /// Measure, stamp and relay, but never drop, and never ask others to
    Observe,
}

#[derive(Default)]
pub struct Policy {
    pub law: Law,
    pub mode: Mode,
    pub classes: Classes,
    /// By flow id, in place of the terms of the classes. They take no more than those allow.
    pub overrides: BTreeMap<u64, Terms>,
}

impl Policy {
    pub fn enforces(&self, law: Law) -> bool {
        self.mode == Mode::Enforce && self.law == law
    }

    /// The kernel finds a flow's class only as it leaves.
    pub fn terms(&self, flow: &Flow) -> Terms {
        let id = (!self.overrides.is_empty()).then(|| flow.tuple.id());
        match id.and_then(|id| self.overrides.get(&id)) {
            Some(terms) => *terms,
            None if flow.tx.port != 0 => flow.tx.terms,
            None => self.classes.terms(&flow.tuple),
        }
    }
}
