//! One TCP stream through a router.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use anyhow::{Result, ensure};
use faircast_tests::line;
use faircast_tests::packet::Family;

use super::contest;
use super::router::{Kind, Round, Router};
use super::table::{Table, Target};

const TURNS: usize = 40;
const ROUNDS: usize = 8;
const ROUND: Duration = Duration::from_millis(10);
const CHUNK: usize = 1 << 17;

pub fn run() -> Result<Vec<Table>> {
    let mut router = Router::new(false)?;
    let listener = router
        .line
        .sink
        .enter(|| Ok(TcpListener::bind((line::sink(Family::V4), 5001))?))?;
    let mut sender = router
        .line
        .source
        .enter(|| Ok(TcpStream::connect((line::sink(Family::V4), 5001))?))?;
    let (mut receiver, _) = listener.accept()?;
    let timeout = Some(Duration::from_secs(5));
    sender.set_write_timeout(timeout)?;
    receiver.set_read_timeout(timeout)?;
    sender.set_nodelay(true)?;
    sender.set_nonblocking(true)?;

    // One thread works both ends, so that the scheduler has no part in the result.
    let mut buffer = vec![0; CHUNK];
    let mut transfer = || {
        let written = sender.write(&buffer)?;
        receiver.read_exact(&mut buffer[..written])?;
        Ok(written)
    };
    let nanos = contest(&[Kind::Plain, Kind::Tc], TURNS, |&kind| {
        let installed = router.install(kind)?;
        router.rig.next_epoch()?;
        let per_bit = |r: Round| (r.end - r.start).as_nanos() as f64 / (8 * r.count) as f64;
        let timings = (0..ROUNDS)
            .map(|_| Round::run(ROUND, &mut transfer).map(per_bit))
            .collect();
        // The ingress program has no link, and is detached by its interface's index.
        router.line.router.enter(|| {
            drop(installed);
            Ok(())
        })?;
        timings
    })?;
    let mut flows = 0;
    router
        .rig
        .plane
        .for_each_flow(|_, flow| flows += u32::from(flow.tx.sent != 0))?;
    ensure!(flows == 2, "the programs did not see the stream");

    let mut table = Table::new("One TCP stream through a veth router, on one core");
    for (name, own, target) in [
        ("plain kernel", nanos[0], Target::None),
        ("TC", nanos[1], Target::AtLeast(0.95)),
    ] {
        table.row(
            name,
            &format!("{:.1} Gbit/s", 1.0 / own),
            nanos[0] / own,
            "x",
            target,
        );
    }
    Ok(vec![table])
}
