//! MPEG-TS, bare and in RTP.

use anyhow::Result;
use faircast_common::media::Content;

use crate::record::{Datagram, record};
use crate::router::Router;
use crate::stream::{LIVE, SECONDS, Stream, X264, ffmpeg, select};
use crate::viewer::{Packing, RTP_HEADER, TS, Viewer};

const CELL: usize = 188;
const RANDOM_ACCESS: u8 = 0x40;
/// ffmpeg's default: datagrams of up to 1472 bytes, which end in mid-cell.
const UDP: &str = "-f mpegts udp://127.0.0.1:5004";
const SOUND: &str = "-map 1 -c:a mp2 -b:a 32k";

/// Cut every `size` bytes, wherever frames end, after `bend` has been at each cell.
fn recut(stream: &Stream, size: usize, bend: impl FnMut(&mut [u8])) -> Stream {
    let mut bytes = stream.sent.concat();
    bytes.chunks_mut(CELL).for_each(bend);
    let sent: Vec<Datagram> = bytes.chunks(size).map(<[u8]>::to_vec).collect();
    Stream {
        clear: sent.clone(),
        sent,
        ..stream.clone()
    }
}

/// Sets or clears the flag in each cell that begins something and has room for it.
fn flag(on: bool) -> impl Fn(&mut [u8]) {
    move |cell| {
        if cell[1] & 0x40 != 0 && cell[3] & 0x20 != 0 && cell[4] != 0 {
            cell[5] = cell[5] & !RANDOM_ACCESS | (u8::from(on) * RANDOM_ACCESS);
        }
    }
}

#[test]
fn at_any_alignment_and_whatever_its_flags_say() -> Result<()> {
    let x265 = "-c:v libx265 -preset ultrafast -x265-params log-level=0:pools=none:bframes=0";
    Router::with(|router| {
        for codec in [LIVE, x265, "-c:v mpeg2video"] {
            let plain = Stream::film(TS, &format!("{codec} -g 25 -pcr_period 1 {UDP}"))?;
            let forms = [
                ("cut every 1472 bytes", recut(&plain, 1472, |_| ())),
                ("never flagged", recut(&plain, 1316, flag(false))),
                ("always flagged", recut(&plain, 1316, flag(true))),
                ("as it is", plain),
            ];
            for (what, stream) in forms {
                stream.check(router, &format!("{codec}, {what}"), Content::MpegTs, 0.5)?;
            }
        }
        Ok(())
    })
}

#[test]
fn it_keeps_its_sound() -> Result<()> {
    let plain = Stream::film(TS, &format!("{X264} -g 25 {SOUND} {UDP}"))?;
    let listener = Viewer::of_sound(&plain.sent)?;
    let padded = format!("{LIVE} -g 25 {SOUND} -muxrate 450k -flush_packets 0 {UDP}?pkt_size=1316");
    let gstreamer = format!(
        "{} | gst-launch-1.0 -q fdsrc ! matroskademux name=in mpegtsmux name=out alignment=7 \
         ! udpsink host=127.0.0.1 port=5004 sync=false \
         in.video_0 ! queue ! h264parse ! out. in.audio_0 ! queue ! mpegaudioparse ! out.",
        ffmpeg(
            SECONDS,
            &format!("{LIVE} -g 25 -qp 0 {SOUND} -f matroska -")
        )
    );
    let forms = [
        ("cut every 1316 bytes", recut(&plain, 1316, |_| ()), 0.4),
        ("with B-frames", plain, 0.55),
        ("at a constant rate", Stream::film(TS, &padded)?, 0.55),
        (
            "from GStreamer",
            Stream::new(TS, SECONDS, record(&gstreamer)?)?,
            0.45,
        ),
    ];
    Router::with(|router| {
        for (what, stream, least) in &forms {
            let passed = stream.check(router, what, Content::MpegTs, *least)?;
            let heard = listener.share(&select(&stream.clear, &passed))?;
            assert!(heard > 0.99, "{what}: {heard} heard");
        }
        Ok(())
    })
}

#[test]
fn in_rtp_and_with_an_intra_refresh() -> Result<()> {
    let in_rtp = format!("{LIVE} -g 25 -f rtp_mpegts rtp://127.0.0.1:5004");
    let in_rtp = Stream::film(Packing::Pieces("mpegts", RTP_HEADER), &in_rtp)?;
    let refreshed = Stream::film(TS, &format!("{LIVE} -g 25 -intra-refresh 1 {UDP}"))?;
    Router::with(|router| {
        in_rtp.check(router, "in RTP", Content::MpegTs, 0.58)?;
        let dynamic = in_rtp.bent(|_, packet| packet[1] = 96);
        dynamic.check(router, "a dynamic payload type", Content::MpegTs, 0.58)?;
        refreshed.check(router, "an intra refresh", Content::MpegTs, 0.5)?;
        Ok(())
    })
}
