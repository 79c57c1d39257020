//! Compiles the radio on first use, and again whenever its sources change.

use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::workspace;

// Debian's pkg-config files for ns-3 hold stray semicolons, so the libraries are named here.
const FLAGS: &str = "-std=c++17 -O2 -Wall -Wextra \
    -lns3-wifi -lns3-propagation -lns3-mobility -lns3-network -lns3-core";

pub fn binary() -> Result<PathBuf> {
    let sources = workspace::root().join("tests/radio");
    let cache = workspace::target().join("radio");
    let binary = cache.join(format!("radio-{:016x}", fingerprint(&sources)?));

    fs::create_dir_all(&cache).with_context(|| format!("cannot create {}", cache.display()))?;
    let lock = File::create(cache.join("lock"))?;
    lock.lock()?;
    if binary.exists() {
        return Ok(binary);
    }

    eprintln!("compiling the ns-3 radio");
    let partial = cache.join("partial");
    let compiler = Command::new("g++")
        .arg(sources.join("main.cc"))
        .args(FLAGS.split_whitespace())
        .arg("-o")
        .arg(&partial)
        .status()
        .context("cannot run g++; scripts/setup installs it")?;
    ensure!(
        compiler.success(),
        "the radio does not compile; it needs ns-3.37, which scripts/setup installs"
    );
    fs::rename(partial, &binary)?;
    Ok(binary)
}

fn fingerprint(directory: &Path) -> Result<u64> {
    let entries = fs::read_dir(directory)?.map(|entry| Ok(entry?.path()));
    let mut paths = entries.collect::<Result<Vec<_>>>()?;
    paths.sort();
    let mut hasher = DefaultHasher::new();
    FLAGS.hash(&mut hasher);
    for path in paths {
        fs::read(path)?.hash(&mut hasher);
    }
    Ok(hasher.finish())
}
