//! Forwarding past the stack, in XDP and in TC.

use anyhow::Result;
use faircast_common::control::{Directive, Port};
use faircast_common::share::Share;
use faircast_tests::packet::{Family, Packet, Stamp, TCP};
use faircast_tests::rig::{self, EAST, Hook, Rig, WEST, forwarded};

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
        let known =
            |what, packet: &Packet| row(what, Hook::Fast, packet).following(Hook::Fast, &udp);
        let forwards = |what, packet| known(what, packet).redirected().gives(&forwarded(&udp));
        let stamped = udp.stamped(first_stamp(&udp));
        vec![
            row("a new flow", Hook::Fast, &udp).leaves(&udp, |f| f.rx.packets, 1),
            forwards("the next packet", &udp)
                .given(flags(EAST, 0))
                .for_peer()
                .at_level(100),
            forwards("on a known route", &udp)
                .following(Hook::Fast, &udp)
                .leaves(&udp, |f| (f.rx.packets, f.tx.offered), (3, 0)),
            forwards("with a stamp", &stamped).counts(|c| &mut c.stripped),
            known("longer than the route takes", &udp.sized(1501))
                .following(Hook::Fast, &udp)
                .leaves(&udp, |f| f.rx.packets, 3),
            known("a TTL of 1", &udp.with(|p| p.ttl = 1)).following(Hook::Fast, &udp),
            known("with nobody to say that routes change", &udp)
                .following(Hook::Fast, &udp)
                .unleased(),
        ]
    })
}

/// A packet of a flow that TC has seen arrive once.
fn known(what: &str, packet: &Packet) -> Row {
    let first = packet.with(|p| {
        p.options.clear();
        p.macs[1] = rig::mac(WEST);
    });
    row(what, Hook::Xdp, packet).following(Hook::In(WEST), &first)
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
    let restamped = Stamp {
        survival: 128,
        offered: 900,
        origin_time: 5000,
        ..first_stamp(&out)
    };
    let capable = udp.with(|p| p.ecn = 2);
    let signalled = capable.clone();
    vec![
        forwards("a datagram", &udp).leaves(&udp, |f| (f.rx.packets, f.tx.sent), (2, 1)),
        forwards("the next one", &udp)
            .following(Hook::Xdp, &udp)
            .leaves(&udp, |f| (f.rx.packets, f.tx.sent), (3, 2)),
        forwards("a full packet", &udp.sized(1500)).for_peer(),
        forwards("TCP, at any level", &udp.with(|p| p.protocol = TCP))
            .for_peer()
            .at_level(100),
        known("stamping", &udp)
            .for_peer()
            .redirected()
            .gives_stamped(&out, first_stamp(&out)),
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
            .given(move |rig| {
                let signal = Directive {
                    level: Share::ALL,
                    action: Directive::SIGNAL,
                    ..Directive::default()
                };
                rig.direct(&signalled, signal)
            })
            .redirected()
            .gives(&out.with(|p| p.ecn = 3)),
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
        known(what, packet)
            .at_level(100)
            .leaves(packet, |f| (f.rx.packets, f.tx.offered), (1, 0))
    };
    let mut rows: Vec<_> = packets
        .iter()
        .map(|(what, packet)| uncounted(what, packet))
        .collect();
    let ack = udp.with(|p| p.protocol = TCP);
    let capped = ack.clone();
    rows.extend([
        row("a new flow", Hook::Xdp, &udp).untracked(),
        uncounted("an expired lease", &udp).unleased(),
        uncounted("a driver that takes no redirect", &udp).given(flags(EAST, 0)),
        known("a window to cap", &ack)
            .given(move |rig| {
                rig.direct(
                    &capped,
                    Directive {
                        window: 9,
                        ..Directive::default()
                    },
                )
            })
            .following(Hook::Xdp, &ack),
    ]);
    if family == Family::V4 {
        let mut damaged = udp.frame();
        damaged[14 + 10] ^= 1;
        rows.push(raw("a bad header checksum", Hook::Xdp, damaged).following(Hook::In(WEST), &udp));
    }
    rows
}
