//! `faircastd`: the shell of sockets, maps and timers around [`faircast_mesh::Router`].

mod args;
mod clients;
mod daemon;
mod describe;
mod groups;
mod hosted;
mod hosts;
mod kernel;
mod latecomers;
mod links;
pub mod metrics;
mod mirror;
pub mod operator;
mod os;
mod playback;
mod ports;
mod privileges;
mod radios;
pub mod reports;
mod server;
mod services;
mod supervisor;
mod tables;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use faircast_base::text;

use self::args::Args;
use crate::{logging, spool};

/// Tells a service manager that starting again will not help.
const EX_CONFIG: u8 = 78;

/// The command line, for man pages and completions.
pub fn command() -> clap::Command {
    Args::command()
}

/// Once glibc has freed a big block, it keeps later ones for good, unless it is given a threshold.
fn return_big_blocks() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes two integers, and no other thread has started.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 128 << 10);
    }
}

pub fn main() -> ExitCode {
    let args = Args::parse();
    return_big_blocks();
    let log = logging::start(c"faircastd", privileges::renounce);
    let fail = |error: anyhow::Error, status| {
        log.line(&format!(
            "error: {}",
            text::printable(&format!("{error:#}"))
        ));
        ExitCode::from(status)
    };
    let status = match args.config() {
        Ok(config) => {
            let run = || faircast_net::block_on(daemon::run(args, config))?;
            run().map_or_else(|error| fail(error, 1), |()| ExitCode::SUCCESS)
        }
        Err(error) if supervisor::is_present() => fail(error, EX_CONFIG),
        Err(error) => fail(error, 1),
    };
    log.drain(spool::LAST_WORDS);
    status
}
