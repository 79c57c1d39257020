//! `faircastctl advise`: the rate for an encoder to follow.

use std::io::{self, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use faircast_mesh::operator::Selector;
use faircast_net::{Output, UdpUrl};

use crate::control::Request;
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
    #[arg(long, value_name = "N")]
    count: Option<u64>,
}

pub fn run(socket: &Path, args: &Args) -> Result<()> {
    faircast_net::block_on(follow(socket, args))?
}

async fn follow(socket: &Path, args: &Args) -> Result<()> {
    let mut output = args.rate_to.clone().map(Output::new).transpose()?;
    let (start, flow) = (Instant::now(), args.flow);
    let (mut printed, mut peak) = (0, 0);
    while args.count.is_none_or(|count| printed < count) {
        // Once an encoder follows, it must not be left at a low rate by a daemon that has gone.
        let mut advice = match super::ask::<Advice>(socket, Request::Advise(flow)) {
            Err(_) if printed > 0 => Advice::default(),
            answer => answer?,
        };
        if printed == 0 && advice.flow.is_none() {
            ensure!(
                start.elapsed() < GRACE,
                "no UDP flow {flow} enters the mesh at this router; run this on the first router \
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
            match io::stdout().write_all(line.as_bytes()) {
                Err(error) if error.kind() == io::ErrorKind::BrokenPipe => break,
                written => written?,
            }
            printed += 1;
        }
        tokio::time::sleep(INTERVAL).await;
    }
    Ok(())
}
