//! ffmpeg streams a clip over RTP, and the receiver records it. Decoding waits for the run's end.

use std::fs;
use std::net::{SocketAddr, UdpSocket};
use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use faircast_lab::tally::{QUEUE_LIFETIME, Tally};

use super::driver::{Driver, Ends, Sender, drain};
use crate::outcome::Outcome;
use crate::video::{self, FILM, Recording, Video};

const RTP_PORT: u16 = 5004;
/// The usual choice where a tunnel may lie on the path. It leaves room for the stamp.
const PACKET_SIZE: usize = 1200;

pub struct Film {
    flow: usize,
    clip: PathBuf,
    ffmpeg: Sender,
    rtp: UdpSocket,
    /// Open only so that sender reports draw no ICMP errors.
    _rtcp: UdpSocket,
    recording: Recording,
    last_arrival: Duration,
    /// The frames that count.
    frames: Range<usize>,
    file: PathBuf,
}

impl Film {
    pub(super) fn prepare(ends: &Ends, kbps: u32) -> Result<Self> {
        let clip = video::clip(kbps, ends.run.window)?;
        let address = SocketAddr::new(ends.address.ip(), RTP_PORT);
        let bind = |port| {
            let socket = ends
                .receiver
                .enter(|| Ok(UdpSocket::bind((address.ip(), port))?));
            socket.context("two films cannot share a receiver")
        };
        let rtp = bind(RTP_PORT)?;
        rtp.set_nonblocking(true)?;

        let length = ends.active.end.saturating_sub(ends.active.start);
        let mut ffmpeg = ends.sender.command("ffmpeg");
        ffmpeg.args(["-v", "error", "-re", "-i"]).arg(&clip);
        ffmpeg.args(["-t", &length.as_secs_f64().to_string(), "-c", "copy"]);
        ffmpeg.args(["-seq", "0", "-f", "rtp"]);
        ffmpeg.arg(format!("rtp://{address}?pkt_size={PACKET_SIZE}"));

        let frame = |time: Duration| video::frame_at(time.saturating_sub(ends.active.start));
        Ok(Self {
            flow: ends.flow,
            clip,
            ffmpeg: ends.sender(ffmpeg),
            rtp,
            _rtcp: bind(RTP_PORT + 1)?,
            recording: Recording::new(FILM, None),
            last_arrival: ends.active.start,
            frames: frame(ends.measured.start)..frame(ends.measured.end),
            file: ends.file("ivf"),
        })
    }
}

impl Driver for Film {
    fn step(&mut self, now: Duration, _: &mut Tally) -> Result<()> {
        self.ffmpeg.step(now)?;
        drain(&self.rtp, |packet| {
            self.recording.push(packet);
            self.last_arrival = now;
        })
    }

    fn is_done(&self, now: Duration) -> bool {
        self.recording.is_past(self.frames.end) || now > self.last_arrival + QUEUE_LIFETIME
    }

    fn finish(self: Box<Self>, _: Duration, outcome: &mut Outcome) -> Result<()> {
        if self.frames.is_empty() {
            return Ok(());
        }
        let ivf = self.recording.to_ivf();
        fs::write(&self.file, ivf.context(format!("flow {}", self.flow))?)?;
        (outcome.videos).push(Video::new(
            self.flow,
            FILM,
            self.clip,
            self.file,
            self.frames,
        ));
        Ok(())
    }
}
