//! The ns-3 process of `tests/radio`, which carries 802.11b in virtual or in real time.

use std::fmt;
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use faircast_radio::{Airtime, Standard};

use super::compile::binary;
use crate::scene::Scene;

/// The radio process. It ends when its standard input closes, so it cannot outlive the lab.
pub struct Process {
    pub child: Child,
    commands: BufWriter<ChildStdin>,
    replies: BufReader<ChildStdout>,
    line: String,
}

impl Process {
    pub fn start(scene: &Scene, seed: u64, more_arguments: &[String]) -> Result<Self> {
        let radio = scene.radio.settings;
        let Standard::B { mbps, queue } = radio.standard else {
            bail!("ns-3 carries only 802.11b");
        };
        let sites = scene.nodes.iter().enumerate().map(|(node, [x, y])| {
            let noise = scene.noise.get(&node).unwrap_or(&0.0);
            format!("{x},{y},{noise},{}", scene.speed)
        });
        let mut child = Command::new(binary()?)
            .arg(seed.to_string())
            .arg(mbps.to_string().replace('.', "_"))
            .arg(radio.carrier_sense_dbm.to_string())
            .arg(queue.to_string())
            .args(sites)
            .args(more_arguments)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .process_group(0) // Ctrl-C is for the lab, which stops things in order
            .spawn()
            .context("cannot start the radio")?;
        Ok(Self {
            commands: BufWriter::new(child.stdin.take().expect("piped")),
            replies: BufReader::new(child.stdout.take().expect("piped")),
            child,
            line: String::new(),
        })
    }

    /// Buffered until the next [`Process::reply`].
    pub fn tell(&mut self, command: fmt::Arguments) -> Result<()> {
        writeln!(self.commands, "{command}").context("the radio has stopped")
    }

    /// The numbers on the radio's next line.
    pub fn reply(&mut self) -> Result<Vec<u64>> {
        self.commands.flush().context("the radio has stopped")?;
        self.line.clear();
        let read = self.replies.read_line(&mut self.line)?;
        ensure!(read > 0, "the radio has stopped ({})", self.child.wait()?);
        let numbers = self.line.split_ascii_whitespace().map(str::parse);
        numbers
            .collect::<Result<_, _>>()
            .map_err(|_| self.nonsense())
    }

    pub fn nonsense(&self) -> anyhow::Error {
        anyhow!("unexpected answer from the radio: {:?}", self.line)
    }

    /// In real time only.
    pub fn take_lag(&mut self) -> Result<Duration> {
        self.tell(format_args!("l"))?;
        match self.reply()?[..] {
            [ns] => Ok(Duration::from_nanos(ns)),
            _ => Err(self.nonsense()),
        }
    }

    pub fn take_airtime(&mut self) -> Result<Airtime> {
        self.tell(format_args!("a"))?;
        let seconds = |ns| Duration::from_nanos(ns).as_secs_f64();
        match self.reply()?[..] {
            [all, control, at_busiest] => Ok(Airtime {
                all: seconds(all),
                control: seconds(control),
                control_at_busiest: seconds(at_busiest),
            }),
            _ => Err(self.nonsense()),
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
