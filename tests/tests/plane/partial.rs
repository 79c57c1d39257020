//! Meshes where only some nodes run FairCast.

use anyhow::Result;
use faircast_tests::line::{Line, sh};
use faircast_tests::packet::Family;
use faircast_tests::traffic::{Udp, deliver_everything};

use crate::{HOST, NARROW, ROUTER, capture, stamps, start, start_all, wait_for_stamp};

#[test]
fn no_stamp_goes_to_a_plain_neighbour() -> Result<()> {
    let line = Line::new()?;
    let (source, router) = (start(&line.source, HOST)?, start(&line.router, ROUTER)?);
    source.wait_for_neighbors(1)?;
    let (mesh, beyond) = (capture(&line.router, "west")?, capture(&line.sink, "eth0")?);
    for flow in Udp::both(&line)? {
        (0..3).try_for_each(|_| wait_for_stamp(&flow, &mesh))?;
    }
    assert_eq!(stamps(&beyond), []);
    assert_eq!(router.counter("stamped")?, 0);
    Ok(())
}

/// A stamp would outlive its hop, and nobody can tell which router to ask.
#[test]
fn a_plain_router_between_two_nodes_carries_no_stamp_and_nothing_is_thinned() -> Result<()> {
    let line = Line::new()?;
    let [source, mut router, sink] = start_all(&line, ROUTER, true)?;
    assert!(router.process.stop()?.success());
    for daemon in [&source, &sink] {
        daemon.wait_for_neighbors(0)?;
    }
    let wire = capture(&line.sink, "eth0")?;
    deliver_everything(&line, &Udp::both(&line)?)?;

    sh(
        &line.router,
        &format!("tc qdisc add dev east root {NARROW}"),
    )?;
    let udp = Udp::open(&line, Family::V4)?;
    (0..10).try_for_each(|_| udp.load())?;
    assert_eq!(stamps(&wire), []);
    assert_eq!(source.counter("dropped")?, 0);
    Ok(())
}
