//! Thinning by content: H.264 and H.265 in RTP, and MPEG-TS.

use anyhow::Result;
use faircast_common::class::{Classes, Terms};
use faircast_common::media::Format;
use faircast_common::share::Share;
use faircast_tests::packet::{Family, Packet};
use faircast_tests::rig::{self, Hook, Rig, Verdict};

use crate::row::{self, MAX_FLOWS, Row, row};
use crate::thinning::{drops, percent};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Parameters,
    Key,
    Reference,
    Disposable,
}

fn class(format: Format) -> impl Fn(&mut Rig) -> Result<()> {
    let default = Terms {
        tolerance: Share::ALL,
        format: format as u8,
        ..Terms::DEFAULT
    };
    move |rig| {
        rig.classes(&Classes {
            default,
            ..Classes::default()
        })
    }
}

fn carrying(family: Family, payload: Vec<u8>) -> Packet {
    rig::leaving(family).with(|p| p.payload = payload)
}

fn rtp(frame: usize, body: &[u8]) -> Vec<u8> {
    let timestamp = (frame as u32 * 3000).to_be_bytes();
    [&[0x80, 96, 0, 0], &timestamp, &[1, 2, 3, 4], body].concat()
}

/// A NAL unit of `len` bytes.
fn nal(format: Format, kind: Kind, len: usize) -> Vec<u8> {
    let mut unit = match format {
        Format::H264 => vec![[0x67, 0x65, 0x41, 0x01][kind as usize]],
        _ => vec![[33, 19, 1, 0][kind as usize] << 1, 1],
    };
    unit.resize(len, 0xaa);
    unit
}

/// STAP-A, or H.265's aggregation packet.
fn aggregated(format: Format, units: &[Vec<u8>]) -> Vec<u8> {
    let mut body = if format == Format::H264 {
        vec![0x78]
    } else {
        vec![48 << 1, 1]
    };
    for unit in units {
        body.extend((unit.len() as u16).to_be_bytes());
        body.extend(unit);
    }
    body
}

/// FU-A, or H.265's fragmentation units.
fn fragmented(format: Format, unit: &[u8]) -> Vec<Vec<u8>> {
    let (header, kind, data) = match format {
        Format::H264 => (vec![unit[0] & 0x60 | 28], unit[0] & 0x1f, &unit[1..]),
        _ => (vec![49 << 1, unit[1]], unit[0] >> 1, &unit[2..]),
    };
    let last = data.chunks(400).len() - 1;
    let fragment = |(n, chunk): (usize, &[u8])| {
        let ends = u8::from(n == 0) << 7 | u8::from(n == last) << 6;
        [&header, &[ends | kind][..], chunk].concat()
    };
    data.chunks(400).enumerate().map(fragment).collect()
}

const GROUP: usize = 24;
const GROUPS: usize = 60;
/// Groups that pass before the thinner is judged.
const SETTLING: usize = 10;

/// In decoding order: a key frame, then reference and disposable frames in turn.
fn kind_of(frame: usize) -> Kind {
    match frame % GROUP {
        0 => Kind::Key,
        n if n % 2 == 1 => Kind::Reference,
        _ => Kind::Disposable,
    }
}

/// Each frame's RTP payloads, in all three packetisations. Parameter sets come first.
fn payloads(format: Format, frame: usize) -> Vec<Vec<u8>> {
    let kind = kind_of(frame);
    let unit = |len| nal(format, kind, len);
    let bodies = match kind {
        Kind::Key => {
            let sets = aggregated(
                format,
                &[
                    nal(format, Kind::Parameters, 20),
                    nal(format, Kind::Parameters, 6),
                ],
            );
            [vec![sets], fragmented(format, &unit(2400))].concat()
        }
        Kind::Reference => fragmented(format, &unit(1200)),
        _ => vec![unit(400), aggregated(format, &[unit(200), unit(200)])],
    };
    bodies.iter().map(|body| rtp(frame, body)).collect()
}

/// Sends the stream, and returns which frames were dropped and the percentage of bytes.
fn thin_frames(
    rig: &mut Rig,
    family: Family,
    format: Format,
    level: u16,
) -> Result<(Vec<bool>, f64)> {
    rig.reset()?;
    class(format)(rig)?;
    rig.level(level)?;
    let frames: Vec<_> = (0..GROUP * GROUPS).map(|n| payloads(format, n)).collect();
    let packets = frames.iter().flatten().map(|p| carrying(family, p.clone()));
    let mut dropped = drops(rig, packets)?.into_iter();

    let (mut fates, mut bytes, mut lost) = (Vec::new(), 0, 0);
    for (n, frame) in frames.iter().enumerate() {
        let mut fate: Vec<_> = dropped.by_ref().take(frame.len()).collect();
        if n < GROUP * SETTLING {
            continue;
        }
        for (payload, dropped) in frame.iter().zip(&fate) {
            let len = payload.len() + family.header_len() + 8;
            bytes += len;
            lost += len * usize::from(*dropped);
        }
        if kind_of(n) == Kind::Key {
            assert!(!fate.remove(0), "parameter sets were dropped");
        }
        assert!(fate.iter().all(|d| *d == fate[0]), "frame {n} was torn");
        fates.push(fate[0]);
    }
    Ok((fates, 100.0 * lost as f64 / bytes as f64))
}

