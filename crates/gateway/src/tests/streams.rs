//! What a receiver is sent of a stream.

use super::*;
use crate::wire::SenderInfo;

/// 25 frames: 31 packets with B-frames, or as many without.
pub fn gop(number: u8, b_frames: bool) -> &'static [u8] {
    match number % 25 {
        0 => &[SPS, PPS, IDR, IDR, IDR, IDR, IDR],
        index if b_frames && index % 2 == 0 => &[B],
        _ => &[P],
    }
}

pub fn play(bench: &mut Bench, stream: &mut Stream, frames: std::ops::Range<u8>, b_frames: bool) {
    for number in frames {
        bench.feed(&stream.frame(number, gop(number, b_frames)));
        bench.run(FRAME);
    }
}

/// The numbers of the frames that were sent, once it is sure that each is whole and decodable.
pub fn decodable(bench: &Bench, b_frames: bool) -> Vec<u8> {
    let packets: Vec<_> = bench
        .rtp()
        .map(|p| [0, 1].map(|i| p.payload()[i]))
        .collect();
    let mut numbers = Vec::new();
    for frame in packets.chunk_by(|a, b| a[1] == b[1]) {
        let (number, headers) = (frame[0][1], frame.iter().map(|packet| packet[0]));
        assert!(
            headers.eq(gop(number, b_frames).iter().copied()),
            "{number}"
        );
        let mut needed = (number - number % 25..number).filter(|&n| gop(n, b_frames) != [B]);
        assert!(
            needed.all(|n| numbers.contains(&n)),
            "{number}: {numbers:?}"
        );
        numbers.push(number);
    }
    numbers
}

#[test]
fn an_ample_link_gets_every_packet_as_it_came() {
    let (mut bench, mut stream) = (Bench::new(Settings::default()), Stream::new(1));
    bench.client = Some((home(), Client::new(None, None, [2; 32])));
    bench.run(0.5);
    play(&mut bench, &mut stream, 0..100, true);
    assert_eq!(decodable(&bench, true), Vec::from_iter(0..100));
    assert!(bench.gaps().is_empty());
    let last = bench.rtp().last().unwrap();
    assert_eq!((last.ssrc(), last.timestamp()), (1, stream.timestamp));
}

#[test]
fn any_rate_is_filled_with_whole_decodable_frames() {
    for (b_frames, kbps) in [
        (true, 200),
        (true, 100),
        (false, 200),
        (false, 100),
        (false, 40),
    ] {
        let mut bench = Bench::fixed(f64::from(kbps) * 1e3);
        play(&mut bench, &mut Stream::new(1), 0..250, b_frames);
        let used = 8 * bench.rtp().count() as u32 / 10;
        assert!(
            (kbps * 9 / 10..=kbps + 2).contains(&used),
            "{used} of {kbps}"
        );
        bench.run(8.0);
        let numbers = decodable(&bench, b_frames);
        assert!(bench.gaps().is_empty());
        if (b_frames, kbps) == (true, 200) {
            // Leaving out B-frames is enough here.
            assert!((0..250).all(|n| gop(n, true) == [B] || numbers.contains(&n)));
        }
        let info = bench.rtcp(home()).filter_map(|r| r.sender).last().unwrap();
        let count = bench.rtp().count() as u32;
        assert_eq!((info.packets, info.octets), (count, 960 * count));
    }
}

#[test]
fn the_daemons_advice_caps_the_rate_while_it_lasts() {
    let (mut bench, mut stream) = (Bench::new(Settings::default()), Stream::new(1));
    bench.client = Some((home(), Client::new(None, None, [2; 32])));
    let mut kbps = |frames: std::ops::Range<u8>, advice| {
        let before = bench.rtp().count();
        for number in frames.clone() {
            bench.gateway.advise(bench.now, |_| advice);
            play(&mut bench, &mut stream, number..number + 1, false);
        }
        (bench.rtp().count() - before) * 8 * 25 / frames.len()
    };
    assert!((140..=155).contains(&kbps(0..125, Some(150_000))));
    assert!(kbps(125..250, None) >= 248);
    decodable(&bench, false);
}

#[test]
fn a_late_receiver_starts_at_a_key_frame_with_the_parameter_sets_that_it_missed() {
    let (mut bench, mut stream) = (Bench::new(Settings::default()), Stream::new(1));
    bench.gateway.set_receivers(0.0, &[]);
    play(&mut bench, &mut stream, 0..30, false);
    bench.gateway.set_receivers(bench.now, &[home()]);
    for headers in [P, IDR, P, IDR] {
        bench.feed(&stream.frame(9, &[headers]));
        bench.run(FRAME);
    }
    let headers: Vec<_> = bench.rtp().map(|rtp| rtp.payload()[0]).collect();
    assert_eq!(headers, [SPS, PPS, IDR, P, IDR]);
}

