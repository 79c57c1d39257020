//! Streams that are too large for the link still fill it, share it, and decode.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use faircast_gateway::GatewayStats;
use faircast_tests::process::Process;
use serde_json::Value;

use crate::cell::{Cell, GATEWAY, PORT};
use crate::video::{self, Clip, H264};

/// A loss damages the rest of its GOP, and a stall of the machine can cause one.
const INTACT: f64 = 0.8;

struct Sample {
    at: Instant,
    link: [f64; 3],
    /// The bytes that have reached each receiver.
    received: Vec<f64>,
}

impl Sample {
    fn take(cell: &Cell) -> Result<Self> {
        let rules = cell.json(&cell.mobile, "nft -j list ruleset")?;
        let rules = rules["nftables"].as_array().into_iter().flatten();
        let bytes = |rule: &Value| rule["rule"]["expr"][1]["counter"]["bytes"].as_f64();
        Ok(Self {
            received: rules.filter_map(bytes).collect(),
            link: cell.link()?,
            at: Instant::now(),
        })
    }

    /// Utilisation by RTP alone, C.O.V. and overflow.
    fn since(&self, start: &Self, link_bps: f64) -> [f64; 3] {
        let pairs = self.received.iter().zip(&start.received);
        let bytes: Vec<_> = pairs.map(|(end, start)| end - start).collect();
        let (sum, count) = (bytes.iter().sum::<f64>(), bytes.len() as f64);
        let squares: f64 = bytes.iter().map(|b| (b - sum / count).powi(2)).sum();
        let [_, packets, drops] = [0, 1, 2].map(|i| self.link[i] - start.link[i]);
        [
            8.0 * sum / (self.at - start.at).as_secs_f64() / link_bps,
            (squares / count).sqrt() / (sum / count),
            drops / (packets + drops),
        ]
    }
}

#[test]
fn four_receivers_fill_and_share_the_link() -> Result<()> {
    const PORTS: [u16; 4] = [6000, 6002, 6004, 6006];
    let cell = Cell::new("four", 4_000_000)?;
    let counters = PORTS.map(|port| format!("udp dport {port} counter;"));
    cell.mobile.nft(&format!(
        "table ip t {{ chain c {{ type filter hook input priority 0; {} }}; }}",
        counters.concat()
    ))?;
    let clip = Clip::new(&cell, "clip.mp4", 1500, H264)?;
    let capture = cell.capture()?;
    let mut hosts = Vec::new();
    for port in PORTS {
        hosts.extend([
            video::record(&cell, port, "H264", "h264")?,
            cell.client(port, "")?,
        ]);
    }
    let _gateway = cell.gateway(&PORTS, "")?;
    let sender = clip.send(&cell, "rtp")?;
    cell.until("the stream flows", |stats| !stats.sources.is_empty())?;

    // The first 15 s from the start, or on a machine that stalls, the first good 15 s.
    let mut samples = vec![Sample::take(&cell)?];
    // Overflow counts from the very first packet.
    samples[0].link = [0.0; 3];
    loop {
        sleep(Duration::from_secs(3));
        samples.push(Sample::take(&cell)?);
        let Some([start, .., end]) = samples.last_chunk::<6>() else {
            continue;
        };
        let [used, cov, overflow] = end.since(start, 4e6);
        println!("utilisation {used:.3}, C.O.V. {cov:.3}, overflow {overflow:.4}");
        if used >= 0.85 && cov <= 0.10 && overflow <= 0.05 {
            break;
        }
        ensure!(samples.len() < 20, "the targets were never met");
    }
    let stats = cell.until("it reports", |_| true)?;
    assert!(stats.receivers.iter().all(|r| r.feedback == "grca"));
    assert_eq!((stats.malformed_rtp, stats.malformed_rtcp), (0, 0));

    drop((hosts, sender));
    cell.dissect(capture, &PORTS)?;
    (PORTS.iter()).try_for_each(|&port| video::check(&cell, &clip, port, 120, INTACT))
}

#[test]
fn an_unmodified_rtpbin_is_fitted_by_its_standard_reports() -> Result<()> {
    let cell = Cell::new("rtpbin", 1_000_000)?;
    let clip = Clip::new(&cell, "clip.mp4", 1500, H264)?;
    let capture = cell.capture()?;
    let pipeline = format!(
        "gst-launch-1.0 rtpbin name=bin \
         udpsrc port=6000 caps=application/x-rtp,media=video,clock-rate=90000,encoding-name=H264 \
         ! bin.recv_rtp_sink_0 udpsrc port=6001 ! bin.recv_rtcp_sink_0 \
         bin.send_rtcp_src_0 ! udpsink host={GATEWAY} port={} sync=false async=false \
         bin. ! rtph264depay ! video/x-h264,stream-format=byte-stream \
         ! filesink location=6000.video buffer-mode=unbuffered",
        PORT + 1
    );
    let player = cell.serve(&cell.mobile, "player", 6001, &pipeline)?;
    let _gateway = cell.gateway(&[6000], "")?;
    let _sender = clip.send(&cell, "rtp")?;
    let fits = |stats: &GatewayStats| {
        let receiver = &stats.receivers[0];
        receiver.feedback == "plain" && (600_000..1_000_000).contains(&receiver.allowed_bps)
    };
    let fitted = cell.until("the rate fits the link", fits)?;
    let sent = fitted.receivers[0].sent_frames;
    cell.until("more is sent", |s| s.receivers[0].sent_frames > sent + 80)?;
    drop(player);
    cell.dissect(capture, &[6000])?;
    // Until its first report, the link loses a third of the stream.
    video::check(&cell, &clip, 6000, 30, 0.0)
}

