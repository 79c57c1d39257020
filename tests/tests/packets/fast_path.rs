//! Forwarding past the stack, in XDP and in TC.

use std::net::IpAddr;

use anyhow::Result;
use faircast_common::control::Port;
use faircast_common::tuple::mix;
use faircast_tests::packet::{Family, Packet, Stamp, TCP};
use faircast_tests::rig::{self, EAST, Hook, Rig, WEST, forwarded};

use crate::responsive;
use crate::row::{self, Row, first_stamp, raw, row};

#[test]
fn forwarding() -> Result<()> {
    row::check(forwarding_rows)
}

#[test]
fn what_it_cannot_finish_goes_to_the_stack() -> Result<()> {
    row::check(unfinished_rows)
}

#[test]
fn tc_forwards_to_any_driver_and_leaves_the_rest_to_the_egress_hook() -> Result<()> {
    row::check(|family| {
        let udp = rig::arriving(family);
        let known = |what, packet: &Packet| row(what, Hook::Fast, packet).given(proven(&udp));
        let forwards = |what, packet| known(what, packet).redirected().gives(&forwarded(&udp));
        let stamped = udp.stamped(first_stamp(&udp));
        vec![
            row("a new flow", Hook::Fast, &udp).leaves(&udp, |f| f.rx.packets, 1),
            forwards("the next packet", &udp)
                .given(flags(EAST, 0))
                .for_peer()
                .at_level(100),
            forwards("with nothing due", &udp).leaves(
                &udp,
                |f| (f.rx.packets, f.tx.offered),
                (3, 1),
            ),
            forwards("with a stamp", &stamped).counts(|c| &mut c.stripped),
            known("with nobody to end the round", &udp).unleased(),
        ]
    })
}

#[test]
fn only_what_linux_has_just_done_is_repeated() -> Result<()> {
    row::check(|family| {
        [Hook::Fast, Hook::Xdp]
            .into_iter()
            .flat_map(|hook| proof_rows(family, hook))
            .collect()
    })
}

fn proof_rows(family: Family, hook: Hook) -> Vec<Row> {
    let udp = rig::arriving(family);
    let after_proof = |what, packet: &Packet| row(what, hook, packet).given(proven(&udp));
    let came_out = |what, change: fn(&mut Packet)| {
        let asked = row(what, hook, &udp).following(Hook::Fast, &udp);
        (asked.following(Hook::Fast, &udp)).following(Hook::Watch, &forwarded(&udp).with(change))
    };
    let fast = |row: Row, packet: &Packet| row.redirected().gives(&forwarded(packet));
    let stranger = udp.with(|p| p.macs[0][5] = 9);
    let (long, middling) = (udp.sized(1400), udp.sized(900));
    let tcp = udp.with(|p| p.protocol = TCP);
    let segment =
        |what, flags| row(what, hook, &tcp.with(|p| p.tcp_flags = flags)).given(proven(&tcp));
    let shown = |packet: &Packet| {
        let packet = packet.clone();
        move |rig: &mut Rig| show(rig, &packet)
    };
    vec![
        fast(came_out("unchanged", |_| {}), &udp),
        came_out("from another port", |p| p.ports[0] += 1),
        came_out("with another payload", |p| p.payload[0] += 1),
        came_out("with another TTL", |p| p.ttl += 1),
        came_out("with other ECN bits", |p| p.ecn = 2),
        came_out("from another address", |p| p.macs[0][5] = 9),
        came_out("to another neighbour", |p| p.macs[1][5] = 9),
        after_proof("in the next round", &udp).given(Rig::next_round),
        fast(
            after_proof("proven again", &udp)
                .given(Rig::next_round)
                .given(shown(&udp)),
            &udp,
        ),
        after_proof("longer", &middling),
        after_proof("shorter", &udp.sized(100)),
        fast(
            after_proof("in between", &middling).given(shown(&long)),
            &middling,
        ),
        after_proof("behind one that has not come out", &udp).following(hook, &long),
        after_proof("another TTL", &udp.with(|p| p.ttl = 9)),
        after_proof("other ECN bits", &udp.with(|p| p.ecn = 1)),
        after_proof("from another neighbour", &stranger),
        after_proof("answered for by another neighbour's", &stranger)
            .following(Hook::Fast, &stranger)
            .given(shown(&udp)),
        fast(segment("TCP", 0x10), &tcp),
        segment("FIN", 0x11),
        segment("SYN", 0x12),
        segment("RST", 0x14),
        segment("a new connection on the same ports", 0x10)
            .following(Hook::Fast, &tcp.with(|p| p.tcp_flags = 0x02))
            .given(shown(&tcp)),
        segment("tracked TCP", 0x10)
            .given(|rig| {
                rig.control.tracks_tcp = 1;
                rig.next_round()
            })
            .given(shown(&tcp)),
    ]
}

