//! Video in RTP and SRTP. With 30% taken, a perfect thinner shows a little under 0.7 of the frames,
//! since key frames are larger than others.

use std::fs;
use std::process::Command;

use anyhow::Result;
use faircast_common::media::Content;
use faircast_tests::scratch::Scratch;
use faircast_tests::{process, video};

use crate::record::{Datagram, record};
use crate::router::Router;
use crate::stream::{LIVE, RTP, SECONDS, SRTP, Stream, X264, ffmpeg};
use crate::viewer::{AV1_DELIMITER, Packing, RTP_HEADER, Viewer};

const MARKER: u8 = 0x80;
const UDPSINK: &str = "udpsink host=127.0.0.1 port=5004 sync=false";

fn header(sequence: usize, frame: usize, last: bool) -> Vec<u8> {
    let kind = [0x80, (u8::from(last) * MARKER) | 96];
    let time = (3600 * frame as u32).to_be_bytes();
    [&kind[..], &(sequence as u16).to_be_bytes(), &time, b"ssrc"].concat()
}

/// From each frame's pieces: an RTP payload, and what a viewer takes from it.
fn repacked(
    packing: Packing,
    frames: impl Iterator<Item = Vec<(Vec<u8>, Vec<u8>)>>,
) -> Result<Stream> {
    let (mut sent, mut clear) = (Vec::new(), Vec::new());
    for (frame, pieces) in frames.enumerate() {
        let count = pieces.len();
        for ((payload, piece), number) in pieces.into_iter().zip(1..) {
            sent.push([header(sent.len(), frame, number == count), payload].concat());
            clear.push(piece);
        }
    }
    Ok(Stream::new(packing, SECONDS, clear)?.sent_as(sent))
}

/// As cameras send that take a whole frame, start codes and all, for one unit.
fn with_start_codes(stream: &Stream) -> Result<Stream> {
    let frames = stream
        .sent
        .chunk_by(|a, b| a[4..8] == b[4..8])
        .map(|packets| {
            let units = packets.iter().map(|p| video::h264(&p[RTP_HEADER..]));
            let frame = units.collect::<Vec<_>>().concat();
            let (first, body) = (frame[4], &frame[5..]);
            let last = body.len().div_ceil(1200) - 1;
            let fragment = |(number, chunk): (usize, &[u8])| {
                let ends = u8::from(number == 0) << 7 | u8::from(number == last) << 6;
                let head = match last {
                    0 => vec![first],
                    _ => vec![first & 0x60 | 28, ends | first & 0x1f],
                };
                let lead = if number == 0 { &frame[..5] } else { &[] };
                ([&head, chunk].concat(), [lead, chunk].concat())
            };
            body.chunks(1200).enumerate().map(fragment).collect()
        });
    repacked(Packing::Pieces("h264", 0), frames)
}

#[test]
fn h264_however_its_sender_bends_the_rules() -> Result<()> {
    let plain = Stream::film(Packing::H264, &format!("{LIVE} -g 25 {RTP}"))?;
    let len = plain.sent.len();
    let extended = |_, p: &mut Datagram| {
        p[0] |= 0x11;
        p.splice(RTP_HEADER..RTP_HEADER, *b"csrc\xbe\xde\0\x01\x31ab\0");
    };
    // Each time with another source, numbers and timestamps, more often than there are tracks.
    let restarting = |n: usize, p: &mut Datagram| {
        for at in [2, 4, 8] {
            p[at] = p[at].wrapping_add((n * 6 / len * 37) as u8);
        }
    };
    let renumbered = |n: usize, p: &mut Datagram| {
        p[2..4].copy_from_slice(&((n % (len / 3)) as u16).to_be_bytes());
        p[4] = p[4].wrapping_add((n / (len / 3) * 37) as u8);
    };
    let timed = |n: usize, p: &mut Datagram| p[4..8].copy_from_slice(&(n as u32).to_be_bytes());
    let forms = [
        ("as it is", plain.clone(), 0.6),
        (
            "payload type 35",
            plain.bent(|_, p| p[1] = p[1] & MARKER | 35),
            0.6,
        ),
        ("header extensions", plain.bent(extended), 0.6),
        ("no markers", plain.bent(|_, p| p[1] &= !MARKER), 0.6),
        ("all markers", plain.bent(|_, p| p[1] |= MARKER), 0.6),
        ("one timestamp", plain.bent(|_, p| p[4..8].fill(0)), 0.6),
        ("a timestamp to each packet", plain.bent(timed), 0.6),
        ("start codes", with_start_codes(&plain)?, 0.6),
        ("restarts", plain.bent(restarting), 0.55),
        ("restarts with one source", plain.bent(renumbered), 0.6),
    ];
    Router::with(|router| {
        for (what, stream, least) in &forms {
            stream.check(router, what, Content::H264, *least)?;
        }
        let srtp = plain.sent_as(record(&ffmpeg(SECONDS, &format!("{LIVE} -g 25 {SRTP}")))?);
        srtp.check(router, "SRTP", Content::Video, 0.58)?;
        let unmarked = srtp.bent(|_, p| p[1] &= !MARKER);
        unmarked.check(router, "SRTP without markers", Content::Video, 0.58)?;
        let still = srtp.bent(|_, p| p[4..8].fill(0));
        still.check(router, "SRTP with one timestamp", Content::Video, 0.58)?;
        Ok(())
    })
}

