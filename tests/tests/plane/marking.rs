//! Headers are rewritten on a congested hop, and nowhere is that seen or felt beyond it.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use anyhow::Result;
use faircast_tests::binaries;
use faircast_tests::daemon::{Daemon, start, wait_until};
use faircast_tests::line::{Line, sh};
use faircast_tests::packet::Family;
use faircast_tests::traffic::Udp;

use crate::{HOST, NARROW, capture};

/// The TOS bytes of the IPv4 frames that hold data.
fn bits(frames: Vec<Vec<u8>>) -> impl Iterator<Item = u8> {
    let data = frames.into_iter().filter(|frame| frame.len() > 500);
    data.filter(|frame| frame[12..14] == [8, 0])
        .map(|frame| frame[15])
}

#[test]
fn no_rewrite_passes_a_next_hop_that_restarts() -> Result<()> {
    let line = Line::new()?;
    sh(
        &line.source,
        &format!("tc qdisc add dev eth0 root {NARROW}"),
    )?;
    let (faircastd, source) = (binaries::path("faircastd")?, start(&line.source, HOST)?);
    let mut command = line.router.command(&faircastd);
    let mut router = Daemon::launch(&faircastd, command.args(["--iface", "west"]))?;
    let (hop, beyond) = (capture(&line.router, "west")?, capture(&line.sink, "eth0")?);
    let (udp, is_over) = (Udp::open(&line, Family::V4)?, AtomicBool::new(false));
    let is_loaded = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(Ordering::Relaxed) {
                if is_loaded.load(Ordering::Relaxed) {
                    udp.load()?;
                } else {
                    thread::sleep(faircast_mesh::EPOCH / 10);
                }
            }
            anyhow::Ok(())
        });
        let restarts = (0..2).try_for_each(|_| {
            // A queue that is full before the routers have met may pass for a noisy link.
            is_loaded.store(false, Ordering::Relaxed);
            router.wait_for_neighbors(1)?;
            source.wait_for_neighbors(1)?;
            thread::sleep(4 * faircast_mesh::EPOCH);
            is_loaded.store(true, Ordering::Relaxed);
            wait_until("headers are rewritten", || {
                Ok(bits(hop.waiting()).last().is_some_and(|tos| tos != 0))
            })?;
            router.process.stop()?;
            router.restart(&mut command)
        });
        is_over.store(true, Ordering::Relaxed);
        restarts
    })?;
    let arrived = Vec::from_iter(bits(beyond.frames()));
    assert!(arrived.len() > 100 && arrived.iter().all(|tos| *tos == 0));
    Ok(())
}

#[test]
fn a_next_hop_that_hears_no_reports_is_sent_every_header_as_it_is() -> Result<()> {
    let line = Line::new()?;
    line.router.nft(
        "table inet wall { chain input { type filter hook input priority 0; udp dport 6797 drop; }; }",
    )?;
    let (source, _router) = (
        start(&line.source, HOST)?,
        start(&line.router, "--iface west")?,
    );
    source.wait_for_neighbors(1)?;
    let (udp, hop) = (
        Udp::open(&line, Family::V4)?,
        capture(&line.router, "west")?,
    );
    for _ in 0..100 {
        udp.deliver(4000)?;
        thread::sleep(faircast_mesh::EPOCH / 10);
    }
    assert_eq!(bits(hop.frames()).max(), Some(0));
    Ok(())
}
