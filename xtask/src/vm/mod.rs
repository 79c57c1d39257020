//! Runs the tests that touch the kernel on Debian's own kernels, which have Wi-Fi, VLANs, WireGuard
//! and cake whatever this machine's has.

pub mod debian;
pub mod guest;
pub mod kernel;

use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use self::debian::Arch;
use self::guest::Guest;
use crate::workspace;

/// The files of `tests/tests` that depend on the kernel.
const SUITES: [&str; 6] = [
    "hooks",
    "packets",
    "plane",
    "multicast",
    "commands",
    "streams",
];
/// These run ffmpeg, which is too heavy to emulate.
const SKIPPED: [(&str, &str); 1] = [("multicast", "video::")];
/// What `--quick` runs: a suite, and a part of the names of its tests.
const QUICK: [(&str, &str); 1] = [("hooks", "")];
/// What the tests run, beyond BusyBox.
const TOOLS: &str = "sh ip tc ss nft ethtool iw wg batctl setpriv";
/// cfg80211 is loaded quietly, since it complains that it has no regulatory database.
const PREAMBLE: &str = "
    export FAIRCAST_VM=1 FAIRCAST_BIN_DIR=/usr/bin
    dmesg -n 1; modprobe tun; modprobe cfg80211; sleep 1; dmesg -n 5
";

#[derive(clap::Args)]
pub struct Args {
    /// Run only the tests whose names contain this
    #[arg(default_value = "", hide_default_value = true)]
    filter: String,
    /// The kernel to boot; repeat for several [default: all]
    #[arg(long, value_name = "SERIES", value_parser = kernel::SERIES)]
    kernel: Vec<String>,
    /// The suite to run; repeat for several [default: all]
    #[arg(long, value_name = "SUITE", value_parser = SUITES)]
    test: Vec<String>,
    /// Run a short selection, by default on the kernel without TCX
    #[arg(long, conflicts_with_all = ["filter", "test"])]
    quick: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let plan: Vec<_> = if args.quick {
        QUICK.into()
    } else {
        let suites = chosen(&args.test, &SUITES).into_iter();
        suites.map(|suite| (suite, &*args.filter)).collect()
    };
    let programs = build(plan.iter().map(|(suite, _)| *suite))?;
    let script = script(&plan, &programs)?;
    let kernels = if args.quick { 1 } else { kernel::SERIES.len() };

    let mut failures = Vec::new();
    for series in chosen(&args.kernel, &kernel::SERIES[..kernels]) {
        let guest = Guest::new(Arch::host()?, series)?;
        let tools = TOOLS.split(' ').map(Path::new);
        let mut all = tools.chain(programs.iter().map(|(_, path)| &**path));
        all.try_for_each(|program| guest.add_program(program))?;
        let start = Instant::now();
        match guest.run(&script) {
            Ok(()) => println!("Linux {series}: passed in {:.0?}", start.elapsed()),
            Err(error) => failures.push(format!("Linux {series}: {error:#}")),
        }
    }
    ensure!(failures.is_empty(), failures.join("; "));
    Ok(())
}

fn chosen<'a>(named: &'a [String], default: &[&'a str]) -> Vec<&'a str> {
    match named {
        [] => default.into(),
        _ => named.iter().map(String::as_str).collect(),
    }
}

/// The suites and FairCast's programs, by name. Building for the workspace reuses what
/// `cargo test --workspace` has built.
fn build<'a>(suites: impl Iterator<Item = &'a str>) -> Result<Vec<(String, PathBuf)>> {
    let mut cargo = workspace::cargo();
    cargo
        .args(["build", "--workspace"])
        .arg("--message-format=json-render-diagnostics")
        .args(["--bin", "faircastd", "--bin", "faircastctl"])
        .args(suites.flat_map(|suite| ["--test", suite]));
    let output = cargo.stderr(Stdio::inherit()).output();
    let output = output.context("cannot run cargo")?;
    ensure!(output.status.success(), workspace::BUILD_FAILED);
    let program = |message: Value| {
        let name = message["target"]["name"].as_str()?.to_owned();
        Some((name, message["executable"].as_str()?.into()))
    };
    let messages = serde_json::Deserializer::from_slice(&output.stdout).into_iter();
    let messages: Vec<Value> = messages.collect::<Result<_, _>>()?;
    Ok(messages.into_iter().filter_map(program).collect())
}

/// Runs the whole plan even if a part fails, and fails too if it selects no test at all.
fn script(plan: &[(&str, &str)], programs: &[(String, PathBuf)]) -> Result<String> {
    let mut script = PREAMBLE.to_owned();
    for (suite, filter) in plan {
        ensure!(
            filter
                .chars()
                .all(|c| c.is_alphanumeric() || "_:".contains(c)),
            "`{filter}` cannot be part of a test's name"
        );
        let program = programs.iter().find(|(name, _)| name == suite);
        let program = program.and_then(|(_, path)| path.file_name()?.to_str());
        let program = program.with_context(|| format!("cargo built no {suite}"))?;
        let mut command = format!("{program} --include-ignored {filter}");
        for (_, name) in SKIPPED.iter().filter(|(of, _)| of == suite) {
            command += &format!(" --skip {name}");
        }
        script += &format!(
            "if {command} --list | grep ': test$' >/dev/null; then
                echo '== {suite}'; ran=yes; {command} || failed=\"$failed {suite}\"
            fi\n"
        );
    }
    Ok(script
        + r#"
        [ "$ran" ] || { echo "no test has such a name"; exit 1; }
        [ -z "$failed" ] || { echo "failed:$failed"; exit 1; }"#)
}
