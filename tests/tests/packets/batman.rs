//! Packets inside batman-adv's frames.

use anyhow::{Result, ensure};
use faircast_common::control::Directive;
use faircast_common::fan::branch_key;
use faircast_common::share::Share;
use faircast_common::tuple;
use faircast_tests::packet::{Family, Packet, Stamp};
use faircast_tests::rig::{self, EAST, Hook, Rig, Verdict, WEST};

use crate::row::{self, MAX_FLOWS, first_stamp, raw};

const TTL: u8 = 50;
const TRAILER: [u8; 4] = [0xfa, 0x1c, 0xa5, 0x7e];

fn unicast(router: u8) -> Vec<u8> {
    vec![0x40, 15, TTL, 1, 2, 0, 0, 0, 9, router]
}

fn four_addresses(subtype: u8) -> Vec<u8> {
    [&[0x42], &unicast(9)[1..], &[2, 0, 0, 0, 9, 8, subtype, 0]].concat()
}

fn broadcast(number: u8) -> Vec<u8> {
    vec![0x01, 15, TTL, 0, 0, 0, 0, number, 2, 0, 0, 0, 9, 8]
}

/// The packet's own addresses become those of the hop.
fn wrap(header: &[u8], packet: &Packet) -> Vec<u8> {
    let client = packet.with(|p| p.macs = [[2, 0, 0, 0, 7, 1], [2, 0, 0, 0, 7, 2]]);
    [
        &packet.frame()[..12],
        &[0x43, 0x05],
        header,
        &client.frame(),
    ]
    .concat()
}

fn trailed(frame: &[u8], stamp: Stamp) -> Vec<u8> {
    [frame, &TRAILER, &stamp.bytes()].concat()
}

fn to_group(packet: Packet) -> Packet {
    let group = packet.family().address("239.7.7.7", "ff05::7");
    packet.with(|p| p.addresses[1] = group)
}

#[test]
fn a_clients_packets_are_counted_and_thinned() -> Result<()> {
    row::check(|family| {
        let (inbound, udp) = (rig::arriving(family), rig::leaving(family));
        let mut rows = Vec::new();
        for header in [unicast(9), four_addresses(1)] {
            for vlan in [None, Some(7)] {
                let frame = |packet: &Packet| wrap(&header, &packet.with(|p| p.vlan = vlan));
                let babel = udp.with(|p| p.ports[1] = 6696);
                rows.extend([
                    raw("in", Hook::In(WEST), frame(&inbound)).leaves(&udp, |f| f.rx.packets, 1),
                    raw("out", Hook::Out, frame(&udp)).leaves(&udp, |f| f.tx.sent, 1),
                    raw("thinned", Hook::Out, frame(&udp))
                        .at_level(100)
                        .dropped(),
                    raw("routing", Hook::Out, frame(&babel))
                        .at_level(100)
                        .untracked(),
                ]);
            }
        }
        rows
    })
}

#[test]
fn its_own_frames_and_its_fragments_pass() -> Result<()> {
    row::check(|family| {
        let typed = |kind, version| [&[kind, version], &unicast(9)[2..]].concat();
        let own = [0x00, 0x03, 0x04, 0x41, 0x43, 0x44].map(|kind| typed(kind, 15));
        let headers = own.into_iter().chain([typed(0x40, 14), four_addresses(2)]);
        let frames = headers.map(|header| wrap(&header, &rig::leaving(family)));
        let short = wrap(&unicast(9), &rig::leaving(family))[..60].to_vec();
        let row = |frame| {
            raw("not data", Hook::Out, frame)
                .for_peer()
                .at_level(100)
                .untracked()
        };
        frames.chain([short]).map(row).collect()
    })
}

