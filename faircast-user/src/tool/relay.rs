//! `faircast send` and `faircast recv`.

use std::io;

use super::args::{Recv, Report, Send};
use super::{Printer, bitrate, each_second};
use crate::transport::{RecvConfig, RelayEnd, Relays, SendConfig};

pub async fn send(args: Send, out: &Printer, stop: impl Future<Output = ()>) -> io::Result<()> {
    // A relay would keep trying, but someone at a terminal has more likely mistyped.
    args.to.resolve().await?;
    let (config, report) = send_config(args);
    run(&[config], &[], report, out, stop).await
}

pub fn send_config(args: Send) -> (SendConfig, Report) {
    let config = SendConfig {
        name: None,
        from: args.from,
        to: args.to,
        cc: args.tuning.cc,
        format: args.format,
        key_file: args.key.key_file,
        latency_ms: Some(args.tuning.latency_ms),
        retransmit: Some(!args.tuning.no_retransmit),
        max_bps: args.tuning.max_bps,
        mtu: Some(args.tuning.mtu),
        discounts: Some(args.tuning.discounts),
        rate_to: args.rate_to,
    };
    (config, args.report)
}

pub async fn recv(args: Recv, out: &Printer, stop: impl Future<Output = ()>) -> io::Result<()> {
    let (config, report) = recv_config(args);
    run(&[], &[config], report, out, stop).await
}

pub fn recv_config(args: Recv) -> (RecvConfig, Report) {
    let config = RecvConfig {
        name: None,
        listen: args.listen,
        to: args.to,
        key_file: args.key.key_file,
    };
    (config, args.report)
}

async fn run(
    send: &[SendConfig],
    recv: &[RecvConfig],
    report: Report,
    out: &Printer,
    stop: impl Future<Output = ()>,
) -> io::Result<()> {
    let mut relays = Relays::default();
    relays.apply(send, recv).await?;
    for relay in relays.stats() {
        log::info!("carrying {} to {}", relay.from, relay.to);
    }
    each_second(stop, || {
        let stats = relays.stats();
        (stats.iter()).try_for_each(|relay| out.report(&report, relay, &line(&relay.end)))
    })
    .await?;
    // Lets a sender say goodbye.
    relays.apply(&[], &[]).await
}

fn line(end: &RelayEnd) -> String {
    match end {
        RelayEnd::Send(stats) => format!(
            "{:<13}  allowed {:>13}  rtt {:>6.1} ms  p {:.4}  lost {}  resent {}  dropped {}",
            stats.state,
            bitrate(stats.allowed_bps),
            stats.rtt_ms,
            stats.loss_event_rate,
            stats.lost_packets,
            stats.retransmitted_packets,
            stats.dropped_datagrams,
        ),
        RelayEnd::Recv(stats) => format!(
            "{:<13}  receiving {:>13}  rtt {:>6.1} ms  p {:.4}  lost {}  skipped {}",
            stats.state,
            bitrate(stats.received_bps),
            stats.rtt_ms,
            stats.loss_event_rate,
            stats.lost_packets,
            stats.skipped_datagrams,
        ),
    }
}
