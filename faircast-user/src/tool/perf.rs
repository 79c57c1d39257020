//! `faircast perf`: a source that always has data, and a sink.

use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::time::{Duration, Instant};

use bytes::Bytes;
use serde::Serialize;
use tokio::time::{sleep, timeout};

use super::args::Perf;
use super::{Printer, bitrate};
use crate::transport::{Algorithm, Receiver, Sender, SenderStats};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

pub async fn run(args: Perf, out: &Printer, stop: impl Future<Output = ()>) -> io::Result<()> {
    let key = args.key.load()?;
    if let Some(to) = args.to {
        let sender = Sender::new(to.resolve().await?, args.tuning.options(key))?;
        let mut stop = pin!(stop);
        tokio::select! {
            connected = timeout(CONNECT_TIMEOUT, sender.ready()) => connected.map_err(|_| {
                io::Error::other(format!(
                    "cannot connect to {to}: check that `faircast perf --listen` runs there, is free, and has the same key"
                ))
            })?,
            () = &mut stop => return Ok(()),
        }
        client(&sender, args.seconds, args.size, args.json, out, stop).await?;
        drop(sender);
        return out.finish();
    }
    let receiver = Receiver::bind(args.listen.ok_or(io::ErrorKind::InvalidInput)?, key)?;
    log::info!("listening on {}", receiver.local_addr());
    tokio::select! {
        result = server(&receiver, args.once, args.json, out) => result.and_then(|()| out.finish()),
        () = discard(&receiver) => Ok(()),
        () = stop => Ok(()),
    }
}

#[derive(Serialize)]
struct Summary {
    /// Payload that the server reports as delivered, over `seconds`.
    goodput_bps: u64,
    seconds: f64,
    #[serde(flatten)]
    stats: SenderStats,
    intervals: Vec<Interval>,
}

#[derive(Serialize)]
struct Interval {
    second: u32,
    goodput_bps: u64,
    #[serde(flatten)]
    stats: SenderStats,
}

async fn client(
    sender: &Sender,
    seconds: u32,
    size: u16,
    json: bool,
    out: &Printer,
    stop: impl Future<Output = ()>,
) -> io::Result<()> {
    let start = Instant::now();
    let mut intervals = Vec::new();
    tokio::select! {
        result = watch(sender, start, seconds, json, out, &mut intervals) => result?,
        result = fill(sender, vec![0; size.into()].into()) => result?,
        () = stop => {}
    }
    // What is still on its way counts, and so does the time it takes.
    sender.flush().await;
    let (elapsed, stats) = (start.elapsed(), sender.stats());
    let goodput_bps = bits_per_second(stats.delivered_bytes, elapsed);
    if json {
        return out.json(&Summary {
            goodput_bps,
            seconds: elapsed.as_secs_f64(),
            stats,
            intervals,
        });
    }
    out.line(&format!(
        "{}: {} in {:.1} s; of {} packets, {:.2}% lost, {:.2}% marked",
        stats.cc,
        bitrate(goodput_bps),
        elapsed.as_secs_f64(),
        stats.sent_packets,
        100.0 * stats.lost_packets as f64 / stats.sent_packets as f64,
        100.0 * stats.marked_packets as f64 / stats.sent_packets as f64,
    ))
}

async fn fill(sender: &Sender, datagram: Bytes) -> io::Result<()> {
    loop {
        sender.ready().await;
        sender.send(datagram.clone())?;
    }
}

async fn watch(
    sender: &Sender,
    start: Instant,
    seconds: u32,
    json: bool,
    out: &Printer,
    intervals: &mut Vec<Interval>,
) -> io::Result<()> {
    if !json {
        out.line("second        goodput        allowed   rtt ms       p   lost  state")?;
    }
    let (mut since, mut before) = (start, SenderStats::default());
    for second in 1..=seconds {
        tokio::time::sleep_until((start + Duration::from_secs(second.into())).into()).await;
        let (now, stats) = (Instant::now(), sender.stats());
        let goodput_bps =
            bits_per_second(stats.delivered_bytes - before.delivered_bytes, now - since);
        if json {
            intervals.push(Interval {
                second,
                goodput_bps,
                stats: stats.clone(),
            });
        } else {
            out.line(&format!(
                "{second:>6}  {:>13}  {:>13}  {:>7.1}  {:.4}  {:>5}  {}",
                bitrate(goodput_bps),
                bitrate(stats.allowed_bps),
                stats.rtt_ms,
                stats.loss_event_rate,
                stats.lost_packets - before.lost_packets,
                stats.state,
            ))?;
        }
        (since, before) = (now, stats);
    }
    Ok(())
}

#[derive(Serialize)]
struct Served {
    goodput_bps: u64,
    seconds: f64,
    peer: SocketAddr,
    cc: Algorithm,
    delivered_bytes: u64,
    lost_packets: u64,
}

async fn discard(receiver: &Receiver) {
    loop {
        receiver.recv().await;
    }
}

async fn server(receiver: &Receiver, once: bool, json: bool, out: &Printer) -> io::Result<()> {
    const POLL: Duration = Duration::from_millis(20);
    let mut before = receiver.stats();
    loop {
        sleep(POLL).await;
        let mut stats = receiver.stats();
        let (Some(peer), Some(mut cc), session) = (stats.peer, stats.cc, stats.sessions) else {
            continue;
        };
        // A client that vanishes is timed to its last data, not to the timeout.
        let start = Instant::now() - POLL / 2;
        let mut end = Instant::now();
        while stats.peer.is_some() && stats.sessions == session {
            cc = stats.cc.unwrap_or(cc);
            sleep(POLL).await;
            if std::mem::replace(&mut stats, receiver.stats()).delivered_bytes
                != stats.delivered_bytes
            {
                end = Instant::now();
            }
        }
        let delivered_bytes = stats.delivered_bytes - before.delivered_bytes;
        let lost_packets = stats.lost_packets - before.lost_packets;
        let (goodput_bps, seconds) = (
            bits_per_second(delivered_bytes, end - start),
            (end - start).as_secs_f64(),
        );
        if json {
            out.json(&Served {
                goodput_bps,
                seconds,
                peer,
                cc,
                delivered_bytes,
                lost_packets,
            })?;
        } else {
            out.line(&format!(
                "{peer} {cc}: {} in {seconds:.1} s; {lost_packets} packets lost",
                bitrate(goodput_bps)
            ))?;
        }
        if once {
            return Ok(());
        }
        before = stats;
    }
}

fn bits_per_second(bytes: u64, time: Duration) -> u64 {
    (bytes as f64 * 8.0 / time.as_secs_f64()) as u64
}