#[test]
fn a_proof_is_no_good_to_another_flow_with_the_same_key() -> Result<()> {
    row::check(|_| {
        let udp = rig::arriving(Family::V6);
        // The hash takes the source's prefix and then the destination's, which can make up for it.
        let twin = udp.with(|p| {
            let [IpAddr::V6(src), IpAddr::V6(dst)] = p.addresses else {
                unreachable!("the family is IPv6");
            };
            let [src, dst] = [src, dst].map(|address| u128::from_le_bytes(address.octets()));
            let amends = mix(0, src as u64) ^ mix(0, src as u64 ^ 1 << 63);
            p.addresses = [src ^ 1 << 63, dst ^ u128::from(amends)].map(|a| a.to_le_bytes().into());
        });
        assert_eq!(rig::key(&twin), rig::key(&udp));
        let refused = |hook| row("the twin", hook, &twin).given(proven(&udp));
        vec![refused(Hook::Fast), refused(Hook::Xdp)]
    })
}

/// The packet goes to Linux, and comes out as it should.
fn show(rig: &mut Rig, packet: &Packet) -> Result<()> {
    rig.send(Hook::Fast, packet)?;
    rig.send(Hook::Watch, &forwarded(packet)).map(drop)
}

/// Two of the flow's packets arrive and one leaves. TCP takes two rounds more.
fn proven(packet: &Packet) -> impl Fn(&mut Rig) -> Result<()> + use<> {
    let packet = packet.with(|p| {
        p.options.clear();
        p.macs[1] = rig::mac(WEST);
    });
    move |rig| {
        rig.send(Hook::Fast, &packet)?;
        for _ in 0..if packet.protocol == TCP { 2 } else { 0 } {
            rig.send(Hook::Fast, &packet)?;
            rig.next_round()?;
        }
        show(rig, &packet)
    }
}

fn known(what: &str, packet: &Packet) -> Row {
    row(what, Hook::Xdp, packet).given(proven(packet))
}

fn flags(port: usize, flags: u16) -> impl Fn(&mut Rig) -> Result<()> {
    move |rig| {
        rig.control.ports[port].flags = Port::MESH | Port::ETHERNET | flags;
        rig.next_epoch()
    }
}

