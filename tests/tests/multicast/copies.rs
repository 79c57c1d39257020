//! Copies in place of a broadcast, and the messages that come before their tree.

use std::thread;
use std::time::Duration;

use anyhow::Result;
use faircast_tests::daemon::wait_within;
use serde_json::json;

use crate::mesh::{CHAIN, Mesh, PROMPT};
use crate::traffic::{GROUPS, Member, Sender, V4, numbered};

/// Node 1 relays for nodes 2 and 3.
const FORK: [(usize, usize); 3] = [(0, 1), (1, 2), (1, 3)];

#[test]
fn a_member_loses_nothing_while_its_sibling_joins_and_leaves() -> Result<()> {
    let mesh = Mesh::radio(&FORK)?.losing_groups()?.start("", &[])?;
    for group in GROUPS {
        let _stream = Sender::new(&mesh.nodes[0], group, 16)?.stream(200);
        let steady = Member::join(&mesh.nodes[2], group)?;
        steady.tunes_in("a join")?;
        let sender = Sender::new(&mesh.nodes[0], group, 16)?;
        let children = |node: usize, count| {
            wait_within("the children", PROMPT, || {
                let branch = mesh.nodes[node].group(group)?["branches"][0].clone();
                let listed = branch["children"].as_array().map(Vec::len);
                Ok(branch["sent_as"] == "copies" && listed == Some(count))
            })
        };
        children(0, 1)?;
        thread::scope(|scope| {
            let sibling = scope.spawn(|| {
                let member = Member::join(&mesh.nodes[3], group)?;
                member.tunes_in("a second join")?;
                children(1, 2)?;
                drop(member);
                children(1, 1)
            });
            let payloads = [numbered(200, 1200), numbered(20, 4000)].concat();
            while !sibling.is_finished() {
                sender.delivers(&payloads, &[&steady])?;
            }
            sibling.join().expect("no panic")
        })?;
    }
    Ok(())
}

#[test]
fn whoever_cannot_ask_for_a_copy_gets_a_broadcast() -> Result<()> {
    for config in [None, Some("multicast.on_demand = false")] {
        let mut mesh = Mesh::radio(&[(0, 1), (0, 2)])?;
        let bystander = Member::join(&mesh.nodes[2], V4)?;
        config.map_or(Ok(()), |config| mesh.nodes[2].start(config, &[]))?;
        mesh.nodes[0].start("", &[])?;
        mesh.nodes[1].start("", &[])?;
        let _stream = Sender::new(&mesh.nodes[0], V4, 16)?.stream(200);
        let child = Member::join(&mesh.nodes[1], V4)?;
        wait_within("a broadcast", PROMPT, || {
            Ok(mesh.nodes[0].group(V4)?["branches"][0]["why"] == "bystanders")
        })?;
        let sender = Sender::new(&mesh.nodes[0], V4, 16)?;
        sender.delivers(&numbered(100, 200), &[&child, &bystander])?;
    }
    Ok(())
}

#[test]
fn a_plain_host_beside_a_relay_gets_a_broadcast() -> Result<()> {
    let mut mesh = Mesh::radio(&FORK)?;
    (mesh.nodes[..3].iter_mut()).try_for_each(|node| node.start("", &[]))?;
    for group in GROUPS {
        let host = Member::join(&mesh.nodes[3], group)?;
        let _stream = Sender::new(&mesh.nodes[0], group, 16)?.stream(200);
        let child = Member::join(&mesh.nodes[2], group)?;
        wait_within("a broadcast", PROMPT, || {
            Ok(mesh.nodes[1].group(group)?["branches"][0]["why"] == "bystanders")
        })?;
        Sender::new(&mesh.nodes[0], group, 16)?.delivers(&numbered(100, 200), &[&child, &host])?;
        wait_within("the trace", PROMPT, || {
            let hops = mesh.nodes[0].query(&format!("trace {group}"))?["hops"].take();
            let ways = [0, 1, 2].map(|hop| hops[hop]["sent_as"].as_str());
            Ok(ways == [None, Some("copies"), Some("broadcast")])
        })?;
    }
    Ok(())
}

#[test]
fn a_source_whose_daemon_is_killed_broadcasts() -> Result<()> {
    let mut mesh = Mesh::radio(&[(0, 1), (0, 2)])?.start("", &[])?;
    let _stream = Sender::new(&mesh.nodes[0], V4, 16)?.stream(200);
    let child = Member::join(&mesh.nodes[1], V4)?;
    wait_within("copies", PROMPT, || {
        Ok(mesh.nodes[0].group(V4)?["branches"][0]["sent_as"] == "copies")
    })?;
    mesh.nodes[0].stop(libc::SIGKILL)?;
    let newcomer = Member::join(&mesh.nodes[2], V4)?;
    Sender::new(&mesh.nodes[0], V4, 16)?.delivers(&numbered(100, 200), &[&child, &newcomer])
}

#[test]
fn a_lone_message_crosses_three_hops_once() -> Result<()> {
    let mesh = Mesh::radio(&CHAIN)?.start("", &[])?;
    for (group, len) in GROUPS.into_iter().zip([101, 3000]) {
        let members = [1, 3].map(|node| Member::join(&mesh.nodes[node], group));
        let members = members.into_iter().collect::<Result<Vec<_>>>()?;
        wait_within("a member", PROMPT, || {
            mesh.nodes[3].has_role(group, "member")
        })?;
        let message = numbered(1, len);
        Sender::new(&mesh.nodes[0], group, 16)?.send(&message, Duration::ZERO)?;
        let mut got = Vec::new();
        wait_within("the message", PROMPT, || {
            got = members[1].collect();
            Ok(!got.is_empty())
        })?;
        assert_eq!([&got, &members[0].collect()], [&message; 2]);
    }
    Ok(())
}

#[test]
fn a_ttl_of_1_crosses_a_router_only_in_a_listed_group() -> Result<()> {
    let [listed, other] = GROUPS;
    let config = format!("multicast.any_ttl = ['{listed}']");
    let mesh = Mesh::radio(&CHAIN[..2])?.start(&config, &[])?;
    let _listed = Sender::new(&mesh.nodes[0], listed, 1)?.stream(200);
    let _other = Sender::new(&mesh.nodes[0], other, 1)?.stream(200);
    let _unserved = Member::join(&mesh.nodes[2], other)?;
    Member::join(&mesh.nodes[2], listed)?.tunes_in("a listed group")?;
    let stuck = |group| anyhow::Ok(mesh.nodes[0].group(group)?["ttl_1"].take());
    assert_eq!([stuck(listed)?, stuck(other)?], [json!(false), json!(true)]);
    assert!(!mesh.nodes[1].has_role(other, "relay")?);
    let findings = mesh.nodes[0].doctor()?;
    let blames =
        |group| findings.contains(&format!("packets for {group} are sent with a TTL of 1"));
    assert!(blames(other) && !blames(listed), "{findings}");
    Ok(())
}
