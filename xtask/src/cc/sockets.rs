//! `faircast perf` on real sockets.

use anyhow::Result;
use faircast::transport::Algorithm::{self, Adtfrc, Multfrc, MultfrcLerd, Tfrc, Wmpld};
use faircast_tests::netns::Netns;
use faircast_tests::process::Process;

use super::path::{Path, RECEIVER, await_port, command, json, number, side_by_side};
use super::{Table, percent};
use crate::workspace;

const ALGORITHMS: [Algorithm; 5] = [Tfrc, Adtfrc, Multfrc, MultfrcLerd, Wmpld];

fn perf(path: &Path, cc: Algorithm, seconds: u32) -> Result<serde_json::Value> {
    let _server = path.spawn(
        &path.receiver,
        "perf",
        "faircast perf --listen 0.0.0.0:7000",
    )?;
    json(
        &path.sender,
        &format!("faircast perf --to {RECEIVER}:7000 --cc {cc} --seconds {seconds} --json"),
    )
}

pub fn lossy(seconds: u32) -> Result<()> {
    let rows = side_by_side(ALGORITHMS, |cc| {
        let path = Path::new(&format!("lossy-{cc}"), 2_000_000, 8)?;
        let report = perf(&path, cc, seconds)?;
        let rtts =
            (0..seconds).map(|second| number(&report, &format!("/intervals/{second}/rtt_ms")));
        let rtt = rtts.sum::<Result<f64>>()? / f64::from(seconds);
        Ok(format!(
            "{cc} | {} | {} | {rtt:.0}",
            percent(number(&report, "/goodput_bps")? / 2e6),
            percent(path.overflow()?)
        ))
    })?;
    let mut table = Table::new("algorithm | goodput, of the link | queue overflow | RTT, ms");
    rows.iter().for_each(|row| table.row(format_args!("{row}")));
    Ok(table.print()?)
}

/// Goodput as a multiple of TCP's, when the two share the bottleneck.
fn against(tcp: &str, cc: Algorithm, seconds: u32) -> Result<f64> {
    let path = Path::new(&format!("{tcp}-{cc}"), 4_000_000, 0)?;
    let _server = path.spawn(&path.receiver, "iperf3", "iperf3 --server")?;
    await_port(&path.receiver, 5201)?;
    let iperf = format!("iperf3 --client {RECEIVER} --congestion {tcp} --time {seconds} --json");
    let rates = side_by_side([true, false], |ours| match ours {
        true => number(&perf(&path, cc, seconds)?, "/goodput_bps"),
        false => number(
            &json(&path.sender, &iperf)?,
            "/end/sum_received/bits_per_second",
        ),
    })?;
    Ok(rates[0] / rates[1])
}

pub fn tcp(seconds: u32) -> Result<()> {
    let ratios = side_by_side(ALGORITHMS, |cc| {
        side_by_side(["reno", "cubic"], |tcp| against(tcp, cc, seconds))
    })?;
    let mut table = Table::new("algorithm | goodput / Reno's | goodput / CUBIC's");
    for (cc, ratios) in ALGORITHMS.iter().zip(ratios) {
        table.row(format_args!("{cc} | {:.2} | {:.2}", ratios[0], ratios[1]));
    }
    Ok(table.print()?)
}

pub fn loopback() -> Result<()> {
    let (netns, logs) = (Netns::new()?, workspace::target());
    let _perf = Process::spawn(
        &mut command(&netns, "faircast perf --listen 127.0.0.1:7000"),
        &logs.join("perf.log"),
    )?;
    let _iperf = Process::spawn(
        &mut command(&netns, "iperf3 --server"),
        &logs.join("iperf3.log"),
    )?;
    let mut table =
        Table::new("datagram, bytes | faircast perf, Mbit/s | iperf3, Mbit/s received | ratio");
    for size in [200, 1316] {
        // Rounds vary, so they are interleaved and the fastest of each is kept.
        let (mut ours, mut theirs) = (0_f64, 0_f64);
        for _ in 0..2 {
            let report = json(
                &netns,
                &format!("faircast perf --to 127.0.0.1:7000 --size {size} --seconds 3 --json"),
            )?;
            ours = ours.max(number(&report, "/goodput_bps")?);
            await_port(&netns, 5201)?;
            let report = json(
                &netns,
                &format!(
                    "iperf3 --client 127.0.0.1 --udp --bitrate 0 --length {size} --time 3 --json"
                ),
            )?;
            theirs = theirs.max(number(&report, "/end/sum_received/bits_per_second")?);
        }
        table.row(format_args!(
            "{size} | {:.0} | {:.0} | {:.2}",
            ours / 1e6,
            theirs / 1e6,
            ours / theirs
        ));
    }
    Ok(table.print()?)
}
