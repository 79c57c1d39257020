//! The bytes of a report, and what damaged ones do.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::wire::{Block, Measure};

fn report() -> Report {
    Report {
        ssrc: 0x0102_0304,
        blocks: vec![Block {
            ssrc: 1,
            fraction_lost: 2,
            lost: -3,
            highest: 4,
            jitter: 5,
            last_sr: 6,
            since_sr: 7,
        }],
        cname: "host".into(),
        measure: Some(Measure {
            gap_ns: 8,
            link_kbps: 9,
            held_us: 10,
        }),
        ..Report::default()
    }
}

#[test]
fn a_receiver_report_has_the_documented_bytes() {
    let words: [u32; 16] = [
        0x81c9_000b,
        0x0102_0304,
        1,
        0x02ff_fffd,
        4,
        5,
        6,
        7,
        0x474d_0010,
        8,
        9,
        10,
        0x81ca_0003,
        0x0102_0304,
        0x0104_686f,
        0x7374_0000,
    ];
    let bytes = report().encode(None);
    assert_eq!(bytes, words.map(u32::to_be_bytes).as_flattened());
    assert_eq!(Report::parse(&bytes), Some(report()));
}

#[test]
fn what_is_malformed_or_stray_is_counted_and_goes_nowhere() {
    let mut bench = Bench::new(Settings::default());
    let mut client = Client::new(None, None, [2; 32]);
    let (rtp, rtcp) = (Stream::new(1).packet(&[1; 8], false), report().encode(None));
    let with = |bytes: &[u8], first: u8| [&[first], &bytes[1..]].concat();
    // Empty, short, version 1, and with CSRCs or blocks that are not there.
    for bytes in [&[][..], &rtp[..11], &with(&rtp, 0x40), &with(&rtp, 0x8f)] {
        bench.gateway.on_rtp(0.0, sender(), bytes);
        assert!(!client.on_rtp(0.0, sender(), bytes));
    }
    for bytes in [&[][..], &rtcp[..47], &with(&rtcp, 0x41), &with(&rtcp, 0x8f)] {
        bench.gateway.on_rtcp(0.0, control_address(home()), bytes);
        assert!(!client.on_rtcp(0.0, sender(), bytes));
    }
    bench.feed(&[rtp]);
    bench.run(3.0);
    let (gateway, client) = (bench.stats(), client.stats(0.0));
    assert_eq!((gateway.malformed_rtp, gateway.malformed_rtcp), (4, 4));
    assert_eq!((client.malformed_rtp, client.malformed_rtcp), (4, 4));
    assert_eq!((gateway.stray_rtp, bench.rtp().count()), (1, 0));
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 48,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn damaged_packets_never_make_the_gateway_send_nonsense(
        format in prop::sample::select(&[Format::Auto, Format::H264, Format::H265, Format::Mpegts][..]),
        damage in prop::collection::vec((0..64usize, any::<u8>(), 0..2000usize), 60),
    ) {
        let mut bench = Bench::new(Settings { format, ..Settings::default() });
        let (mut stream, mut client) = (Stream::new(1), Client::new(None, None, [2; 32]));
        let mut fed = Vec::new();
        for (number, (index, byte, len)) in damage.into_iter().enumerate() {
            let header = [IDR, P, B, SPS, 0x18, 0x1c, 0x60, 0x62, 0x47][len % 9];
            let mut packets = stream.frame(number as u8, &[header, header]);
            let mut claim = report();
            claim.blocks[0].highest = bench.rtp().last().map_or(0, |p| p.sequence_number().into());
            packets.push(claim.encode(None));
            for packet in &mut packets[1..] {
                packet[index] = byte;
                packet.truncate(len);
                client.on_rtp(bench.now, sender(), packet);
            }
            bench.feed(&packets[..2]);
            fed.push(packets[1].clone());
            bench.gateway.on_rtcp(bench.now, control_address(home()), &packets[2]);
            bench.run(FRAME);
            client.poll(bench.now, |_| None);
        }
        // Both of these parse all that was sent, unless it was a stream of something else.
        let foreign = |(_, sent): &(f64, Transmit)| fed.contains(&sent.bytes);
        bench.sent.retain(|sent| !foreign(sent));
        let sent = bench.rtp().count() + bench.rtcp(home()).chain(bench.rtcp(sender())).count();
        prop_assert_eq!(sent, bench.sent.len());
    }
}
