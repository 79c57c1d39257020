//! Any server and client. The client ends by itself, and prints JSON that holds `goodput_bps`.

use std::process::Command;
use std::time::Duration;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use faircast_lab::delivery::Transfer;
use faircast_lab::tally::Tally;
use faircast_tests::netns::Netns;
use faircast_tests::process::Process;
use serde::Deserialize;

use super::driver::{Driver, Ends, Sender};
use crate::outcome::Outcome;

pub struct Pair {
    flow: usize,
    server: Process,
    client: Sender,
    finished: bool,
}

#[derive(Deserialize)]
struct Report {
    goodput_bps: f64,
}

impl Pair {
    pub(super) fn prepare(ends: &Ends, server: &[String], client: &[String]) -> Result<Self> {
        let mut server = command(ends, ends.receiver, server)?;
        Ok(Self {
            flow: ends.flow,
            server: Process::spawn(&mut server, &ends.file("server.log"))?,
            client: ends.sender(command(ends, ends.sender, client)?),
            finished: false,
        })
    }
}

/// Fills in the placeholders, and puts FairCast's own binaries first on the path.
fn command(ends: &Ends, netns: &Netns, words: &[String]) -> Result<Command> {
    let seconds = ends.measured.end.saturating_sub(ends.active.start);
    let mut words = words.iter().map(|word| {
        word.replace("{address}", &ends.address.to_string())
            .replace("{host}", &ends.address.ip().to_string())
            .replace("{port}", &ends.address.port().to_string())
            .replace("{seconds}", &seconds.as_secs().max(1).to_string())
    });
    let mut path = vec![ends.run.settings.bin_dir.clone()];
    path.extend(env::split_paths(&env::var_os("PATH").unwrap_or_default()));

    let mut command = netns.command(words.next().expect("scenes have no empty commands"));
    command.args(words).env("PATH", env::join_paths(path)?);
    Ok(command)
}

impl Driver for Pair {
    fn step(&mut self, now: Duration, _: &mut Tally) -> Result<()> {
        // A server may serve one client and leave, but it may not fail.
        self.server.has_finished()?;
        self.finished = self.client.step(now)?;
        Ok(())
    }

    fn is_done(&self, _: Duration) -> bool {
        self.finished
    }

    fn finish(self: Box<Self>, now: Duration, outcome: &mut Outcome) -> Result<()> {
        ensure!(
            self.finished,
            "the client of flow {} had not ended after {} s; pass it {{seconds}}",
            self.flow,
            now.as_secs()
        );
        let path = &self.client.output;
        let report: Report = serde_json::from_slice(&fs::read(path)?)
            .with_context(|| format!("{} should be JSON with goodput_bps", path.display()))?;
        outcome.transfers.push(Transfer {
            flow: self.flow,
            goodput_bps: report.goodput_bps,
            longest_stall_s: None,
        });
        Ok(())
    }
}
