//! The ns-3 process of `tests/radio`, which carries frames in virtual or in real time.

mod compile;
mod lockstep;
mod quick;
mod realtime;

use std::fmt;
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use serde::Serialize;

use self::lockstep::VirtualRadio;
pub use self::lockstep::{Air, Received};
use self::quick::QuickRadio;
pub use compile::binary;
pub use realtime::RealRadio;

use super::scene::Scene;

/// Seconds on the air, with retries, preambles and acknowledgements.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Airtime {
    /// Summed over every sender.
    pub all: f64,
    /// The part of `all` that FairCast's own messages took.
    pub control: f64,
    /// The most of `control` that any one node sent or sensed.
    pub control_at_busiest: f64,
}

/// ns-3 in lock-step, or the `quick` radio, which carries only multicast.
pub fn in_virtual_time(scene: &Scene, seed: u64, quick: bool) -> Result<Box<dyn Air>> {
    Ok(if quick {
        Box::new(QuickRadio::start(scene, seed)?)
    } else {
        Box::new(VirtualRadio::start(scene, seed)?)
    })
}

/// The radio process. It ends when its standard input closes, so it cannot outlive the lab.
struct Process {
    child: Child,
    commands: BufWriter<ChildStdin>,
    replies: BufReader<ChildStdout>,
    line: String,
}

impl Process {
    fn start(scene: &Scene, seed: u64, more_arguments: &[String]) -> Result<Self> {
        let radio = scene.radio;
        let sites = scene.nodes.iter().enumerate().map(|(node, [x, y])| {
            let noise = scene.noise.get(&node).unwrap_or(&0.0);
            format!("{x},{y},{noise},{}", scene.speed)
        });
        let mut child = Command::new(binary()?)
            .arg(seed.to_string())
            .arg(radio.mbps.to_string().replace('.', "_"))
            .arg(radio.carrier_sense_dbm.to_string())
            .arg(radio.queue.to_string())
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
    fn tell(&mut self, command: fmt::Arguments) -> Result<()> {
        writeln!(self.commands, "{command}").context("the radio has stopped")
    }

    /// The numbers on the radio's next line.
    fn reply(&mut self) -> Result<Vec<u64>> {
        self.commands.flush().context("the radio has stopped")?;
        self.line.clear();
        let read = self.replies.read_line(&mut self.line)?;
        ensure!(read > 0, "the radio has stopped ({})", self.child.wait()?);
        let numbers = self.line.split_ascii_whitespace().map(str::parse);
        numbers
            .collect::<Result<_, _>>()
            .map_err(|_| self.nonsense())
    }

    fn nonsense(&self) -> anyhow::Error {
        anyhow!("unexpected answer from the radio: {:?}", self.line)
    }

    fn take_airtime(&mut self) -> Result<Airtime> {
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