#[test]
fn rtp_loses_whole_frames_from_the_least_important_up() -> Result<()> {
    Rig::with(MAX_FLOWS, |rig| {
        for (family, format) in [(Family::V4, Format::H264), (Family::V6, Format::H265)] {
            for level in [15, 60] {
                let (fates, loss) = thin_frames(rig, family, format, level)?;
                let what = format!("{format:?} at {level}%");
                assert!((loss - f64::from(level)).abs() < 2.0, "{what} lost {loss}%");
                let of = |kind| {
                    percent(
                        fates
                            .iter()
                            .enumerate()
                            .filter(|(n, _)| kind_of(*n) == kind)
                            .map(|(_, d)| d),
                    )
                };
                assert_eq!(of(Kind::Key), 0.0, "{what}");
                assert_eq!(of(Kind::Reference) > 0.0, level == 60, "{what}");
                assert!(of(Kind::Disposable) > of(Kind::Reference), "{what}");
                for group in fates.chunks(GROUP) {
                    let cut = (0..GROUP).find(|n| group[*n] && kind_of(*n) == Kind::Reference);
                    let tail = &group[cut.unwrap_or(GROUP)..];
                    assert!(
                        tail.iter().all(|d| *d),
                        "{what} sent an undecodable frame: {group:?}"
                    );
                }
            }
        }
        Ok(())
    })
}

/// GRO joins packets of one size, and ends with a shorter one. So frames of whole packets run together.
#[test]
fn aggregates_are_read_and_lose_the_tails_of_groups() -> Result<()> {
    const PARTS: usize = 6;
    Rig::with(MAX_FLOWS, |rig| {
        for joined in [3, 4, 8] {
            rig.reset()?;
            rig.level(30)?;
            let frames = (0..GROUP * GROUPS).flat_map(|n| {
                let kind = [Kind::Reference, Kind::Key][usize::from(n % GROUP == 0)];
                let parts = fragmented(Format::H264, &nal(Format::H264, kind, 1 + 400 * PARTS));
                parts.into_iter().map(move |part| rtp(n, &part))
            });
            let mut packets = Vec::from_iter(frames);
            for (packet, number) in packets.iter_mut().zip(0_u16..) {
                packet[2..4].copy_from_slice(&number.to_be_bytes());
            }
            let mut passed = Vec::new();
            for aggregate in packets.chunks(joined) {
                let hook = Hook::OutAggregate(joined as u32, aggregate[0].len() as u32);
                let outcome = rig.send(hook, &carrying(Family::V4, aggregate.concat()))?;
                passed.extend(aggregate.iter().map(|_| outcome.verdict == Verdict::Pass));
                if passed.len() % (8 * PARTS) < joined {
                    rig.next_epoch()?;
                }
            }
            let groups = passed.chunks(GROUP * PARTS).skip(SETTLING);
            let shown = groups.map(|group| group.iter().take_while(|it| **it).count() / PARTS);
            let shown = shown.sum::<usize>() as f64 / (GROUP * (GROUPS - SETTLING)) as f64;
            assert!(
                (0.55..0.72).contains(&shown),
                "{shown} with {joined} joined"
            );
        }
        Ok(())
    })
}

const VIDEO: u16 = 0x100;
const AUDIO: u16 = 0x101;

/// A transport packet. `start` begins a PES packet, with its stream id and whether it is a key.
fn cell(pid: u16, start: Option<(u8, bool)>) -> Vec<u8> {
    let [high, low] = pid.to_be_bytes();
    let mut cell = match start {
        Some((stream, key)) => vec![
            0x47,
            0x40 | high,
            low,
            0x30,
            1,
            u8::from(key) << 6,
            0,
            0,
            1,
            stream,
        ],
        None => vec![0x47, high, low, 0x10],
    };
    cell.resize(188, 0xaa);
    cell
}

#[test]
fn mpeg_ts_keeps_tables_audio_and_key_frames() -> Result<()> {
    let video = |start| [cell(VIDEO, start), cell(VIDEO, None).repeat(6)].concat();
    let with = |other| [cell(VIDEO, None).repeat(6), other].concat();
    // Each datagram of a group, and whether it must arrive.
    let mut group = vec![
        (cell(0, None), true),
        (video(Some((0xe0, true))), true),
        (video(None), true),
    ];
    for _ in 0..4 {
        group.extend([
            (video(Some((0xe0, false))), false),
            (video(None), false),
            (video(None), false),
        ]);
        group.push((with(cell(AUDIO, Some((0xc0, false)))), true));
    }
    Rig::with(MAX_FLOWS, |rig| {
        let in_rtp = [0x80, 33, 0, 0, 0, 0, 0, 0, 1, 2, 3, 4];
        for (family, header) in [(Family::V4, &[][..]), (Family::V6, &in_rtp)] {
            rig.reset()?;
            rig.level(30)?;
            let stream = || group.iter().cycle().take(group.len() * 150);
            let dropped = drops(
                rig,
                stream().map(|(cells, _)| carrying(family, [header, cells].concat())),
            )?;
            let settled = group.len() * 20;
            let harmed = stream()
                .zip(&dropped)
                .skip(settled)
                .filter(|((_, vital), d)| *vital && **d);
            assert_eq!(harmed.count(), 0);
            let cells = stream().zip(&dropped).skip(settled);
            let loss = percent(cells.flat_map(|((cells, _), d)| cells.chunks(188).map(move |_| d)));
            assert!((loss - 30.0).abs() < 1.5, "{loss}%");
        }
        Ok(())
    })
}

