//! Mesh ports in bridges, with a plain host behind each router.

use anyhow::Result;
use faircast_common::report::PORT;
use faircast_tests::daemon::wait_until;
use faircast_tests::line::sh;
use faircast_tests::netns::Netns;
use faircast_tests::packet::{Family, Stamp};
use faircast_tests::traffic::{Path, Udp, deliver_everything};

use crate::wifi::air::address;
use crate::{NARROW, assert_stamps_stripped, capture, start, wait_for_drops, wait_for_stamp};

const NET: u8 = 5;

/// Puts each router's `radio` in a bridge, and returns the hosts behind them.
fn bridge(routers: [&Netns; 2]) -> Result<[Netns; 2]> {
    let hosts = [Netns::new()?, Netns::new()?];
    for (number, (router, host)) in routers.iter().zip(&hosts).enumerate() {
        host.sysctl(&[("net.ipv6.conf.default.accept_dad", "0")])?;
        host.veth("eth0", router, "lan")?;
        let [v4, v6] = Family::BOTH.map(|family| address(family, NET, number));
        host.ip(&format!(
            "address add {v4}/24 dev eth0\naddress add {v6}/64 dev eth0"
        ))?;
        // Every router has the first address, as under Gluon, and so must not report from it.
        router.ip(&format!(
            "address add 10.9.9.9/32 dev lo
             link add br0 address 02:00:00:00:0b:0{number} up type bridge
             link set lan master br0
             link set radio master br0
             address add 10.{NET}.0.10{number}/24 dev br0"
        ))?;
    }
    Ok(hosts)
}

fn is_report(frame: &[u8]) -> bool {
    frame.get(12..14) == Some(&[8, 0]) && frame.get(36..38) == Some(&PORT.to_be_bytes())
}

/// The two routers are each other's only neighbours.
pub fn stamp_and_thin(routers: [&Netns; 2]) -> Result<()> {
    let hosts = bridge(routers)?;
    let daemons = [
        start(routers[0], "--iface radio")?,
        start(routers[1], "--iface radio")?,
    ];
    (daemons.iter()).try_for_each(|daemon| daemon.wait_for_neighbors(1))?;
    let lans = [capture(&hosts[0], "eth0")?, capture(&hosts[1], "eth0")?];
    let neighbor = |of: usize| anyhow::Ok(daemons[of].query("neighbors")?["neighbors"][0].take());
    assert_eq!(neighbor(0)?["address"], "10.5.0.101");

    let [v4, v6] = Family::BOTH.map(|family| [0, 1].map(|host| address(family, NET, host)));
    let ends = hosts.each_ref();
    let path = Path { ends, v4, v6 };
    let flows = Udp::both(path)?;
    // The hop is measured under the router's name, and not under its host's.
    wait_until("each router measures the hop from the other", || {
        Udp::open(path.reversed(), Family::V4)?.load()?;
        flows[0].load()?;
        Ok(neighbor(0)?["loss"].is_number() && neighbor(1)?["loss"].is_number())
    })?;
    flows[0].drain()?;
    for flow in &flows {
        wait_for_stamp(flow, &capture(routers[1], "radio")?)?;
    }
    deliver_everything(path, &flows)?;

    sh(routers[0], &format!("tc qdisc add dev radio root {NARROW}"))?;
    wait_for_drops(&flows[0], &daemons[0])?;
    for frames in lans.map(|lan| lan.frames()) {
        assert!(frames.len() > 100);
        let is_leak = |frame: &&Vec<u8>| is_report(frame) || Stamp::find(frame).is_some();
        assert_eq!(frames.iter().find(is_leak), None);
    }
    Ok(())
}

#[test]
fn bridged_flows_are_stamped_and_thinned_and_nothing_leaks() -> Result<()> {
    let routers = [Netns::new()?, Netns::new()?];
    routers[0].veth("radio", &routers[1], "radio")?;
    stamp_and_thin(routers.each_ref())
}

#[test]
fn a_host_behind_a_plain_bridge_gets_no_stamp_and_a_bridged_router_itself_does() -> Result<()> {
    let (air, sender) = (Netns::new()?, Netns::new()?);
    let (router, plain) = (Netns::new()?, Netns::new()?);
    air.ip("link add air up type bridge")?;
    for (node, port) in [(&sender, "port0"), (&router, "port1"), (&plain, "port2")] {
        node.veth("radio", &air, port)?;
        air.ip(&format!("link set {port} master air"))?;
    }
    let [_, host] = &bridge([&router, &plain])?;
    sender.ip("address add 10.5.0.50/24 dev radio")?;
    let daemons = [
        start(&sender, "--iface radio")?,
        start(&router, "--iface radio")?,
    ];
    (daemons.iter()).try_for_each(|daemon| daemon.wait_for_neighbors(1))?;

    let to = |sink, last: u8| {
        let v4 = [50, last].map(|last| [10, NET, 0, last].into());
        let (ends, v6) = ([&sender, sink], v4);
        Udp::open(Path { ends, v4, v6 }, Family::V4)
    };
    let (to_router, to_host, lan) = (to(&router, 100)?, to(host, 2)?, capture(host, "eth0")?);
    wait_until("the router's own flow is stamped", || {
        to_router.deliver(100)?;
        to_host.deliver(100)?;
        Ok(daemons[1].counter("stripped")? > 3)
    })?;
    assert!(crate::stamps(&lan).is_empty());
    assert_stamps_stripped(&daemons)
}
