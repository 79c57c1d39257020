//! The `faircast` command.

pub(crate) mod args;
mod gateway;
mod perf;
mod relay;
#[cfg(feature = "sim")]
mod sim;

use std::io::{self, Write};
use std::pin::pin;
use std::process::ExitCode;
use std::time::Duration;

use clap::{CommandFactory, Parser};
use faircast_base::text::bitrate;
use faircast_gateway::Gateways;
use faircast_gateway::host::HostedClient;
use faircast_transport::Relays;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::timeout;

pub use args::Command;

/// For the man page and the completions.
pub fn command() -> clap::Command {
    Command::command()
}

pub fn main() -> ExitCode {
    let command = Command::parse();
    crate::logging::start(c"faircast");
    match run(command) {
        Ok(()) => ExitCode::SUCCESS,
        // Whoever was reading, such as `head`, has seen enough.
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(command: Command) -> io::Result<()> {
    faircast_net::block_on(async {
        match command {
            Command::Send(args) => relay::send(args, stop_signal()?).await,
            Command::Recv(args) => relay::recv(args, stop_signal()?).await,
            Command::Perf(args) => perf::run(args, stop_signal()?).await,
            Command::Gateway(args) => gateway::serve(args, stop_signal()?).await,
            Command::RtpClient(args) => gateway::receive(args, stop_signal()?).await,
            #[cfg(feature = "sim")]
            Command::Check(args) => check(args),
            Command::Sim(args) => sim::run(&args),
        }
    })?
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

fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let (mut interrupt, mut terminate) = (
        signal(SignalKind::interrupt())?,
        signal(SignalKind::terminate())?,
    );
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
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

fn print_json(value: &impl serde::Serialize) -> io::Result<()> {
    writeln!(io::stdout(), "{}", serde_json::to_string(value)?)
}

impl args::Report {
    fn print(&self, value: &impl serde::Serialize, text: impl Fn() -> String) -> io::Result<()> {
        match (self.json, self.stats) {
            (true, _) => print_json(value),
            (_, true) => writeln!(io::stdout(), "{}", text()),
            _ => Ok(()),
        }
    }
}
