//! Shapers, offloads and bridges beside the programs.

use anyhow::Result;
use faircast_tests::daemon::wait_until;
use faircast_tests::line::{Line, sh};
use faircast_tests::packet::Family;
use faircast_tests::traffic::Udp;

use crate::{ROUTER, capture, start, start_last_hop, wait_for_stamp};

#[test]
fn a_packet_that_returns_from_an_ifb_keeps_its_stamp_and_counts_once() -> Result<()> {
    let line = Line::new()?;
    sh(
        &line.router,
        "ip link add shaper up type ifb
         tc qdisc add dev east clsact
         tc filter add dev east egress pref 100 u32 match u32 0 0 \
             action mirred egress redirect dev shaper",
    )?;
    let [router, _sink] = start_last_hop(&line, false)?;
    let (udp, wire) = (Udp::open(&line, Family::V4)?, capture(&line.sink, "eth0")?);
    (0..3).try_for_each(|_| wait_for_stamp(&udp, &wire))?;
    wait_until("as many are sent as received", || {
        let flow = &router.query("flows")?["flows"][0];
        Ok(flow["sent"].as_u64() >= Some(3) && flow["sent"] == flow["received"])
    })?;
    assert_eq!(router.counter("disregarded")?, 0);
    Ok(())
}

#[test]
fn udp_gro_is_off_beneath_every_port_until_the_daemon_stops() -> Result<()> {
    let line = Line::new()?;
    let on = |device: &str| {
        let features = sh(&line.router, &format!("ethtool -k {device}"))?;
        let is_on = |name: &str| features.contains(&format!("{name}: on"));
        let names = [
            "generic-receive-offload",
            "rx-gro-list",
            "rx-udp-gro-forwarding",
        ];
        anyhow::Ok(names.map(is_on))
    };
    sh(
        &line.router,
        "ethtool -K west gro on rx-gro-list on rx-udp-gro-forwarding on
         ethtool -K east gro on rx-gro-list off rx-udp-gro-forwarding off
         ip link add radio up type bridge
         ip link set west master radio",
    )?;
    let mut router = start(&line.router, &ROUTER.replace("west", "radio"))?;
    assert_eq!(on("west")?, [true, false, false]);
    assert!(router.ctl("status")?.contains("UDP GRO is off on west"));
    assert!(router.log()?.contains("west: switched off rx-gro-list"));

    // As OpenWrt does when it configures an interface.
    sh(&line.router, "ethtool -K east rx-gro-list on")?;
    wait_until("it is off again", || Ok(!on("east")?[1]))?;
    assert!(router.process.stop()?.success());
    assert_eq!([on("west")?, on("east")?], [[true; 3], [true, true, false]]);
    Ok(())
}
