//! Sources and members that are plain hosts behind a router.

use anyhow::Result;

use crate::mesh::{Mesh, Node, ON_DEMAND, PROMPT, wait};
use crate::traffic::{GROUPS, Member, Sender, numbered};

const LAN: &str = "lan = [\"br-lan\"]\n";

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
        node.start(&[ON_DEMAND, lan].concat(), &[])?;
    }
    for group in GROUPS {
        let _stream = Sender::new(&camera, group, 16)?.stream(200);
        let sender = Sender::new(&camera, group, 16)?;
        let member = Member::join(&viewer, group)?;
        member.tunes_in("a join on a LAN")?;
        let payloads = [numbered(100, 200), vec![vec![7; 200]; 100]].concat();
        sender.delivers(&payloads, &[&member])?;

        drop(member);
        wait("a leave on a LAN, as far as the source", PROMPT, || {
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

#[test]
fn a_host_that_joined_before_the_agent_started_is_found() -> Result<()> {
    let mut mesh = Mesh::radio(&[(0, 1)])?;
    let viewer = host_behind(&mesh.nodes[1], 11)?;
    let members = GROUPS.map(|group| Member::join(&viewer, group));
    // Linux repeats an unsolicited report once, within a second.
    std::thread::sleep(std::time::Duration::from_millis(1500));
    mesh.nodes[1].start(&format!("[multicast]\n{LAN}"), &[])?;
    for (group, member) in GROUPS.into_iter().zip(members) {
        let _stream = Sender::new(&mesh.nodes[0], group, 16)?.stream(200);
        member?.tunes_in("an earlier join")?;
    }
    Ok(())
}

#[test]
fn the_radio_hears_every_group_only_while_the_agent_runs() -> Result<()> {
    let mut mesh = Mesh::radio(&[(0, 1)])?;
    let node = &mut mesh.nodes[0];
    assert_eq!(node.link("wlan0")?["allmulti"], 0);
    node.start(ON_DEMAND, &[])?;
    wait("all-multicast", PROMPT, || {
        Ok(node.link("wlan0")?["allmulti"] == 1)
    })?;
    node.stop(libc::SIGKILL);
    assert_eq!(node.link("wlan0")?["allmulti"], 0);
    Ok(())
}