#[test]
fn disorder_before_the_gateway_is_undone_and_loss_there_stays_visible() {
    let (mut bench, mut stream) = (Bench::new(Settings::default()), Stream::new(1));
    let mut packets = stream.frame(0, gop(0, false));
    packets.swap(4, 5);
    packets.push(packets[3].clone());
    bench.feed(&packets);
    stream.frame(1, &[P, P]);
    play(&mut bench, &mut stream, 2..10, false);
    assert_eq!((bench.rtp().count(), bench.gaps()), (15, vec![3]));
    let markers: Vec<_> = bench.rtp().map(|rtp| rtp.marker_bit()).collect();
    assert_eq!(markers.iter().position(|&marker| marker), Some(6));
}

#[test]
fn loss_just_before_a_dropped_frame_stays_visible() {
    let (mut bench, mut stream) = (Bench::fixed(200e3), Stream::new(1));
    bench.feed(&stream.frame(0, &gop(0, true).repeat(2)));
    stream.frame(1, &[P]);
    play(&mut bench, &mut stream, 2..4, true);
    bench.run(1.0);
    assert!(bench.rtp().all(|rtp| rtp.payload()[0] != B));
    assert_eq!(bench.gaps(), [2]);
}

#[test]
fn mpeg_ts_without_video_resumes_when_its_sender_starts_again() {
    let mut bench = Bench::new(Settings::default());
    let cell = [&[0x47, 1, 1, 0x10][..], &[0; 184]].concat();
    for mut stream in [1, 2].map(Stream::new) {
        bench.sent.clear();
        for _ in 0..75 {
            stream.timestamp = stream.timestamp.wrapping_add(TICKS);
            bench.feed(&[stream.packet(&cell, false)]);
            bench.run(FRAME);
        }
        assert!(bench.rtp().count() > 45);
    }
}

#[test]
fn a_muted_sender_that_still_reports_is_not_given_up() {
    let (mut bench, mut audio) = (Bench::new(Settings::default()), Stream::new(1));
    audio.payload_type = 0;
    bench.feed(&[(); 3].map(|()| audio.packet(&[0; 80], false)));
    let report = Report {
        ssrc: 1,
        ..Report::default()
    };
    for _ in 0..4 {
        bench.run(5.0);
        (bench.gateway).on_rtcp(bench.now, control_address(sender()), &report.encode(None));
    }
    assert!(!bench.rtcp(home()).any(|report| report.bye));
    bench.run(11.0);
    assert!(bench.rtcp(home()).any(|report| report.bye));
}

#[test]
fn renditions_switch_at_key_frames_on_one_line_of_numbers() {
    let mut bench = Bench::fixed(350e3);
    let (mut large, mut small) = (Stream::new(1), Stream::new(2));
    small.payload_type = 97;
    for number in 0..250 {
        if number == 110 {
            bench.gateway.set_start_rate(home(), 2e6);
        }
        bench.feed(&large.frame(number, &gop(number, false).repeat(3)));
        bench.feed(&small.frame(number, gop(number, false)));
        bench.run(FRAME);
    }
    let packets: Vec<_> = bench.rtp().collect();
    let runs = packets.chunk_by(|a, b| a.payload()[2] == b.payload()[2]);
    let starts: Vec<_> = runs
        .map(|run| [0, 2].map(|i| run[0].payload()[i]))
        .collect();
    assert_eq!(starts, [[SPS, 1], [SPS, 2], [SPS, 1]]);
    assert!(bench.gaps().is_empty());
    for packet in &packets {
        let ticks = packet.timestamp().wrapping_sub(packets[0].timestamp());
        assert_eq!(ticks, TICKS * u32::from(packet.payload()[1]));
        assert_eq!((packet.ssrc(), packet.payload_type()), (1, 96));
    }
}

#[test]
fn a_sender_that_starts_again_goes_on_as_the_same_stream() {
    let mut bench = Bench::new(Settings::default());
    play(&mut bench, &mut Stream::new(1), 0..25, false);
    bench.run(1.0);
    play(&mut bench, &mut Stream::new(2), 50..75, false);
    assert!(
        decodable(&bench, false)
            .into_iter()
            .eq((0..25).chain(50..75))
    );
    assert!(bench.gaps().is_empty() && bench.rtp().all(|rtp| rtp.ssrc() == 1));
    let times: Vec<_> = bench.rtp().map(|rtp| rtp.timestamp()).collect();
    assert_eq!(times[times.len() - 1].wrapping_sub(times[0]), 74 * TICKS);
}

