//! Relaying, duplicate suppression and renumbering.

use std::cell::{Cell, OnceCell};
use std::rc::Rc;

use anyhow::{Result, ensure};
use faircast_common::{fan, tuple};
use faircast_tests::capture::Capture;
use faircast_tests::packet::{Family, Packet};
use faircast_tests::rig::{self, EAST, Hook, LAN, Rig, Verdict, WEST};

use crate::row::{self, MAX_FLOWS, Row, first_stamp, row};

const OTHER_NEIGHBOR: [u8; 6] = [2, 9, 9, 9, 9, 9];

/// Each to a group of its own: the router remembers packets and groups from row to row.
fn to_new_group(family: Family) -> Packet {
    thread_local!(static GROUPS: Cell<u8> = const { Cell::new(0) });
    let n = GROUPS.replace(GROUPS.get() + 1);
    rig::arriving(family).with(|p| {
        p.addresses[1] = family.address(&format!("239.129.1.{n}"), &format!("ff05::1:{n:x}"));
        p.macs[1] = family.pick([1, 0, 0x5e, 1, 1, n], [0x33, 0x33, 0, 1, 0, n]);
    })
}

fn relayed(packet: &Packet, port: usize) -> Packet {
    packet.with(|p| {
        p.macs[0] = rig::mac(port);
        p.ttl -= 1;
    })
}

/// Makes the packet's group one to relay to `ports`.
fn relaying(row: Row, packet: &Packet, ports: &[usize]) -> Row {
    let group = tuple::words(packet.addresses[1]);
    let set = ports.iter().fold(0, |set, port| set | 1 << port);
    row.given(move |rig| rig.plane.set_group(group, Some(set)))
}

/// Expects exactly one copy of `packet` on the wire of `port`.
fn copies(row: Row, packet: &Packet, port: usize) -> Row {
    let expected = relayed(packet, port).frame();
    let opened = Rc::new(OnceCell::new());
    let capture = Rc::clone(&opened);
    row.counts(|c| &mut c.relayed)
        .given(move |_| {
            let _ = opened.set(Capture::open(["west-far", "east-far", "lan-far"][port])?);
            Ok(())
        })
        .then(move |_| {
            let mut frames = capture.get().map(Capture::frames).unwrap_or_default();
            frames.retain(|frame| frame[..6] == expected[..6]);
            ensure!(
                frames == [expected.clone()],
                "port {port} sent {frames:02x?}"
            );
            Ok(())
        })
}

#[test]
fn relay() -> Result<()> {
    row::check(|family| {
        let hook = Hook::In(WEST);
        // What it is, how it differs on arrival, the group's ports, and those that get a copy.
        let case = |what, hook, change: &dyn Fn(&mut Packet), ports: &[usize], sent: &[usize]| {
            let packet = to_new_group(family).with(change);
            let row = relaying(row(what, hook, &packet), &packet, ports);
            sent.iter()
                .fold(row, |row, port| copies(row, &packet, *port))
        };
        let link_local = family.address("169.254.0.2", "fe80::2");
        let on_link = family.address("224.0.0.251", "ff02::fb");
        let (plain, unicast, lan) = (
            to_new_group(family),
            to_new_group(family),
            to_new_group(family),
        );
        let stamped = row(
            "a stamp stays behind",
            hook,
            &plain.stamped(first_stamp(&plain)),
        );
        let converted = row(
            "sent as unicast by an access point",
            hook,
            &unicast.with(|p| p.macs[1] = rig::mac(WEST)),
        );
        let by_default = row("from the LAN, to any group", Hook::Lan, &lan).given(|rig| {
            rig.control.lan_default = 1 << EAST;
            rig.next_epoch()
        });
        vec![
            case("back out of its own port", hook, &|_| {}, &[WEST], &[WEST]),
            case(
                "to every port",
                hook,
                &|_| {},
                &[WEST, EAST, LAN],
                &[WEST, EAST, LAN],
            ),
            case("to none", hook, &|_| {}, &[], &[]),
            case(
                "a fragment",
                hook,
                &|p| p.fragment = Some(185),
                &[EAST],
                &[EAST],
            ),
            case(
                "an odd length",
                hook,
                &|p| p.payload.truncate(3),
                &[EAST],
                &[EAST],
            ),
            case("a TTL of 1", hook, &|p| p.ttl = 1, &[EAST], &[]),
            case(
                "a link-local source",
                hook,
                &|p| p.addresses[0] = link_local,
                &[EAST],
                &[],
            ),
            case(
                "a link-local group",
                hook,
                &|p| p.addresses[1] = on_link,
                &[EAST],
                &[],
            ),
            case(
                "from the LAN, never back to it",
                Hook::Lan,
                &|_| {},
                &[EAST, LAN],
                &[EAST],
            ),
            case("from the LAN, to no member", Hook::Lan, &|_| {}, &[], &[]),
            copies(by_default, &lan, EAST),
            copies(relaying(stamped, &plain, &[EAST]), &plain, EAST)
                .gives(&plain)
                .counts(|c| &mut c.stripped),
            copies(relaying(converted, &unicast, &[EAST]), &unicast, EAST),
        ]
    })
}

