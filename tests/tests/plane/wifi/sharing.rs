//! Radios that also carry a VLAN, a WireGuard tunnel and SQM's qdiscs.

use anyhow::{Context, Result};
use faircast_tests::daemon::{Daemon, wait_until};
use faircast_tests::line::sh;
use faircast_tests::netns::Netns;
use faircast_tests::packet::Family;
use faircast_tests::process;
use faircast_tests::traffic::{Path, Udp, deliver_everything};
use serde_json::Value;

use super::air::{Air, IBSS, MESH, address};
use crate::{
    NARROW, assert_stamps_stripped, capture, stamps, start, wait_for_drops, wait_for_stamp,
};

/// Cake in both directions, as sqm-scripts sets it up, but under clsact.
const SQM: &str = "
    ip link add inbound up type ifb
    tc qdisc add dev inbound root cake bandwidth 100mbit
    tc qdisc add dev radio root cake bandwidth 100mbit
    tc qdisc add dev radio clsact
    tc filter add dev radio ingress prio 10 u32 match u32 0 0 action mirred egress redirect dev inbound";
const SHOW: &str =
    "tc qdisc show; tc filter show dev radio ingress; tc filter show dev radio egress";

fn add_vlan(air: &Air) -> Result<Path<'_>> {
    for node in &air.nodes {
        node.ip("link add vlan7 up link radio type vlan id 7")?;
    }
    air.route("vlan7", 7)
}

/// Between the two ends. Its full packets leave the radio in fragments.
fn add_wireguard(air: &Air) -> Result<Path<'_>> {
    let ends = [0, air.nodes.len() - 1];
    let mut keys = Vec::new();
    for end in ends {
        let [v4, v6] = Family::BOTH.map(|family| address(family, 9, end));
        let script = format!(
            "ip link add wg0 up mtu 1500 type wireguard
             ip address add {v4}/24 dev wg0
             ip address add {v6}/64 dev wg0
             wg genkey | wg set wg0 listen-port 51820 private-key /proc/self/fd/0
             wg show wg0 public-key"
        );
        keys.push(sh(&air.nodes[end], &script)?);
    }
    for (own, peer) in [(0, 1), (1, 0)] {
        let (key, endpoint) = (keys[peer].trim(), address(Family::V4, 0, ends[peer]));
        let peer = format!("peer {key} endpoint {endpoint}:51820 allowed-ips 0.0.0.0/0,::/0");
        sh(&air.nodes[ends[own]], &format!("wg set wg0 {peer}"))?;
    }
    air.path(9)
}

fn shaped_packets(node: &Netns, device: &str) -> Result<u64> {
    let mut tc = node.command("tc");
    let qdiscs = process::output(tc.args(["-s", "-j", "qdisc", "show", "dev", device, "root"]))?;
    let qdiscs: Value = serde_json::from_str(&qdiscs)?;
    qdiscs[0]["packets"].as_u64().context("no qdisc")
}

/// A count of the flow's, once the daemon has seen it leave by `interface`.
fn count(daemon: &Daemon, flow: &Udp, interface: &str, what: &str) -> Result<Option<u64>> {
    let (source, flows) = (
        flow.sender.local_addr()?.to_string(),
        daemon.query("flows")?,
    );
    let mut flows = flows["flows"].as_array().into_iter().flatten();
    let flow = flows.find(|flow| flow["source"] == source && flow["interface"] == interface);
    Ok(flow.and_then(|flow| flow[what].as_u64()))
}

#[test]
#[ignore = "needs mac80211_hwsim, 8021q, wireguard and cake: cargo xtask vm"]
fn beneath_a_vlan_and_wireguard_and_beside_cake() -> Result<()> {
    let air = Air::new(3, MESH)?;
    let (bare, vlan, tunnel) = (
        air.route("radio", 0)?,
        add_vlan(&air)?,
        add_wireguard(&air)?,
    );
    for node in &air.nodes {
        sh(node, SQM)?;
    }
    let router = &air.nodes[1];
    let before = sh(router, SHOW)?;
    let mut daemons = air.start("--iface radio")?;

    for path in [bare, vlan, tunnel] {
        deliver_everything(path, &Udp::both(path)?)?;
    }
    // What the tunnel sends is UDP like any other. The VLAN is not the daemons' to touch.
    for path in [bare, tunnel] {
        let wire = capture(&air.nodes[2], "radio")?;
        wait_for_stamp(&Udp::open(path, Family::V4)?, &wire)?;
    }
    let (tagged, wire) = (Udp::open(vlan, Family::V4)?, capture(router, "vlan7")?);
    (0..3).try_for_each(|_| tagged.load())?;
    assert_eq!(stamps(&wire), []);
    assert_stamps_stripped(&daemons)?;
    assert!(shaped_packets(router, "radio")? > 1000 && shaped_packets(router, "inbound")? > 1000);

    let limit = |rate| {
        sh(
            router,
            &format!("tc qdisc change dev radio root cake bandwidth {rate}"),
        )
    };
    limit("400kbit")?;
    wait_for_drops(&Udp::open(bare, Family::V4)?, &daemons[0])?;
    limit("100mbit")?;

    assert!(daemons[1].process.stop()?.success());
    assert_eq!(sh(router, SHOW)?, before);
    Ok(())
}

#[test]
#[ignore = "needs mac80211_hwsim, 8021q and wireguard: cargo xtask vm"]
fn on_a_vlan_and_on_wireguard() -> Result<()> {
    let air = Air::new(2, IBSS)?;
    air.route("radio", 0)?;
    let (vlan, tunnel) = (add_vlan(&air)?, add_wireguard(&air)?);
    let start = |node: usize| start(&air.nodes[node], "--iface radio --iface vlan7 --iface wg0");
    let daemons = [start(0)?, start(1)?];
    (daemons.iter()).try_for_each(|daemon| daemon.wait_for_neighbors(3))?;

    for (path, interface) in [(vlan, "vlan7"), (tunnel, "wg0")] {
        let flows = Udp::both(path)?;
        deliver_everything(path, &flows)?;
        for flow in &flows {
            wait_until(&format!("a flow is counted on {interface}"), || {
                flow.deliver(100)?;
                Ok(count(&daemons[0], flow, interface, "sent")? > Some(0))
            })?;
        }
    }
    for flow in Udp::both(vlan)? {
        wait_for_stamp(&flow, &capture(&air.nodes[1], "vlan7")?)?;
    }
    assert_stamps_stripped(&daemons)?;

    // A queue under the tunnel thins what goes into it.
    let narrow = format!("tc qdisc add dev radio root {NARROW}");
    sh(&air.nodes[0], &narrow)?;
    let flow = Udp::open(tunnel, Family::V6)?;
    wait_until("the flow in the tunnel is thinned", || {
        flow.load()?;
        Ok(count(&daemons[0], &flow, "wg0", "dropped")? > Some(50))
    })
}
