//! How much of a stream goes, and which part.

use std::net::IpAddr;

use anyhow::Result;
use faircast_common::class::{Class, Classes, MAX_CLASSES, Ports, Prefix, Terms};
use faircast_common::control::Directive;
use faircast_common::share::Share;
use faircast_common::tuple;
use faircast_tests::packet::{Family, Packet, Stamp, TCP, UDP};
use faircast_tests::rig::{self, Hook, Rig, Verdict, WEST};

use crate::row::{self, MAX_FLOWS, first_stamp, row};

/// Sends packets out, 25 to an epoch, and returns which were dropped. The rest must be unchanged.
pub fn drops(rig: &mut Rig, packets: impl IntoIterator<Item = Packet>) -> Result<Vec<bool>> {
    let send = |(n, packet): (usize, Packet)| {
        if n % 25 == 0 {
            rig.next_epoch()?;
        }
        let frame = packet.frame();
        let outcome = rig.run(Hook::Out, &frame, 1)?;
        assert_eq!(outcome.frame, frame);
        Ok(outcome.verdict == Verdict::Drop)
    };
    packets.into_iter().enumerate().map(send).collect()
}

pub fn percent<'a>(dropped: impl IntoIterator<Item = &'a bool>) -> f64 {
    let (all, lost) = dropped
        .into_iter()
        .fold((0, 0), |(all, lost), d| (all + 1, lost + u32::from(*d)));
    100.0 * f64::from(lost) / f64::from(all)
}

/// The loss of 400 such packets, to the nearest percent.
fn loss(rig: &mut Rig, packet: &Packet) -> Result<u16> {
    Ok(percent(&drops(rig, std::iter::repeat_n(packet.clone(), 400))?).round() as u16)
}

fn in_both_families(test: fn(&mut Rig, Family) -> Result<()>) -> Result<()> {
    Rig::with(MAX_FLOWS, |rig| {
        Family::BOTH.into_iter().try_for_each(|family| {
            rig.reset()?;
            test(rig, family)
        })
    })
}

#[test]
fn the_loss_follows_the_level_within_the_terms() -> Result<()> {
    in_both_families(|rig, family| {
        let udp = rig::leaving(family);
        // What it is, the level, the DSCP, the weight, and the loss that must follow.
        for (what, level, dscp, weight, expected) in [
            ("no level", 0, 0, 256, 0),
            ("a low level", 3, 0, 256, 3),
            ("a quarter", 25, 0, 256, 25),
            ("the default tolerance", 95, 0, 256, 70),
            ("twice the weight", 40, 0, 512, 20),
            ("half the weight", 20, 0, 128, 40),
            ("too heavy for voice, whatever its mark", 40, 46, 256, 40),
        ] {
            rig.reset()?;
            let default = Terms {
                weight,
                ..Terms::DEFAULT
            };
            rig.classes(&Classes {
                default,
                ..Classes::default()
            })?;
            rig.level(level)?;
            assert_eq!(loss(rig, &udp.with(|p| p.dscp = dscp))?, expected, "{what}");
        }
        Ok(())
    })
}

#[test]
fn calls_and_control_packets_are_never_thinned() -> Result<()> {
    in_both_families(|rig, family| {
        let rtcp = [0x81, 200, 0, 6];
        let stun = [0, 1, 0, 0, 0x21, 0x12, 0xa4, 0x42];
        // At 100 packets a second: what it is, its first bytes, length and DSCP, and its loss.
        for (what, first, len, dscp, expected) in [
            ("G.711 with no header", &[][..], 80, 0, 0),
            ("Opus in RTP", &[0x80, 111, 0, 1], 180, 0, 0),
            ("marked EF", &[], 180, 46, 0),
            ("RTCP", &rtcp, 380, 0, 0),
            ("STUN", &stun, 380, 0, 0),
            ("DTLS", &[22, 0xfe, 0xfd], 380, 0, 0),
            ("SRT's acknowledgements", &[0x80, 2, 0, 0], 380, 0, 0),
            ("RIST's keep-alives", &[0, 0, 0x88, 0xb5], 380, 0, 0),
            ("small but heavy", &[], 380, 0, 60),
            ("heavy and marked EF", &[], 380, 46, 60),
            ("heavy RTCP", &rtcp, 1200, 0, 60),
        ] {
            rig.reset()?;
            rig.level(60)?;
            let packet = rig::leaving(family).with(|p| {
                (p.payload, p.dscp) = (first.to_vec(), dscp);
                p.payload.resize(len, 0);
            });
            let dropped = drops(rig, std::iter::repeat_n(packet, 1000))?;
            // A heavy flow is found out within 6 s.
            let judged = &dropped[if expected == 0 { 0 } else { 600 }..];
            assert_eq!(percent(judged).round(), f64::from(expected), "{what}");
        }
        Ok(())
    })
}

#[test]
fn a_later_hop_takes_only_what_is_missing() -> Result<()> {
    in_both_families(|rig, family| {
        let (inbound, udp) = (rig::arriving(family), rig::leaving(family));
        // The survival that the stamp brings, of 255, the action, and the loss at a level of 40%.
        for (survival, action, expected) in [
            (153, Directive::LEVEL, 0),
            (100, Directive::LEVEL, 0),
            (204, Directive::LEVEL, 25),
            (153, Directive::COMPOUND, 40),
        ] {
            rig.reset()?;
            let level = Share::percent(40);
            rig.direct(
                &udp,
                Directive {
                    level,
                    action,
                    ..Directive::default()
                },
            )?;
            rig.send(
                Hook::In(WEST),
                &inbound.stamped(Stamp {
                    survival,
                    ..first_stamp(&inbound)
                }),
            )?;
            assert_eq!(loss(rig, &udp)?, expected, "{survival}");
        }
        Ok(())
    })
}

