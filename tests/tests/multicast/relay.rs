//! Fixed relays.

use std::net::IpAddr;
use std::time::Duration;

use anyhow::Result;
use faircast_tests::daemon::wait_within;

use crate::mesh::{CHAIN, DIAMOND, Mesh, Node, PROMPT};
use crate::traffic::{GROUPS, Member, Sender, V4, numbered};

const RING: [(usize, usize); 5] = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0)];

/// Joins on each node, and waits until its agent has noticed.
fn members(nodes: &[Node], group: IpAddr) -> Result<Vec<Member>> {
    let members = nodes.iter().map(|node| Member::join(node, group)).collect();
    for node in nodes {
        wait_within("a member", PROMPT, || node.has_role(group, "member"))?;
    }
    members
}

/// Node 0 sends, in both families, and each of `nodes` must get each packet once.
fn assert_each_once(mesh: &Mesh, nodes: &[Node]) -> Result<()> {
    for group in GROUPS {
        let full = 1500 - 8 - if group.is_ipv4() { 20 } else { 40 };
        let members = members(nodes, group)?;
        let payloads = [
            vec![vec![]; 20],
            numbered(200, 200),
            numbered(50, full),
            numbered(50, 5000),
            vec![vec![7; 200]; 200],
            vec![vec![7; 5000]; 20],
        ];
        let sender = Sender::new(&mesh.nodes[0], group, 16)?;
        sender.delivers(&payloads.concat(), &Vec::from_iter(&members))?;
    }
    Ok(())
}

#[test]
fn a_radio_diamond_delivers_each_packet_once() -> Result<()> {
    let mesh = Mesh::radio(&DIAMOND)?.start("", &GROUPS)?;
    assert_each_once(&mesh, &mesh.nodes)?;
    let row = mesh.nodes[3].group(V4)?;
    assert_eq!(row["roles"], serde_json::json!(["relay"]));
    assert!(row["duplicates"].as_u64() >= Some(450), "{row}");
    Ok(())
}

#[test]
fn a_wired_ring_delivers_each_packet_once() -> Result<()> {
    let mesh = Mesh::wired(&RING)?.start("", &GROUPS)?;
    assert_each_once(&mesh, &mesh.nodes)
}

#[test]
fn neither_end_needs_faircast() -> Result<()> {
    for mut mesh in [Mesh::radio(&CHAIN)?, Mesh::wired(&CHAIN)?] {
        mesh.nodes[1].start("", &GROUPS)?;
        mesh.nodes[2].start("", &GROUPS)?;
        for group in GROUPS {
            let member = Member::join(&mesh.nodes[3], group)?;
            let payloads = [numbered(100, 200), vec![vec![7; 200]; 100]].concat();
            Sender::new(&mesh.nodes[0], group, 16)?.delivers(&payloads, &[&member])?;
        }
    }
    Ok(())
}

#[test]
fn a_source_without_faircast_is_heard_once_across_a_diamond() -> Result<()> {
    let mut mesh = Mesh::radio(&DIAMOND)?;
    for node in &mut mesh.nodes[1..] {
        node.start("", &GROUPS)?;
    }
    assert_each_once(&mesh, &mesh.nodes[1..])
}

#[test]
fn a_plain_host_that_refuses_ip_options_gets_all_of_a_slow_group() -> Result<()> {
    let mut mesh = Mesh::radio(&[(0, 1), (0, 2)])?;
    let drop = "ip protocol udp ip hdrlength != 5 drop";
    let wall =
        format!("table ip t {{ chain p {{ type filter hook prerouting priority 0; {drop}; }}; }}");
    mesh.nodes[2].netns.nft(&wall)?;
    mesh.nodes[0].start("", &[])?;
    mesh.nodes[1].start("", &[])?;
    let member = Member::join(&mesh.nodes[2], V4)?;
    let sender = Sender::new(&mesh.nodes[0], V4, 16)?;
    sender.send(&numbered(10, 200), faircast_mesh::EPOCH)?;
    assert_eq!(member.collect().len(), 10);
    Ok(())
}

#[test]
fn scope_and_ttl_end_a_packets_way() -> Result<()> {
    let mesh = Mesh::radio(&CHAIN)?.start("multicast.on_demand = false", &GROUPS)?;
    let [v4, v6] = GROUPS;
    let rows = [
        (v4, 1, 1),
        (v4, 2, 2),
        (v6, 1, 1),
        (v6, 2, 2),
        ("239.77.0.2".parse()?, 16, 1),
        ("224.0.0.251".parse()?, 255, 1),
        ("ff02::fb".parse()?, 255, 1),
    ];
    for (group, ttl, hops) in rows {
        let last = Member::join(&mesh.nodes[hops], group)?;
        let beyond = Member::join(&mesh.nodes[hops + 1], group)?;
        Sender::new(&mesh.nodes[0], group, ttl)?.delivers(&numbered(20, 100), &[&last])?;
        assert_eq!(beyond.collect().len(), 0, "{group} with a TTL of {ttl}");
    }
    Ok(())
}

#[test]
fn a_link_local_group_cannot_be_relayed() -> Result<()> {
    let mut mesh = Mesh::radio(&[(0, 1)])?;
    for group in ["224.0.0.251", "ff02::fb", "10.0.0.1"] {
        let error = mesh.nodes[0].start("", &[group.parse()?]).unwrap_err();
        assert!(error.to_string().contains("faircastd ended"), "{error}");
    }
    Ok(())
}

#[test]
fn a_flood_makes_no_storm() -> Result<()> {
    const FLOOD: u32 = 20_000;
    let mesh = Mesh::radio(&RING)?.start("", &GROUPS)?;
    // A queue that holds more packets than there are digests, so that copies come round forgotten.
    let mut tc = mesh.nodes[2].netns.command("tc");
    let shape = "qdisc add dev wlan0 root tbf rate 3mbit burst 3000 limit 1400000";
    faircast_tests::process::output(tc.args(shape.split(' ')))?;
    let transmitted = || {
        mesh.nodes
            .iter()
            .map(Node::transmitted)
            .sum::<Result<u64>>()
    };
    for group in GROUPS {
        let member = members(&mesh.nodes[1..2], group)?.remove(0);
        let sender = Sender::new(&mesh.nodes[0], group, 255)?;
        let before = transmitted()?;
        sender.send(&numbered(FLOOD, 100), Duration::ZERO)?;
        let mut latest = before;
        wait_within("silence", PROMPT, || {
            std::thread::sleep(Duration::from_millis(400));
            let previous = std::mem::replace(&mut latest, transmitted()?);
            Ok(latest - previous < 20)
        })?;
        let each = (latest - before) as f64 / f64::from(FLOOD) / RING.len() as f64;
        let heard = member.collect().len() as f64 / f64::from(FLOOD);
        println!("{group}: each node sent {each:.3} of the flood, and a member got {heard:.3}");
        assert!(each < 1.02 && (0.9..=1.0).contains(&heard));
        sender.delivers(&vec![vec![9; 50]; 20], &[&member])?;
    }
    Ok(())
}
