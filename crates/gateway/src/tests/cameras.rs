//! Senders that bend RTP and MPEG-TS. On an idle link, each loses nothing that a relay would carry.

use super::streams::{gop, play};
use super::*;

pub type Frames = Vec<Vec<Vec<u8>>>;

/// Six seconds of H.264, in which no two payloads are alike.
pub fn camera() -> Frames {
    let mut stream = Stream::new(1);
    let mut frames = Vec::from_iter((0..150).map(|n| stream.frame(n, gop(n, true))));
    for (packet, count) in frames.iter_mut().flatten().zip(0x200u16..) {
        packet[16..18].copy_from_slice(&count.to_be_bytes());
    }
    frames
}

/// Six seconds of MPEG-TS with a packet to a frame, and a key frame each second.
pub fn muxer(pid: impl Fn(u8) -> u8) -> Frames {
    let mut stream = Stream::new(1);
    stream.payload_type = 33;
    let frame = |number: u8| {
        let flags = if number.is_multiple_of(25) { 0x40 } else { 0 };
        let mut cell = vec![
            0x47,
            0x41,
            pid(number),
            0x30 | number & 15,
            1,
            flags,
            0,
            0,
            1,
            0xe0,
        ];
        cell.resize(188, number);
        stream.timestamp = stream.timestamp.wrapping_add(TICKS);
        vec![stream.packet(&cell, false)]
    };
    (0..150).map(frame).collect()
}

/// Changes each packet from frame `first` on.
pub fn bent(mut frames: Frames, first: usize, bend: impl FnMut(&mut Vec<u8>)) -> Frames {
    frames[first..].iter_mut().flatten().for_each(bend);
    frames
}

/// With so many frame times from each frame to the next.
fn slowed(frames: &[Vec<Vec<u8>>], times: usize) -> Frames {
    let pause = vec![Vec::new(); times - 1];
    let with_pause = |frame: &Vec<Vec<u8>>| [std::slice::from_ref(frame), &pause].concat();
    frames.iter().flat_map(with_pause).collect()
}

fn number(packet: &mut [u8], change: impl FnOnce(u16) -> u16) {
    let changed = change(u16::from_be_bytes([packet[2], packet[3]]));
    packet[2..4].copy_from_slice(&changed.to_be_bytes());
}

pub fn with_client() -> Bench {
    let mut bench = plain();
    bench.client = Some((home(), Client::new(None, None, [2; 32])));
    bench.run(0.5);
    bench
}

fn plain() -> Bench {
    Bench::new(Settings::default())
}

pub fn carry(mut bench: Bench, frames: &Frames) -> Bench {
    for frame in frames {
        bench.feed(frame);
        bench.run(FRAME);
    }
    bench.run(1.0);
    bench
}

pub fn payloads(frames: &Frames) -> Vec<Vec<u8>> {
    let all = frames.iter().flatten();
    let payload = |packet: &Vec<u8>| RtpPacket::parse(packet).unwrap().payload().to_vec();
    all.map(payload).collect()
}

pub fn delivered(bench: &Bench) -> Vec<Vec<u8>> {
    bench.rtp().map(|rtp| rtp.payload().to_vec()).collect()
}

