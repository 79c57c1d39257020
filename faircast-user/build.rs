//! Builds `faircast-ebpf` for the agent to embed, with whichever installed toolchain can, or takes
//! the object that `FAIRCAST_EBPF` names.

use std::env;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};

const NO_TOOLCHAIN: &str = "no Rust toolchain here can build for BPF; run scripts/setup, or \
    `rustup toolchain install nightly --component rust-src`";
const NO_LINKER: &str =
    "bpf-linker is not on PATH; run scripts/setup, or `cargo install bpf-linker`";
const PREBUILT: &str = "FAIRCAST_EBPF";

fn main() -> ExitCode {
    println!("cargo::rerun-if-changed=build.rs");
    if env::var_os("CARGO_FEATURE_ROUTER").is_some()
        && let Err(error) = embed()
    {
        eprintln!("error: {error}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

fn embed() -> Result<(), String> {
    println!("cargo::rerun-if-env-changed={PREBUILT}");
    let out = PathBuf::from(variable("OUT_DIR"));
    let big_endian = variable("CARGO_CFG_TARGET_ENDIAN") == "big";
    match env::var_os(PREBUILT).filter(|path| !path.is_empty()) {
        Some(path) => take(Path::new(&path), big_endian, &out)
            .map_err(|error| format!("{PREBUILT}={}: {error}", path.display())),
        None => build(big_endian, &out),
    }
}

/// The benchmarks' programs are left empty.
fn take(path: &Path, big_endian: bool, out: &Path) -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed={}", path.display());
    if path.is_relative() {
        return Err("give the whole path, from /".into());
    }
    let object = fs::read(path)?;
    // ELF's `e_machine`, which is EM_BPF in the object's byte order.
    let is_big = match object
        .get(18..20)
        .filter(|_| object.starts_with(b"\x7fELF"))
    {
        Some([247, 0]) => false,
        Some([0, 247]) => true,
        _ => return Err("it is no eBPF object; `cargo xtask dist` makes them".into()),
    };
    if is_big != big_endian {
        let wanted = if big_endian { "bpfeb" } else { "bpfel" };
        return Err(format!("it has the wrong byte order; this target takes {wanted}").into());
    }
    fs::write(out.join("faircast-ebpf"), object)?;
    Ok(fs::write(out.join("baselines"), [])?)
}

fn build(big_endian: bool, out: &Path) -> Result<(), String> {
    for input in ["faircast-ebpf", "common"] {
        println!("cargo::rerun-if-changed=../{input}/src");
        println!("cargo::rerun-if-changed=../{input}/Cargo.toml");
    }
    println!("cargo::rerun-if-changed=../faircast-ebpf/Cargo.lock");

    let target = match big_endian {
        true => "bpfeb-unknown-none",
        false => "bpfel-unknown-none",
    };
    let toolchain = Toolchain::find(target).ok_or(NO_TOOLCHAIN)?;
    output(Command::new("bpf-linker").arg("--version")).ok_or(NO_LINKER)?;

    // OUT_DIR is TARGET[/TRIPLE]/PROFILE/build/PACKAGE/out, and one object serves them all.
    let mut above = out.ancestors().skip(4);
    let shared = above.find(|directory| !directory.ends_with(variable("TARGET")));
    let shared = shared.unwrap_or(out).join("bpf");
    let status = toolchain
        .cargo()
        .current_dir("../faircast-ebpf")
        .args(["--locked", "--release", "--target", target, "--target-dir"])
        .arg(&shared)
        .stdout(Stdio::null())
        .status()
        .map_err(|error| format!("cannot run cargo for faircast-ebpf: {error}"))?;
    if !status.success() {
        let rustc = toolchain.rustc.display();
        return Err(format!("{rustc} could not build faircast-ebpf"));
    }
    for name in ["faircast-ebpf", "baselines"] {
        let object = shared.join(target).join("release").join(name);
        fs::copy(&object, out.join(name))
            .map_err(|error| format!("cannot copy {}: {error}", object.display()))?;
    }
    Ok(())
}

struct Toolchain {
    rustc: PathBuf,
    /// It has no `core` for BPF, but has the source to build one from.
    builds_core: bool,
}

impl Toolchain {
    /// Prefers a prebuilt `core`, as Debian ships, and then nightly.
    fn find(target: &str) -> Option<Self> {
        let mut which = Command::new("rustup");
        which.args(["which", "--toolchain", "nightly", "rustc"]);
        let nightly = output(which.env("RUSTUP_AUTO_INSTALL", "0"));
        [
            nightly,
            Some(variable("RUSTC")),
            Some("/usr/bin/rustc".into()),
        ]
        .into_iter()
        .flatten()
        .filter_map(|rustc| Self::examine(Path::new(&rustc), target))
        .min_by_key(|toolchain| toolchain.builds_core)
    }

    fn examine(rustc: &Path, target: &str) -> Option<Self> {
        let sysroot = PathBuf::from(output(Command::new(rustc).args(["--print", "sysroot"]))?);
        let has = |path: &str| sysroot.join("lib/rustlib").join(path).exists();
        let prebuilt = has(&format!("{target}/lib"));
        (prebuilt || has("src/rust/library/core")).then(|| Self {
            rustc: sysroot.join("bin/rustc"),
            builds_core: !prebuilt,
        })
    }

    /// `cargo build`, free of the flags, wrappers and profile of the build that runs this script.
    fn cargo(&self) -> Command {
        let own = self.rustc.with_file_name("cargo");
        let mut cargo = Command::new(if own.exists() {
            own
        } else {
            variable("CARGO").into()
        });
        for (name, _) in env::vars_os() {
            let inherited = [
                "RUSTC",
                "CLIPPY",
                "CARGO_BUILD_",
                "CARGO_PROFILE_",
                "CARGO_INCR",
            ];
            if inherited
                .iter()
                .any(|p| name.to_string_lossy().starts_with(p))
            {
                cargo.env_remove(name);
            }
        }
        let flags = [
            // Only probes depend on it, and there are none; but aya-ebpf must have one it knows.
            "--cfg=bpf_target_arch=\"x86_64\"",
            "-Ctarget-cpu=v3",
        ];
        cargo
            .arg("build")
            .env("RUSTC", &self.rustc)
            .env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"))
            .env("RUSTC_BOOTSTRAP", "aya_ebpf");
        if self.builds_core {
            cargo.arg("-Zbuild-std=core").env("RUSTC_BOOTSTRAP", "1");
        }
        cargo
    }
}

fn variable(name: &str) -> String {
    env::var(name).unwrap_or_else(|_| panic!("cargo sets {name}"))
}

fn output(command: &mut Command) -> Option<String> {
    let output = command.output().ok().filter(|o| o.status.success())?;
    Some(String::from_utf8(output.stdout).ok()?.trim().to_owned())
}
