//! Compiles the radio on first use, and again whenever its sources change.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::workspace;

// Debian's pkg-config files for ns-3 hold stray semicolons, so the libraries are named here.
const FLAGS: &str = "-std=c++17 -O2 -Wall -Wextra \
    -lns3-wifi -lns3-propagation -lns3-mobility -lns3-network -lns3-core";

pub fn binary() -> Result<PathBuf> {
    let directory = workspace::root().join("tests/radio");
    let sources = fs::read_dir(&directory)?.map(|entry| fs::read(entry?.path()));
    let mut sources = sources.collect::<Result<Vec<_>, _>>()?;
    sources.sort();

    workspace::cached("radio", (FLAGS, sources), |output| {
        eprintln!("compiling the ns-3 radio");
        let mut compiler = Command::new("g++");
        compiler.arg(directory.join("main.cc"));
        compiler.args(FLAGS.split(' ')).arg("-o").arg(output);
        let status = compiler.status();
        ensure!(
            (status.context("cannot run g++; scripts/setup installs it")?).success(),
            "the radio does not compile; it needs ns-3.37, which scripts/setup installs"
        );
        Ok(())
    })
}
