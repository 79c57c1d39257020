//! Runs the tests that touch the kernel on Debian's own kernels, which have Wi-Fi, VLANs, WireGuard
//! and cake whatever this machine's has.

mod big_endian;
mod console;
pub mod debian;
pub mod guest;
pub mod kernel;
mod routers;

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use self::debian::Arch;
use self::guest::Guest;
use crate::workspace;

/// A suite of `tests/tests`, and parts of the names of the tests to run. `""` is part of every name.
type Selection<'a> = (&'a str, &'a [&'a str]);

/// What depends on the kernel. The rest would start many daemons, at ten seconds each, to no end.
const FULL: [Selection; 5] = [
    ("hooks", &[""]),
    ("packets", &[""]),
    ("plane", &[""]),
    ("daemon", &["privileges::"]),
    ("multicast", &["a_dead_relay", "the_radio_hears"]),
];
const QUICK: [Selection; 1] = [(
    "plane",
    &["over_802_11s", "when_the_daemon_is_killed", "wifi::doctor"],
)];
/// What the tests run, beyond BusyBox.
const TOOLS: &str = "sh ip tc ss nft ethtool iw wg batctl setpriv";
/// cfg80211 is loaded quietly, since it complains that it has no regulatory database.
const PREAMBLE: &str = r#"
    export FAIRCAST_VM=1 FAIRCAST_BIN_DIR=/usr/bin
    dmesg -n 1; modprobe tun; modprobe cfg80211; sleep 1; dmesg -n 5
    selects() { [ "$("$@" --list --format terse)" ]; }
    fail() { echo "$1"; exit 1; }
"#;
const VERDICT: &str = r#"
    [ "$ran" ] || fail "no test has such a name"
    [ -z "$failed" ] || fail "failed:$failed"
"#;

#[derive(clap::Args)]
pub struct Args {
    /// Run the tests whose names contain one of these, in the place of the usual selection
    #[arg(value_name = "FILTER", value_parser = filter)]
    filters: Vec<String>,
    /// The kernel to boot; repeat for several [default: all]
    #[arg(long, value_name = "SERIES", value_parser = kernel::SERIES)]
    kernel: Vec<String>,
    /// The suite to run; repeat for several [default: all]
    #[arg(long, value_name = "SUITE", value_parser = FULL.map(|(suite, _)| suite))]
    test: Vec<String>,
    /// Run a short selection, by default on the kernel without TCX
    #[arg(long, conflicts_with_all = ["filters", "test"])]
    quick: bool,
    /// Try the build for this processor, in the place of the tests [default: armhf,mipsel,mips, after them]
    #[arg(long, value_enum, value_delimiter = ',', conflicts_with_all = ["filters", "kernel", "test", "quick"])]
    arch: Vec<Arch>,
}

fn filter(text: &str) -> Result<String> {
    let is_plain = |c: char| c.is_alphanumeric() || "_:".contains(c);
    ensure!(text.chars().all(is_plain), "no test has such a name");
    Ok(text.to_owned())
}

pub fn run(args: &Args) -> Result<()> {
    if !args.arch.is_empty() {
        return routers::run(&args.arch);
    }
    suites(args)?;
    let is_whole = [&args.filters, &args.kernel, &args.test].map(Vec::is_empty) == [true; 3];
    if is_whole && !args.quick {
        routers::run(&[Arch::Armhf, Arch::Mipsel, Arch::Mips])?;
    }
    Ok(())
}

fn suites(args: &Args) -> Result<()> {
    let filters = Vec::from_iter(args.filters.iter().map(String::as_str));
    let mut plan = Vec::from(if args.quick { &QUICK[..] } else { &FULL });
    plan.retain(|(suite, _)| args.test.is_empty() || args.test.iter().any(|name| name == suite));
    if !filters.is_empty() {
        plan.iter_mut().for_each(|(_, names)| *names = &filters);
    }
    let programs = build(plan.iter().map(|(suite, _)| *suite))?;
    let script = script(&plan, &programs, filters.is_empty())?;
    let kernels = match args.kernel[..] {
        [] if args.quick => vec![kernel::SERIES[0]],
        [] => kernel::SERIES.into(),
        _ => args.kernel.iter().map(String::as_str).collect(),
    };

    let mut failures = Vec::new();
    for series in kernels {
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

/// The suites and FairCast's programs, by name. Building for the workspace reuses what
/// `cargo test --workspace` has built.
fn build<'a>(suites: impl Iterator<Item = &'a str>) -> Result<Vec<(String, PathBuf)>> {
    let mut cargo = workspace::cargo();
    cargo
        .args(["build", "--workspace"])
        .args(["--bin", "faircastd", "--bin", "faircastctl"])
        .args(suites.flat_map(|suite| ["--test", suite]));
    executables(&mut cargo)
}

/// Runs a build, and returns the programs that it made, by name.
fn executables(cargo: &mut Command) -> Result<Vec<(String, PathBuf)>> {
    cargo.arg("--message-format=json-render-diagnostics");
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

/// Runs the whole plan even if a part fails. It fails too if it selects no test, and when `strict`,
/// if any one name selects none.
fn script(plan: &[Selection], programs: &[(String, PathBuf)], strict: bool) -> Result<String> {
    let mut script = PREAMBLE.to_owned();
    for (suite, names) in plan {
        let program = programs.iter().find(|(name, _)| name == suite);
        let program = program.and_then(|(_, path)| path.file_name()?.to_str());
        let program = program.with_context(|| format!("cargo built no {suite}"))?;
        for name in names.iter().filter(|_| strict) {
            script += &format!("selects {program} {name} || fail '{suite} has no test {name}'\n");
        }
        let tests = format!("{program} --include-ignored {}", names.join(" "));
        script += &format!(
            "if selects {tests}; then
                echo '== {suite}'; ran=yes; {tests} || failed=\"$failed {suite}\"
            fi\n"
        );
    }
    Ok(script + VERDICT)
}