#[test]
fn a_player_that_never_reports_is_fitted_to_the_gateways_own_link() -> Result<()> {
    let cell = Cell::new("mute", 10_000_000)?;
    let tbf = "tc qdisc add dev eth0 root tbf rate 1mbit burst 8192 latency 100ms";
    cell.run(&cell.wired, tbf)?;
    let clip = Clip::new(&cell, "clip.mp4", 1500, H264)?;
    let _gateway = cell.gateway(&[6000], "")?;
    let _sender = clip.send(&cell, "rtp")?;
    cell.until("frames are dropped and sent", |stats| {
        stats.receivers[0].dropped_frames > 10 && stats.receivers[0].sent_frames > 50
    })?;
    let link = &cell.json(&cell.wired, "tc -s -j qdisc show dev eth0")?[0];
    assert_eq!(link["drops"], 0, "{link}");
    Ok(())
}

/// One client behind 1 Mbit/s, with the gateway and the player.
fn one_receiver(name: &str, encoding: &str, muxer: &str) -> Result<(Cell, [Process; 3])> {
    let cell = Cell::new(name, 1_000_000)?;
    let processes = [
        video::record(&cell, 6000, encoding, muxer)?,
        cell.client(6000, "")?,
        cell.gateway(&[6000], "")?,
    ];
    Ok((cell, processes))
}

fn thins(
    format: &str,
    codec: &str,
    (sent_as, encoding): (&str, &str),
    kept_as: &str,
) -> Result<()> {
    let (cell, processes) = one_receiver(format, encoding, kept_as)?;
    let clip = Clip::new(&cell, &format!("{format}.mp4"), 1500, codec)?;
    let _sender = clip.send(&cell, sent_as)?;
    let stats = cell.until("frames are dropped and sent", |stats| {
        stats.receivers[0].dropped_frames > 25 && stats.receivers[0].sent_frames > 100
    })?;
    assert_eq!(stats.sources[0].format, format);
    drop(processes);
    video::check(&cell, &clip, 6000, 50, INTACT)
}

#[test]
fn h264_without_b_frames_loses_the_ends_of_its_gops() -> Result<()> {
    thins("h264", &format!("{H264} -bf 0"), ("rtp", "H264"), "h264")
}

#[test]
fn h265_with_open_gops_is_spliced() -> Result<()> {
    let codec = "-c:v libx265 -preset ultrafast -g 25 -x265-params log-level=none";
    thins("h265", codec, ("rtp", "H265"), "hevc")
}

#[test]
fn mpeg_ts_is_cut_between_its_cells() -> Result<()> {
    thins("mpegts", H264, ("rtp_mpegts", "MP2T"), "h264")
}

#[test]
fn the_rendition_follows_the_link() -> Result<()> {
    let (cell, processes) = one_receiver("renditions", "H264", "h264")?;
    let large = Clip::new(&cell, "large.mp4", 1500, H264)?;
    let small = Clip::new(&cell, "small.mp4", 400, H264)?;
    let _senders = [large.send(&cell, "rtp")?, small.send(&cell, "rtp")?];
    for (bps, wants_large) in [(1_000_000, false), (10_000_000, true)] {
        cell.shape(bps)?;
        let switched = cell.until("the rendition suits the link", |stats| {
            let given = |ssrc| stats.receivers[0].rendition == Some(ssrc);
            let source = stats.sources.iter().find(|source| given(source.ssrc));
            stats.receivers[0].sent_frames > 50
                && source.is_some_and(|source| (source.rate_bps > 900_000) == wants_large)
        })?;
        let sent = switched.receivers[0].sent_frames;
        cell.until("more is sent", |s| s.receivers[0].sent_frames > sent + 50)?;
    }
    drop(processes);
    let decoded = cell.pictures("", "6000.video")?;
    let counts = [
        large.intact(&decoded),
        small.intact(&decoded),
        decoded.len(),
    ];
    println!("pictures of the large, the small and in all: {counts:?}");
    assert!(counts[0] >= 20 && counts[1] >= 20, "{counts:?}");
    assert!((counts[0] + counts[1]) as f64 >= INTACT * counts[2] as f64);
    Ok(())
}
