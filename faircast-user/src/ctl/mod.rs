//! `faircastctl`: asks a running daemon, or checks a config file or the router.

mod advise;
pub mod doctor;
mod fit;
mod history;
mod mesh;
mod radios;
mod table;
#[cfg(test)]
mod tests;
mod time;
#[cfg_attr(not(feature = "agent"), path = "no_top.rs")]
mod top;
mod trial;
mod views;

use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{CommandFactory, Parser};
use faircast_base::text::printable;
use faircast_mesh::operator::Selector;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::config::Config;
use crate::control::{self, DEFAULT_SOCKET, Question, Request};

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
    Flows {
        /// Only the worst N
        #[arg(long, value_name = "N")]
        limit: Option<usize>,
        #[command(flatten)]
        format: Format,
    },
    /// The FairCast routers one hop away
    Neighbors(Format),
    /// Ask every router: the whole mesh, its links, and the flows that suffer; JSON is NetJSON
    Mesh(Format),
    /// Follow a flow across the mesh, and say where it is harmed and by whom
    Trace {
        /// An id from `flows` or `mesh`, or an address with an optional port
        flow: Selector,
        #[command(flatten)]
        format: Format,
    },
    /// List the whole mesh's incidents: who suffered, where, who yielded, and which router went or came
    History {
        #[command(flatten)]
        args: history::Args,
        #[command(flatten)]
        format: Format,
    },
    /// Switch the whole mesh between observing and enforcing in turns, and compare what each flow gets
    Trial {
        #[command(flatten)]
        args: trial::Args,
        #[command(flatten)]
        format: Format,
    },
    /// Give a flow more weight along its whole path
    Prefer {
        #[command(flatten)]
        args: mesh::PreferArgs,
        #[command(flatten)]
        format: Format,
    },
    /// Print the rate that a flow which enters the mesh here should send, or set it with a command
    Advise(advise::Args),
    /// Watch the flows live, each with its history
    Top(top::Args),
    /// Check that this router is fit for FairCast, and say how to fix it; changes nothing
    Doctor {
        #[command(flatten)]
        args: doctor::Args,
        #[command(flatten)]
        format: Format,
    },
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
    /// Cut the JSON's longest lists short, so that it takes no more than this
    #[arg(long, value_name = "N", requires = "json")]
    max_bytes: Option<usize>,
}

impl Format {
    fn print_json(&self, json: &str) -> Result<()> {
        print(&fit::fit(json, self.max_bytes.unwrap_or(usize::MAX))?)
    }

    fn print<T: Serialize>(&self, value: &T, view: fn(&T) -> String) -> Result<()> {
        match self.json {
            true => self.print_json(&(serde_json::to_string(value)? + "\n")),
            false => print(&view(value)),
        }
    }
}

/// For the man page and the shell completions.
pub fn command() -> clap::Command {
    Args::command()
}

pub fn main() -> ExitCode {
    run(&Args::parse()).unwrap_or_else(|error| {
        remark(&format!("error: {error:#}"));
        ExitCode::FAILURE
    })
}

fn run(Args { socket, command }: &Args) -> Result<ExitCode> {
    match command {
        Command::Status(format) => show(socket, Request::Status, format, views::status),
        Command::Flows { limit, format } => {
            let fitting = format.max_bytes.map(|bytes| bytes / fit::FLOW_BYTES);
            let most = limit.iter().chain(&fitting).min();
            let request = most.map_or(Request::Flows, |&most| Request::Worst(most));
            show(socket, request, format, views::flows)
        }
        Command::Neighbors(format) => show(socket, Request::Neighbors, format, views::neighbors),
        Command::Reload(format) => show(socket, Request::Reload, format, views::reloaded),
        Command::Mesh(format) => show(socket, Request::Survey(Question::Mesh), format, mesh::graph),
        Command::Trace { flow, format } => show(
            socket,
            Request::Survey(Question::Trace(*flow)),
            format,
            mesh::trace,
        ),
        Command::Prefer { args, format } => {
            show(socket, Request::Survey(args.question()), format, |done| {
                args.view(done)
            })
        }
        Command::History { args, format } => show(
            socket,
            Request::Survey(args.question()?),
            format,
            history::view,
        ),
        Command::Trial { args, format } => format.print(&trial::run(socket, args)?, trial::view),
        Command::Advise(args) => advise::run(socket, args),
        Command::Check { file } => print(&views::config(&Config::load(file)?)),
        Command::Top(args) => top::run(socket, args),
        Command::Doctor { args, format } => {
            let diagnosis = doctor::examine(socket, args)?;
            format.print(&diagnosis, doctor::view)?;
            return Ok(ExitCode::from(u8::from(!diagnosis.ok)));
        }
    }?;
    Ok(ExitCode::SUCCESS)
}

fn show<T: DeserializeOwned>(
    socket: &Path,
    request: Request,
    format: &Format,
    view: impl Fn(&T) -> String,
) -> Result<()> {
    let answer = control::call(socket, request)?;
    let parsed = parse(&answer)?;
    if format.json {
        // As it came, with the fields that only a newer daemon knows.
        format.print_json(&String::from_utf8_lossy(&answer))
    } else {
        print(&view(&parsed))
    }
}

fn ask<T: DeserializeOwned>(socket: &Path, request: Request) -> Result<T> {
    parse(&control::call(socket, request)?)
}

fn parse<T: DeserializeOwned>(answer: &[u8]) -> Result<T> {
    let unreadable = "cannot read the answer; use the faircastctl that came with this faircastd";
    serde_json::from_slice(answer).ok().context(unreadable)
}

/// Progress and warnings, which must not end a command when its terminal has gone.
fn remark(text: &str) {
    _ = writeln!(io::stderr(), "{}", printable(text));
}

fn print(text: &str) -> Result<()> {
    match io::stdout().write_all(text.as_bytes()) {
        // Whoever was reading, such as `head`, has seen enough.
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}
