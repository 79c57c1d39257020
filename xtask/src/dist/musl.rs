//! Static programs for routers. Rust ships no standard library for MIPS, so that is built from its
//! source, for all alike. Zig links, and supplies musl.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use faircast_tests::process;

use super::tree::Tree;
use crate::vm::debian::Arch;
use crate::vm::guest::find;
use crate::workspace;

/// The first is `faircastctl` too.
pub const PROGRAMS: [&str; 2] = ["faircastd", "faircast"];

/// Zig brings its own start files and libraries, and does not know the last flag.
const LINKER: &str = r#"#!/bin/sh
for word; do
    shift
    case $word in
    -nostartfiles | -nodefaultlibs | -Wl,--fix-cortex-a53-843419) ;;
    *) set -- "$@" "$word" ;;
    esac
done
exec zig cc ${LINK_SCRIPT:+"-Wl,-T,$LINK_SCRIPT"} -target"#;

/// The tables for unwinding and for MIPS debuggers, which are a tenth of a program that aborts.
const DISCARD: &str =
    "SECTIONS { /DISCARD/ : { *(.eh_frame .eh_frame_hdr .pdr) } } INSERT AFTER .bss\n";

/// Rust's name for the target, and Zig's. The 32-bit ones use no FPU, since many routers have none.
pub fn triples(arch: Arch) -> (&'static str, &'static str) {
    match arch {
        Arch::Amd64 => ("x86_64-unknown-linux-musl", "x86_64-linux-musl"),
        Arch::Arm64 => ("aarch64-unknown-linux-musl", "aarch64-linux-musl"),
        Arch::Armhf => (
            "armv7-unknown-linux-musleabi",
            "arm-linux-musleabi -mcpu=generic+v7a+soft_float-neon",
        ),
        Arch::Mipsel => (
            "mipsel-unknown-linux-musl",
            "mipsel-linux-musleabi -mcpu=mips32r2+soft_float",
        ),
        Arch::Mips => (
            "mips-unknown-linux-musl",
            "mips-linux-musleabi -mcpu=mips32r2+soft_float",
        ),
    }
}

/// Returns the directory of the [`PROGRAMS`].
pub fn programs(arch: Arch) -> Result<PathBuf> {
    let mut cargo = cargo("build", arch)?;
    linkers().write("discard.ld", DISCARD)?;
    cargo
        .env("LINK_SCRIPT", linkers().0.join("discard.ld"))
        .args(["-Zbuild-std=std,panic_abort", "--profile", "router"])
        // Among much else, one small way to sort in the place of a fast one for each type.
        .arg("-Zbuild-std-features=optimize_for_size")
        .args([
            "--package",
            "faircast-user",
            "--no-default-features",
            "--features",
            "router",
        ]);
    let status = cargo.status().context("cannot run cargo")?;
    ensure!(status.success(), workspace::BUILD_FAILED);
    Ok(workspace::target().join(triples(arch).0).join("router"))
}

/// The eBPF object that [`programs`] has built, and the name by which the feed's Makefile knows it.
pub fn object(arch: Arch) -> (PathBuf, String) {
    let bpf = if arch == Arch::Mips { "bpfeb" } else { "bpfel" };
    let built = format!("bpf/{bpf}-unknown-none/release/faircast-ebpf");
    (workspace::target().join(built), format!("faircast-{bpf}.o"))
}

/// The caller adds `-Zbuild-std`, with the way to panic that its profile has, and its features. The
/// default ones print backtraces, which a stripped program cannot use.
pub fn cargo(command: &str, arch: Arch) -> Result<Command> {
    find(Path::new("zig"))?;
    let (target, zig) = triples(arch);
    let linkers = linkers();
    linkers.put(target, format!("{LINKER} {zig} \"$@\"\n").as_bytes(), 0o755)?;
    let linker = linkers.0.join(target);
    let flags = [
        &format!("-Clinker={}", linker.display()),
        "-Ctarget-feature=+crt-static",
        "-Clink-self-contained=no",
        "-Crelocation-model=static",
    ];
    let tools = toolchain()?;
    let mut cargo = Command::new(tools.join("cargo"));
    cargo
        .current_dir(workspace::root())
        .env("RUSTC", tools.join("rustc"))
        .env("RUSTC_BOOTSTRAP", "1")
        .env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"))
        .args([command, "--locked", "--target", target]);
    Ok(cargo)
}

fn linkers() -> Tree {
    Tree(workspace::target().join("linkers"))
}

/// The `bin` of a Rust that has the source of its standard library.
fn toolchain() -> Result<PathBuf> {
    let with_source = |rustc: &str| {
        let mut words = rustc.split(' ');
        let mut rustc = Command::new(words.next()?);
        rustc.args(words).args(["--print", "sysroot"]);
        let sysroot = process::output(rustc.env("RUSTUP_AUTO_INSTALL", "0")).ok()?;
        let sysroot = Path::new(sysroot.trim());
        let source = sysroot.join("lib/rustlib/src/rust/library/std");
        source.exists().then(|| sysroot.join("bin"))
    };
    let candidates = ["rustc", "/usr/bin/rustc", "rustup run nightly rustc"];
    candidates.into_iter().find_map(with_source).context(
        "no Rust here has its source; run scripts/setup --routers, or `rustup component add rust-src`",
    )
}