#[test]
fn whatever_a_sender_does_every_payload_arrives_in_order() {
    let mut clock = 0u32;
    let mut each_its_time = |packet: &mut Vec<u8>| {
        clock += 2000;
        packet[4..8].copy_from_slice(&clock.to_be_bytes());
    };
    let jump = |by: u16| move |p: &mut Vec<u8>| number(p, |n| n.wrapping_add(by));
    let retype =
        |from: u8, to: u8| move |p: &mut Vec<u8>| p[12] = if p[12] == from { to } else { p[12] };
    let start_code = |p: &mut Vec<u8>| drop(p.splice(12..12, [0, 0, 0, 1]));
    let padding = |p: &mut Vec<u8>| {
        p[0] |= 0x20;
        p.extend([0, 0, 0, 4]);
    };
    let extension = |p: &mut Vec<u8>| {
        p[0] |= 0x10;
        p.splice(12..12, [0xab, 0xac, 0, 1, 0, 0, 0, 0]);
    };
    let empty_if =
        |kind: u8| move |p: &mut Vec<u8>| p.truncate(if p[12] == kind { 12 } else { 999 });
    let mut rest = Vec::new();
    let move_cut = |p: &mut Vec<u8>| {
        let tail = p.split_off(150);
        p.splice(12..12, std::mem::replace(&mut rest, tail));
    };
    let keyless = bent(camera(), 0, retype(IDR, P));
    let rows = [
        ("joined in mid-group", camera()[7..].to_vec()),
        (
            "one timestamp",
            bent(camera(), 0, |p| p[4..8].fill(9))[7..].to_vec(),
        ),
        (
            "a timestamp for each packet",
            bent(camera(), 0, &mut each_its_time),
        ),
        (
            "timestamps set back",
            bent(camera(), 3, |p| p[4] = p[4].wrapping_sub(9)),
        ),
        ("numbers that jump", bent(camera(), 50, jump(30_000))),
        (
            "numbers set back a little",
            bent(camera(), 60, jump(65_500)),
        ),
        ("one number used twice", bent(camera(), 60, jump(65_535))),
        ("one number", bent(camera(), 0, |p| number(p, |_| 0))),
        (
            "every other number",
            bent(camera(), 0, |p| number(p, |n| n.wrapping_mul(2))),
        ),
        ("no markers", bent(camera(), 0, |p| p[1] &= 0x7f)),
        ("only markers", bent(camera(), 0, |p| p[1] |= 0x80)),
        (
            "a payload type like RTCP's",
            bent(camera(), 0, |p| p[1] = p[1] & 0x80 | 80),
        ),
        (
            "a new SSRC at a key frame",
            bent(camera(), 50, |p| p[8] = 9),
        ),
        ("a new SSRC in mid-group", bent(camera(), 60, |p| p[8] = 9)),
        ("no key frames", keyless),
        ("a new payload type", bent(camera(), 60, |p| p[1] ^= 1)),
        ("start codes", bent(camera(), 0, start_code)),
        ("padding", bent(camera(), 0, padding)),
        ("a header extension", bent(camera(), 0, extension)),
        ("empty keep-alives", bent(camera(), 60, empty_if(B))),
        ("a frame each 2 s", slowed(&camera()[20..30], 50)),
        ("cells cut anywhere", bent(muxer(|_| 1), 0, move_cut)),
        ("scrambled cells", bent(muxer(|_| 1), 60, |p| p[15] |= 0x80)),
        ("two programmes", muxer(|n| 1 + n % 2)),
        ("another codec", bent(camera(), 60, |p| p[12] = 0xff)),
        ("MPEG-TS joined in mid-group", muxer(|_| 1)[7..].to_vec()),
        ("a new video PID", muxer(|n| 1 + n / 60)),
        (
            "cells with trailers",
            bent(muxer(|_| 1), 60, |p| p.extend([7; 16])),
        ),
        (
            "counters that stand still",
            bent(muxer(|_| 1), 0, |p| p[15] &= 0xf0),
        ),
    ];
    let failures = rows.iter().filter_map(|(name, frames)| {
        let (got, sent) = (delivered(&carry(with_client(), frames)), payloads(frames));
        // Cells are packed anew, picture by picture.
        let same = got == sent || sent[0].len() == 188 && got.concat() == sent.concat();
        (!same).then(|| format!("{name}: {} of {}", got.len(), sent.len()))
    });
    assert_eq!(Vec::from_iter(failures), [""; 0]);
}

#[test]
fn a_fast_stream_loses_nothing_while_the_rate_is_still_rising() {
    // At 15 Mbit/s, from the start or after a still scene.
    for (still, bench) in [(0, with_client()), (110, with_client()), (110, plain())] {
        let mut stream = Stream::new(1);
        let size = |n| if n < still { 1 } else { 60 };
        let frame = |n| stream.frame(n % 125, &gop(n, true).repeat(size(n)));
        let frames = Vec::from_iter((0..still + 100).map(frame));
        let mut bench = carry(bench, &frames);
        bench.run(1.0);
        let stats = &bench.stats().receivers[0];
        assert_eq!(stats.dropped_frames, 0, "{still}: {stats:?}");
        assert_eq!(bench.rtp().count(), payloads(&frames).len());
    }
}

