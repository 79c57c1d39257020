//! `faircast gateway` and `faircast rtp-client`.

use std::io;

use faircast_gateway::host::HostedClient;
use faircast_gateway::{ClientStats, GatewayConfig, GatewayStats, Gateways, ReceiverStats};

use super::args::{Gateway, Report, RtpClient};
use super::{Printer, bitrate, each_second};

pub async fn serve(args: Gateway, out: &Printer, stop: impl Future<Output = ()>) -> io::Result<()> {
    // A hosted gateway would keep trying, but someone at a terminal has more likely mistyped.
    for receiver in &args.to {
        receiver.resolve().await?;
    }
    let listen = args.listen.addr();
    let (config, report) = config(args);
    let mut gateways = Gateways::default();
    gateways.apply(&[config]).await?;
    log::info!("waiting for RTP on {listen}");
    each_second(stop, || {
        let stats = gateways.stats();
        (stats.iter()).try_for_each(|stats| out.report(&report, stats, &gateway_lines(stats)))
    })
    .await
}

pub fn config(args: Gateway) -> (GatewayConfig, Report) {
    let config = GatewayConfig {
        name: None,
        listen: args.listen,
        to: args.to,
        guests: args.guests.unwrap_or(0),
        format: args.format,
        latency_ms: args.latency_ms,
        timeout_s: args.timeout_s,
        key_file: args.key.key_file,
    };
    (config, args.report)
}

pub async fn receive(
    args: RtpClient,
    out: &Printer,
    stop: impl Future<Output = ()>,
) -> io::Result<()> {
    let gateway = match &args.gateway {
        Some(gateway) => Some(gateway.resolve().await?),
        None => None,
    };
    let client = HostedClient::start(args.listen, &args.to, gateway, args.key.load()?.as_ref())?;
    log::info!("carrying RTP from {} to {}", args.listen, args.to);
    let result = each_second(stop, || {
        let stats = client.stats();
        out.report(&args.report, &stats, &client_line(&stats))
    })
    .await;
    client.leave();
    result
}

fn gateway_lines(stats: &GatewayStats) -> String {
    let sources = stats.sources.iter().map(|source| {
        let rate = bitrate(source.rate_bps);
        format!("{} at {rate}", source.format)
    });
    let sources = sources.collect::<Vec<_>>().join(", ");
    let head = format!(
        "{}  malformed {}  stray {}  rejected {}",
        if sources.is_empty() {
            "no sender"
        } else {
            &sources
        },
        stats.malformed_rtp + stats.malformed_rtcp,
        stats.stray_rtp,
        stats.rejected_reports,
    );
    (stats.receivers.iter()).fold(head, |text, receiver| text + &receiver_line(receiver))
}

fn receiver_line(stats: &ReceiverStats) -> String {
    format!(
        "\n  {:<21} {:<7} {:<5}  allowed {:>13}  sent {:>13}  gap {:.2}  loss {:>4.1}%  \
         queue {:>3.0} ms  lag {:>4.0} ms  dropped {}",
        stats.address,
        stats.state,
        stats.feedback,
        bitrate(stats.allowed_bps),
        bitrate(stats.sent_bps),
        stats.gap_ratio,
        100.0 * stats.loss,
        stats.queue_ms,
        stats.lag_ms,
        stats.dropped_frames,
    )
}

fn client_line(stats: &ClientStats) -> String {
    format!(
        "{}  receiving {:>13}  gap {:>6.2} ms  link {:>13}  lost {}  reports {}  malformed {}",
        stats.gateway.as_deref().unwrap_or("no gateway"),
        bitrate(stats.received_bps),
        stats.gap_ms,
        bitrate(stats.link_bps),
        stats.lost_packets,
        stats.reports,
        stats.malformed_rtp + stats.malformed_rtcp,
    )
}
