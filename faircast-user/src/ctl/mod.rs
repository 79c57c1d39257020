//! `faircastctl`: asks a running daemon, or checks a config file.

mod table;
mod views;

use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{CommandFactory, Parser};
use serde::de::DeserializeOwned;

use crate::agent::config::Config;
use crate::agent::control::{self, DEFAULT_SOCKET, Request};

/// Shows what faircastd is doing.
#[derive(Parser)]
#[command(name = "faircastctl", version)]
struct Args {
    /// The daemon's control socket
    #[arg(long, global = true, value_name = "PATH", default_value = DEFAULT_SOCKET)]
    socket: PathBuf,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Interfaces, requests in force, flows that suffer or yield, groups and streams
    Status(Format),
    /// Every flow, worst first
    Flows(Format),
    /// The FairCast routers one hop away
    Neighbors(Format),
    /// Check a config file, without starting anything
    Check { file: PathBuf },
    /// Make the daemon read its config file again
    Reload(Format),
}

#[derive(clap::Args)]
struct Format {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// For the man page and the shell completions.
pub fn command() -> clap::Command {
    Args::command()
}

pub fn main() -> ExitCode {
    let printed =
        run(&Args::parse()).and_then(|text| match io::stdout().write_all(text.as_bytes()) {
            // Whoever was reading, such as `head`, has seen enough.
            Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
            _ => Ok(()),
        });
    match printed {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(Args { socket, command }: &Args) -> Result<String> {
    match command {
        Command::Status(format) => show(socket, Request::Status, format, views::status),
        Command::Flows(format) => show(socket, Request::Flows, format, views::flows),
        Command::Neighbors(format) => show(socket, Request::Neighbors, format, views::neighbors),
        Command::Reload(format) => show(socket, Request::Reload, format, views::reloaded),
        Command::Check { file } => Ok(views::config(&Config::load(file)?)),
    }
}

fn show<T: DeserializeOwned>(
    socket: &Path,
    request: Request,
    format: &Format,
    view: fn(&T) -> String,
) -> Result<String> {
    let answer = control::call(socket, request)?;
    let unreadable = "cannot read the answer; use the faircastctl that came with this faircastd";
    let parsed = serde_json::from_slice(&answer).ok().context(unreadable)?;
    Ok(if format.json {
        String::from_utf8_lossy(&answer).into_owned()
    } else {
        view(&parsed)
    })
}
