//! A fragmented datagram is one packet of its flow, and goes whole or not at all.

use anyhow::Result;
use faircast_common::media::Content;
use faircast_common::tuple;
use faircast_tests::capture::Capture;
use faircast_tests::packet::{ETHERNET_LEN, Family, Packet, Stamp};
use faircast_tests::rig::{self, EAST, Hook, Rig, Verdict, WEST};

use crate::row::MAX_FLOWS;

fn in_both(test: fn(&mut Rig, Family) -> Result<()>) -> Result<()> {
    Rig::with(MAX_FLOWS, |rig| {
        (Family::BOTH.into_iter())
            .try_for_each(|family| rig.reset().and_then(|()| test(rig, family)))
    })
}

fn nth(packet: &Packet, number: u16) -> Vec<Vec<u8>> {
    let numbered = packet.with(|p| p.id = number);
    numbered.fragments(1400, number.into())
}

/// How many of the frames pass. None may change.
fn passed(rig: &mut Rig, hook: Hook, frames: &[Vec<u8>]) -> Result<usize> {
    let mut count = 0;
    for frame in frames {
        let outcome = rig.run(hook, frame, 1)?;
        assert_eq!(outcome.frame, *frame);
        count += usize::from(outcome.verdict == Verdict::Pass);
    }
    Ok(count)
}

#[test]
fn interleaved_datagrams_are_thinned_whole() -> Result<()> {
    in_both(|rig, family| {
        let udp = rig::leaving(family).sized(20_000);
        rig.east_peer(Some(1500))?;
        rig.level(40)?;
        let mut whole = 0;
        for pair in 0..50 {
            let datagrams = [1, 2].map(|n| nth(&udp, 2 * pair + n));
            let mut counts = [0; 2];
            for piece in 0..15 {
                for (count, frames) in counts.iter_mut().zip(&datagrams) {
                    *count += passed(rig, Hook::Out, &frames[piece..=piece])?;
                }
            }
            assert!(counts.iter().all(|n| [0, 15].contains(n)), "{counts:?}");
            whole += (counts[0] + counts[1]) as u32 / 15;
        }
        assert!((58..=62).contains(&whole), "{whole}");
        let tx = rig.flow(&udp).tx;
        assert_eq!((tx.offered, tx.sent, tx.bytes), (100, whole, 2_000_000));
        Ok(())
    })
}

#[test]
fn a_datagram_whose_tail_has_left_is_not_dropped() -> Result<()> {
    in_both(|rig, family| {
        let udp = rig::leaving(family).sized(4000);
        rig.level(100)?;
        assert_eq!(passed(rig, Hook::Out, &nth(&udp, 1))?, 0);
        let mut reversed = nth(&udp, 1);
        reversed.reverse();
        // Under the id of the one that was dropped.
        assert_eq!(passed(rig, Hook::Out, &reversed)?, 3);
        assert_eq!(rig.flow(&udp).tx.sent, 1);
        Ok(())
    })
}

#[test]
fn an_incomplete_datagram_is_neither_received_nor_sent() -> Result<()> {
    in_both(|rig, family| {
        let inbound = rig::arriving(family).sized(4000);
        for (hook, udp) in [
            (Hook::In(WEST), &inbound),
            (Hook::Out, &rig::forwarded(&inbound)),
        ] {
            for (number, order) in (1..).zip([&[0, 1, 2][..], &[0, 2], &[1, 2], &[2, 0, 1]]) {
                let frames = Vec::from_iter(order.iter().map(|&n| nth(udp, number)[n].clone()));
                assert_eq!(passed(rig, hook, &frames)?, order.len());
            }
        }
        let flow = rig.flow(&inbound);
        assert_eq!((flow.rx.packets, flow.tx.sent), (2, 2));
        Ok(())
    })
}

#[test]
fn a_flow_with_fragments_has_stamps_that_older_routers_disregard() -> Result<()> {
    in_both(|rig, family| {
        let udp = rig::leaving(family);
        rig.east_peer(Some(1500))?;
        passed(rig, Hook::Out, &nth(&udp.sized(4000), 1))?;
        let stamp = Stamp::find(&rig.send(Hook::Out, &udp)?.frame).expect("a stamp");
        assert_eq!((stamp.version, stamp.sent), (2, 2));

        let inbound = rig::arriving(family).with(|p| p.ttl = stamp.ttl);
        rig.send(Hook::In(WEST), &inbound.stamped(stamp))?;
        assert_eq!(rig.flow(&udp).rx.sample.stamp.sent.get(), 2);
        Ok(())
    })
}

#[test]
fn video_is_read_in_its_first_fragments() -> Result<()> {
    in_both(|rig, family| {
        let udp = rig::leaving(family);
        for number in 1..100_u16 {
            let (frame, is_last) = (u32::from(number / 2), number % 2 == 1);
            let packet = udp.with(|p| {
                p.payload = vec![0x80, 96 | u8::from(is_last) << 7];
                p.payload.extend(number.to_be_bytes());
                p.payload
                    .extend([3000 * frame, 0x1234_5678].map(u32::to_be_bytes).concat());
                // RFC 6184: the start or the end of a fragmented slice.
                p.payload
                    .extend([0x5c, if is_last { 0x41 } else { 0x81 }, 0x9a]);
                p.payload.resize(1472, 0x55);
            });
            passed(rig, Hook::Out, &nth(&packet, number))?;
        }
        assert_eq!(rig.flow(&udp).inspector.content(), Content::H264);
        Ok(())
    })
}

#[test]
fn a_relay_cuts_up_only_what_was_put_together_here() -> Result<()> {
    in_both(|rig, family| {
        let group = family.address("239.9.9.9", "ff05::9");
        let to_group = rig::arriving(family).with(|p| {
            p.addresses[1] = group;
            p.macs[1] = family.pick([1, 0, 0x5e, 9, 9, 9], [0x33, 0x33, 0, 0, 0, 9]);
        });
        let _egress = rig.plane.attach("east", faircast::plane::Role::Ethernet)?;
        let wire = Capture::open("east-far")?;
        rig.plane.set_group(tuple::words(group), Some(1 << EAST))?;
        rig.control.ports[EAST].mtu = 1280;
        rig.next_epoch()?;
        let before = rig.plane.counters()?;

        let (full, long) = (to_group.sized(1500), to_group.sized(3001));
        assert_eq!(passed(rig, Hook::Lan, &[full.frame(), long.frame()])?, 2);
        let mut frames = wire.frames();
        frames.retain(|frame| frame[..6] == to_group.macs[1]);
        let id = u32::from_be_bytes(frames[0][ETHERNET_LEN + 44..][..4].try_into()?);
        let relayed = long.with(|p| (p.macs[0], p.ttl) = (rig::mac(EAST), p.ttl - 1));
        assert_eq!(frames, relayed.fragments(family.pick(1256, 1232), id));
        let moved = rig.plane.counters()?.combine(&before, u32::wrapping_sub);
        assert_eq!((moved.relayed, moved.too_big, moved.errors), (1, 1, 0));

        // The next relay's copies are echoes.
        let echo = relayed.with(|p| (p.macs[0], p.ttl) = (rig::peer(EAST), p.ttl - 1));
        let echoes = echo.fragments(family.pick(1256, 1232), id);
        assert_eq!(passed(rig, Hook::In(EAST), &echoes)?, 0);
        Ok(())
    })
}
