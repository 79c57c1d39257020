//! `faircastctl history`.

use super::table::{Column, duration, lines, table};
use super::time::{local, seconds};
use crate::control::Question;
use crate::snapshot::history::{History, Incident};

#[derive(clap::Args)]
pub struct Args {
    /// How far back to look, such as 90s, 10m, 12h or 7d
    #[arg(long, value_name = "TIME", default_value = "24h", value_parser = seconds)]
    since: u32,
    /// Leave out what began less than so long ago
    #[arg(long, value_name = "TIME", value_parser = seconds)]
    until: Option<u32>,
}

const INCIDENTS: &[Column<Incident>] = &[
    ("BEGAN", |i| local(i.time)),
    (">LASTED", |i| match (i.seconds, i.ongoing) {
        (0, _) => "-".to_owned(),
        (seconds, true) => format!("{} so far", duration(seconds.into())),
        (seconds, false) => duration(seconds.into()),
    }),
    ("INCIDENT", |i| i.text.clone()),
];

impl Args {
    pub fn question(&self) -> anyhow::Result<Question> {
        let (since_s, until_s) = (self.since, self.until.unwrap_or(0));
        anyhow::ensure!(
            until_s < since_s,
            "--until must be less long ago than --since, as in --since 12h --until 8h"
        );
        Ok(Question::History { since_s, until_s })
    }
}

pub fn view(history: &History) -> String {
    let mut sections = vec![match &history.incidents[..] {
        [] => "No router has an incident in that time.\n".to_owned(),
        incidents => table(&Vec::from_iter(incidents.iter().rev().cloned()), INCIDENTS),
    }];
    sections.extend((!history.gaps.is_empty()).then(|| lines(history.gaps.clone())));
    sections.join("\n")
}
