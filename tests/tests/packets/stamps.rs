//! Stamping and stripping.

use anyhow::Result;
use faircast_common::control::Directive;
use faircast_common::share::Share;
use faircast_tests::packet::{Family, STAMP_LEN, Stamp};
use faircast_tests::rig::{self, EAST, Hook, Rig, WEST};

use crate::row::{self, Row, first_stamp, raw, row};

#[test]
fn stamping() -> Result<()> {
    row::check(stamping_rows)
}

#[test]
fn stripping() -> Result<()> {
    row::check(stripping_rows)
}

fn stamping_rows(family: Family) -> Vec<Row> {
    use Hook::{In, Out, OutAggregate};
    let (inbound, udp) = (rig::arriving(family), rig::leaving(family));
    let first = first_stamp(&udp);
    let nth = |n| Stamp {
        sent: n,
        offered: n,
        ..first
    };
    let largest = udp.sized(1500 - STAMP_LEN);
    let too_large = udp.sized(1501 - STAMP_LEN);
    let full = udp.sized(1500);
    let empty = udp.with(|p| p.payload.clear());
    let offloaded = udp.with(|p| p.offloaded = true);
    let rerouted = udp.with(|p| p.macs[1] = [2, 9, 9, 9, 9, 9]);
    let upstream = Stamp {
        ttl: inbound.ttl,
        survival: 200,
        sent: 70,
        offered: 900,
        origin_time: 5000,
        ..first
    };
    let (directed, steady, away) = (udp.clone(), udp.clone(), rerouted.clone());
    let forged = Stamp {
        lambda: 200,
        ..first
    };
    let unforged = |what| {
        row(what, Out, &udp.stamped(forged))
            .counts(|c| &mut c.stripped)
            .counts(|c| &mut c.disregarded)
    };
    vec![
        unforged("a host's stamp comes off").gives(&udp),
        unforged("and makes way for the router's")
            .for_peer()
            .gives_stamped(&udp, first),
        unforged("in the middle of an epoch too")
            .for_peer()
            .following(Out, &udp)
            .gives(&udp),
        row("a flow's first packet", Out, &udp)
            .for_peer()
            .gives_stamped(&udp, first),
        row("no payload", Out, &empty)
            .for_peer()
            .gives_stamped(&empty, first),
        row("checksum left to the hardware", Out, &offloaded)
            .for_peer()
            .gives_stamped(&offloaded, first),
        row("the second of an epoch", Out, &udp)
            .for_peer()
            .following(Out, &udp)
            .leaves(&udp, |f| (f.tx.offered, f.tx.sent), (2, 2)),
        row("the first of the next epoch", Out, &udp)
            .for_peer()
            .following(Out, &udp)
            .following(Out, &udp)
            .given(Rig::next_epoch)
            .gives_stamped(&udp, nth(3)),
        row("a neighbour without FairCast", Out, &udp).leaves(&udp, |f| f.tx.sent, 1),
        row("a neighbour that has left", Out, &udp)
            .for_peer()
            .following(Out, &udp)
            .given(|rig| rig.east_peer(None)),
        row("a route that changes while a stamp is due", Out, &rerouted)
            .for_peer()
            .following(Out, &full),
        row("a route that leaves and returns within an epoch", Out, &udp)
            .for_peer()
            .following(Out, &udp)
            .given(move |rig| {
                // Enough that the flow is left unread, and takes the shortcut.
                rig.run(Out, &steady.frame(), 100)?;
                rig.run(Out, &away.frame(), 7).map(drop)
            })
            .following(Out, &udp)
            .given(Rig::next_epoch)
            .gives_stamped(
                &udp,
                Stamp {
                    sent: 2,
                    ..nth(110)
                },
            ),
        row("the largest packet with room", Out, &largest)
            .for_peer()
            .gives_stamped(&largest, first),
        row("one byte more", Out, &too_large).for_peer(),
        row("a neighbour with a smaller MTU", Out, &udp.sized(1280))
            .given(|rig| rig.east_peer(Some(1280))),
        row("full packets count towards the next stamp", Out, &udp)
            .for_peer()
            .following(Out, &full)
            .following(Out, &full)
            .gives_stamped(&udp, nth(3)),
        row(
            "a small GSO aggregate",
            OutAggregate(4, 100),
            &udp.sized(400),
        )
        .for_peer()
        .leaves(&udp, |f| f.tx.sent, 4),
        row("aggregates count as their packets", Out, &udp)
            .for_peer()
            .following(OutAggregate(3, 1000), &udp.sized(3000))
            .gives_stamped(&udp, nth(4)),
        row("an expired lease", Out, &udp).for_peer().unleased(),
        row("the agent's lambda", Out, &udp)
            .for_peer()
            .given(move |rig| {
                let directive = Directive {
                    lambda: 77,
                    level: Share::NONE,
                    ..Directive::default()
                };
                rig.direct(&directed, directive)
            })
            .gives_stamped(
                &udp,
                Stamp {
                    lambda: 77,
                    ..first
                },
            ),
        row(
            "the source's count and the survival are passed on",
            Out,
            &udp,
        )
        .for_peer()
        .following(In(WEST), &inbound.stamped(upstream))
        .following(In(WEST), &inbound)
        .gives_stamped(
            &udp,
            Stamp {
                survival: 200,
                offered: 901,
                origin_time: 5000,
                ..first
            },
        ),
    ]
}

