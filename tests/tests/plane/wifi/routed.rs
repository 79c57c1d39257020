//! FairCast's whole job, across three hops of radio. A daemon takes seconds to start in an emulator,
//! so one test checks many things.

use anyhow::Result;
use faircast_tests::daemon::wait_until;
use faircast_tests::line::sh;
use faircast_tests::packet::Family;
use faircast_tests::traffic::{Udp, deliver_everything};

use super::air::{Air, IBSS, MESH, Mode};
use crate::{NARROW, assert_stamps_stripped, capture, start, wait_for_drops, wait_for_stamp};

const GROUPS: [&str; 2] = ["239.77.0.1", "ff05::77:1"];

fn stamp_relay_and_thin(mode: Mode) -> Result<()> {
    let air = Air::new(4, mode)?;
    let path = air.route("radio", 0)?;
    let [v4, v6] = GROUPS;
    let daemons = air.start(&format!("--iface radio --relay {v4} --relay {v6}"))?;

    let flows = Udp::both(path)?;
    for node in &air.nodes[1..] {
        for flow in &flows {
            wait_for_stamp(flow, &capture(node, "radio")?)?;
        }
    }
    deliver_everything(path, &flows)?;
    assert_stamps_stripped(&daemons)?;

    // A second copy of one datagram would be found in the place of the next.
    for group in GROUPS {
        let flow = Udp::multicast(path, group.parse()?)?;
        (1..4000)
            .step_by(97)
            .try_for_each(|len| flow.deliver(len))?;
    }
    // The second node hears the third repeat what it has just relayed.
    wait_until("echoes are counted", || {
        Ok(daemons[1].counter("duplicates")? >= 80)
    })?;

    // The last hop is narrow, and the flow pays before it has used the air of the other two.
    let narrow = format!("tc qdisc add dev radio root {NARROW}");
    sh(&air.nodes[2], &narrow)?;
    wait_for_drops(&flows[0], &daemons[0])?;
    sh(&air.nodes[2], "tc qdisc del dev radio root")?;
    wait_until("the thinning ends", || {
        flows[0].load()?;
        Ok(daemons[0].query("status")?["level"] == 0.0)
    })?;
    Ok(())
}

#[test]
#[ignore = "needs mac80211_hwsim: cargo xtask vm"]
fn over_802_11s() -> Result<()> {
    stamp_relay_and_thin(MESH)
}

#[test]
#[ignore = "needs mac80211_hwsim: cargo xtask vm"]
fn over_ibss() -> Result<()> {
    stamp_relay_and_thin(IBSS)
}

#[test]
#[ignore = "needs mac80211_hwsim: cargo xtask vm"]
fn the_fast_path_forwards_over_the_radio_that_it_heard_on() -> Result<()> {
    let air = Air::new(3, MESH)?;
    let path = air.route("radio", 0)?;
    let router = start(&air.nodes[1], "--iface radio --fast-path")?;
    let sink = start(&air.nodes[2], "--iface radio")?;
    router.wait_for_neighbors(1)?;
    let flows = Udp::both(path)?;
    deliver_everything(path, &flows)?;
    wait_for_stamp(
        &Udp::open(path, Family::V6)?,
        &capture(&air.nodes[2], "radio")?,
    )?;
    assert!(router.counter("fast_forwarded")? > 100);
    assert_stamps_stripped(&[router, sink])
}