#[test]
fn ciphertext_loses_whole_frames_in_long_runs() -> Result<()> {
    Rig::with(MAX_FLOWS, |rig| {
        for format in [Format::H264, Format::H265, Format::MpegTs, Format::Auto] {
            rig.reset()?;
            class(format)(rig)?;
            rig.level(25)?;
            let mut random = fastrand::Rng::with_seed(1);
            let srtp = (0..12_000).map(|n| {
                let mut body = [0; 600];
                random.fill(&mut body);
                // A frame ends in a packet of odd size.
                carrying(
                    Family::V4,
                    rtp(n / 4, &body[usize::from(n % 4 == 3) * 50..]),
                )
            });
            let dropped = &drops(rig, srtp)?[800..];
            let loss = percent(dropped);
            assert!((22.0..28.0).contains(&loss), "{format:?}: {loss}");
            assert!(
                dropped.chunks(4).all(|frame| frame == [frame[0]; 4]),
                "{format:?}"
            );
            let runs = dropped.windows(2).filter(|pair| *pair == [false, true]);
            assert!((13..=15).contains(&runs.count()), "{format:?}");
        }
        Ok(())
    })
}

#[test]
fn lying_headers_harm_nothing() -> Result<()> {
    row::check(lying_rows)
}

/// Each passes unchanged, and is not taken for the disposable frame that it poses as.
fn lying_rows(family: Family) -> Vec<Row> {
    use Format::{H264, H265, MpegTs};
    let flagged = |first: u8, body: &[u8]| [&[first], &rtp(0, body)[1..]].concat();
    let stuffing = cell(0x1fff, None);
    let lies = [
        ("no payload", H264, vec![]),
        ("half an RTP header", H264, rtp(0, &[])[..7].to_vec()),
        ("an RTP header alone", H264, rtp(0, &[])),
        ("RTP version 1", H264, flagged(0x40, &[1, 0, 0, 0])),
        ("contributors beyond the end", H264, flagged(0x8f, &[1; 20])),
        (
            "an extension beyond the end",
            H264,
            flagged(0x90, &[1, 1, 0xff, 0xff, 1, 1]),
        ),
        ("half an extension", H265, flagged(0x90, &[0, 1])),
        ("the forbidden bit", H264, rtp(0, &[0x81, 0, 0, 0])),
        ("a reserved type", H264, rtp(0, &[30, 0, 0, 0])),
        ("an aggregate of nothing", H264, rtp(0, &[24, 0, 0, 1, 1])),
        (
            "an aggregate beyond the end",
            H264,
            rtp(0, &[24, 0xff, 0xff, 1, 1]),
        ),
        (
            "an aggregate in an aggregate",
            H264,
            rtp(0, &[24, 0, 4, 24, 0, 1, 1]),
        ),
        ("a fragment without its header", H264, rtp(0, &[28])),
        (
            "a fragment that starts and ends",
            H264,
            rtp(0, &[28, 0xc1, 0, 0]),
        ),
        ("half a NAL header", H265, rtp(0, &[0])),
        ("a temporal id of zero", H265, rtp(0, &[0, 0, 0, 0])),
        (
            "an H.265 aggregate beyond the end",
            H265,
            rtp(0, &[96, 1, 0, 9, 0, 1]),
        ),
        (
            "an H.265 fragment without its header",
            H265,
            rtp(0, &[98, 1]),
        ),
        ("part of a cell", MpegTs, stuffing[..187].to_vec()),
        (
            "a lost sync byte",
            MpegTs,
            [stuffing.clone(), vec![0; 188]].concat(),
        ),
        (
            "an adaptation field beyond the cell",
            MpegTs,
            [&[0x47, 0x41, 0, 0x30, 0xff], &stuffing[5..]].concat(),
        ),
    ];
    let mut rows = Vec::new();
    for (what, format, payload) in lies {
        let packet = carrying(family, payload);
        let fixture = || row(what, Hook::Out, &packet).given(class(format));
        rows.push(fixture().leaves(&packet, |f| f.inspector.unit.layer(), 0));
    }
    let honest = carrying(family, rtp(0, &nal(H264, Kind::Disposable, 9)));
    let control = row("an honest one, for comparison", Hook::Out, &honest).given(class(H264));
    rows.push(
        control
            .at_level(100)
            .dropped()
            .leaves(&honest, |f| f.tx.dropped, [0, 0, 1]),
    );
    rows
}