fn stripping_rows(family: Family) -> Vec<Row> {
    let hook = Hook::In(WEST);
    let udp = rig::arriving(family);
    let stamp = Stamp {
        run: 5,
        lambda: 40,
        survival: 200,
        sent: 0x1234,
        offered: 0xfedc,
        time: 99,
        origin_time: 0x5678,
        ..first_stamp(&udp)
    };
    let stamped = udp.stamped(stamp);
    let strips = |what, stamp| {
        row(what, hook, &udp.stamped(stamp))
            .gives(&udp)
            .counts(|c| &mut c.stripped)
    };
    let disregards = |what, stamp| {
        strips(what, stamp).counts(|c| &mut c.disregarded).leaves(
            &udp,
            |f| (f.rx.packets, f.rx.sample.stamp.version()),
            (1, 0),
        )
    };
    let full = udp.sized(1500 - STAMP_LEN);
    let icmp = udp.with(|p| p.protocol = family.pick(1, 58));
    let stranger = udp.with(|p| p.macs[0] = rig::peer(EAST));
    let mut cut_short = stamped.frame();
    cut_short.truncate(cut_short.len() - 1);

    let mut rows = vec![
        strips("a stamp", stamp)
            .leaves(
                &udp,
                |f| f.rx.sample.stamp.to_bytes().to_vec(),
                stamp.bytes(),
            )
            .leaves(
                &udp,
                |f| (f.rx.sample.from, f.rx.port),
                (rig::peer(WEST), 1),
            ),
        strips("a stamp after plain packets", stamp)
            .following(hook, &udp)
            .following(hook, &udp)
            .leaves(&udp, |f| (f.rx.packets, f.rx.sample.packets), (3, 3)),
        strips("an expired lease", stamp).unleased(),
        disregards(
            "carried on by a plain router",
            Stamp {
                ttl: stamp.ttl + 1,
                ..stamp
            },
        ),
        disregards(
            "another version",
            Stamp {
                version: 4,
                ..stamp
            },
        ),
        row("from a stranger", hook, &stranger.stamped(stamp))
            .gives(&stranger)
            .counts(|c| &mut c.stripped)
            .counts(|c| &mut c.disregarded)
            .leaves(&udp, |f| f.rx.sample.stamp.version(), 0),
        row("a full packet", hook, &full.stamped(stamp))
            .gives(&full)
            .counts(|c| &mut c.stripped),
        row("on a packet that has no flow", hook, &icmp.stamped(stamp))
            .gives(&icmp)
            .counts(|c| &mut c.stripped)
            .untracked(),
        row("no stamp", hook, &udp).leaves(
            &udp,
            |f| (f.rx.packets, f.rx.bytes as usize),
            (1, udp.ip().len()),
        ),
        row(
            "another option of the same length",
            hook,
            &stamped.with(|p| p.options[0] = 0x1f),
        )
        .untracked(),
        row(
            "another experiment with the same number",
            hook,
            &stamped.with(|p| p.options[1] = 8),
        )
        .untracked(),
        row(
            "overheard",
            hook,
            &stamped.with(|p| p.macs[1] = [2, 9, 9, 9, 9, 9]),
        )
        .untracked(),
        raw("shorter than its header says", hook, cut_short).untracked(),
    ];
    if family == Family::V4 {
        // Stripping must not repair it: the stack has yet to check.
        let mut damaged = stamped.frame();
        damaged[14 + 5] ^= 1;
        let mut expected = udp.frame();
        expected[14 + 5] ^= 1;
        rows.push(
            raw("a damaged header", hook, damaged)
                .gives_frame(expected)
                .counts(|c| &mut c.stripped),
        );
    } else {
        let mut nested = stamped.frame();
        nested[14 + 40] = 0;
        rows.push(raw("another hop-by-hop header behind it", hook, nested).untracked());
    }
    rows
}
