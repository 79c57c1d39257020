//! The operator's tools, against real kernels, daemons and terminals.

mod dissector;
mod doctor;
mod top;

use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

use anyhow::Result;
use faircast_tests::binaries;
use faircast_tests::daemon::wait_until;
use faircast_tests::netns::Netns;
use faircast_tests::process::Process;

/// A directory of the test's own, which holds the control socket.
struct Scratch(PathBuf);

impl Scratch {
    fn new(name: &str) -> Result<Self> {
        let path = env::temp_dir().join(format!("faircast-{name}-{}", std::process::id()));
        fs::create_dir(&path)?;
        Ok(Self(path))
    }

    fn command(&self, netns: &Netns, program: &str, arguments: &str) -> Result<Command> {
        let mut command = netns.command(binaries::path(program)?);
        command.args(["--socket", "socket"]).current_dir(&self.0);
        command.args(arguments.split_whitespace());
        Ok(command)
    }

    fn daemon(&self, netns: &Netns, arguments: &str) -> Result<Process> {
        let mut command = self.command(netns, "faircastd", arguments)?;
        let mut daemon = Process::spawn(&mut command, &self.0.join("log"))?;
        wait_until("the daemon is up", || {
            daemon.ensure_running()?;
            Ok(self.0.join("socket").exists())
        })?;
        Ok(daemon)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}
