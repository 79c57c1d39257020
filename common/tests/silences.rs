//! Only video is cut in runs: whatever else a flow holds keeps arriving.

mod hop;

use faircast_common::media::{Content, Format, Inspector};
use hop::Hop;

/// A minute's worth.
const PACKETS: usize = 240 * hop::PER_EPOCH;

/// What the flow was taken for, and which of its packets pass with 40% taken.
fn thin(format: Format, packet: impl Fn(usize) -> Vec<u8>) -> (Content, Vec<bool>) {
    let (mut hop, mut inspector) = (Hop::new(40, 1), Inspector::default());
    let passed = Vec::from_iter((0..PACKETS).map(|n| {
        let payload = packet(n);
        let unit = inspector.inspect(format, 0, &payload[..]);
        hop.passes(n, unit, 28 + payload.len() as u32)
    }));
    (inspector.content(), passed)
}

fn longest_gap(passed: &[bool]) -> usize {
    passed.split(|it| *it).map(<[bool]>::len).max().unwrap()
}

/// Whether all that `is_vital` have passed, once the flow has shown what it is.
fn all_pass(passed: &[bool], is_vital: impl Fn(usize) -> bool) -> bool {
    (300..PACKETS).all(|n| passed[n] || !is_vital(n))
}

fn rtp(payload_type: u8, n: usize, time: usize, payload: &[u8], size: usize) -> Vec<u8> {
    let (number, time) = ((n as u16).to_be_bytes(), (time as u32).to_be_bytes());
    let mut packet = [
        &[0x80, payload_type][..],
        &number,
        &time,
        &[0, 0, 0, 7],
        payload,
    ]
    .concat();
    packet.resize(size, n as u8 | 1);
    packet
}

fn telemetry(n: usize) -> Vec<u8> {
    vec![0xfd; 420 + n * 37 % 500]
}

#[test]
fn what_cannot_be_read_loses_single_packets_unless_a_class_calls_it_video() {
    let (content, passed) = thin(Format::Auto, telemetry);
    assert_eq!(content, Content::Unknown);
    assert!(longest_gap(&passed) <= 4, "{}", longest_gap(&passed));
    assert!(longest_gap(&thin(Format::Video, telemetry).1) > 200);
}

#[test]
fn small_packets_among_large_ones_go_last() {
    for small in [300, 720] {
        let (_, passed) = thin(Format::Auto, |n| vec![0xfd; [1400, small][n % 2]]);
        assert!(all_pass(&passed, |n| n % 2 == 1) && passed.contains(&false));
    }
}

#[test]
fn sound_with_two_packets_to_a_timestamp_is_no_video() {
    let (content, passed) = thin(Format::Auto, |n| rtp(8, n, n / 2 * 1280, &[], 652));
    assert_eq!(content, Content::Audio);
    assert!(longest_gap(&passed) <= 4);
}

#[test]
fn video_is_read_inside_a_turn_channel() {
    let (content, _) = thin(Format::Auto, |n| {
        let nal = if n % 50 == 0 {
            [0x65, 0x88]
        } else {
            [0x41, 0x9a]
        };
        let mut inner = rtp(96, n, n * 3000, &nal, 500 + n * 37 % 500);
        inner[1] |= 0x80;
        [&[0x40, 1][..], &(inner.len() as u16).to_be_bytes(), &inner].concat()
    });
    assert_eq!(content, Content::H264);
}

#[test]
fn a_program_stream_keeps_its_sound() {
    let is_sound = |n| n % 5 == 4;
    let (_, passed) = thin(Format::Auto, |n| match is_sound(n) {
        true => rtp(96, n, n / 5 * 3600, &[0, 0, 1, 0xc0], 346),
        false => rtp(96, n, n / 5 * 3600, &[], [1400, 1400, 1400, 700][n % 5]),
    });
    assert!(all_pass(&passed, is_sound) && longest_gap(&passed) >= 4);
}
