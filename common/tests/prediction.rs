//! A packet that is recognised by its RTP header alone gets the same reading as in full.

use faircast_common::flow::{Flow, Tx};
use faircast_common::media::{Content, Format, Inspector, Role, Unit};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{RngAlgorithm, RngSeed, TestRng};

const FULL: usize = 1188;

#[derive(Clone, Copy, Debug)]
enum Payloads {
    H264,
    H265,
    Encrypted,
}

/// Frames of these sizes, with a key frame of three times as much in every twelve.
fn stream(payloads: Payloads, sizes: &[usize], ssrc: u8) -> Vec<Vec<u8>> {
    let mut random = TestRng::deterministic_rng(RngAlgorithm::ChaCha);
    let mut packets = Vec::new();
    for (frame, size) in (0_u32..).zip(sizes) {
        let is_key = frame % 12 == 0;
        let size = size * if is_key { 3 } else { 1 };
        for at in (0..size).step_by(FULL) {
            let (begins, ends) = (u8::from(at == 0), u8::from(at + FULL >= size));
            let mut payload = vec![0; (size - at).clamp(4, FULL)];
            random.fill_bytes(&mut payload);
            let part = begins << 7 | ends << 6;
            let header: &[u8] = match payloads {
                Payloads::H264 => &[0x7c, part | if is_key { 5 } else { 1 }, 0x88],
                Payloads::H265 => &[0x62, 1, part | if is_key { 19 } else { 1 }, 0x88],
                Payloads::Encrypted => &[],
            };
            payload[..header.len()].copy_from_slice(header);
            let (number, time) = (
                (packets.len() as u16).to_be_bytes(),
                (3000 * frame).to_be_bytes(),
            );
            packets.push(
                [
                    &[0x80, ends << 7 | 96],
                    &number[..],
                    &time,
                    &[0, 0, 0, ssrc],
                    &payload,
                ]
                .concat(),
            );
        }
    }
    packets
}

/// Predicted packets do not count towards the guess whether a stray that cannot be read is video.
fn reading(mut unit: Unit) -> Unit {
    if unit.role == Role::BLIND {
        unit.role = Role::MARKED;
    }
    unit
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 40,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    /// Two streams with the same numbers share the flow, and packets are lost, doubled and swapped.
    #[test]
    fn prediction_changes_no_reading(
        payloads in prop_oneof![Just(Payloads::H264), Just(Payloads::H265), Just(Payloads::Encrypted)],
        sizes in vec(4 * FULL..12 * FULL, 60),
        mishaps in vec((0..4, 0..400_usize), 0..20),
    ) {
        let (mut packets, other) = (stream(payloads, &sizes, 2), stream(payloads, &sizes, 4));
        for (kind, at) in mishaps {
            let at = at % (packets.len() - 1);
            match kind {
                0 => drop(packets.remove(at)),
                1 => packets.insert(at, packets[at].clone()),
                2 => packets.swap(at, at + 1),
                _ => packets.insert(at, other[at % other.len()].clone()),
            }
        }
        let (mut flow, mut in_full, mut predicted) = (Flow::default(), Inspector::default(), 0);
        for (number, packet) in packets.iter().enumerate() {
            predicted += usize::from(flow.inspector.expects_more());
            flow.tx.set(Tx::INSPECT, true);
            flow.inspect(0, &packet[..]);
            let unit = in_full.inspect(Format::Auto, 0, &packet[..]);
            prop_assert_eq!(reading(flow.inspector.unit), reading(unit), "packet {}", number);
        }
        prop_assert!(predicted > packets.len() / 2, "{predicted} of {}", packets.len());
    }
}

/// Runs an epoch, and returns how many of its packets were read.
fn epoch(flow: &mut Flow, packets: &[Vec<u8>]) -> usize {
    flow.tx.set(Tx::INSPECT, true);
    flow.inspector.wake();
    let is_read = |packet: &&Vec<u8>| {
        let is_read = flow.tx.has(Tx::INSPECT);
        flow.inspect(0, &packet[..]);
        is_read
    };
    packets.iter().filter(is_read).count()
}

#[test]
fn a_blank_flow_is_read_once_an_epoch_until_it_shows_something_and_a_call_always() {
    for (size, read) in [(FULL, 1), (100, 10)] {
        let (mut flow, opaque) = (Flow::default(), vec![vec![0xfd; size]; 10]);
        let reads = Vec::from_iter((0..9).map(|_| epoch(&mut flow, &opaque)));
        assert_eq!([reads[0], reads[8]], [10, read]);

        let video = stream(Payloads::H264, &[10 * FULL; 6], 2);
        let reads = Vec::from_iter(video.chunks(10).map(|some| epoch(&mut flow, some)));
        assert_eq!(reads[1], 10);
        assert_eq!(flow.inspector.content(), Content::H264);
    }
}
