//! `faircast perf` on real sockets.

use anyhow::Result;
use faircast::transport::Algorithm::{self, Adtfrc, Delay, Multfrc, MultfrcLerd, Tfrc, Wmpld};
use faircast_tests::cell::{Cell, MOBILE};
use faircast_tests::process::side_by_side;

use super::path::{self, number};
use super::{Table, percent};

const ALGORITHMS: [Algorithm; 6] = [Delay, Tfrc, Adtfrc, Multfrc, MultfrcLerd, Wmpld];
const IPERF_RATE: &str = "/end/sum_received/bits_per_second";

fn perf(path: &Cell, cc: Algorithm, seconds: u32) -> Result<serde_json::Value> {
    let _server = path.spawn(&path.mobile, "perf", "faircast perf --listen 0.0.0.0:7000")?;
    let line = format!("faircast perf --to {MOBILE}:7000 --cc {cc} --seconds {seconds} --json");
    path.json(&path.wired, &line)
}

pub fn lossy(seconds: u32) -> Result<()> {
    let rows = side_by_side(ALGORITHMS, |cc| {
        let path = path::open(&format!("lossy-{cc}"), 2_000_000, 8)?;
        let report = perf(&path, cc, seconds)?;
        let rtts =
            (0..seconds).map(|second| number(&report, &format!("/intervals/{second}/rtt_ms")));
        let rtt = rtts.sum::<Result<f64>>()? / f64::from(seconds);
        Ok(format!(
            "{cc} | {} | {} | {rtt:.0}",
            percent(number(&report, "/goodput_bps")? / 2e6),
            percent(path::overflow(&path)?)
        ))
    })?;
    let mut table = Table::new("algorithm | goodput, of the link | queue overflow | RTT, ms");
    rows.iter().for_each(|row| table.row(format_args!("{row}")));
    Ok(table.print()?)
}

/// Goodput as a multiple of TCP's, when the two share the bottleneck.
fn against(tcp: &str, cc: Algorithm, seconds: u32) -> Result<f64> {
    let path = path::open(&format!("{tcp}-{cc}"), 4_000_000, 0)?;
    let _server = path.serve(&path.mobile, "iperf3", 5201, "iperf3 --server")?;
    let iperf = format!("iperf3 --client {MOBILE} --congestion {tcp} --time {seconds} --json");
    let rates = side_by_side([true, false], |ours| match ours {
        true => number(&perf(&path, cc, seconds)?, "/goodput_bps"),
        false => number(&path.json(&path.wired, &iperf)?, IPERF_RATE),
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
    let cell = Cell::new(crate::workspace::target().join("cc/loopback"))?;
    let host = &cell.wired;
    let _perf = cell.spawn(host, "perf", "faircast perf --listen 127.0.0.1:7000")?;
    let mut table =
        Table::new("datagram, bytes | faircast perf, Mbit/s | iperf3, Mbit/s received | ratio");
    for size in [200, 1316] {
        // Rounds vary, so they are interleaved and the fastest of each is kept.
        let (mut ours, mut theirs) = (0_f64, 0_f64);
        for _ in 0..2 {
            let line =
                format!("faircast perf --to 127.0.0.1:7000 --size {size} --seconds 3 --json");
            ours = ours.max(number(&cell.json(host, &line)?, "/goodput_bps")?);
            let _server = cell.serve(host, "iperf3", 5201, "iperf3 --server")?;
            let line = format!("iperf3 --client 127.0.0.1 -u -b 0 --length {size} --time 3 --json");
            theirs = theirs.max(number(&cell.json(host, &line)?, IPERF_RATE)?);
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
