//! The test clip, and how much of it a viewer would have seen.

mod rtp;

use std::ffi::OsStr;
use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use faircast_tests::process;
use serde::Serialize;

pub use rtp::Recording;

use super::delivery::{Ratio, Window};
use crate::workspace;

const WIDTH: u16 = 480;
const HEIGHT: u16 = 270;
const FPS: usize = 25;
/// Frames from one key frame to the next.
const GOP: usize = 50;

/// One stream as one receiver got it.
#[derive(Serialize)]
pub struct Video {
    pub flow: usize,
    /// Frames whose picture is identical to the loss-free decode.
    pub intact: Ratio,
    /// The mean against the loss-free decode.
    pub ssim: f64,
    #[serde(skip)]
    ssim_by_frame: Vec<f64>,
    #[serde(skip)]
    clip: PathBuf,
    #[serde(skip)]
    recording: PathBuf,
    frames: Range<usize>,
}

pub fn frame_at(time: Duration) -> usize {
    (time.as_secs_f64() * FPS as f64) as usize
}

/// A clip that lasts a whole run, encoded on first use.
pub fn clip(kbps: u32, window: Window) -> Result<PathBuf> {
    let seconds = window.deadline().as_secs();
    // x264's defaults, which include B-frames, with the capped rate and fixed GOP of a live stream.
    let arguments = format!(
        "-f lavfi -i testsrc2=size={WIDTH}x{HEIGHT}:rate={FPS},scroll=horizontal=0.002 \
         -t {seconds} -c:v libx264 -b:v {kbps}k -maxrate {kbps}k -bufsize {kbps}k \
         -g {GOP} -sc_threshold 0 -threads 1 -f mp4 -y"
    );
    workspace::cached("clip", &arguments, |output| {
        eprintln!("encoding {seconds} s of video at {kbps} kbit/s");
        process::output(ffmpeg().args(arguments.split(' ')).arg(output)).map(drop)
    })
}

impl Video {
    /// The figures stay empty until [`Video::decode`].
    pub fn new(flow: usize, clip: PathBuf, recording: PathBuf, frames: Range<usize>) -> Self {
        Self {
            flow,
            intact: Ratio::default(),
            ssim: 0.0,
            ssim_by_frame: Vec::new(),
            clip,
            recording,
            frames,
        }
    }

    /// Takes seconds of CPU, so it must not run beside a real-time radio.
    pub fn decode(&mut self) -> Result<()> {
        let [received, sent] = [0, 1].map(|input| player(input, &self.frames));
        let graph =
            format!("{received},split[a][b]; {sent},split[c][d]; [b][d]ssim=stats_file=-,nullsink");
        let sums = ["received.md5", "sent.md5"].map(|name| self.recording.with_extension(name));
        let mut ffmpeg = ffmpeg();
        ffmpeg.args(input(&self.recording)).args(input(&self.clip));
        ffmpeg.args(["-filter_complex", &graph]);
        for (pad, file) in ["[a]", "[c]"].into_iter().zip(&sums) {
            ffmpeg.args(["-map", pad, "-f", "framemd5", "-y"]).arg(file);
        }
        let statistics = process::output(&mut ffmpeg)?;

        let ssim = |line: &str| line.split_once("All:")?.1.split(' ').next()?.parse().ok();
        self.ssim_by_frame = statistics.lines().filter_map(ssim).collect();
        let (received, sent) = (checksums(&sums[0])?, checksums(&sums[1])?);
        ensure!(
            [received.len(), sent.len(), self.ssim_by_frame.len()] == [self.frames.len(); 3],
            "ffmpeg did not play all of {}",
            self.recording.display()
        );
        self.ssim = self.ssim_by_frame.iter().sum::<f64>() / self.frames.len() as f64;
        for (received, sent) in received.iter().zip(&sent) {
            self.intact += Ratio::of(received == sent);
        }
        Ok(())
    }
}

/// Draws one moment of the same stream under each caption. The moment is the most typical one:
/// that at which the pictures' SSIMs are together closest to their means.
pub fn side_by_side(videos: &[(String, &Video)], png: &Path) -> Result<()> {
    let frames = &videos.first().context("there is no video")?.1.frames;
    let oddness = |index: usize| -> f64 {
        let each = videos.iter().map(|(_, v)| v.ssim_by_frame[index] - v.ssim);
        each.map(f64::abs).sum()
    };
    let typical = (0..frames.len()).min_by(|&a, &b| oddness(a).total_cmp(&oddness(b)));
    let frame = frames.start + typical.unwrap_or(0);

    let mut ffmpeg = ffmpeg();
    let (mut graph, mut pads) = (String::new(), String::new());
    for (index, (caption, video)) in videos.iter().enumerate() {
        ffmpeg.args(input(&video.recording));
        graph += &format!(
            "{},pad=iw+8:ih+40:4:36:white,\
             drawtext=text='{caption}':expansion=none:fontsize=18:x=(w-tw)/2:y=10[v{index}];",
            player(index, &(frame..frame + 1))
        );
        pads += &format!("[v{index}]");
    }
    graph += &match videos.len() {
        1 => format!("{pads}null"),
        count => format!("{pads}hstack={count}"),
    };
    ffmpeg.args(["-filter_complex", &graph, "-frames:v", "1", "-y"]);
    process::output(ffmpeg.arg(png)).map(drop)
}

fn ffmpeg() -> Command {
    let mut ffmpeg = Command::new("ffmpeg");
    // A damaged stream is the point here, however much of it fails to decode.
    ffmpeg.args(["-v", "fatal", "-copyts", "-max_error_rate", "1"]);
    ffmpeg
}

/// One thread conceals errors the same way every time, and guessed timestamps would be wrong.
fn input(path: &Path) -> impl Iterator<Item = &OsStr> {
    let flags = ["-threads", "1", "-fflags", "+nofillin", "-i"].map(OsStr::new);
    flags.into_iter().chain([path.as_os_str()])
}

/// Filters that show `frames` as a player would, holding the last picture where one is missing.
fn player(input: usize, frames: &Range<usize>) -> String {
    format!(
        "[{input}]fps={FPS}:start_time=0,tpad=stop=-1:stop_mode=clone,\
         trim=start_frame={}:end_frame={},setpts=N/{FPS}/TB",
        frames.start, frames.end
    )
}

fn checksums(framemd5: &Path) -> Result<Vec<String>> {
    let text = fs::read_to_string(framemd5)?;
    fs::remove_file(framemd5)?;
    let frames = text.lines().filter(|line| !line.starts_with('#'));
    let sums = frames.filter_map(|line| line.rsplit(' ').next());
    Ok(sums.map(String::from).collect())
}