#[test]
fn duplicates() -> Result<()> {
    row::check(|family| {
        let hook = Hook::In(WEST);
        let after = |what, first: Hook, change: &dyn Fn(&mut Packet)| {
            let packet = to_new_group(family);
            (
                row(what, hook, &packet.with(change)).following(first, &packet),
                packet,
            )
        };
        let duplicate = |(row, _): (Row, Packet)| row.dropped().counts(|c| &mut c.duplicates);
        let fresh = |(row, packet): (Row, Packet)| row.leaves(&packet, |f| f.rx.packets, 2);
        let elsewhere = |p: &mut Packet| p.macs[0] = OTHER_NEIGHBOR;
        let echo = |p: &mut Packet| (p.macs[0], p.ttl) = (OTHER_NEIGHBOR, p.ttl - 1);
        let (second, packet) = after("from a second relay", hook, &elsewhere);
        let second = relaying(second, &packet, &[EAST]).leaves(
            &packet,
            |f| (f.rx.packets, f.rx.duplicates),
            (1, 1),
        );
        vec![
            duplicate((second, packet)),
            duplicate(after("round a loop", hook, &|p| p.ttl -= 2)),
            duplicate(after("this host's own, echoed", Hook::Out, &echo)),
            duplicate(after("under a stamp", hook, &|p| {
                echo(p);
                *p = p.stamped(first_stamp(p));
            }))
            .counts(|c| &mut c.stripped)
            .counts(|c| &mut c.disregarded),
            duplicate(after("with its checksum unfinished", hook, &|p| {
                elsewhere(p);
                p.offloaded = true;
            })),
            fresh(after("a plain source that repeats itself", hook, &|_| {})),
            fresh(after("another identity", hook, &|p| {
                (p.macs[0], p.id) = (OTHER_NEIGHBOR, 1)
            })),
            fresh(after("another payload", hook, &|p| {
                (p.macs[0], p.payload[9]) = (OTHER_NEIGHBOR, 0)
            })),
        ]
    })
}

#[test]
fn in_a_flood_each_stream_is_taken_from_its_own_shortest_path() -> Result<()> {
    for family in Family::BOTH {
        Rig::with(MAX_FLOWS, |rig| {
            let packet = to_new_group(family);
            let mut ids = 0..u16::MAX;
            let mut verdict = |port, hops: u8| {
                let id = ids.next().expect("the flood is noticed");
                let packet = packet.with(|p| (p.ports[1], p.ttl, p.id) = (port, p.ttl - hops, id));
                anyhow::Ok(rig.send(Hook::In(WEST), &packet)?.verdict)
            };
            while verdict(5004, 0)? == Verdict::Pass && verdict(5004, 2)? == Verdict::Pass {}
            assert_eq!(verdict(5004, 0)?, Verdict::Pass);
            assert_eq!(verdict(5004, 2)?, Verdict::Drop);
            // A light stream may take a longer path at once.
            assert_eq!(verdict(5006, 0)?, Verdict::Pass);
            assert_eq!(verdict(5006, 2)?, Verdict::Pass);
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn a_stream_that_repeats_itself_is_renumbered_where_it_enters() -> Result<()> {
    Rig::with(MAX_FLOWS, |rig| {
        for family in Family::BOTH {
            let packet = to_new_group(family);
            let mut ids = Vec::new();
            for _ in 0..50 {
                let sent = rig.send(Hook::Out, &packet)?;
                let at = 14 + family.pick(4, 2);
                let id = u16::from_be_bytes([sent.frame[at], sent.frame[at + 1]]);
                let renumbered = packet.with(|p| p.id = id);
                assert_eq!(
                    (sent.verdict, sent.frame),
                    (Verdict::Pass, renumbered.frame())
                );
                assert!(!ids.contains(&id));
                ids.push(id);
                let echo = rig.send(Hook::In(EAST), &relayed(&renumbered, WEST))?;
                assert_eq!(echo.verdict, Verdict::Drop);
            }
            assert_eq!(ids[0], packet.id);
        }
        Ok(())
    })
}

#[test]
fn each_branch_has_its_own_entry() -> Result<()> {
    row::check(|family| {
        let packet = to_new_group(family);
        let key = rig::key(&packet);
        let counted = move |rig: &mut Rig| {
            let branch = fan::branch_key(key, rig.control.ports[EAST].ifindex, [0xff; 6]);
            let sent = |key| rig.plane.flow(key).map(|flow| flow.tx.sent);
            ensure!(
                (sent(key), sent(branch)) == (Some(0), Some(1)),
                "counted elsewhere"
            );
            Ok(())
        };
        let unheard = to_new_group(family);
        vec![
            row("a branch", Hook::Out, &packet)
                .for_peer()
                .following(Hook::In(WEST), &packet.with(|p| p.id = 1))
                .gives_stamped(&packet, first_stamp(&packet))
                .then(counted),
            row(
                "no neighbour with FairCast, and the port's level",
                Hook::Out,
                &unheard,
            )
            .at_level(100),
        ]
    })
}
