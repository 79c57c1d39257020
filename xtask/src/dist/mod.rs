//! `cargo xtask dist`: packages for Debian and OpenWrt.

mod compile;
mod deb;
mod ipk;
mod manual;
mod markdown;
pub mod musl;
mod notices;
mod release;
#[cfg(test)]
mod tests;
mod tree;
mod trial;

use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};
use clap::ValueEnum;

use crate::vm::debian::Arch;
use crate::workspace;

/// In bytes, for Debian, so that growth is noticed. OpenWrt's package has a limit of its own.
const LARGEST_DAEMON: u64 = 5_300_000;

#[derive(clap::Args)]
pub struct Args {
    /// [default: this machine's for Debian, and all for OpenWrt]
    #[arg(long, value_enum, value_delimiter = ',')]
    arch: Vec<Arch>,
    /// Build for one system alone
    #[arg(long, value_enum)]
    only: Option<System>,
    /// Build for Debian, install the package under systemd in QEMU, and see it rescue a starved flow
    #[arg(long, conflicts_with = "only")]
    trial: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum System {
    Debian,
    Openwrt,
}

pub fn run(args: &Args) -> Result<()> {
    let only = args.only.or(args.trial.then_some(System::Debian));
    let (mut debians, openwrts) = match &args.arch[..] {
        [] => (vec![Arch::host()?], Arch::value_variants()),
        named => (named.to_vec(), named),
    };
    debians.retain(|&arch| match only {
        Some(system) => system == System::Debian,
        None => compile::triples(arch).is_ok(),
    });
    for arch in debians {
        debian(arch, args.trial)?;
    }
    if only != Some(System::Debian) {
        openwrts.iter().copied().try_for_each(openwrt)?;
        let objects = openwrts.iter().copied().map(musl::object);
        let feed = workspace::target().join("dist/openwrt/feed");
        print_size(&ipk::feed::build(objects, &feed)?)?;
    }
    Ok(())
}

fn openwrt(arch: Arch) -> Result<()> {
    let programs = musl::programs(arch)?;
    let out = workspace::target().join("dist/openwrt").join(arch.name());
    let packages = ipk::build(&programs, arch, &out)?;
    let mut files = Vec::new();
    for name in musl::PROGRAMS {
        fs::copy(programs.join(name), out.join(name))?;
        files.push(out.join(name));
    }
    let ctl = out.join("faircastctl");
    if !ctl.is_symlink() {
        std::os::unix::fs::symlink(musl::PROGRAMS[0], ctl)?;
    }
    files
        .iter()
        .chain(&packages)
        .try_for_each(|file| print_size(file))?;
    ipk::ensure_small(&packages[0])
}

fn debian(arch: Arch, trial: bool) -> Result<()> {
    let programs = compile::programs(arch)?;
    for name in deb::PROGRAMS {
        print_size(&programs.join(name))?;
    }
    ensure_small(&programs.join("faircastd"))?;
    let out = workspace::target().join("dist").join(arch.name());
    let package = deb::build(&programs, arch, &out, "xz")?;
    print_size(&package)?;
    if trial {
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
