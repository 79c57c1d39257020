//! A real `faircastd` in a namespace.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::netns::Netns;
use crate::process::{self, Process};

/// Generous, for a machine that runs many tests at once.
const PATIENCE: Duration = Duration::from_secs(60);

pub struct Daemon {
    pub process: Process,
    faircastctl: PathBuf,
    directory: PathBuf,
}

impl Daemon {
    /// Returns once its programs are attached. `faircastctl` must be beside `faircastd`.
    pub fn start(faircastd: &Path, netns: &Netns, arguments: &str) -> Result<Self> {
        static STARTED: AtomicU32 = AtomicU32::new(0);
        let number = STARTED.fetch_add(1, Ordering::Relaxed);
        let directory = env::temp_dir().join(format!("faircast-{}-{number}", std::process::id()));
        fs::create_dir(&directory)?;
        let socket = directory.join("socket");
        let mut command = netns.command(faircastd);
        command
            .args(arguments.split(' '))
            .arg("--socket")
            .arg(&socket);
        let mut daemon = Self {
            process: Process::spawn(&mut command, &directory.join("log"))?,
            faircastctl: faircastd.with_file_name("faircastctl"),
            directory,
        };
        wait_until("the daemon is up", || {
            daemon.process.ensure_running()?;
            Ok(socket.exists())
        })?;
        Ok(daemon)
    }

    /// What `faircastctl VIEW --json` says.
    pub fn query(&self, view: &str) -> Result<Value> {
        let mut command = Command::new(&self.faircastctl);
        command.arg("--socket").arg(self.directory.join("socket"));
        Ok(serde_json::from_str(&process::output(
            command.args([view, "--json"]),
        )?)?)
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
        let _ = fs::remove_dir_all(&self.directory);
    }
}

pub fn wait_until(what: &str, mut condition: impl FnMut() -> Result<bool>) -> Result<()> {
    let start = Instant::now();
    while !condition()? {
        ensure!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(50));
    }
    Ok(())
}
