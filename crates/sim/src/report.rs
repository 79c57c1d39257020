//! Makes an experiment's runs, and keeps their traces for the plot.

use std::io;
use std::ops::Range;

use super::contender::Contender;
use super::outcome::{Outcome, Trace};
use super::plot::{self, Panel};
use super::scenario::Scenario;
use super::world;

pub struct Report {
    pub(super) seeds: Range<u64>,
    panels: Vec<Panel>,
}

impl Report {
    pub(super) fn new(seeds: Range<u64>) -> Self {
        Self {
            seeds,
            panels: Vec::new(),
        }
    }

    /// Runs with the same `title` share a panel of the plot.
    pub(super) fn run(
        &mut self,
        title: &str,
        scenario: &Scenario,
        contender: &Contender,
    ) -> Outcome {
        let outcome = self.measure(scenario, contender);
        self.draw(title, &contender.name, outcome.trace.clone());
        outcome
    }

    pub(super) fn measure(&self, scenario: &Scenario, contender: &Contender) -> Outcome {
        world::run(scenario, contender, self.seeds.clone())
    }

    pub(super) fn draw(&mut self, title: &str, name: &str, trace: Trace) {
        let line = (name.into(), trace);
        match self.panels.iter_mut().find(|panel| panel.title == title) {
            Some(panel) => panel.lines.push(line),
            None => self.panels.push(Panel {
                title: title.into(),
                lines: vec![line],
            }),
        }
    }

    /// Rate over time, as SVG.
    pub fn plot(&self) -> io::Result<String> {
        plot::svg(&self.panels).map_err(io::Error::other)
    }
}
