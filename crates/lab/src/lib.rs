//! Scenes, their traffic and their figures, and a model that runs them in virtual time.
//! `faircast-testbed` runs the same scenes on real kernels. Nothing here is promised to other programs.

pub mod camera;
pub mod delivery;
pub mod radio;
pub mod reference;
pub mod scene;
pub mod schedule;
pub mod tally;
pub mod workspace;

mod model;
mod paths;

use std::process::ExitCode;

use anyhow::Result;

/// Experiments in virtual time.
#[derive(clap::Parser)]
#[command(bin_name = "cargo sim")]
pub enum Task {
    /// Run scenes in virtual time, with the real law
    Model(model::Args),
    /// Run every scene in virtual time, and fail if one does worse than recorded
    Scorecard(model::scorecard::Args),
    /// Find, in virtual time, the best that fixed thinning can do for a scene
    Best(model::best::Args),
    /// Find, in virtual time, the fastest camera that a group can carry, by FairCast and by its peers
    Peers(model::peers::Args),
    /// Compare FairCast with plain Linux on random meshes, in virtual time
    Survey(model::survey::Args),
}

impl Task {
    pub fn run(&self) -> Result<()> {
        match self {
            Self::Model(args) => model::run(args),
            Self::Scorecard(args) => model::scorecard::run(args),
            Self::Best(args) => model::best::run(args),
            Self::Peers(args) => model::peers::run(args),
            Self::Survey(args) => model::survey::run(args),
        }
    }
}

/// Prints the error, if there is one, on one line.
pub fn exit_code(result: Result<()>) -> ExitCode {
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
