//! The builds for routers, on their own kinds of processor.

use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result, ensure};

use super::debian::{self, Arch};
use super::guest::{Guest, find};
use super::kernel::SERIES;
use crate::dist::musl;

/// The crates that read and write what goes on the wire, or what the kernel shares.
const CRATES: [&str; 6] = ["base", "common", "gateway", "mesh", "net", "transport"];

pub fn run(arches: &[Arch]) -> Result<()> {
    let mut failures = Vec::new();
    for &arch in arches {
        let start = Instant::now();
        let outcome = match arch {
            Arch::Mips => test_big_endian(),
            _ => boot(arch),
        };
        match outcome {
            Ok(()) => println!("{}: passed in {:.0?}", arch.name(), start.elapsed()),
            Err(error) => failures.push(format!("{}: {error:#}", arch.name())),
        }
    }
    ensure!(failures.is_empty(), failures.join("; "));
    Ok(())
}

fn boot(arch: Arch) -> Result<()> {
    let programs = musl::programs(arch)?;
    let guest = Guest::new(arch, SERIES[0])?;
    guest.add(debian::system(arch, "iproute2 perl-base")?, "/debian.tar")?;
    for name in musl::PROGRAMS {
        guest.add(programs.join(name), Path::new("/usr/bin").join(name))?;
    }
    guest.run(include_str!("router.sh"))
}

/// Debian has no such kernel, so the tests run as processes of this one.
fn test_big_endian() -> Result<()> {
    let crates = CRATES.map(|name| format!("--package=faircast-{name} "));
    // The agent's other tests start its programs, which would take an emulator each.
    for selection in [
        &(crates.concat() + "--tests"),
        "--package=faircast-user --lib",
    ] {
        let mut cargo = musl::cargo("test", Arch::Mips)?;
        cargo
            .env(
                "CARGO_TARGET_MIPS_UNKNOWN_LINUX_MUSL_RUNNER",
                find(Path::new("qemu-mips"))?,
            )
            .args(["-Zbuild-std", "--profile", "emulated", "--no-fail-fast"])
            .arg("-Zbuild-std-features=panic-unwind")
            .args(selection.split(' '));
        let status = cargo.status().context("cannot run cargo")?;
        ensure!(status.success(), "the tests failed");
    }
    Ok(())
}