#[test]
fn a_packet_that_comes_long_after_its_turn_fills_its_hole() {
    for mut frames in [camera(), muxer(|_| 1)] {
        let sent = payloads(&frames);
        let late = frames[30].remove(0);
        frames[36].push(late);
        let bench = carry(with_client(), &frames);
        let mut packets = Vec::from_iter(bench.rtp());
        let first = packets[0].sequence_number();
        packets.sort_by_key(|rtp| rtp.sequence_number().wrapping_sub(first));
        assert!(packets.iter().map(|rtp| rtp.payload()).eq(&sent));
    }
}

#[test]
fn what_cannot_be_read_goes_on_bit_for_bit() {
    let mut rng = fastrand::Rng::with_seed(1);
    let srtp = bent(camera(), 0, |packet| rng.fill(&mut packet[12..]));
    let bare = bent(muxer(|_| 1), 0, |packet| drop(packet.drain(..12)));
    for frames in [srtp, bare] {
        let bench = carry(with_client(), &frames);
        let sent = bench.sent.iter().filter(|(_, t)| t.channel == Channel::Rtp);
        assert!(sent.map(|(_, t)| &t.bytes).eq(frames.iter().flatten()));
    }
}

#[test]
fn a_stream_follows_its_sender_to_another_address_and_past_a_false_goodbye() {
    let (mut bench, frames) = (with_client(), camera());
    let bye = Report {
        ssrc: 1,
        bye: true,
        ..Report::default()
    };
    for (index, frame) in frames.iter().enumerate() {
        let from = if index < 60 { sender() } else { at(3, 4000) };
        (frame.iter()).for_each(|packet| bench.gateway.on_rtp(bench.now, from, packet));
        if index == 30 {
            (bench.gateway).on_rtcp(bench.now, control_address(from), &bye.encode(None));
        }
        bench.run(FRAME);
    }
    assert!(delivered(&bench) == payloads(&frames));
}

#[test]
fn without_key_frames_a_short_link_is_filled_with_any_frames() {
    let (mut bench, mut stream) = (Bench::fixed(120e3), Stream::new(1));
    for number in 0..250 {
        bench.feed(&stream.frame(number, &[P]));
        bench.run(FRAME);
    }
    bench.sent.clear();
    for number in 0..125 {
        bench.feed(&stream.frame(number, &[P]));
        bench.run(FRAME);
    }
    assert!((70..=76).contains(&bench.rtp().count()));
}

#[test]
fn vp8_vp9_and_av1_lose_the_tails_of_their_groups() {
    // The payload's first bytes: at the start of a key frame, of any other, and in mid-frame.
    let codecs: [(&str, [&[u8]; 3]); 3] = [
        (
            "vp8",
            [&[0x10, 0x10, 0, 0, 0x9d, 0x01, 0x2a], &[0x10, 0x11], &[0]],
        ),
        (
            "vp9",
            [&[0x08, 0x82, 0x49, 0x83, 0x42], &[0x08, 0x86], &[0x04]],
        ),
        ("av1", [&[0x58, 0x08], &[0x50, 0x30], &[0x90]]),
    ];
    for (name, [key, other, rest]) in codecs {
        let mut stream = Stream::new(1);
        let frame = |number: u8| {
            stream.timestamp = stream.timestamp.wrapping_add(TICKS);
            let first = if number.is_multiple_of(25) {
                key
            } else {
                other
            };
            let mut packet = |start: &[u8], marker| {
                stream.packet(&[start, &vec![number; 960 - start.len()]].concat(), marker)
            };
            vec![packet(first, false), packet(rest, true)]
        };
        let bench = carry(Bench::fixed(280e3), &(0..250).map(frame).collect());
        assert_eq!(bench.stats().sources[0].format, name);
        let mut numbers = Vec::from_iter(bench.rtp().map(|rtp| rtp.payload()[99]));
        numbers.dedup();
        assert!((160..200).contains(&numbers.len()), "{name}: {numbers:?}");
        let decodable = |pair: &[u8]| pair[1] == pair[0] + 1 || pair[1].is_multiple_of(25);
        assert!(numbers.windows(2).all(decodable), "{name}: {numbers:?}");
        assert!(bench.gaps().is_empty(), "{name}");
    }
}

