//! `faircastctl advise`: the rate for an encoder to follow.

mod command;
mod setpoint;

use std::io::{self, Write};
use std::path::Path;
use std::pin::pin;
use std::time::Duration;

use anyhow::{Result, ensure};
use faircast_mesh::operator::Selector;
use faircast_net::{Output, UdpUrl, clock, stop_signal};
use nix::sys::signal::{SigHandler, Signal};
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::timeout;

use self::command::{Runner, Template};
use self::setpoint::Setpoint;
use super::time::seconds;
use crate::control::{Followed, Request};
use crate::snapshot::mesh::Advice;

/// As often as `faircast send --rate-to` tells its rate.
const INTERVAL: Duration = Duration::from_millis(200);
/// For an encoder that was started at the same time to send its first packet.
const GRACE: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub struct Args {
    /// An id from `flows`, or an address with an optional port; the heaviest flow that fits is meant
    flow: Selector,
    /// Send each line there too, as `faircast send --rate-to` does
    #[arg(long, value_name = "udp://ADDR:PORT")]
    rate_to: Option<UdpUrl>,
    /// Stop after this many lines
    #[arg(long, value_name = "N", conflicts_with = "run")]
    count: Option<u64>,
    /// Print no lines, but run this when the rate should change, without a shell, and with the rate for {kbps} or {bps}
    #[arg(long, value_name = "COMMAND")]
    run: Option<Template>,
    /// The least time between two runs
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = seconds, requires = "run")]
    every: u32,
    /// The encoder's full rate, which is set at first and restored afterwards [default: what the flow has sent]
    #[arg(long, value_name = "N", requires = "run", value_parser = clap::value_parser!(u32).range(1..))]
    kbps: Option<u32>,
}

pub fn run(socket: &Path, args: &Args) -> Result<()> {
    faircast_net::block_on(async {
        let every = Duration::from_secs(args.every.into());
        let setpoint = Setpoint::new(args.kbps, every);
        let mut runner = args
            .run
            .clone()
            .map(|template| Runner::new(template, setpoint));
        let followed = follow(socket, args, &mut runner).await;
        followed.and(runner.map_or(Ok(()), Runner::restore))
    })?
}

/// Ends when the terminal goes, unless `nohup` has said that nothing should.
async fn hangup() {
    // SAFETY: ignoring a signal installs no handler.
    let before = unsafe { nix::sys::signal::signal(Signal::SIGHUP, SigHandler::SigIgn) };
    let heeded = matches!(before, Ok(SigHandler::SigDfl)).then(|| signal(SignalKind::hangup()));
    match heeded {
        Some(Ok(mut hangup)) => _ = hangup.recv().await,
        _ => std::future::pending().await,
    }
}

async fn follow(socket: &Path, args: &Args, runner: &mut Option<Runner>) -> Result<()> {
    let stop = stop_signal()?;
    let mut stop = pin!(async {
        tokio::select! {
            () = stop => {}
            () = hangup() => {}
        }
    });
    let mut output = args.rate_to.clone().map(Output::new).transpose()?;
    let (flow, mut found, mut last) = (args.flow, clock::now(), None::<Followed>);
    let (mut printed, mut peak) = (0, 0);
    while args.count.is_none_or(|count| printed < count) {
        let missing = clock::now() - found;
        let missing_s = missing.as_secs() as u32;
        let request = last.map_or(Request::Advise(flow), |last| {
            Request::Follow(flow, Followed { missing_s, ..last })
        });
        // Once an encoder follows, it must not be left at a low rate by a daemon that has gone.
        let mut advice = match super::ask::<Advice>(socket, request) {
            Err(_) if last.is_some() => Advice::default(),
            answer => answer?,
        };
        if let (Some(source), Some(destination)) = (advice.source, advice.destination) {
            (found, last) = (
                clock::now(),
                Some(Followed {
                    source,
                    destination,
                    missing_s: 0,
                }),
            );
        }
        if last.is_none() {
            ensure!(
                missing < GRACE,
                "no flow {flow} enters the mesh at this router; run this on the first router \
                 that `faircastctl trace {flow}` shows"
            );
        } else {
            peak = advice.sent_bps.max(peak);
            if !advice.limited {
                advice.allowed_bps = 2 * peak;
            }
            let line = serde_json::to_string(&advice)? + "\n";
            if let Some(output) = &mut output {
                output.send(line.as_bytes()).await;
            }
            match runner {
                Some(runner) => runner.follow(clock::now(), &advice)?,
                None => match io::stdout().write_all(line.as_bytes()) {
                    Err(error) if error.kind() == io::ErrorKind::BrokenPipe => break,
                    written => written?,
                },
            }
            printed += 1;
        }
        if timeout(INTERVAL, &mut stop).await.is_ok() {
            break;
        }
    }
    Ok(())
}
