//! `faircastd`: the shell of sockets, maps and timers around [`crate::mesh::Router`].

mod args;
pub mod config;
pub mod control;
mod daemon;
mod describe;
mod groups;
mod links;
mod mirror;
mod ports;
mod reports;
pub mod snapshot;

use std::io::Write;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use self::args::Args;
use crate::text;

/// The command line, for man pages and completions.
pub fn command() -> clap::Command {
    Args::command()
}

pub fn main() -> ExitCode {
    let args = Args::parse();
    env_logger::Builder::from_env(env_logger::Env::default().default_filter_or("info,aya=error"))
        .format(|out, record| {
            writeln!(
                out,
                "faircastd: {}",
                text::printable(&record.args().to_string())
            )
        })
        .init();
    let run = || {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        let result = runtime.block_on(daemon::run(args));
        runtime.shutdown_background();
        result
    };
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {}", text::printable(&format!("{error:#}")));
            ExitCode::FAILURE
        }
    }
}
