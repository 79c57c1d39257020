//! Release builds, for this machine or for another architecture.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use faircast_tests::process;

use crate::vm::debian::{self, Arch};
use crate::workspace;

const DEBIAN_STD: &str = "libstd-rust-web-dev";

/// Rust's name for the target, and GCC's, where there is a Debian package.
pub fn triples(arch: Arch) -> Result<(&'static str, &'static str)> {
    Ok(match arch {
        Arch::Amd64 => ("x86_64-unknown-linux-gnu", "x86_64-linux-gnu"),
        Arch::Arm64 => ("aarch64-unknown-linux-gnu", "aarch64-linux-gnu"),
        _ => bail!("there is no Debian package for {}", arch.name()),
    })
}

/// Returns the directory of the programs.
pub fn programs(arch: Arch) -> Result<PathBuf> {
    if arch == Arch::host()? {
        return workspace::build_release();
    }
    let (target, gnu) = triples(arch)?;
    let linker = format!("{gnu}-gcc");
    ensure!(
        process::output(Command::new(&linker).arg("--version")).is_ok(),
        "there is no {linker}; run: apt-get install gcc-{} libc6-dev-{}-cross",
        gnu.replace('_', "-"),
        arch.name()
    );
    let mut flags = vec![format!("-Clinker={linker}")];
    let mut cargo = workspace::cargo();
    if !has_std(target)? {
        flags.push(format!("--sysroot={}", debian_sysroot(arch)?.display()));
        cargo.env("RUSTC", "/usr/bin/rustc");
    }
    cargo.env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"));
    cargo.args(["build", "--release", "--locked", "--target", target]);
    let status = cargo.status().context("cannot run cargo")?;
    ensure!(status.success(), workspace::BUILD_FAILED);
    Ok(workspace::target().join(target).join("release"))
}

fn has_std(target: &str) -> Result<bool> {
    let mut rustc = Command::new("rustc");
    rustc.args(["--print", "target-libdir", "--target", target]);
    Ok(Path::new(process::output(&mut rustc)?.trim()).exists())
}

/// A standard library serves only the compiler that built it, so this is the installed version.
fn debian_sysroot(arch: Arch) -> Result<PathBuf> {
    let advice = format!(
        "no Rust library for {}; run `rustup target add {}`, or install Debian's newest rustc-web",
        arch.name(),
        triples(arch)?.0
    );
    let mut query = Command::new("dpkg-query");
    query.args(["--show", "--showformat=${Version}", "rustc-web"]);
    let tree = process::output(&mut query)
        .and_then(|version| debian::unpack(arch, &[&format!("{DEBIAN_STD}={version}")]));
    Ok(tree.context(advice)?.join("usr"))
}
