//! The processor time of `faircast send` and `recv` together, beside SRT and RIST, over loopback.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use faircast_base::ts::{CELL, SYNC};
use faircast_tests::netns::Netns;

use super::table::{Table, Target};
use crate::cc::carrier::{Carrier, PLAYER, RECEIVER, SOURCE, socket};
use crate::workspace;

const LATENCY_MS: u64 = 120;
/// Time for a handshake, for the stream, and for the last of it to come out.
const LEAD: Duration = Duration::from_secs(1);
const SPAN: Duration = Duration::from_secs(5);
const TRAIL: Duration = Duration::from_millis(500);
/// A source that sends in bursts sends what is due this often.
const TICK: Duration = Duration::from_millis(1);
const HALF: Target = Target::AtMost(0.5);

pub fn run() -> Result<Vec<Table>> {
    use Carrier::{FairCast, Rist, Srt, SrtEncrypted};
    let mut table =
        Table::new("Both ends of a stream: processor time, to that of SRT with encryption");
    for (name, bps, tick, others, target) in [
        ("10 Mbit/s", 10e6, TICK, &[][..], Target::None),
        ("100 Mbit/s in bursts", 100e6, TICK, &[Srt, Rist], HALF),
        ("100 Mbit/s, evenly", 100e6, Duration::ZERO, &[], HALF),
    ] {
        let mut baseline = None;
        for &carrier in [SrtEncrypted, FairCast].iter().chain(others) {
            let (load, delivered) = carry(carrier, bps, tick)?;
            table.row(
                &format!("{name}, {}", carrier.name()),
                &format!(
                    "{:.1}% of a core, {:.1}% delivered",
                    100.0 * load,
                    100.0 * delivered
                ),
                load / *baseline.get_or_insert(load),
                "x",
                if carrier == FairCast {
                    target
                } else {
                    Target::None
                },
            );
        }
    }
    Ok(vec![table])
}

/// The share of a core that it takes, and of the stream that it delivers.
fn carry(carrier: Carrier, bps: f64, tick: Duration) -> Result<(f64, f64)> {
    let mut datagram = [0xff; 7 * CELL];
    for cell in datagram.as_chunks_mut::<CELL>().0 {
        cell[..4].copy_from_slice(&[SYNC, 1, 0, 0x10]);
    }
    let netns = Netns::new()?;
    let player = socket(&netns, PLAYER)?;
    let directory = workspace::target().join("cc/cost").join(carrier.name());
    let mut ends = carrier.start(&netns, &directory, RECEIVER, LATENCY_MS)?;
    thread::sleep(LEAD);
    let (start, before) = (Instant::now(), ends.cpu()?);
    let (mut sent, mut delivered) = (0.0, 0.0);
    while start.elapsed() < SPAN + TRAIL {
        let due = start.elapsed().min(SPAN).as_secs_f64() * bps / 8.0;
        while sent < due {
            sent += player.send_to(&datagram, SOURCE)? as f64;
        }
        while let Ok(len) = player.recv(&mut [0; 7 * CELL]) {
            delivered += len as f64;
        }
        thread::sleep(tick);
    }
    ends.ensure_running()?;
    Ok((
        (ends.cpu()? - before) / SPAN.as_secs_f64(),
        delivered / sent,
    ))
}