#[test]
fn the_source_is_asked_for_a_key_frame_when_a_player_joins_or_asks() {
    let (mut bench, mut stream) = (plain(), Stream::new(1));
    let mut requests = |bench: &mut Bench, frames| {
        bench.sent.clear();
        match frames {
            None => play(bench, &mut stream, 0..30, false),
            Some(count) => (0..count).for_each(|_| play(bench, &mut stream, 1..2, false)),
        }
        let reports = bench.rtcp(sender());
        reports.filter(|report| report.wants_key == Some(1)).count()
    };
    assert_eq!(requests(&mut bench, None), 0);
    (bench.gateway).set_receivers(bench.now, &[home(), at(8, 6000), at(9, 6000)]);
    assert_eq!(requests(&mut bench, Some(20)), 1);
    assert_eq!(requests(&mut bench, Some(200)), 2);
    let pli = Report {
        wants_key: Some(1),
        ..Report::default()
    };
    (bench.gateway).on_rtcp(bench.now, control_address(home()), &pli.encode(None));
    assert_eq!(requests(&mut bench, Some(100)), 1);
}

/// Plays [`camera`] from two hosts, the second with these changes and from frame `start` on. Returns
/// the bench, and what each has sent.
fn two_cameras(mut bench: Bench, start: usize, bend: fn(&mut Vec<u8>)) -> (Bench, [Frames; 2]) {
    let mut second = bent(bent(camera(), 0, bend), 0, |packet| packet[20] = 2);
    second[..start].fill(Vec::new());
    let first = camera();
    for (own, other) in first.iter().zip(&second) {
        bench.feed(own);
        (other.iter()).for_each(|packet| bench.gateway.on_rtp(bench.now, at(3, 4000), packet));
        bench.run(FRAME);
    }
    bench.run(1.0);
    (bench, [first, second])
}

/// The payloads under each SSRC, with the first camera's first.
fn by_ssrc(bench: &Bench) -> Vec<Vec<Vec<u8>>> {
    let mut streams = std::collections::BTreeMap::<_, Vec<_>>::new();
    for rtp in bench.rtp() {
        (streams.entry(rtp.ssrc()).or_default()).push(rtp.payload().to_vec());
    }
    let mut streams = Vec::from_iter(streams.into_values());
    streams.sort_by_key(|stream| stream[stream.len() - 1][8]);
    streams
}

#[test]
fn cameras_at_two_addresses_both_arrive_whole() {
    let bends: [fn(&mut Vec<u8>); 2] = [|p| p[11] = 7, |p| number(p, |n| n ^ 0x8000)];
    for (start, bend) in [0, 50].into_iter().flat_map(|at| bends.map(|b| (at, b))) {
        let (bench, sent) = two_cameras(with_client(), start, bend);
        assert!(by_ssrc(&bench) == sent.map(|frames| payloads(&frames)));
    }
    // Twins with the same numbers too are told apart before their second key frame.
    let (bench, sent) = two_cameras(with_client(), 0, |_| {});
    let got = by_ssrc(&bench);
    assert!((0..2).all(|n| got[n].ends_with(&payloads(&sent[n][25..].to_vec()))));
}

#[test]
fn two_cameras_share_a_short_link() {
    let (bench, _) = two_cameras(Bench::fixed(300e3), 0, |packet| packet[11] = 7);
    let counts = Vec::from_iter(by_ssrc(&bench).iter().map(Vec::len));
    assert!(
        counts.len() == 2 && counts.iter().all(|n| (105..150).contains(n)),
        "{counts:?}"
    );
}

#[test]
fn a_camera_that_starts_again_at_another_address_goes_on_as_the_same_stream() {
    for ssrc in [1, 9] {
        let frames = bent(camera(), 50, |packet| {
            packet[11] = ssrc;
            number(packet, |n| n ^ 0x8000);
        });
        let mut bench = with_client();
        for (index, frame) in frames.iter().enumerate() {
            let from = if index < 50 { sender() } else { at(3, 4000) };
            (frame.iter()).for_each(|packet| bench.gateway.on_rtp(bench.now, from, packet));
            bench.run(FRAME);
        }
        assert!(by_ssrc(&bench) == [payloads(&frames)] && bench.gaps().is_empty());
    }
}
