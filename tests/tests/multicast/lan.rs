//! Sources and members that are plain hosts behind a router.

use anyhow::Result;
use faircast_tests::daemon::wait_within;
use faircast_tests::netns::Netns;

use crate::mesh::{Mesh, Node, PROMPT};
use crate::traffic::{GROUPS, Member, Sender, numbered};

const LAN: &str = "multicast.lan = [\"br-lan\"]\n";

/// A host on the router's `br-lan`, which snoops as a router's bridge does.
fn host_behind(router: &Node, subnet: usize) -> Result<Node> {
    let mut host = Node::new(100)?;
    router
        .netns
        .ip("link add br-lan up type bridge mcast_snooping 1")?;
    router.netns.veth("lan1", &host.netns, "eth0")?;
    router.netns.ip("link set lan1 master br-lan")?;
    router.address("br-lan", subnet)?;
    host.plug("eth0", subnet)?;
    Ok(host)
}

/// A camera behind node 0 streams to a viewer behind node 2, whose kernel has these `settings`.
fn camera_to_viewer(settings: &[(&str, &str)]) -> Result<()> {
    let mut mesh = Mesh::radio(&[(0, 1), (1, 2)])?;
    let camera = host_behind(&mesh.nodes[0], 10)?;
    let viewer = host_behind(&mesh.nodes[2], 12)?;
    viewer.netns.sysctl(settings)?;
    for (node, lan) in mesh.nodes.iter_mut().zip([LAN, "", LAN]) {
        node.start(lan, &[])?;
    }
    for group in GROUPS {
        let _stream = Sender::new(&camera, group, 16)?.stream(200);
        let sender = Sender::new(&camera, group, 16)?;
        let member = Member::join(&viewer, group)?;
        member.tunes_in("a join on a LAN")?;
        let payloads = [numbered(100, 200), vec![vec![7; 200]; 100]].concat();
        sender.delivers(&payloads, &[&member])?;

        drop(member);
        wait_within("a leave on a LAN, as far as the source", PROMPT, || {
            let before = mesh.nodes[0].transmitted()?;
            sender.delivers(&numbered(50, 200), &[])?;
            Ok(mesh.nodes[0].transmitted()? - before < 10)
        })?;
    }
    Ok(())
}

#[test]
fn igmpv3_and_mldv2_hosts_are_served() -> Result<()> {
    camera_to_viewer(&[])
}

#[test]
fn igmpv2_and_mldv1_hosts_are_served() -> Result<()> {
    camera_to_viewer(&[
        ("net.ipv4.conf.eth0.force_igmp_version", "2"),
        ("net.ipv6.conf.eth0.force_mld_version", "1"),
    ])
}

/// Connection tracking on a bridge, as Docker sets it up, hands on whole datagrams.
#[test]
fn datagrams_that_the_lan_bridge_has_reassembled_are_relayed() -> Result<()> {
    let mut mesh = Mesh::radio(&[(0, 1), (1, 2)])?;
    let camera = host_behind(&mesh.nodes[0], 10)?;
    mesh.nodes[0].netns.nft(
        "table inet t { chain i { type filter hook input priority 0; ct state established accept; }; }",
    )?;
    mesh.nodes[0].start(LAN, &GROUPS)?;
    mesh.nodes[1].start("", &GROUPS)?;
    for group in GROUPS {
        let _stream = Sender::new(&camera, group, 16)?.stream(200);
        let member = Member::join(&mesh.nodes[2], group)?;
        member.tunes_in("a LAN's stream")?;
        let payloads = [
            numbered(2, 14_000),
            numbered(2, 30_000),
            vec![vec![7; 5000]; 2],
        ];
        // A socket holds few of these.
        for few in payloads.concat().chunks(2) {
            Sender::new(&camera, group, 16)?.delivers(few, &[&member])?;
        }
    }
    Ok(())
}

#[test]
fn a_host_that_joined_before_the_agent_started_is_found() -> Result<()> {
    let mut mesh = Mesh::radio(&[(0, 1)])?;
    let viewer = host_behind(&mesh.nodes[1], 11)?;
    let members = GROUPS.map(|group| Member::join(&viewer, group));
    // Linux repeats an unsolicited report once, within a second.
    std::thread::sleep(std::time::Duration::from_millis(1500));
    mesh.nodes[1].start(LAN, &[])?;
    for (group, member) in GROUPS.into_iter().zip(members) {
        let _stream = Sender::new(&mesh.nodes[0], group, 16)?.stream(200);
        member?.tunes_in("an earlier join")?;
    }
    Ok(())
}

/// A bridge that knows of a querier passes a stream up only to a router that has made itself known.
#[test]
fn a_lan_that_has_a_querier_already_is_served() -> Result<()> {
    let mut mesh = Mesh::radio(&[(0, 1)])?;
    let camera = host_behind(&mesh.nodes[0], 10)?;
    let viewer = host_behind(&mesh.nodes[1], 11)?;
    let mut queriers = Vec::new();
    for (router, subnet) in mesh.nodes.iter_mut().zip([10, 11]) {
        let querier = Netns::new()?;
        router.netns.veth("lan2", &querier, "eth0")?;
        router.netns.ip(&format!(
            "link set lan2 master br-lan\n\
             address flush br-lan scope global\n\
             address add 10.0.{subnet}.254/24 dev br-lan"
        ))?;
        // Intervals are in hundredths of a second.
        querier.ip(&format!(
            "link add switch type bridge mcast_querier 1 mcast_query_use_ifaddr 1 \
             mcast_igmp_version 3 mcast_mld_version 2 mcast_startup_query_count 100 \
             mcast_startup_query_interval 200 mcast_query_response_interval 100\n\
             link set switch addrgenmode none\n\
             address add 10.0.{subnet}.1/24 dev switch\n\
             address add fe80::1/64 dev switch nodad\n\
             link set eth0 master switch\n\
             link set switch up"
        ))?;
        queriers.push(querier);
        router.start(LAN, &[])?;
    }
    for group in GROUPS {
        let _stream = Sender::new(&camera, group, 16)?.stream(200);
        let member = Member::join(&viewer, group)?;
        member.tunes_in("a join under another querier")?;
        Sender::new(&camera, group, 16)?.delivers(&numbered(1000, 200), &[&member])?;
        drop(member);
        wait_within("a leave under another querier", PROMPT, || {
            Ok(!mesh.nodes[1].has_role(group, "lan")?)
        })?;
    }
    Ok(())
}

#[test]
fn the_radio_hears_every_group_only_while_the_agent_runs() -> Result<()> {
    let mut mesh = Mesh::radio(&[(0, 1)])?;
    let node = &mut mesh.nodes[0];
    assert_eq!(node.link("wlan0")?["allmulti"], 0);
    node.start("", &[])?;
    wait_within("all-multicast", PROMPT, || {
        Ok(node.link("wlan0")?["allmulti"] == 1)
    })?;
    node.stop(libc::SIGKILL)?;
    assert_eq!(node.link("wlan0")?["allmulti"], 0);
    Ok(())
}
