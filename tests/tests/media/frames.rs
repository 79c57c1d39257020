//! What a video's last router says can be shown, against what a real decoder shows.

use anyhow::{Context, Result};
use faircast_common::media::{CLOCK, Format, FrameCounts};

use crate::record::Datagram;
use crate::router::Router;
use crate::stream::{LIVE, RTP, Stream, X264, select};
use crate::viewer::{Packing, RTP_HEADER, TS};

const AGREEMENT: f64 = 0.03;

/// Which of `count` datagrams cross a hop that loses runs of `run` with this `chance`.
fn air(count: usize, chance: f32, run: usize) -> Vec<bool> {
    let mut random = fastrand::Rng::with_seed(1);
    let runs = std::iter::repeat_with(|| vec![random.f32() >= chance; run]);
    runs.flatten().take(count).collect()
}

/// What a player's depacketiser passes on: no fragment of a unit that has lost another.
fn whole_units(packing: Packing, sent: &[Datagram], passed: &[bool]) -> Vec<Datagram> {
    let is_one_unit = |a: &Datagram, b: &Datagram| {
        packing != TS && a[4..8] == b[4..8] && a[RTP_HEADER] == b[RTP_HEADER]
    };
    let mut passed = passed.iter();
    let has_come = |unit: &&[Datagram]| {
        passed
            .by_ref()
            .take(unit.len())
            .filter(|came| **came)
            .count()
            == unit.len()
    };
    sent.chunk_by(is_one_unit)
        .filter(has_come)
        .flatten()
        .cloned()
        .collect()
}

fn counted(router: &mut Router, arrived: &[Datagram]) -> Result<f64> {
    let shown = router
        .receive(arrived)?
        .shown_since(&FrameCounts::default());
    Ok(shown.context("no figure")?.into())
}

#[test]
fn the_share_of_frames_is_the_decoders_under_thinning_and_loss() -> Result<()> {
    let rtp = RTP.replace("1200", "600");
    let x265 = "-c:v libx265 -preset ultrafast -tune zerolatency -x265-params log-level=none:pools=1:repeat-headers=1";
    let ts = |size| format!("-f mpegts udp://127.0.0.1:5004?pkt_size={size}");
    let films = [
        ("H.264", Packing::H264, format!("{LIVE} -g 25 {rtp}")),
        (
            "H.264 with B-frames",
            Packing::H264,
            format!("{X264} -g 25 -bf 2 -b-pyramid none -b_strategy 0 {rtp}"),
        ),
        (
            "H.264 as x264 makes it by default",
            Packing::H264,
            format!("{X264} -g 25 {rtp}"),
        ),
        ("H.265", Packing::H265, format!("{x265} -g 25 {rtp}")),
        (
            "VP8",
            Packing::Vp8,
            format!("-c:v libvpx -deadline realtime -cpu-used 8 -g 25 {rtp}"),
        ),
        ("MPEG-TS", TS, format!("{LIVE} -g 25 {}", ts(1316))),
        (
            "MPEG-TS cut anywhere",
            TS,
            format!("{X264} -g 25 {}", ts(1472)),
        ),
    ];
    let mut misses = Vec::new();
    Router::with(|router| {
        for (name, packing, output) in &films {
            let Stream {
                sent,
                seconds,
                viewer,
                ..
            } = Stream::film(*packing, output)?;
            let thinned = router.play(&sent, seconds, 30, Format::Auto)?.passed;
            let noisy = air(sent.len(), 0.01, 1);
            let both = thinned.iter().zip(&noisy).map(|(a, b)| a & b).collect();
            let ways = [
                ("whole", vec![true; sent.len()]),
                ("thinned", thinned),
                ("1% lost", noisy),
                ("both", both),
                ("10% lost in runs", air(sent.len(), 0.1, 12)),
            ];
            for (way, passed) in ways {
                let counted = counted(router, &select(&sent, &passed))?;
                let decoded = viewer.share(&whole_units(*packing, &sent, &passed))?;
                let line = format!("{name}, {way}: {counted:.3} counted, {decoded:.3} decoded");
                println!("{line}");
                misses.extend(((counted - decoded).abs() > AGREEMENT).then_some(line));
            }
        }
        Ok(())
    })?;
    assert!(misses.is_empty(), "{misses:#?}");
    Ok(())
}

#[test]
fn a_freeze_lasts_until_the_next_key_frame_unless_the_packet_comes_late() -> Result<()> {
    let stream = Stream::film(Packing::H264, &format!("{LIVE} -g 50 {RTP}"))?;
    let frames = stream.sent.chunk_by(|a, b| a[4..8] == b[4..8]);
    // The last packet of the eleventh frame after a key frame.
    let lost = frames.take(111).map(<[_]>::len).sum::<usize>() - 1;
    Router::with(|router| {
        let mut arrived = stream.sent.clone();
        let packet = arrived.remove(lost);
        assert_eq!(router.receive(&arrived)?.longest_freeze(), 41 * CLOCK / 25);

        arrived.insert(lost + 6, packet);
        assert_eq!(router.receive(&arrived)?.longest_freeze(), 0);
        assert!(counted(router, &arrived)? > 0.995);

        let encrypted = router.receive(&stream.as_srtp().sent)?;
        assert_eq!(encrypted.shown_since(&FrameCounts::default()), None);
        Ok(())
    })
}