#[test]
fn a_stamp_cannot_hide_what_the_one_before_said() -> Result<()> {
    in_both_families(|rig, family| {
        let (inbound, udp) = (rig::arriving(family), rig::leaving(family));
        let arrive = |rig: &mut Rig, survival| {
            let stamp = Stamp {
                survival,
                ..first_stamp(&inbound)
            };
            rig.send(Hook::In(WEST), &inbound.stamped(stamp))?;
            rig.send(Hook::Out, &udp)?;
            anyhow::Ok(rig.flow(&udp).tx.drop)
        };
        rig.level(40)?;
        assert_eq!(arrive(rig, 153)?, Share::NONE);
        for epoch in 0..=8 {
            let drop = arrive(rig, 255)?;
            match epoch {
                0..=4 => assert_eq!(drop, Share::NONE),
                8 => assert_eq!(drop, Share::percent(40)),
                _ => {}
            }
            rig.next_epoch()?;
        }
        Ok(())
    })
}

#[test]
fn drop_precedence_decides_who_pays() -> Result<()> {
    in_both_families(|rig, family| {
        let udp = rig::leaving(family);
        let layers = [34, 36, 38].map(|dscp| udp.with(|p| p.dscp = dscp));
        for (level, expected) in [
            (20, [0.0, 0.0, 60.0]),
            (50, [0.0, 50.0, 100.0]),
            (80, [40.0, 100.0, 100.0]),
        ] {
            rig.reset()?;
            rig.level(level)?;
            let dropped = drops(rig, layers.iter().cycle().take(2400).cloned())?;
            let mut counted = [0; 3];
            for layer in 0..3 {
                let own = || dropped.iter().skip(layer).step_by(3);
                let settled = percent(own().skip(500));
                assert!(
                    (settled - expected[layer]).abs() < 3.0,
                    "{level}%, layer {layer}: {settled}"
                );
                counted[layer] = own().filter(|d| **d).count() as u32;
            }
            assert_eq!(rig.flow(&layers[0]).tx.dropped, counted);
        }
        Ok(())
    })
}

#[test]
fn classes() -> Result<()> {
    row::check(|family| {
        let udp = rig::leaving(family);
        let exempt = Class {
            dscp: [u32::MAX; 2],
            terms: Terms {
                tolerance: Share::NONE,
                number: 1,
                ..Terms::DEFAULT
            },
            ..Class::default()
        };
        let host = |address: IpAddr| Prefix {
            bits: tuple::words(address),
            mask: [u32::MAX; 4],
        };
        let [source, sink] = udp.addresses.map(host);
        let network = Prefix {
            mask: [u32::MAX, u32::MAX, u32::MAX, 0xffff_ff00_u32.to_be()],
            ..host(family.address("10.0.1.0", "fd00:1::"))
        };
        let other = Class {
            protocol: TCP,
            ..exempt
        };
        let yielding = Class {
            terms: Terms {
                tolerance: Share::ALL,
                ..exempt.terms
            },
            ..exempt
        };
        let with_ports = |what, list: &[Class], ports: &[[u16; 2]]| {
            let mut classes = Classes {
                ports: Ports::new(&[ports]),
                len: list.len() as u16,
                default: yielding.terms,
                ..Classes::default()
            };
            classes.list[..list.len()].copy_from_slice(list);
            // The flow is older than the classes, as after a reload.
            row(what, Hook::Out, &udp)
                .at_level(100)
                .following(Hook::Out, &udp)
                .given(move |rig| rig.classes(&classes))
        };
        let classed = |what, list: &[Class]| with_ports(what, list, &[]);
        let mut last = [other; MAX_CLASSES];
        last[MAX_CLASSES - 1] = exempt;
        vec![
            classed("anything", &[exempt]),
            classed(
                "the source",
                &[Class {
                    src: source,
                    ..exempt
                }],
            ),
            classed(
                "another source",
                &[Class {
                    src: sink,
                    ..exempt
                }],
            )
            .dropped(),
            classed(
                "the destination's network",
                &[Class {
                    dst: network,
                    ..exempt
                }],
            ),
            classed(
                "another destination",
                &[Class {
                    dst: source,
                    ..exempt
                }],
            )
            .dropped(),
            with_ports("the destination port", &[exempt], &[[5000, 5004]]),
            with_ports("the source port", &[exempt], &[[40000, 40000]]),
            with_ports("other ports", &[exempt], &[[5005, 39999]]).dropped(),
            classed(
                "the protocol",
                &[Class {
                    protocol: UDP,
                    ..exempt
                }],
            ),
            with_ports(
                "a list of ports",
                &[exempt],
                &[[7, 9], [5004, 5004], [6000, 6010]],
            ),
            classed("another protocol", &[other]).dropped(),
            classed(
                "the DSCP",
                &[Class {
                    dscp: [1, 0],
                    ..exempt
                }],
            ),
            classed(
                "any other DSCP",
                &[Class {
                    dscp: [!1, !0],
                    ..exempt
                }],
            )
            .dropped(),
            classed("the first match wins", &[yielding, exempt]).dropped(),
            classed("the last class", &last),
        ]
    })
}
