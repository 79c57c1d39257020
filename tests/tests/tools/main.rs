//! The operator's tools, against real kernels, daemons and terminals.

mod dissector;
mod doctor;
mod top;

use std::path::Path;
use std::process::Command;

use anyhow::Result;
use faircast_tests::binaries;
use faircast_tests::daemon::Daemon;
use faircast_tests::netns::Netns;

fn faircastd(netns: &Netns, arguments: &str) -> Result<Daemon> {
    Daemon::start(&binaries::path("faircastd")?, netns, arguments)
}

fn faircastctl(netns: &Netns, socket: &Path, arguments: &str) -> Result<Command> {
    let mut command = netns.command(binaries::path("faircastctl")?);
    command
        .arg("--socket")
        .arg(socket)
        .args(arguments.split_whitespace());
    Ok(command)
}
