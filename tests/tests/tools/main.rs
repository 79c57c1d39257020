//! The operator's tools, against real kernels, daemons and terminals.

mod dissector;
mod doctor;
mod top;

use std::path::Path;
use std::process::Command;

use anyhow::Result;
use faircast_tests::binaries;
use faircast_tests::daemon::start as faircastd;
use faircast_tests::netns::Netns;

fn faircastctl(netns: &Netns, socket: &Path, arguments: &str) -> Result<Command> {
    let mut command = binaries::command(netns, &format!("faircastctl {arguments}"))?;
    command.arg("--socket").arg(socket);
    Ok(command)
}
