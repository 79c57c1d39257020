mod lab;
mod workspace;

use std::process::ExitCode;

use clap::Parser;

/// FairCast's development tasks.
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Find, in virtual time, the best that fixed thinning at the sources can do for a scene
    Best(lab::best::Args),
}

fn main() -> ExitCode {
    let result = match Task::parse() {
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
