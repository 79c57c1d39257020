//! FairCast's own programs, which Cargo does not build for the tests of another package.

use std::env;
use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use anyhow::{Context, Result, anyhow};

use crate::process;

/// The path of an up-to-date `name`, or of the one in `FAIRCAST_BIN_DIR` if that is set.
pub fn path(name: &str) -> Result<PathBuf> {
    static DIRECTORY: LazyLock<Result<PathBuf>> = LazyLock::new(|| {
        env::var_os("FAIRCAST_BIN_DIR").map_or_else(build, |directory| Ok(directory.into()))
    });
    let directory = DIRECTORY.as_ref().map_err(|error| anyhow!("{error:#}"))?;
    Ok(directory.join(name))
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
