mod bench;
mod cc;
mod dist;
mod vm;

use std::process::ExitCode;

use clap::Parser;
use faircast_lab::workspace;

/// FairCast's development tasks.
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Run scenes on real kernels over a simulated radio, without and with FairCast
    Lab(faircast_testbed::cli::Args),
    #[command(flatten)]
    Sim(faircast_lab::Task),
    /// Measure what FairCast costs, against baselines in the same run
    Bench(bench::Args),
    /// Compare the rate controllers on real sockets, as root
    Cc(cc::Args),
    /// Run the tests on Debian's kernels in QEMU, and over simulated Wi-Fi radios
    Vm(vm::Args),
    /// Build a Debian package
    Dist(dist::Args),
}

fn main() -> ExitCode {
    faircast_lab::exit_code(match Task::parse() {
        Task::Lab(args) => faircast_testbed::cli::run(&args),
        Task::Sim(task) => task.run(),
        Task::Bench(args) => bench::run(&args),
        Task::Cc(args) => cc::run(&args),
        Task::Vm(args) => vm::run(&args),
        Task::Dist(args) => dist::run(&args),
    })
}
