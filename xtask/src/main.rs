mod cc;
mod lab;
mod workspace;

use std::process::ExitCode;

use clap::Parser;

/// FairCast's development tasks.
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Compare the rate controllers, in virtual time and on real sockets
    Cc(cc::Args),
    /// Find, in virtual time, the best that fixed thinning at the sources can do for a scene
    Best(lab::best::Args),
}

fn main() -> ExitCode {
    let result = match Task::parse() {
        Task::Cc(args) => cc::run(&args),
        Task::Best(args) => lab::best::run(&args),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
