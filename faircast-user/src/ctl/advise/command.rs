//! Runs the command of `advise --run`.

use std::io;
use std::process::{Child, Command, Stdio};
use std::str::FromStr;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use faircast_net::clock;

use super::setpoint::Setpoint;
use crate::ctl::remark;
use crate::snapshot::mesh::Advice;

/// A command that takes longer is killed: its camera is not answering.
const PATIENCE: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(20);

/// The program and its arguments.
#[derive(Clone, Debug)]
pub struct Template(Vec<String>);

impl FromStr for Template {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let words = shlex::split(text).ok_or("a quote is not closed")?;
        let has_rate = |word: &String| word.contains("{kbps}") || word.contains("{bps}");
        match words.iter().any(has_rate) {
            true => Ok(Self(words)),
            false => Err("put {kbps} or {bps} where the rate belongs"),
        }
    }
}

struct Run {
    child: Child,
    kbps: u32,
    began: Duration,
}

pub struct Runner {
    template: Template,
    setpoint: Setpoint,
    run: Option<Run>,
}

impl Runner {
    pub fn new(template: Template, setpoint: Setpoint) -> Self {
        Self {
            template,
            setpoint,
            run: None,
        }
    }

    /// Never waits for the command, since advice that nobody asks for lapses.
    pub fn follow(&mut self, now: Duration, advice: &Advice) -> Result<()> {
        self.reap(now)?;
        match self.setpoint.update(now, advice) {
            Some(kbps) if self.run.is_none() => self.start(now, kbps),
            _ => Ok(()),
        }
    }

    pub fn restore(mut self) -> Result<()> {
        self.wait()?;
        if let Some(kbps) = self.setpoint.owed() {
            self.start(clock::now(), kbps)?;
            self.wait()?;
            ensure!(
                self.setpoint.owed().is_none(),
                "the rate was not restored; set {kbps} kbit/s by hand"
            );
        }
        Ok(())
    }

    fn start(&mut self, began: Duration, kbps: u32) -> Result<()> {
        let fill = |word: &String| {
            let word = word.replace("{kbps}", &kbps.to_string());
            word.replace("{bps}", &(1000 * u64::from(kbps)).to_string())
        };
        let words = Vec::from_iter(self.template.0.iter().map(fill));
        let child = Command::new(&words[0])
            .args(&words[1..])
            .stdin(Stdio::null())
            .spawn();
        let child = child.with_context(|| format!("cannot run {}", words[0]))?;
        self.run = Some(Run { child, kbps, began });
        Ok(())
    }

    fn reap(&mut self, now: Duration) -> io::Result<()> {
        let Some(Run { child, kbps, began }) = &mut self.run else {
            return Ok(());
        };
        if now > *began + PATIENCE {
            child.kill()?;
        }
        if let Some(status) = child.try_wait()? {
            remark(&match status.success() {
                true => format!("set {kbps} kbit/s"),
                false => format!("warning: the command did not set {kbps} kbit/s: {status}"),
            });
            self.setpoint.ran(*began, status.success().then_some(*kbps));
            self.run = None;
        }
        Ok(())
    }

    fn wait(&mut self) -> io::Result<()> {
        while self.run.is_some() {
            sleep(POLL);
            self.reap(clock::now())?;
        }
        Ok(())
    }
}