#[test]
fn h264_however_it_is_encoded() -> Result<()> {
    // The encoder's options, the seconds, and the least that is shown in the clear and encrypted.
    let forms = [
        (format!("{X264} -g 50 -bf 3 -b_strategy 0"), 30, [0.55, 0.6]),
        (
            format!("{X264} -g 25 -x264opts open-gop=1"),
            30,
            [0.52, 0.52],
        ),
        (format!("{LIVE} -g 25 -slices 4 -aud 1"), 30, [0.6, 0.6]),
        (
            format!("{LIVE} -g 25 -x264opts slice-max-size=500"),
            30,
            [0.6, 0.6],
        ),
        (
            format!("{LIVE} -g 25 -intra-refresh 1 -s 480x270"),
            30,
            [0.5, 0.5],
        ),
        (format!("{LIVE} -g 250"), 70, [0.6, 0.48]),
    ];
    Router::with(|router| {
        for (options, seconds, [clear, encrypted]) in forms {
            let sent = record(&ffmpeg(seconds, &format!("{options} {RTP}")))?;
            let stream = Stream::new(Packing::H264, seconds, sent)?;
            stream.check(router, &options, Content::H264, clear)?;
            let what = format!("{options} in SRTP");
            stream
                .as_srtp()
                .check(router, &what, Content::Video, encrypted)?;
        }
        Ok(())
    })
}

#[test]
fn h265() -> Result<()> {
    let x265 = "-c:v libx265 -preset ultrafast -g 25 -x265-params log-level=0:pools=none";
    let forms = [(":bframes=0:open-gop=0", 0.6), (":temporal-layers=1", 0.48)];
    Router::with(|router| {
        for (options, least) in forms {
            let stream = Stream::film(Packing::H265, &format!("{x265}{options} {RTP}"))?;
            stream.check(router, options, Content::H265, least)?;
            stream
                .as_srtp()
                .check(router, options, Content::Video, least)?;
        }
        Ok(())
    })
}

#[test]
fn vp8_and_vp9() -> Result<()> {
    let options = "-deadline realtime -cpu-used 8 -lag-in-frames 0 -g 25 -keyint_min 25";
    let forms = [
        ("vp8", Packing::Vp8, Content::Vp8),
        ("vp9", Packing::Vp9, Content::Vp9),
    ];
    Router::with(|router| {
        for (codec, packing, content) in forms {
            let scratch = Scratch::new()?;
            let file = scratch.join("clip.webm").display().to_string();
            let encode = ffmpeg(SECONDS, &format!("-c:v {codec} {options} {file}"));
            let send = format!("{encode}; ffmpeg -v error -i {file} -c copy -strict -2 {RTP}");
            let stream = Stream::new(packing, SECONDS, record(&send)?)?;
            stream.check(router, codec, content, 0.6)?;
            stream
                .as_srtp()
                .check(router, codec, Content::Video, 0.55)?;

            let sent = record(&format!(
                "gst-launch-1.0 -q filesrc location={file} ! matroskademux \
                 ! rtp{codec}pay picture-id-mode=15-bit mtu=1200 ! {UDPSINK}"
            ))?;
            let stream = Stream::new(packing, SECONDS, sent)?;
            stream.check(router, "from GStreamer", content, 0.6)?;
        }
        Ok(())
    })
}

/// The OBUs of a file: each whole, and without its size as RTP carries it.
fn obus(mut file: &[u8]) -> Vec<(&[u8], Vec<u8>)> {
    let mut obus = Vec::new();
    while let [header, rest @ ..] = file {
        let digits = 1 + rest.iter().take_while(|digit| **digit >= 0x80).count();
        let add = |size, digit: &u8| size << 7 | usize::from(digit & 0x7f);
        let size = rest[..digits].iter().rfold(0, add);
        let (obu, tail) = file.split_at(1 + digits + size);
        obus.push((obu, [&[header & !2], &obu[1 + digits..]].concat()));
        file = tail;
    }
    obus
}

