//! Traffic in a VLAN or a tunnel.

use anyhow::Result;
use faircast_common::class::{Class, Classes, Terms};
use faircast_common::share::Share;
use faircast_common::tuple;
use faircast_tests::packet::{ESP, Packet, Stamp};
use faircast_tests::rig::{self, EAST, Hook, WEST};

use crate::row::{self, Row, first_stamp, raw, row};

#[test]
fn vlans() -> Result<()> {
    row::check(|family| {
        let tag = |packet: &Packet| packet.with(|p| p.vlan = Some(7));
        let (inbound, udp) = (tag(&rig::arriving(family)), tag(&rig::leaving(family)));
        let mut twice = udp.frame();
        twice.splice(12..12, [0x88, 0xa8, 0, 9]);
        let group = family.address("239.7.7.7", "ff05::7");
        let to_group = inbound.with(|p| p.addresses[1] = group);
        let managed = udp.with(|p| p.vlan = Some(0xa008));
        vec![
            row("it is counted", Hook::In(WEST), &inbound).leaves(&udp, |f| f.rx.packets, 1),
            row("but not stamped", Hook::Out, &udp)
                .for_peer()
                .leaves(&udp, |f| f.tx.sent, 1),
            row("it is thinned", Hook::Out, &udp)
                .at_level(100)
                .dropped(),
            raw("under two tags too", Hook::Out, twice)
                .at_level(100)
                .dropped(),
            row(
                "its routing protocol is not",
                Hook::Out,
                &udp.with(|p| p.ports[1] = 6696),
            )
            .at_level(100)
            .untracked(),
            row(
                "its stamp is not ours",
                Hook::In(WEST),
                &inbound.stamped(first_stamp(&inbound)),
            ),
            row("its groups stay in it", Hook::In(WEST), &to_group)
                .given(move |rig| rig.plane.set_group(tuple::words(group), Some(1 << EAST))),
            row("the stack forwards it", Hook::Xdp, &inbound).following(Hook::In(WEST), &inbound),
            row("its own device has handled it", Hook::Out, &managed)
                .at_level(100)
                .given(|rig| {
                    rig.plane
                        .set_vlan([rig.control.ports[EAST].ifindex, 8], Some(0))
                })
                .untracked(),
        ]
    })
}

/// A class for every flow, which tolerates any loss.
fn classed(row: Row) -> Row {
    row.given(|rig| {
        let mut classes = Classes {
            len: 1,
            ..Classes::default()
        };
        classes.list[0] = Class {
            dscp: [u32::MAX; 2],
            terms: Terms {
                tolerance: Share::ALL,
                number: 1,
                ..Terms::DEFAULT
            },
            ..Class::default()
        };
        rig.classes(&classes)
    })
}

#[test]
fn tunnels() -> Result<()> {
    row::check(|family| {
        let udp = rig::leaving(family);
        let wireguard = udp.with(|p| p.payload[..4].copy_from_slice(&[4, 0, 0, 0]));
        // Half of its SPI reads as the port of DNS.
        let esp = udp.with(|p| (p.protocol, p.ports) = (ESP, [0xc0de, 53]));
        let tunnels = [
            ("WireGuard", wireguard.clone()),
            ("ESP", esp.clone()),
            ("ESP in UDP", udp.with(|p| p.ports[0] = 4500)),
            ("VXLAN", udp.with(|p| p.ports[1] = 4789)),
        ];
        let mut rows = Vec::new();
        for (what, tunnel) in tunnels {
            let harsh = || row(what, Hook::Out, &tunnel).for_peer().at_level(100);
            let stamp = Stamp {
                lambda: 255,
                ..first_stamp(&tunnel)
            };
            rows.extend([
                harsh().gives_stamped(&tunnel, stamp),
                classed(harsh()).dropped(),
            ]);
        }
        let inbound = rig::arriving(family).with(|p| (p.protocol, p.ports) = (ESP, esp.ports));
        rows.extend([
            row("a flow that once looked like one", Hook::Out, &udp)
                .following(Hook::Out, &wireguard)
                .at_level(100)
                .dropped(),
            row("ESP arriving", Hook::In(WEST), &inbound).leaves(&esp, |f| f.rx.packets, 1),
            row("ESP is for the stack", Hook::Xdp, &inbound).following(Hook::In(WEST), &inbound),
        ]);
        rows
    })
}
