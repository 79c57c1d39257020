//! Big-endian MIPS, as in ath79. Debian 12 has no port for it, so the guest is built from source.

mod pair;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use faircast_tests::process;

use super::debian::{Apt, Arch};
use super::guest::{Guest, find};
use super::kernel::SERIES;
use crate::dist::musl;
use crate::workspace;

/// The crates that read and write what goes on the wire, or what the kernel shares.
const CRATES: [&str; 6] = ["base", "common", "gateway", "mesh", "net", "transport"];
const COMPILER: &str = "mips-linux-gnu-gcc";

pub fn run() -> Result<()> {
    println!("== Beside a little-endian router");
    pair::run(guest()?)?;
    println!("== One packet through one program");
    packets()?;
    println!("== Userspace");
    userspace()
}

/// Leaves `vmlinuz` and an empty `lib/modules` in `tree`.
pub fn build_kernel(series: &str, tree: &Path) -> Result<()> {
    find(Path::new(COMPILER))?;
    let archive = Apt::update(Arch::host()?)?.download(&format!("linux-source-{series}"))?;
    eprintln!("building Linux {series} for mips, which takes some minutes");
    fs::create_dir(tree)?;
    let [script, options] = KERNEL;
    let mut shell = Command::new("sh");
    shell.args(["-ec", script, "sh"]).arg(&archive).arg(options);
    process::output(shell.current_dir(tree))?;
    Ok(fs::remove_file(archive)?)
}

/// All that decides what [`build_kernel`] makes.
pub const KERNEL: [&str; 2] = [include_str!("kernel.sh"), include_str!("kernel.config")];

/// A directory with `bin/busybox`, `bin/ip` and `bin/tc`.
pub fn tools() -> Result<PathBuf> {
    let script = include_str!("tools.sh");
    workspace::cached("tools", script, |tree| {
        find(Path::new(COMPILER))?;
        fs::create_dir(tree)?;
        Apt::update(Arch::host()?)?.sources(&["busybox", "iproute2"], tree)?;
        process::output(Command::new("sh").args(["-ec", script]).current_dir(tree)).map(drop)
    })
}

fn guest() -> Result<Guest> {
    let guest = Guest::new(Arch::Mips, SERIES[0])?;
    for name in ["ip", "tc"] {
        guest.add(tools()?.join("bin").join(name), format!("/usr/bin/{name}"))?;
    }
    Ok(guest)
}

fn packets() -> Result<()> {
    let mut cargo = for_tests("build")?;
    cargo.args(["--package=faircast-tests", "--test=packets"]);
    let programs = super::executables(&mut cargo)?;
    let (_, suite) = programs.first().context("cargo built no suite")?;
    let guest = guest()?;
    guest.add(suite, "/usr/bin/packets")?;
    // It has one core.
    guest.run("packets --skip two_cores")
}

/// As processes of this machine's kernel, which is quicker.
fn userspace() -> Result<()> {
    let crates = CRATES.map(|name| format!("--package=faircast-{name} "));
    // The agent's other tests start its programs, which would take an emulator each.
    for selection in [
        &(crates.concat() + "--tests"),
        "--package=faircast-user --lib",
    ] {
        let mut cargo = for_tests("test")?;
        cargo
            .env(
                "CARGO_TARGET_MIPS_UNKNOWN_LINUX_MUSL_RUNNER",
                find(Path::new("qemu-mips"))?,
            )
            .arg("--no-fail-fast")
            .args(selection.split(' '));
        let status = cargo.status().context("cannot run cargo")?;
        ensure!(status.success(), "the tests failed");
    }
    Ok(())
}

fn for_tests(command: &str) -> Result<Command> {
    let mut cargo = musl::cargo(command, Arch::Mips)?;
    cargo.args(["-Zbuild-std", "--profile", "emulated"]);
    cargo.arg("-Zbuild-std-features=panic-unwind");
    Ok(cargo)
}
