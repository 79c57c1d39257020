//! The `faircast` command.

pub(crate) mod args;
mod gateway;
mod perf;
mod relay;
#[cfg(feature = "sim")]
mod sim;

use std::io;
use std::pin::pin;
use std::process::ExitCode;
use std::time::Duration;

use clap::{CommandFactory, Parser};
use faircast_base::text::bitrate;
use faircast_gateway::Gateways;
use faircast_gateway::host::HostedClient;
use faircast_net::stop_signal;
use faircast_transport::Relays;
use serde::Serialize;
use tokio::time::timeout;

use crate::spool::{LAST_WORDS, Spool};
pub use args::Command;
use args::Report;

/// For the man page and the completions.
pub fn command() -> clap::Command {
    Command::command()
}

pub fn main() -> ExitCode {
    let command = Command::parse();
    let log = crate::logging::start(c"faircast", || {});
    let status = match run(command) {
        Ok(()) => ExitCode::SUCCESS,
        // Whoever was reading, such as `head`, has seen enough.
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => ExitCode::SUCCESS,
        Err(error) => {
            log.line(&format!("error: {error}"));
            ExitCode::FAILURE
        }
    };
    log.drain(LAST_WORDS);
    status
}

fn run(command: Command) -> io::Result<()> {
    let out = &Printer(Spool::start("output", io::stdout(), || {})?);
    let result = faircast_net::block_on(async {
        match command {
            Command::Send(args) => relay::send(args, out, stop_signal()?).await,
            Command::Recv(args) => relay::recv(args, out, stop_signal()?).await,
            Command::Perf(args) => perf::run(args, out, stop_signal()?).await,
            Command::Gateway(args) => gateway::serve(args, out, stop_signal()?).await,
            Command::RtpClient(args) => gateway::receive(args, out, stop_signal()?).await,
            Command::Check(args) => check(args),
            #[cfg(feature = "sim")]
            Command::Sim(args) => sim::run(&args),
        }
    });
    out.0.drain(LAST_WORDS);
    result?
}

fn check(command: args::Checked) -> io::Result<()> {
    match command {
        args::Checked::Send(args) => Relays::check(&[relay::send_config(args).0], &[]),
        args::Checked::Recv(args) => Relays::check(&[], &[relay::recv_config(args).0]),
        args::Checked::Gateway(args) => Gateways::check(&[gateway::config(args).0]),
        args::Checked::RtpClient(args) => {
            args.key.load()?;
            let port = args.gateway.map(|gateway| gateway.port());
            HostedClient::check(args.listen, &args.to, port)
        }
    }
}

/// Calls `report` once a second, until `stop`.
async fn each_second(
    stop: impl Future<Output = ()>,
    mut report: impl FnMut() -> io::Result<()>,
) -> io::Result<()> {
    let mut stop = pin!(stop);
    while timeout(Duration::from_secs(1), &mut stop).await.is_err() {
        report()?;
    }
    Ok(())
}

/// Standard output, for commands that carry packets meanwhile.
struct Printer(Spool);

impl Printer {
    /// Never waits, and fails only once the reader has closed its end.
    fn line(&self, text: &str) -> io::Result<()> {
        self.0.line(text);
        let closed = |error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe;
        self.0.error().filter(closed).map_or(Ok(()), Err)
    }

    fn json(&self, value: &impl Serialize) -> io::Result<()> {
        self.line(&serde_json::to_string(value)?)
    }

    fn report(&self, how: &Report, value: &impl Serialize, text: &str) -> io::Result<()> {
        match (how.json, how.stats) {
            (true, _) => self.json(value),
            (_, true) => self.line(text),
            _ => Ok(()),
        }
    }

    /// Waits until the last line is written, for a command whose purpose is that line.
    fn finish(&self) -> io::Result<()> {
        self.0.drain(Duration::MAX);
        self.0.error().map_or(Ok(()), Err)
    }
}
