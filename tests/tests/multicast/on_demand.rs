//! The forwarding group that the agents build.

use std::net::IpAddr;

use anyhow::Result;
use faircast_tests::daemon::wait_within;

use crate::mesh::{CHAIN, DIAMOND, Mesh, PROMPT};
use crate::traffic::{GROUPS, Member, Sender, V4, V6, numbered};

fn relays(mesh: &Mesh, group: IpAddr) -> Result<Vec<usize>> {
    let mut relays = Vec::new();
    for (i, node) in mesh.nodes.iter().enumerate() {
        if node.has_role(group, "relay")? {
            relays.push(i);
        }
    }
    Ok(relays)
}

#[test]
fn relays_follow_a_member_that_joins_and_leaves() -> Result<()> {
    let spur = [&CHAIN[..], &[(1, 4)]].concat();
    let mesh = Mesh::radio(&spur)?.start("", &[])?;
    // The second stream is all fragments.
    for (group, len) in [(V4, 200), (V6, 3000)] {
        let _stream = Sender::new(&mesh.nodes[0], group, 16)?.stream(len);
        wait_within("a source", PROMPT, || {
            mesh.nodes[0].has_role(group, "source")
        })?;
        assert_eq!(relays(&mesh, group)?, [0; 0]);

        let member = Member::join(&mesh.nodes[3], group)?;
        member.tunes_in("a join")?;
        assert_eq!(relays(&mesh, group)?, [1, 2]);
        let sender = Sender::new(&mesh.nodes[0], group, 16)?;
        sender.delivers(&numbered(100, 200), &[&member])?;

        drop(member);
        wait_within("a leave", PROMPT, || Ok(relays(&mesh, group)?.is_empty()))?;
        let before = mesh.nodes[1].transmitted()?;
        sender.delivers(&numbered(100, 200), &[])?;
        assert!(mesh.nodes[1].transmitted()? - before < 20);
    }
    Ok(())
}

#[test]
fn a_dead_relay_and_a_restarted_source_are_survived() -> Result<()> {
    let mut mesh = Mesh::radio(&DIAMOND)?.start("", &[])?;
    let _stream = Sender::new(&mesh.nodes[0], V4, 16)?.stream(200);
    let member = Member::join(&mesh.nodes[3], V4)?;
    member.tunes_in("a join")?;
    let mut chosen = Vec::new();
    wait_within("a single relay", PROMPT, || {
        chosen = relays(&mesh, V4)?;
        Ok(chosen.len() == 1)
    })?;

    mesh.nodes[chosen[0]].netns.ip("link set wlan0 down")?;
    member.tunes_in("a repair")?;
    assert!(mesh.nodes[3 - chosen[0]].has_role(V4, "relay")?);

    drop(member);
    mesh.nodes[0].stop(libc::SIGTERM)?;
    let spare = &mesh.nodes[3 - chosen[0]];
    wait_within("a leave", PROMPT, || Ok(!spare.has_role(V4, "relay")?))?;
    mesh.nodes[0].start("", &[])?;
    Member::join(&mesh.nodes[3], V4)?.tunes_in("a join after a restart")
}

/// The programs at both ends use an interface that leads the other way.
#[test]
fn a_stream_crosses_nodes_with_several_interfaces() -> Result<()> {
    let pairs = [(0, 3), (2, 4), (0, 1), (1, 2)];
    let mesh = Mesh::wired(&pairs)?.start("", &[])?;
    for group in GROUPS {
        let _stream = Sender::new(&mesh.nodes[0], group, 16)?.stream(200);
        let member = Member::join(&mesh.nodes[2], group)?;
        member.tunes_in("a join")?;
        let payloads = [numbered(100, 200), vec![vec![7; 200]; 100]].concat();
        Sender::new(&mesh.nodes[0], group, 16)?.delivers(&payloads, &[&member])?;
        assert_eq!(relays(&mesh, group)?, [1]);
    }
    Ok(())
}
