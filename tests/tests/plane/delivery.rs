//! Payloads arrive intact, and stamps go only where they are stripped.

use anyhow::Result;
use faircast_tests::daemon::wait_until;
use faircast_tests::line::{Line, sh};
use faircast_tests::traffic::{Udp, deliver_everything};

use crate::{ROUTER, assert_stamps_stripped, capture, start, start_all, wait_for_stamp};

const FAST_ROUTER: &str = "--iface west --iface east --fast-path";

fn offload(line: &Line, source: &str, router: &str) -> Result<()> {
    sh(&line.source, &format!("ethtool -K eth0 tx {source}"))?;
    sh(&line.router, &format!("ethtool -K east tx {router}")).map(drop)
}

#[test]
fn payloads_survive_stamping_with_and_without_offload() -> Result<()> {
    let line = Line::new()?;
    let daemons = start_all(&line, ROUTER, false)?;
    let flows = Udp::both(&line)?;
    let wires = [capture(&line.router, "west")?, capture(&line.sink, "eth0")?];
    // With the second, the router finishes a checksum after a stamp has come and gone.
    for (source, router) in [("on", "on"), ("on", "off"), ("off", "off")] {
        offload(&line, source, router)?;
        for flow in &flows {
            wires.iter().try_for_each(|wire| {
                wire.frames();
                wait_for_stamp(flow, wire)
            })?;
        }
        deliver_everything(&line, &flows)?;
    }
    assert_stamps_stripped(&daemons)
}

#[test]
fn the_fast_path_forwards_and_stamps() -> Result<()> {
    let line = Line::new()?;
    offload(&line, "off", "on")?;
    sh(&line.sink, "ethtool -K eth0 gro on")?;
    let [_source, router, sink] = start_all(&line, FAST_ROUTER, false)?;
    let flows = Udp::both(&line)?;
    deliver_everything(&line, &flows)?;

    let wire = capture(&line.sink, "eth0")?;
    for flow in &flows {
        (0..2).try_for_each(|_| wait_for_stamp(flow, &wire))?;
    }
    assert!(router.counter("fast_forwarded")? > 100);
    assert_eq!(
        (router.counter("errors")?, sink.counter("disregarded")?),
        (0, 0)
    );
    Ok(())
}

#[test]
fn the_fast_path_loses_nothing_that_it_cannot_deliver() -> Result<()> {
    let line = Line::new()?;
    let router = start(&line.router, FAST_ROUTER)?;
    let flows = Udp::both(&line)?;
    // A veth whose peer has no GRO discards what native XDP redirects to it, so TC forwards.
    offload(&line, "off", "on")?;
    deliver_everything(&line, &flows)?;
    wait_until("TC has forwarded", || {
        Ok(router.counter("fast_forwarded")? > 0)
    })?;

    // A redirect would leave these checksums unfinished for good.
    sh(&line.sink, "ethtool -K eth0 gro on")?;
    offload(&line, "on", "on")?;
    deliver_everything(&line, &flows)
}

#[test]
fn the_fast_path_works_without_a_native_driver() -> Result<()> {
    let line = Line::new()?;
    offload(&line, "off", "on")?;
    line.router.ip("address flush dev west
         link add radio up address 02:00:00:00:00:01 type bridge
         link set west master radio
         address add 10.0.0.1/24 dev radio
         address add fd00::1/64 dev radio nodad")?;
    let [_source, router, _sink] =
        start_all(&line, "--iface radio --iface east --fast-path", false)?;
    deliver_everything(&line, &Udp::both(&line)?)?;
    wait_until("TC has forwarded", || {
        Ok(router.counter("fast_forwarded")? > 100)
    })?;
    assert!(router.counter("stamped")? > 0 && router.counter("stripped")? > 0);
    Ok(())
}
