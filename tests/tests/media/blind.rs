//! Video that cannot be read at all, as in a tunnel.

use anyhow::Result;
use faircast_common::media::{Content, Format};

use crate::record::record;
use crate::router::Router;
use crate::stream::{LIVE, Outcome, RTP, Stream, ffmpeg};
use crate::viewer::{Packing, TS};

#[test]
fn video_in_a_tunnel_is_not_ruined() -> Result<()> {
    let rtp = Stream::film(Packing::H264, &format!("{LIVE} -g 25 {RTP}"))?;
    let full = "-flush_packets 0 -f mpegts udp://127.0.0.1:5004?pkt_size=1316";
    let ts = Stream::film(TS, &format!("{LIVE} -g 25 {full}"))?;
    Router::with(|router| {
        for (what, stream) in [("RTP", rtp), ("MPEG-TS in datagrams of one size", ts)] {
            stream
                .encrypted_from(0)
                .check(router, what, Content::Unknown, 0.55)?;
        }
        Ok(())
    })
}

#[test]
#[ignore = "prints a row of the table in docs/dropping.md"]
fn what_blind_thinning_keeps() -> Result<()> {
    const SECONDS: usize = 240;
    Router::with(|router| {
        for group in [26, 51, 127, 251] {
            let sent = record(&ffmpeg(SECONDS, &format!("{LIVE} -g {group} {RTP}")))?;
            let stream = Stream::new(Packing::H264, SECONDS, sent)?;
            for level in [10, 30] {
                let Outcome { taken, shown, .. } =
                    stream.thin_from(router, 0, level, Format::Opaque)?;
                println!("groups of {group} frames: {taken:.2} taken, {shown:.2} shown");
                assert!((taken - f64::from(level) / 100.0).abs() < 0.05);
            }
        }
        Ok(())
    })
}
