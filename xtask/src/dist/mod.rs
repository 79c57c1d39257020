//! `cargo xtask dist`: a Debian package, and its trial in a virtual machine.

mod compile;
mod deb;
mod manual;
mod markdown;
mod notices;
#[cfg(test)]
mod tests;
mod tree;
mod trial;

use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};

use crate::vm::debian::Arch;
use crate::workspace;

/// In bytes. A router has little flash.
const LARGEST_DAEMON: u64 = 4_000_000;

#[derive(clap::Args)]
pub struct Args {
    /// [default: this machine's]
    #[arg(long, value_enum)]
    arch: Option<Arch>,
    /// Then install the package under systemd in QEMU, and see it rescue a starved flow
    #[arg(long)]
    trial: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let arch = args.arch.map_or_else(Arch::host, Ok)?;
    let programs = compile::programs(arch)?;
    for name in deb::PROGRAMS {
        print_size(&programs.join(name))?;
    }
    ensure_small(&programs.join("faircastd"))?;
    let out = workspace::target().join("dist").join(arch.name());
    let package = deb::build(&programs, arch, &out, "xz")?;
    print_size(&package)?;
    if args.trial {
        trial::run(&package, arch)?;
    }
    Ok(())
}

fn print_size(file: &Path) -> Result<()> {
    let name = file.strip_prefix(workspace::root()).unwrap_or(file);
    println!("{:>9} bytes  {}", fs::metadata(file)?.len(), name.display());
    Ok(())
}

fn ensure_small(daemon: &Path) -> Result<()> {
    let size = fs::metadata(daemon)?.len();
    ensure!(
        size <= LARGEST_DAEMON,
        "faircastd has {size} bytes, and may have {LARGEST_DAEMON}; `cargo bloat --release \
         --crates --bin faircastd` shows what is large"
    );
    Ok(())
}
