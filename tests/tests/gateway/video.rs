//! Clips for ffmpeg to send, and a check that what arrives decodes to the very same pictures.

use std::collections::HashSet;
use std::fs;

use anyhow::{Result, ensure};
use faircast_tests::process::Process;

use crate::cell::{Cell, PORT};

const FFMPEG: &str = "ffmpeg -nostdin -v error -y";
pub const H264: &str = "-c:v libx264 -preset superfast -g 25";

pub struct Clip {
    file: String,
    pictures: HashSet<String>,
}

impl Clip {
    /// Four seconds at 25 frames a second, noisy enough to fill its rate. It is sent 30 times.
    pub fn new(cell: &Cell, file: &str, kbps: u32, codec: &str) -> Result<Self> {
        let line = format!(
            "{FFMPEG} -f lavfi -i testsrc2=s=320x240:r=25,noise=alls=20:allf=t -f lavfi -i sine \
             -t 4 -c:a mp2 -b:a 64k {codec} -b:v {kbps}k -maxrate {kbps}k -bufsize {}k {file}",
            kbps / 2
        );
        cell.run(&cell.wired, &line)?;
        // MPEG-TS has parameter sets before each key frame, as a live encoder's stream does.
        let line = format!("{FFMPEG} -stream_loop 29 -i {file} -c copy {file}.ts");
        cell.run(&cell.wired, &line)?;
        Ok(Self {
            file: file.into(),
            pictures: cell.pictures("", file)?.into_iter().collect(),
        })
    }

    /// `muxer` is ffmpeg's.
    pub fn send(&self, cell: &Cell, muxer: &str) -> Result<Process> {
        let streams = if muxer == "rtp" { "-an" } else { "" };
        let line = format!(
            "{FFMPEG} -re -i {}.ts {streams} -c copy -f {muxer} rtp://127.0.0.1:{PORT}",
            self.file
        );
        cell.spawn(&cell.wired, &format!("send-{}", self.file), &line)
    }

    /// How many of these pictures are the clip's, to the bit.
    pub fn intact(&self, decoded: &[String]) -> usize {
        let own = decoded.iter().filter(|hash| self.pictures.contains(*hash));
        own.count()
    }
}

/// ffmpeg as the player behind the client on `port`. It writes the video to `PORT.video`, to be
/// decoded later, when the machine has time.
pub fn record(cell: &Cell, port: u16, encoding: &str, muxer: &str) -> Result<Process> {
    let (player, kind) = (port + 1000, if encoding == "MP2T" { 33 } else { 96 });
    let sdp = format!(
        "v=0\nc=IN IP4 127.0.0.1\nm=video {player} RTP/AVP {kind}\na=rtpmap:{kind} {encoding}/90000\n"
    );
    fs::write(cell.directory.join(format!("{port}.sdp")), sdp)?;
    let line = format!(
        "{FFMPEG} -protocol_whitelist file,udp,rtp -listen_timeout 60 -analyzeduration 1M \
         -i {port}.sdp -an -c copy -f {muxer} {port}.video"
    );
    cell.serve(&cell.mobile, &format!("play-{port}"), player + 1, &line)
}

/// Fails unless `PORT.video` holds `least` pictures of the clip, and that share of all.
pub fn check(cell: &Cell, clip: &Clip, port: u16, least: usize, share: f64) -> Result<()> {
    let decoded = cell.pictures("", &format!("{port}.video"))?;
    let (intact, all) = (clip.intact(&decoded), decoded.len());
    println!(
        "{}, port {port}: {intact} of {all} pictures intact",
        clip.file
    );
    ensure!(
        intact >= least && intact as f64 >= share * all as f64,
        "only {intact} of {all} pictures are intact"
    );
    Ok(())
}
