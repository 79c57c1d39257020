//! Video that cannot be read at all, as in a tunnel.

use anyhow::Result;
use faircast_common::media::{Content, Format};

use crate::record::record;
use crate::router::Router;
use crate::stream::{LIVE, RTP, Stream, ffmpeg, select};
use crate::viewer::{Packing, TS};

#[test]
fn video_in_a_tunnel_is_not_ruined_once_a_class_names_it() -> Result<()> {
    let rtp = Stream::film(Packing::H264, &format!("{LIVE} -g 25 {RTP}"))?;
    let full = "-flush_packets 0 -f mpegts udp://127.0.0.1:5004?pkt_size=1316";
    let ts = Stream::film(TS, &format!("{LIVE} -g 25 {full}"))?;
    Router::with(|router| {
        for (what, stream) in [("RTP", rtp), ("MPEG-TS in datagrams of one size", ts)] {
            stream.encrypted_from(0).check_as(
                Format::Video,
                router,
                what,
                Content::Unknown,
                0.55,
            )?;
        }
        Ok(())
    })
}

#[test]
#[ignore = "prints a table in docs/design/dropping.md"]
fn what_blind_thinning_keeps() -> Result<()> {
    const SECONDS: usize = 240;
    println!("| Group, frames | Taken | Evenly | 2 s | 4 s | 8 s | 16 s | FairCast |");
    Router::with(|router| {
        // None is in step with a cycle.
        for group in [26, 53, 131, 251] {
            let sent = record(&ffmpeg(SECONDS, &format!("{LIVE} -g {group} {RTP}")))?;
            let stream = Stream::new(Packing::H264, SECONDS, sent)?;
            let count = stream.sent.len();
            for level in [10, 30] {
                let shown = |passes: &dyn Fn(usize) -> bool| {
                    let passed = Vec::from_iter((0..count).map(passes));
                    stream.viewer.share(&select(&stream.clear, &passed))
                };
                let evenly = shown(&|n| (n + 1) * level % 100 >= level)?;
                print!("| {group} | {level}% | {evenly:.2} |");
                for cycle in [2, 4, 8, 16].map(|seconds| count * seconds / SECONDS) {
                    print!(
                        " {:.2} |",
                        shown(&|n| n % cycle * 100 < cycle * (100 - level))?
                    );
                }
                let own = stream.thin_from(router, 0, level as u16, Format::Video)?;
                println!(" {:.2} |", own.shown);
                assert!((own.taken - level as f64 / 100.0).abs() < 0.05);
                assert!(own.shown > evenly);
            }
        }
        Ok(())
    })
}
