//! Packets that have no room for a stamp, and the queue that a stamp takes.

use anyhow::Result;
use faircast_tests::capture::Capture;
use faircast_tests::packet::{Family, Packet, Stamp, TCP};
use faircast_tests::rig::{self, Hook, Rig, WEST};

use crate::row::{self, MAX_FLOWS, Row, first_stamp, raw, row};

#[test]
fn a_probe_goes_ahead_of_one_packet_in_each_epoch_and_leaves_it_alone() -> Result<()> {
    Rig::with(MAX_FLOWS, |rig| {
        let (wire, _attached) = (Capture::open("east-far")?, rig.attach_east()?);
        let out = Capture::open("east")?;
        for family in Family::BOTH {
            let udp = rig::leaving(family).sized(1500);
            let tcp = udp.with(|p| p.protocol = TCP);
            let [long, short] = [600, 100].map(|len| tcp.sized(len));
            let roomy = udp.sized(family.pick(1490, 600));
            let rows = [(&udp, true), (&roomy, true), (&long, true), (&short, false)];
            for (packet, is_probed) in rows {
                rig.reset()?;
                rig.probe_east()?;
                wire.frames();
                (0..3).try_for_each(|_| out.send(&packet.frame()))?;
                rig.next_epoch()?;
                out.send(&packet.frame())?;

                let mut frames = wire.frames();
                frames.retain(|frame| frame[..6] == packet.macs[1]);
                let mut expected = vec![packet.frame(); 4];
                for (place, sent) in [(0, 0), (4, 3)].into_iter().filter(|_| is_probed) {
                    let found = Stamp::from_bytes(frames[place].last_chunk().unwrap());
                    let stamp = Stamp {
                        sent,
                        offered: sent,
                        ttl: packet.ttl,
                        ..found
                    };
                    expected.insert(place, packet.probe(stamp));
                }
                assert_eq!(frames, expected);
            }
        }
        Ok(())
    })
}

#[test]
fn arriving_probes() -> Result<()> {
    row::check(arriving_rows)
}

fn arriving_rows(family: Family) -> Vec<Row> {
    let udp = rig::arriving(family).sized(1500);
    let tcp = udp.with(|p| p.protocol = TCP);
    let probe = |what, packet: &Packet| {
        raw(what, Hook::In(WEST), packet.probe(first_stamp(packet)))
            .following(Hook::In(WEST), packet)
            .dropped()
            .counts(|c| &mut c.stripped)
            .leaves(packet, |f| (f.rx.packets, f.rx.sample.packets), (1, 1))
    };
    vec![
        probe("for UDP", &udp),
        probe("for TCP", &tcp),
        row("a TTL of 0 alone", Hook::In(WEST), &tcp.with(|p| p.ttl = 0)).untracked(),
        raw("cut short", Hook::In(WEST), udp.frame()[..90].to_vec()).untracked(),
        row(
            "none for a neighbour that cannot read it",
            Hook::Out,
            &rig::forwarded(&udp),
        )
        .for_peer(),
    ]
}

/// fq_codel picks a queue by that hash.
#[test]
fn a_stamped_packet_keeps_the_hash_of_its_flow() -> Result<()> {
    Rig::with(MAX_FLOWS, |rig| {
        let (_attached, out) = (rig.attach_east()?, Capture::open("east")?);
        let wire = Capture::open("east-far")?;
        wire.cut_by_hash()?;
        for label in 1..5 {
            rig.east_peer(Some(1500))?;
            let packet = rig::leaving(Family::V6).with(|p| p.id = label);
            (0..2).try_for_each(|_| out.send(&packet.frame()))?;
            let mut frames = wire.frames();
            frames.retain(|frame| frame[..6] == packet.macs[1]);
            let stamps = frames.iter().map(|frame| Stamp::find(frame).is_some());
            assert!(stamps.eq([true, false]));
            assert_eq!(frames[0].len(), frames[1].len());
        }
        Ok(())
    })
}
