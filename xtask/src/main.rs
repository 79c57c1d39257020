mod bench;
mod cc;
mod dist;
mod lab;
mod model;
mod vm;
mod workspace;

use std::process::ExitCode;

use clap::Parser;

/// FairCast's development tasks.
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Run scenes on real kernels over a simulated radio, without and with FairCast
    Lab(lab::cli::Args),
    /// Run scenes in virtual time, with the real law
    Model(model::Args),
    /// Measure what FairCast costs, against baselines in the same run
    Bench(bench::Args),
    /// Compare the rate controllers on real sockets, as root
    Cc(cc::Args),
    /// Find, in virtual time, the best that fixed thinning can do for a scene
    Best(model::best::Args),
    /// Compare FairCast with plain Linux on random meshes, in virtual time
    Survey(model::survey::Args),
    /// Write random 30-node multicast scenes
    Place(lab::place::Args),
    /// Run the tests on Debian's kernels in QEMU, and over simulated Wi-Fi radios
    Vm(vm::Args),
    /// Build a Debian package
    Dist(dist::Args),
}

fn main() -> ExitCode {
    let result = match Task::parse() {
        Task::Lab(args) => lab::cli::run(&args),
        Task::Model(args) => model::run(&args),
        Task::Bench(args) => bench::run(&args),
        Task::Cc(args) => cc::run(&args),
        Task::Best(args) => model::best::run(&args),
        Task::Survey(args) => model::survey::run(&args),
        Task::Place(args) => lab::place::run(&args),
        Task::Vm(args) => vm::run(&args),
        Task::Dist(args) => dist::run(&args),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
