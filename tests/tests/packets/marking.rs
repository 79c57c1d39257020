//! Headers that are rewritten for one hop, and only those, get their own bits back.

use anyhow::Result;
use faircast_common::control::Directive;
use faircast_common::marking::Marking;
use faircast_tests::packet::{Family, Packet, Stamp};
use faircast_tests::rig::{self, Hook, Rig, WEST};

use crate::row::{self, MAX_FLOWS, Row, first_stamp, raw, row};

#[test]
fn rewriting() -> Result<()> {
    row::check(leaving_rows)
}

#[test]
fn restoring() -> Result<()> {
    row::check(arriving_rows)
}

fn rewritten(packet: &Packet) -> Stamp {
    Stamp {
        version: 3,
        ..first_stamp(packet)
    }
}

fn bits(packet: &Packet, dscp: u8, ecn: u8) -> Packet {
    packet.with(|p| (p.dscp, p.ecn) = (dscp, ecn))
}

fn leaving_rows(family: Family) -> Vec<Row> {
    let udp = rig::leaving(family);
    let marked = |row: Row, marking| {
        let (flow, directive) = (
            udp.clone(),
            Directive {
                marking,
                ..Directive::default()
            },
        );
        // The first packet shows the next hop, and takes no stamp, since that is no peer yet.
        row.following(Hook::Out, &udp)
            .for_peer()
            .given(move |rig| rig.direct(&flow, directive))
    };
    let second = Stamp {
        sent: 2,
        offered: 2,
        ..rewritten(&udp)
    };
    let out = |what, packet| row(what, Hook::Out, packet);
    let capable = bits(&udp, 0, 1);
    let fragment = udp.sized(3000).fragments(1200, 7).remove(0);
    vec![
        marked(out("with a stamp that says so", &udp), Marking::ECN)
            .gives_stamped(&bits(&udp, 3, 2), second),
        marked(out("after that", &udp), Marking::DSCP)
            .following(Hook::Out, &udp)
            .gives(&bits(&udp, 43, 0)),
        marked(out("not its own ECN", &capable), Marking::ECN).following(Hook::Out, &udp),
        marked(raw("never a fragment", Hook::Out, fragment), Marking::ECN)
            .following(Hook::Out, &udp),
        marked(out("nor without a lease", &udp), Marking::ECN)
            .following(Hook::Out, &udp)
            .unleased(),
    ]
}

fn arriving_rows(family: Family) -> Vec<Row> {
    let (udp, hook) = (rig::arriving(family), Hook::In(WEST));
    let first = bits(&udp, 3, 2).stamped(rewritten(&udp));
    let invited = |what, packet: &Packet| row(what, hook, packet).given(Rig::invite_west);
    vec![
        invited("by its stamp", &first)
            .gives(&udp)
            .counts(|c| &mut c.stripped),
        invited("by its flow, and marked on the way", &bits(&udp, 3, 3))
            .following(hook, &udp)
            .gives(&udp)
            .leaves(&udp, |f| (f.rx.packets, f.rx.marked), (2, 1)),
        invited("a call", &bits(&udp, 43, 0))
            .following(hook, &udp)
            .gives(&udp),
        invited(
            "another flow's own bits",
            &bits(&udp, 3, 3).with(|p| p.ports[0] += 1),
        )
        .following(hook, &udp),
    ]
}

#[test]
fn no_header_changes_unless_the_neighbour_has_been_invited() -> Result<()> {
    Rig::with(MAX_FLOWS, |rig| {
        for (family, tos) in Family::BOTH
            .into_iter()
            .flat_map(|f| (0..=255).map(move |t| (f, t)))
        {
            let packet = bits(&rig::arriving(family), tos >> 2, tos & 3);
            assert_eq!(rig.send(Hook::In(WEST), &packet)?.frame, packet.frame());
        }
        Ok(())
    })
}
