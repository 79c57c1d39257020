//! FairCast's own programs, which Cargo does not build for the tests of another package.

use std::env;
use std::path::PathBuf;
use std::process::Command;
use std::sync::OnceLock;

use anyhow::{Context, Result, anyhow};

use crate::netns::Netns;
use crate::process;

static DIRECTORY: OnceLock<Result<PathBuf>> = OnceLock::new();

/// Has [`path`] look there, unless it has been called already.
pub fn take_from(directory: PathBuf) {
    DIRECTORY.get_or_init(|| Ok(directory));
}

/// The path of an up-to-date `name`, or of the one in `FAIRCAST_BIN_DIR` if that is set.
pub fn path(name: &str) -> Result<PathBuf> {
    let directory = DIRECTORY.get_or_init(|| {
        env::var_os("FAIRCAST_BIN_DIR").map_or_else(build, |directory| Ok(directory.into()))
    });
    let directory = directory.as_ref().map_err(|error| anyhow!("{error:#}"))?;
    Ok(directory.join(name))
}

/// A program, FairCast's or another, and its arguments, all separated by spaces.
pub fn command(netns: &Netns, line: &str) -> Result<Command> {
    let mut words = line.split_whitespace();
    let mut command = match words.next().unwrap_or_default() {
        own if own.starts_with("faircast") => netns.command(path(own)?),
        program => netns.command(program),
    };
    command.args(words);
    Ok(command)
}

/// Builds in the profile of the running test, which lives in `deps` beside the programs.
fn build() -> Result<PathBuf> {
    let test = env::current_exe()?;
    let directory = test.ancestors().nth(2).context("not run by Cargo")?;
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["build", "--quiet", "--package", "faircast-user", "--bins"]);
    cargo.args(directory.ends_with("release").then_some("--release"));
    process::output(cargo.current_dir(env!("CARGO_MANIFEST_DIR")))?;
    Ok(directory.to_owned())
}