#[test]
fn sound_goes_first_and_loses_nothing() {
    let mut bench = Bench::fixed(150e3);
    let (mut video, mut audio) = (Stream::new(1), Stream::new(2));
    audio.payload_type = 111;
    for number in 0..100 {
        bench.feed(&video.frame(number, gop(number, false)));
        audio.timestamp = audio.timestamp.wrapping_add(1920);
        // As Opus, and a malformed aggregate as H.264.
        bench.feed(&[audio.packet(&[0x78; 80], false)]);
        bench.run(FRAME);
    }
    bench.run(0.2);
    assert_eq!(bench.rtp().filter(|rtp| rtp.ssrc() == 2).count(), 100);
    assert!(bench.stats().receivers[0].dropped_frames > 20);
}

#[test]
fn the_senders_clock_name_and_goodbye_are_passed_on_and_it_is_answered() {
    let (mut bench, mut stream) = (Bench::new(Settings::default()), Stream::new(1));
    let (ntp, start) = (77 << 32, stream.timestamp);
    let mut report = Report {
        ssrc: 1,
        sender: Some(SenderInfo {
            ntp,
            timestamp: start,
            packets: 0,
            octets: 0,
        }),
        cname: "camera".into(),
        ..Report::default()
    };
    let from = control_address(sender());
    bench.gateway.on_rtcp(0.0, from, &report.encode(None));
    play(&mut bench, &mut stream, 0..200, false);
    for report in bench.rtcp(home()).skip(1) {
        let info = report.sender.unwrap();
        let by_ntp = (info.ntp - ntp) as f64 / 2f64.powi(32);
        let by_rtp = f64::from(info.timestamp.wrapping_sub(start)) / 90e3;
        assert!(by_ntp > 0.0 && (by_ntp - by_rtp).abs() < 1e-3 && report.cname == "camera");
    }
    assert_eq!(bench.rtcp(sender()).last().unwrap().blocks[0].lost, 0);
    report.bye = true;
    bench.gateway.on_rtcp(bench.now, from, &report.encode(None));
    bench.run(2.0);
    assert_eq!(bench.rtcp(home()).filter(|report| report.bye).count(), 1);
}

#[test]
fn mpeg_ts_keeps_its_audio_its_clock_and_its_counters() {
    let (mut bench, mut stream) = (Bench::fixed(200e3), Stream::new(1));
    stream.payload_type = 33;
    let (mut cells, mut counters) = (Vec::new(), [0u8; 2]);
    for number in 0..100u8 {
        for index in 0..10 {
            let audio = usize::from(index == 5);
            let mut cell = vec![0x47, 1, audio as u8, 0x10 | counters[audio] & 0x0f];
            counters[audio] = counters[audio].wrapping_add(1);
            if index == 0 {
                (cell[1], cell[3]) = (0x41, cell[3] | 0x20);
                let flags = if number % 25 == 0 { 0x50 } else { 0x10 };
                cell.extend([7, flags, 0, 0, 0, number, 0, 0, 0, 0, 1, 0xe0]);
            }
            cell.resize(188, number);
            cells.extend(cell);
        }
        while cells.len() >= 7 * 188 {
            bench.feed(&[stream.packet(cells.drain(..7 * 188).as_slice(), false)]);
        }
        bench.run(FRAME);
    }
    bench.run(3.0);
    let sent: Vec<u8> = bench.rtp().flat_map(|rtp| rtp.payload().to_vec()).collect();
    let of = |pid| sent.chunks(188).filter(move |cell| cell[2] == pid);
    assert!(of(1).map(|cell| cell[187]).eq(0..99));
    let clocks = of(0).filter(|cell| cell[3] & 0x20 != 0);
    assert!(clocks.map(|cell| cell[9]).eq(0..100));
    let video: Vec<_> = of(0).filter(|cell| cell[3] & 0x10 != 0).collect();
    let counted = |(index, cell): (usize, &&[u8])| usize::from(cell[3] & 0x0f) == index % 16;
    assert!(video.iter().enumerate().all(counted));
    let frames: Vec<_> = video.chunk_by(|a, b| a[187] == b[187]).collect();
    assert!((50..85).contains(&frames.len()), "{}", frames.len());
    assert!(frames.iter().all(|f| f.len() == 9 || f[0][187] == 99));
}
