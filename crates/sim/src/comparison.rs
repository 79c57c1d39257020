//! The tables for a user's scenario.

use std::io;

use faircast_base::table::{Table, decimal, percent};

use super::contender::Contender;
use super::outcome::Outcome;
use super::report::Report;
use super::scenario::{Scenario, Source};

/// Each contender has the path to itself, in a run of its own.
pub struct Comparison {
    pub title: String,
    pub scenario: Scenario,
    pub contenders: Vec<Contender>,
}

impl Comparison {
    pub(super) fn run(&self, report: &mut Report) -> io::Result<()> {
        let mut delivery = Table::new(&self.delivery_header()).titled("Delivery");
        let mut verdicts = Table::new(
            "algorithm | losses judged | truly congestion | classified right | congestion missed | false alarms",
        )
        .titled("Verdicts against each loss's true cause, as shares of the losses judged");
        for contender in &self.contenders {
            let (name, outcome) = (
                &contender.name,
                report.run(&self.title, &self.scenario, contender),
            );
            delivery.row(format_args!(
                "{name} | {}",
                self.delivery_cells(&outcome).join(" | ")
            ));
            let losses = outcome.score.losses;
            let congestion = outcome.score.congestion as f64 / losses as f64;
            let shares = [
                congestion,
                outcome.accuracy(),
                outcome.missed(),
                outcome.false_alarms(),
            ];
            verdicts.row(format_args!(
                "{name} | {losses} | {}",
                shares.map(percent).join(" | ")
            ));
        }
        delivery.print()?;
        verdicts.print()
    }

    fn delivery_header(&self) -> String {
        let mut header =
            String::from("algorithm | kbit/s | goodput | overflow | channel loss | delay, ms");
        if let Source::Video(_) = self.scenario.source {
            header += " | starved, s";
        }
        if self.scenario.reno_flows > 0 {
            header += " | Reno, kbit/s | ratio to Reno";
        }
        header
    }

    fn delivery_cells(&self, outcome: &Outcome) -> Vec<String> {
        let (flows, reno_flows) = (self.scenario.flows as f64, self.scenario.reno_flows as f64);
        let mut cells = vec![
            decimal(outcome.throughput() / 1e3, 0),
            decimal(outcome.goodput() / 1e3, 0),
            percent(outcome.congestion_loss()),
            percent(outcome.channel_loss()),
            decimal(outcome.delay() * 1e3, 0),
        ];
        if let Source::Video(_) = self.scenario.source {
            cells.push(decimal(outcome.starvation() / flows, 1));
        }
        if self.scenario.reno_flows > 0 {
            let ratio = (outcome.throughput() / flows) / (outcome.tcp_throughput() / reno_flows);
            cells.extend([
                decimal(outcome.tcp_throughput() / 1e3, 0),
                decimal(ratio, 2),
            ]);
        }
        cells
    }
}
