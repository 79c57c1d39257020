//! Where things are in the checkout, and what is built there on demand.

use std::env;
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

pub const BUILD_FAILED: &str = "the build failed; has scripts/setup run?";

pub fn root() -> &'static Path {
    let lab = Path::new(env!("CARGO_MANIFEST_DIR"));
    lab.ancestors().nth(2).expect("the crate is in crates/")
}

pub fn target() -> PathBuf {
    root().join(env::var_os("CARGO_TARGET_DIR").unwrap_or("target".into()))
}

/// The Cargo that started this program, at the root of the workspace.
pub fn cargo() -> Command {
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
    cargo.current_dir(root());
    cargo
}

/// Builds FairCast's binaries, and returns their directory.
pub fn build_release() -> Result<PathBuf> {
    let status = cargo().args(["build", "--release"]).status();
    ensure!(status.context("cannot run cargo")?.success(), BUILD_FAILED);
    Ok(target().join("release"))
}

/// The file or directory that `make` writes from `inputs`. It is made once, however many processes ask.
pub fn cached(
    name: &str,
    inputs: impl Hash,
    make: impl FnOnce(&Path) -> Result<()>,
) -> Result<PathBuf> {
    let mut hasher = DefaultHasher::new();
    inputs.hash(&mut hasher);
    let directory = target().join(name);
    let file = directory.join(format!("{name}-{:016x}", hasher.finish()));

    fs::create_dir_all(&directory)
        .with_context(|| format!("cannot create {}", directory.display()))?;
    let lock = File::open(&directory)?;
    lock.lock()?;
    if !file.exists() {
        let partial = directory.join("partial");
        // What an interrupted run left.
        let _ = fs::remove_dir_all(&partial);
        make(&partial)?;
        fs::rename(partial, &file)?;
    }
    Ok(file)
}