#[test]
fn a_trailer_comes_off_and_is_believed_only_from_one_hop_away() -> Result<()> {
    row::check(|family| {
        let udp = rig::arriving(family);
        let frame = wrap(&unicast(9), &udp);
        let stamped = |what, ttl| {
            let stamp = Stamp {
                ttl,
                sent: 77,
                ..first_stamp(&udp)
            };
            let row = raw(what, Hook::In(WEST), trailed(&frame, stamp));
            row.gives_frame(frame.clone()).counts(|c| &mut c.stripped)
        };
        let full = wrap(&unicast(9), &rig::leaving(family).sized(1500 - 24 - 15));
        vec![
            stamped("a neighbour's", TTL).leaves(&udp, |f| f.rx.sample.stamp.sent.get(), 77),
            stamped("carried on by a plain router", TTL + 1)
                .counts(|c| &mut c.disregarded)
                .leaves(&udp, |f| f.rx.sample.stamp.version(), 0),
            raw("padding", Hook::In(WEST), [&frame[..], &[0; 16]].concat()),
            raw("no room", Hook::Out, full).for_peer(),
        ]
    })
}

#[test]
fn a_faircast_neighbour_gets_one_trailer_in_an_epoch() -> Result<()> {
    Rig::with(MAX_FLOWS, |rig| {
        for family in Family::BOTH {
            let frame = wrap(&unicast(9), &rig::leaving(family).sized(1500 - 24 - 16));
            rig.east_peer(Some(1500))?;
            let stamped = rig.run(Hook::Out, &frame, 1)?.frame;
            let (kept, trailer) = stamped.split_at(frame.len());
            ensure!(kept == frame && trailer.len() == 16, "{trailer:02x?}");
            ensure!(
                trailer[..4] == TRAILER && trailer[5] == TTL,
                "{trailer:02x?}"
            );
            ensure!(rig.run(Hook::Out, &frame, 1)?.frame == frame);
        }
        Ok(())
    })
}

#[test]
fn a_broadcast_is_counted_and_decided_once_and_not_relayed() -> Result<()> {
    Rig::with(MAX_FLOWS, |rig| {
        let (inbound, udp) = (
            to_group(rig::arriving(Family::V6)),
            to_group(rig::leaving(Family::V6)),
        );
        let to = wrap(&broadcast(0), &udp)[..6].try_into()?;
        let key = branch_key(rig::key(&udp), rig.control.ports[EAST].ifindex, to);
        let half = Directive {
            level: Share::percent(50),
            ..Directive::default()
        };
        rig.plane.set_directive(key, Some(half))?;
        rig.plane
            .set_group(tuple::words(udp.addresses[1]), Some(1 << EAST))?;
        let mut dropped = 0;
        for number in 0..100 {
            let mut thrice = |hook, packet: &Packet| -> Result<Verdict> {
                let frame = wrap(&broadcast(number), &packet.sized(1000));
                let first = rig.run(hook, &frame, 1)?.verdict;
                for _ in 0..2 {
                    ensure!(
                        rig.run(hook, &frame, 1)?.verdict == first,
                        "broadcast {number}"
                    );
                }
                Ok(first)
            };
            ensure!(thrice(Hook::In(WEST), &inbound)? == Verdict::Pass);
            dropped += u32::from(thrice(Hook::Out, &udp)? == Verdict::Drop);
        }
        let (rx, tx) = (rig.flow(&udp).rx, rig.plane.flow(key).expect("a branch").tx);
        assert_eq!((rx.packets, rx.duplicates, tx.offered), (100, 200, 100));
        assert!(dropped.abs_diff(50) < 3, "{dropped}");
        assert_eq!(rig.plane.counters()?.relayed, 0);
        Ok(())
    })
}

#[test]
fn a_group_that_goes_to_each_listener_alone_is_a_flow_for_each() -> Result<()> {
    Rig::with(MAX_FLOWS, |rig| {
        rig.level(100)?;
        for (family, router) in Family::BOTH.into_iter().flat_map(|f| [(f, 1), (f, 2)]) {
            let frame = wrap(
                &unicast(router),
                &to_group(rig::leaving(family)).sized(1000),
            );
            assert_eq!(rig.run(Hook::Out, &frame, 1)?.verdict, Verdict::Drop);
        }
        let mut offered = Vec::new();
        (rig.plane).for_each_flow(|_, flow| offered.push(flow.tx.offered))?;
        assert_eq!(offered, [1; 4]);
        Ok(())
    })
}
