//! A real `faircastd` in a namespace.

use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::netns::Netns;
use crate::process::{self, Process};
use crate::scratch::Scratch;

/// Generous, for a machine that runs many tests at once.
const TIMEOUT: Duration = Duration::from_secs(60);

pub struct Daemon {
    pub process: Process,
    faircastctl: PathBuf,
    directory: Scratch,
}

impl Daemon {
    /// Returns once its programs are attached. `faircastctl` must be beside `faircastd`.
    pub fn start(faircastd: &Path, netns: &Netns, arguments: &str) -> Result<Self> {
        let mut command = netns.command(faircastd);
        Self::launch(faircastd, command.args(arguments.split(' ')))
    }

    /// Like [`Self::start`], by a command that comes to run `faircastd`. `--socket` is added to it.
    pub fn launch(faircastd: &Path, command: &mut Command) -> Result<Self> {
        let directory = Scratch::new()?;
        command.arg("--socket").arg(directory.join("socket"));
        let mut daemon = Self {
            process: Process::spawn(command, &directory.join("log"))?,
            faircastctl: faircastd.with_file_name("faircastctl"),
            directory,
        };
        daemon.wait_for_socket()?;
        Ok(daemon)
    }

    /// Runs the `command` that launched it again, over whatever a dead daemon has left behind.
    pub fn restart(&mut self, command: &mut Command) -> Result<()> {
        self.process = Process::spawn(command, &self.directory.join("log"))?;
        self.wait_for_socket()
    }

    /// Returns once it is dead.
    pub fn kill(&mut self) -> Result<()> {
        self.process.signal(libc::SIGKILL);
        self.process.stop().map(drop)
    }

    fn wait_for_socket(&mut self) -> Result<()> {
        wait_until("the daemon is up", || {
            self.process.ensure_running()?;
            Ok(UnixStream::connect(self.socket()).is_ok())
        })
    }

    pub fn socket(&self) -> PathBuf {
        self.directory.join("socket")
    }

    /// All that it has said so far.
    pub fn log(&self) -> Result<String> {
        // A thread of its own writes it, and sleeps only when no line waits.
        wait_until("the log is written", || {
            let threads = fs::read_dir(format!("/proc/{}/task", self.process.id()));
            let threads = threads.into_iter().flatten().flatten();
            let mut states = threads.flat_map(|t| fs::read_to_string(t.path().join("stat")));
            Ok(!states.any(|state| state.contains("(log) R") || state.contains("(log) D")))
        })?;
        Ok(fs::read_to_string(self.directory.join("log"))?)
    }

    /// What `faircastctl WORDS` prints.
    pub fn ctl(&self, words: &str) -> Result<String> {
        let mut command = Command::new(&self.faircastctl);
        command.arg("--socket").arg(self.socket());
        process::output(command.args(words.split(' ')))
    }

    /// What `faircastctl VIEW --json` says.
    pub fn query(&self, view: &str) -> Result<Value> {
        Ok(serde_json::from_str(&self.ctl(&format!("{view} --json"))?)?)
    }

    /// As of the last epoch.
    pub fn counter(&self, name: &str) -> Result<u64> {
        let counter = self.query("status")?["counters"][name].as_u64();
        counter.with_context(|| format!("no counter {name}"))
    }

    pub fn wait_for_neighbors(&self, count: usize) -> Result<()> {
        wait_until("the neighbours are known", || {
            Ok(self.query("neighbors")?["neighbors"]
                .as_array()
                .map(Vec::len)
                == Some(count))
        })
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.process.signal(libc::SIGKILL);
    }
}

/// The `faircastd` under test.
pub fn start(netns: &Netns, arguments: &str) -> Result<Daemon> {
    Daemon::start(&crate::binaries::path("faircastd")?, netns, arguments)
}

pub fn wait_until(what: &str, condition: impl FnMut() -> Result<bool>) -> Result<()> {
    wait_within(what, TIMEOUT, condition)
}

/// For what the product promises to do within `limit`.
pub fn wait_within(
    what: &str,
    limit: Duration,
    mut condition: impl FnMut() -> Result<bool>,
) -> Result<()> {
    let start = Instant::now();
    while !condition()? {
        ensure!(start.elapsed() < limit, "waited {limit:?} in vain: {what}");
        thread::sleep(Duration::from_millis(50));
    }
    Ok(())
}
