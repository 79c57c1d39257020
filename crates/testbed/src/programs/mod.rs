//! Programs as people run them, beside a download of four connections between the same two hosts.
//! The three routers stand in a row, and the second link is narrow, with a long FIFO.

mod rtsp;
mod webrtc;

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{fmt, fs};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use faircast_tests::binaries;
use faircast_tests::daemon::Daemon;
use faircast_tests::line::{self, Line};
use faircast_tests::netns::Netns;
use faircast_tests::process::{self, Process};

use super::interrupt;
use super::variant::Variant;

const NARROW: &str = "tc qdisc add dev east root tbf rate 3mbit burst 4k latency 300ms";
/// Seconds by which the download or the program comes first, in turn.
const LEAD: f64 = 5.0;

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Program {
    /// ffmpeg pulls a camera of 1 Mbit/s from GStreamer's server, over RTSP and TCP
    Rtsp,
    /// A video call between two headless Chromiums
    Webrtc,
}

impl fmt::Display for Program {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.to_possible_value().expect("none is hidden").get_name())
    }
}

/// A program that is ready to start.
trait Job {
    fn start(&mut self) -> Result<()>;
    /// Called when the seconds that count begin, and again when they end.
    fn mark(&mut self) -> Result<()>;
    /// The download has stopped by now.
    fn finish(self: Box<Self>) -> Result<Verdict>;
}

struct Verdict {
    figures: String,
    meets_required: bool,
}

pub struct Series<'a> {
    pub variants: &'a [Variant],
    pub runs: u64,
    /// Seconds since both have started.
    pub counted: Range<f64>,
    pub jobs: usize,
    pub check: bool,
    pub bin_dir: &'a Path,
    pub out: &'a Path,
}

impl Series<'_> {
    pub fn run(&self, programs: &[Program]) -> Result<()> {
        ensure!(!self.counted.is_empty(), "--from must be below --seconds");
        let mut runs = Vec::new();
        for &program in programs {
            for &variant in self.variants {
                runs.extend((1..=self.runs).map(|number| (program, variant, number)));
            }
        }
        let mut misses = 0;
        for wave in runs.chunks(self.jobs) {
            let verdicts = process::side_by_side(wave, |&(program, variant, number)| {
                let name = format!("{program}/{variant}-{number}");
                let verdict = self.once(program, variant, number % 2 == 1, self.out.join(&name));
                Ok((verdict.context(name.clone())?, name, variant))
            })?;
            for (verdict, name, variant) in verdicts {
                let missed = variant == Variant::Level && !verdict.meets_required;
                let note = if missed { "; MISSES" } else { "" };
                println!("{name:<16}{}{note}", verdict.figures);
                misses += usize::from(missed);
            }
        }
        println!("\nlogs: {}", self.out.display());
        ensure!(!self.check || misses == 0, "{misses} runs fall short");
        Ok(())
    }

    fn once(
        &self,
        program: Program,
        variant: Variant,
        download_first: bool,
        directory: PathBuf,
    ) -> Result<Verdict> {
        fs::create_dir_all(&directory)?;
        let line = Line::new()?;
        line::sh(&line.router, NARROW)?;
        let daemons = self.daemons(&line, variant)?;
        let site = Site { line, directory };
        let _server = site.spawn(&site.line.sink, "iperf3 --server", "server")?;
        let mut job: Box<dyn Job> = match program {
            Program::Rtsp => Box::new(rtsp::Camera::prepare(&site)?),
            Program::Webrtc => Box::new(webrtc::Call::prepare(&site)?),
        };

        if !download_first {
            job.start()?;
            pause(LEAD)?;
        }
        let client = "iperf3 --client 10.0.1.2 --parallel 4 --congestion cubic --time 3600";
        let mut download = site.spawn(&site.line.source, client, "download")?;
        if download_first {
            pause(LEAD)?;
            job.start()?;
        }
        let seconds = self.counted.end - self.counted.start;
        pause(self.counted.start)?;
        let before = site.carried()?;
        job.mark()?;
        pause(seconds)?;
        let mbps = (site.carried()? - before) * 8e-6 / seconds;
        job.mark()?;
        for (node, daemon) in daemons.iter().enumerate() {
            let views = ["status", "flows", "mesh"].map(|view| daemon.ctl(view));
            let views = views.into_iter().collect::<Result<Vec<_>>>()?.join("\n");
            fs::write(site.file(&format!("node{node}.txt")), views)?;
            fs::write(site.file(&format!("node{node}.log")), daemon.log()?)?;
        }
        download.ensure_running()?;
        drop(download);
        let mut verdict = job.finish()?;
        verdict.figures += &format!("; the link carried {mbps:.2} Mbit/s");
        Ok(verdict)
    }

    fn daemons(&self, line: &Line, variant: Variant) -> Result<Vec<Daemon>> {
        let Some(flags) = variant.daemon_flags() else {
            return Ok(Vec::new());
        };
        ensure!(
            variant != Variant::Blind,
            "programs have no variant `blind`"
        );
        let nodes = [
            (&line.source, "eth0"),
            (&line.router, "west --iface east"),
            (&line.sink, "eth0"),
        ];
        let start = |(netns, interfaces)| {
            let arguments = format!("--iface {interfaces} {}", flags.join(" "));
            Daemon::start(&self.bin_dir.join("faircastd"), netns, arguments.trim())
        };
        let daemons = nodes.into_iter().map(start).collect::<Result<Vec<_>>>()?;
        daemons[1].wait_for_neighbors(2)?;
        Ok(daemons)
    }
}

/// Where one run takes place.
struct Site {
    line: Line,
    directory: PathBuf,
}

impl Site {
    fn file(&self, name: &str) -> PathBuf {
        self.directory.join(name)
    }

    fn spawn(&self, netns: &Netns, words: &str, name: &str) -> Result<Process> {
        let log = self.file(&format!("{name}.log"));
        Process::spawn(&mut binaries::command(netns, words)?, &log)
    }

    /// Bytes that have crossed the narrow link.
    fn carried(&self) -> Result<f64> {
        let counter = "cat /sys/class/net/eth0/statistics/rx_bytes";
        Ok(line::sh(&self.line.sink, counter)?.trim().parse()?)
    }
}

fn pause(seconds: f64) -> Result<()> {
    let start = Instant::now();
    interrupt::wait_for("the clock", Duration::MAX, || {
        Ok(start.elapsed().as_secs_f64() >= seconds)
    })
}