fn forwarding_rows(family: Family) -> Vec<Row> {
    let udp = rig::arriving(family);
    let out = forwarded(&udp);
    let forwards =
        |what, packet: &Packet| known(what, packet).redirected().gives(&forwarded(packet));
    let upstream = Stamp {
        survival: 128,
        sent: 70,
        offered: 900,
        origin_time: 5000,
        ..first_stamp(&udp)
    };
    // The packet that proved the flow was the first.
    let second = Stamp {
        sent: 2,
        offered: 2,
        ..first_stamp(&out)
    };
    let restamped = Stamp {
        survival: 128,
        offered: 900,
        origin_time: 5000,
        ..second
    };
    let capable = responsive::full(&udp).with(|p| p.ecn = 2);
    let policed = capable.clone();
    vec![
        forwards("a datagram", &udp).leaves(&udp, |f| (f.rx.packets, f.tx.sent), (3, 2)),
        forwards("the next one", &udp)
            .following(Hook::Xdp, &udp)
            .leaves(&udp, |f| (f.rx.packets, f.tx.sent), (4, 3)),
        forwards("a full packet", &udp.sized(1500)).for_peer(),
        forwards("TCP, at any level", &udp.with(|p| p.protocol = TCP))
            .for_peer()
            .at_level(100),
        known("stamping", &udp)
            .for_peer()
            .redirected()
            .gives_stamped(&out, second),
        known("stripping", &udp.stamped(upstream))
            .redirected()
            .gives(&out)
            .counts(|c| &mut c.stripped)
            .leaves(
                &udp,
                |f| f.rx.sample.stamp.to_bytes().to_vec(),
                upstream.bytes(),
            ),
        known("both", &udp.stamped(upstream))
            .for_peer()
            .redirected()
            .gives_stamped(&out, restamped)
            .counts(|c| &mut c.stripped),
        known(
            "a stamp that was carried on",
            &udp.stamped(Stamp {
                ttl: 65,
                ..upstream
            }),
        )
        .redirected()
        .gives(&out)
        .counts(|c| &mut c.stripped)
        .counts(|c| &mut c.disregarded),
        known(
            "a stranger's stamp",
            &udp.stamped(upstream).with(|p| p.macs[0] = rig::peer(EAST)),
        )
        .redirected()
        .gives(&out)
        .counts(|c| &mut c.stripped)
        .counts(|c| &mut c.disregarded),
        known("thinning", &udp).at_level(100).dropped(),
        known("thinning on", &udp)
            .at_level(100)
            .following(Hook::Xdp, &udp)
            .dropped(),
        known("marking", &capable)
            .given(move |rig| rig.direct(&policed, responsive::policed()))
            .following(Hook::Xdp, &capable)
            .redirected()
            .gives(&responsive::full(&out).with(|p| p.ecn = 3)),
    ]
}

fn unfinished_rows(family: Family) -> Vec<Row> {
    let udp = rig::arriving(family);
    let to = |v4, v6| udp.with(|p| p.addresses[1] = family.address(v4, v6));
    let last_hop = udp.with(|p| p.ttl = 1);
    let packets = [
        ("a TTL of 1", last_hop.clone()),
        (
            "stamped, with a TTL of 1",
            last_hop.stamped(first_stamp(&last_hop)),
        ),
        ("for this router", to("10.0.0.1", "fd00::1")),
        ("no route", to("10.9.9.9", "fd99::9")),
        ("an unresolved neighbour", to("10.0.1.3", "fd00:1::3")),
        ("out of the mesh", to("10.0.2.2", "fd00:2::2")),
        ("multicast", to("239.1.1.1", "ff05::101")),
        ("beyond the MTU", udp.sized(1501)),
        ("overheard", udp.with(|p| p.macs[1] = [2, 9, 9, 9, 9, 9])),
        (
            "an unfinished UDP checksum",
            udp.with(|p| p.offloaded = true),
        ),
        (
            "an unfinished TCP checksum",
            udp.with(|p| (p.protocol, p.offloaded) = (TCP, true)),
        ),
    ];
    // TC counts these, so XDP must not.
    let uncounted = |what, packet: &Packet| {
        let arrived = if packet.protocol == TCP { 4 } else { 2 };
        known(what, packet)
            .at_level(100)
            .leaves(packet, |f| f.rx.packets, arrived)
    };
    let mut rows: Vec<_> = packets
        .iter()
        .map(|(what, packet)| uncounted(what, packet))
        .collect();
    rows.extend([
        row("a new flow", Hook::Xdp, &udp).untracked(),
        uncounted("an expired lease", &udp).unleased(),
        uncounted("a driver that takes no redirect", &udp).given(flags(EAST, 0)),
    ]);
    if family == Family::V4 {
        let mut damaged = udp.frame();
        damaged[14 + 10] ^= 1;
        rows.push(raw("a bad header checksum", Hook::Xdp, damaged).given(proven(&udp)));
    }
    rows
}
