//! The builds for routers, on their own kinds of processor.

use std::path::Path;
use std::time::Instant;

use anyhow::{Result, ensure};

use super::big_endian;
use super::debian::{self, Arch};
use super::guest::Guest;
use super::kernel::SERIES;
use crate::dist::musl;

pub fn run(arches: &[Arch]) -> Result<()> {
    let mut failures = Vec::new();
    for &arch in arches {
        let start = Instant::now();
        let outcome = match arch {
            Arch::Mips => big_endian::run(),
            _ => boot(arch, false).and_then(|()| boot(arch, true)),
        };
        match outcome {
            Ok(()) => println!("{}: passed in {:.0?}", arch.name(), start.elapsed()),
            Err(error) => failures.push(format!("{}: {error:#}", arch.name())),
        }
    }
    ensure!(failures.is_empty(), failures.join("; "));
    Ok(())
}

/// `counts` has it count the instructions for a packet, in place of the tests.
fn boot(arch: Arch, counts: bool) -> Result<()> {
    let programs = musl::programs(arch)?;
    let mut guest = Guest::new(arch, SERIES[0])?;
    guest.counts_instructions |= counts;
    guest.add(debian::system(arch, "iproute2 perl-base")?, "/debian.tar")?;
    for name in musl::PROGRAMS {
        guest.add(programs.join(name), Path::new("/usr/bin").join(name))?;
    }
    guest.run(&format!("counts={counts}\n{}", include_str!("router.sh")))
}
