//! An iperf3 transfer, judged by what the server reads in each tenth of a second.

use std::fs;
use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use faircast_lab::delivery::{Delivery, Window};
use faircast_tests::process::Process;
use serde::Deserialize;

use super::driver::{Driver, Ends, Sender};
use crate::outcome::{Outcome, Transfer};

pub struct Tcp {
    flow: usize,
    /// The rate that counts as full delivery.
    kbps: Option<u32>,
    window: Window,
    server: Process,
    client: Sender,
    report: PathBuf,
    measured: Range<Duration>,
    stop: Duration,
    /// When the server was told to stop.
    stopped: Option<Duration>,
}

#[derive(Deserialize)]
struct Report {
    intervals: Vec<Interval>,
}

#[derive(Deserialize)]
struct Interval {
    sum: Sample,
}

/// `end` counts from whenever iperf3's own handshake got through.
#[derive(Clone, Copy, Deserialize)]
struct Sample {
    end: f64,
    bytes: u64,
}

impl Tcp {
    pub(super) fn prepare(ends: &Ends, kbps: Option<u32>) -> Result<Self> {
        let (host, port) = (ends.address.ip(), ends.address.port());
        let words = |line: String| line.split(' ').map(String::from).collect::<Vec<_>>();

        let mut server = ends.receiver.command("iperf3");
        server.args(words(format!("-s -p {port} -i 0.1 --json")));
        let (report, log) = (ends.file("server.json"), ends.file("server.log"));

        // Hosts differ in their default congestion control. The server decides when it is over.
        let mut client = ends.sender.command("iperf3");
        let tos = ends.run.scene.flows[ends.flow].dscp << 2;
        client.args(words(format!("-c {host} -p {port} -C cubic -t 0 -S {tos}")));
        Ok(Self {
            flow: ends.flow,
            kbps,
            window: ends.run.window,
            server: Process::spawn_with_output(&mut server, &report, &log)?,
            client: ends.sender(client),
            report,
            measured: ends.measured.clone(),
            stop: ends.active.end,
            stopped: None,
        })
    }

    /// On SIGTERM the server closes its last interval, prints its report and resets the connection.
    fn stop(&mut self, now: Duration) -> Duration {
        *self.stopped.get_or_insert_with(|| {
            self.server.signal(libc::SIGTERM);
            now
        })
    }
}

impl Driver for Tcp {
    fn step(&mut self, now: Duration) -> Result<()> {
        if now >= self.stop {
            self.stop(now);
            return Ok(());
        }
        self.server.ensure_running()?;
        self.client.step(now).map(drop)
    }

    fn is_done(&self, _: Duration) -> bool {
        true
    }

    fn finish(mut self: Box<Self>, now: Duration, outcome: &mut Outcome) -> Result<()> {
        let stopped = self.stop(now).as_secs_f64();
        self.server.wait(Duration::from_secs(5))?;
        let text = fs::read(&self.report)?;
        let report = Report::deserialize(&mut serde_json::Deserializer::from_slice(&text))
            .with_context(|| format!("{} is not iperf3's report", self.report.display()))?;
        let samples: Vec<_> = report.intervals.iter().map(|i| i.sum).collect();
        let measured = self.measured.start.as_secs_f64()..self.measured.end.as_secs_f64();
        if !measured.is_empty() {
            (outcome.transfers).push(judge(self.flow, &samples, stopped, measured));
        }
        if let Some(kbps) = self.kbps {
            let (active, reads) = (self.client.start..self.stop, reads(&samples, stopped));
            let delivery = Delivery::of_download(self.flow, kbps, self.window, active, reads);
            outcome.deliveries.push(delivery);
        }
        Ok(())
    }
}

/// When the server read, and how much. The last sample ends at `stopped`, which places them all on
/// the lab's clock.
fn reads(samples: &[Sample], stopped: f64) -> impl Iterator<Item = (f64, u64)> {
    let offset = stopped - samples.last().map_or(0.0, |last| last.end);
    let reads = samples.iter().filter(|sample| sample.bytes > 0);
    reads.map(move |sample| (sample.end + offset, sample.bytes))
}

fn judge(flow: usize, samples: &[Sample], stopped: f64, measured: Range<f64>) -> Transfer {
    let (mut bytes, mut last_read, mut stall) = (0, measured.start, 0.0_f64);
    for (time, read) in reads(samples, stopped) {
        if measured.contains(&time) {
            bytes += read;
            stall = stall.max(time - last_read);
            last_read = time;
        }
    }
    Transfer {
        flow,
        goodput_bps: 8.0 * bytes as f64 / (measured.end - measured.start),
        longest_stall_s: Some(stall.max(measured.end - last_read)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_handshake_does_not_shift_the_window() {
        // The handshake took 2 s, so these end at 3, 4, ... 10.
        let samples = [900, 100, 0, 0, 0, 150, 0, 900].into_iter().zip(1..);
        let samples = samples.map(|(bytes, end)| Sample {
            end: f64::from(end),
            bytes,
        });
        let transfer = judge(0, &samples.collect::<Vec<_>>(), 10.0, 3.5..8.5);
        assert_eq!(transfer.goodput_bps, 400.0);
        assert_eq!(transfer.longest_stall_s, Some(4.0));
    }

    #[test]
    fn a_transfer_that_never_began_is_one_long_stall() {
        let transfer = judge(0, &[], 70.0, 30.0..70.0);
        assert_eq!(transfer.goodput_bps, 0.0);
        assert_eq!(transfer.longest_stall_s, Some(40.0));
    }
}