/// Debian 12 has no program that puts AV1 in RTP, so this packs libaom's output itself.
#[test]
fn av1() -> Result<()> {
    const SEQUENCE_HEADER: u8 = 1;
    let scratch = Scratch::new()?;
    let path = scratch.join("clip.obu");
    let options = "-c:v libaom-av1 -usage realtime -cpu-used 8 -lag-in-frames 0 -g 25";
    let encode = ffmpeg(SECONDS, &format!("{options} {}", path.display()));
    process::output(Command::new("sh").args(["-ec", &encode]))?;
    let file = fs::read(path)?;
    let obus = obus(&file);
    let frames = obus
        .split(|(obu, _)| *obu == AV1_DELIMITER)
        .skip(1)
        .map(|obus| {
            let mut pieces = Vec::new();
            for (whole, bare) in obus {
                let last = bare.len().div_ceil(1200) - 1;
                for (number, chunk) in bare.chunks(1200).enumerate() {
                    let flags = u8::from(number != 0) << 7
                        | u8::from(number != last) << 6
                        | 0x10
                        | u8::from(whole[0] >> 3 == SEQUENCE_HEADER) << 3;
                    let lead = if pieces.is_empty() {
                        &AV1_DELIMITER[..]
                    } else {
                        &[]
                    };
                    let size = whole.len() - bare.len();
                    let head = if number == 0 {
                        &whole[..=size]
                    } else {
                        &chunk[..1]
                    };
                    pieces.push((
                        [&[flags], chunk].concat(),
                        [lead, head, &chunk[1..]].concat(),
                    ));
                }
            }
            pieces
        });
    let stream = repacked(Packing::Av1, frames)?;
    Router::with(|router| {
        stream.check(router, "AV1", Content::Av1, 0.6)?;
        stream
            .as_srtp()
            .check(router, "AV1 in SRTP", Content::Video, 0.55)?;
        Ok(())
    })
}

#[test]
fn gstreamer_s_h264() -> Result<()> {
    let encode = ffmpeg(SECONDS, &format!("{LIVE} -g 25 -f matroska -"));
    Router::with(|router| {
        // Parameter sets ahead of each key frame, and by the clock wherever that falls.
        for options in [
            "config-interval=-1 aggregate-mode=zero-latency",
            "config-interval=1",
        ] {
            let sent = record(&format!(
                "{encode} | gst-launch-1.0 -q fdsrc ! matroskademux ! rtph264pay {options} ! {UDPSINK}"
            ))?;
            let stream = Stream::new(Packing::H264, SECONDS, sent)?;
            stream.check(router, options, Content::H264, 0.6)?;
            stream
                .as_srtp()
                .check(router, options, Content::Video, 0.55)?;
        }
        Ok(())
    })
}

#[test]
fn a_bundle_keeps_both_its_videos_and_all_its_sound_and_rtcp() -> Result<()> {
    let to = "-f rtp 'rtp://127.0.0.1:5004?rtcpport=5004&pkt_size=1200'";
    let outputs = format!(
        "{LIVE} -g 25 -payload_type 96 {to} -map 0 -vf negate -b:v 200k {LIVE} -g 40 \
         -payload_type 97 {to} -map 1 -c:a libopus -compression_level 0 -b:a 32k -payload_type 111 {to}"
    );
    let sent = record(&ffmpeg(SECONDS, &outputs))?;
    let kind = |packet: &Datagram| packet[1] & !MARKER;
    Router::with(|router| {
        for video in [96, 97] {
            let only = |p: &Datagram| {
                if kind(p) == video {
                    p.clone()
                } else {
                    Vec::new()
                }
            };
            let clear: Vec<_> = sent.iter().map(only).collect();
            let stream = Stream {
                viewer: Viewer::of_pictures(Packing::H264, &clear)?,
                sent: sent.clone(),
                seconds: SECONDS,
                clear,
            };
            for (stream, content) in [(stream.as_srtp(), Content::Video), (stream, Content::H264)] {
                let passed = stream.check(router, "a bundle", content, 0.6)?;
                let mut others = sent.iter().zip(passed).filter(|(p, _)| kind(p) & !1 != 96);
                assert!(others.all(|(_, passed)| passed));
            }
        }
        Ok(())
    })
}

#[test]
fn motion_jpeg_loses_single_frames() -> Result<()> {
    let options = "-c:v mjpeg -pix_fmt yuvj420p -huffman 0 -force_duplicated_matrix 1 -q:v 4";
    let sent = record(&ffmpeg(SECONDS, &format!("{options} {RTP}")))?;
    Router::with(|router| {
        let passage = router.play(&sent, SECONDS, 30, Default::default())?;
        assert_eq!(passage.content, Content::Video);
        let packets: Vec<_> = sent.iter().zip(passage.passed).collect();
        let frames = packets.chunk_by(|a, b| a.0[4..8] == b.0[4..8]);
        let whole: Vec<_> = frames
            .map(|f| f.iter().all(|(_, passed)| *passed))
            .collect();
        let shown = whole.iter().filter(|whole| **whole).count();
        assert!((68..=72).contains(&(100 * shown / whole.len())), "{shown}");
        assert!(whole.windows(3).all(|three| three.contains(&true)));
        Ok(())
    })
}
