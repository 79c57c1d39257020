//! The film, and how much of a recorded stream a viewer would have seen.

mod format;
mod player;
mod rtp;

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use faircast_tests::process;
use format::FILM_GOP;
pub use format::{FILM, Format};
use player::Player;
pub use rtp::Recording;
use serde::Serialize;

use faircast_lab::camera;
use faircast_lab::delivery::{Ratio, Window};

/// One stream as one receiver got it.
#[derive(Clone, Serialize)]
pub struct Video {
    pub flow: usize,
    /// Frames whose picture is identical to the loss-free decode.
    pub intact: Ratio,
    /// The mean against the loss-free decode.
    pub ssim: f64,
    #[serde(skip)]
    ssim_by_frame: Vec<f64>,
    #[serde(skip)]
    format: Format,
    #[serde(skip)]
    clip: PathBuf,
    #[serde(skip)]
    recording: PathBuf,
    frames: Range<usize>,
}

pub fn frame_at(time: Duration) -> usize {
    (time.as_secs_f64() * FILM.fps as f64) as usize
}

/// A clip that lasts a whole run, encoded on first use.
pub fn clip(kbps: u32, window: Window) -> Result<PathBuf> {
    let seconds = window.deadline().as_secs();
    let Format { width, height, fps } = FILM;
    // x264's defaults, which include B-frames, with the capped rate and fixed GOP of a live stream.
    // Parameter sets travel with each key frame, as there is no SDP to carry them.
    let arguments = format!(
        "-f lavfi -i testsrc2=size={width}x{height}:rate={fps},scroll=horizontal=0.002 \
         -t {seconds} -c:v libx264 -b:v {kbps}k -maxrate {kbps}k -bufsize {kbps}k \
         -g {FILM_GOP} -sc_threshold 0 -x264-params repeat-headers=1 -threads 1 -f mp4"
    );
    camera::encoded(&arguments)
}

impl Video {
    /// The figures stay empty until [`Video::decode`].
    pub fn new(
        flow: usize,
        format: Format,
        clip: PathBuf,
        recording: PathBuf,
        frames: Range<usize>,
    ) -> Self {
        Self {
            flow,
            intact: Ratio::default(),
            ssim: 0.0,
            ssim_by_frame: Vec::new(),
            format,
            clip,
            recording,
            frames,
        }
    }

    /// Takes seconds of CPU, so it must not run beside a real-time radio.
    pub fn decode(&mut self) -> Result<()> {
        if !self.ssim_by_frame.is_empty() {
            return Ok(());
        }
        let statistics = self
            .compare()
            .context(self.recording.display().to_string())?;
        let ssim = |line: &str| line.split_once("All:")?.1.split(' ').next()?.parse().ok();
        self.ssim_by_frame = statistics.lines().filter_map(ssim).collect();
        // The PSNR is infinite exactly when no sample differs.
        for line in statistics.lines().filter(|line| line.contains("psnr_avg:")) {
            self.intact += Ratio::of(line.contains("psnr_avg:inf"));
        }
        ensure!(
            [self.ssim_by_frame.len(), self.intact.expected as usize] == [self.frames.len(); 2],
            "ffmpeg did not compare all of {}",
            self.recording.display()
        );
        self.ssim = self.ssim_by_frame.iter().sum::<f64>() / self.frames.len() as f64;
        Ok(())
    }

    fn median_ssim(&self) -> f64 {
        let mut ssims = self.ssim_by_frame.clone();
        *ssims
            .select_nth_unstable_by(self.frames.len() / 2, f64::total_cmp)
            .1
    }

    /// A line of SSIM and a line of PSNR for each frame, against the clip itself.
    fn compare(&self) -> Result<String> {
        let (Range { start, end }, fps) = (self.frames.clone(), self.format.fps);
        let graph = format!(
            "[1]trim=start_frame={start}:end_frame={end},settb=1/{fps},setpts=N,split[a][b];\
             [0][a]ssim=stats_file=-[shown];[shown][b]psnr=stats_file=-"
        );
        let mut ffmpeg = ffmpeg_reading_pictures(self.format);
        ffmpeg.arg("-i").arg(&self.clip);
        ffmpeg.args(["-filter_complex", &graph, "-f", "null", "-"]);
        process::output_with_input(&mut ffmpeg, |pictures| {
            let mut player = Player::open(&self.recording, self.format)?;
            for frame in start..end {
                pictures.write_all(player.picture_at(frame)?)?;
            }
            player.finish()
        })
    }
}

/// Draws one moment of the same stream under each caption. The moment is the most typical one:
/// that at which the pictures' SSIMs are together closest to their medians.
pub fn side_by_side(videos: &[(String, Video)], png: &Path) -> Result<()> {
    let Video { frames, format, .. } = &videos.first().context("there is no video")?.1;
    let medians: Vec<_> = videos.iter().map(|(_, v)| v.median_ssim()).collect();
    let oddness = |index: usize| -> f64 {
        let each = videos.iter().zip(&medians);
        let each = each.map(|((_, video), median)| video.ssim_by_frame[index] - median);
        each.map(f64::abs).sum()
    };
    let typical = (0..frames.len()).min_by(|&a, &b| oddness(a).total_cmp(&oddness(b)));
    let frame = frames.start + typical.unwrap_or(0);

    let mut filters = vec!["pad=iw+8:ih+40:4:36:white".to_owned()];
    filters.extend(videos.iter().enumerate().map(|(index, (caption, _))| {
        format!(
            "drawtext=text='{caption}':expansion=none:fontsize=18:x=(w-tw)/2:y=10:\
             enable='eq(n,{index})'"
        )
    }));
    filters.push(format!("tile={}x1", videos.len()));
    let mut ffmpeg = ffmpeg_reading_pictures(*format);
    ffmpeg.args(["-vf", &filters.join(","), "-frames:v", "1", "-y"]);
    process::output_with_input(ffmpeg.arg(png), |pictures| {
        videos.iter().try_for_each(|(_, video)| {
            Ok(pictures
                .write_all(Player::open(&video.recording, video.format)?.picture_at(frame)?)?)
        })
    })?;
    Ok(())
}

fn ffmpeg_reading_pictures(Format { width, height, fps }: Format) -> Command {
    let mut ffmpeg = Command::new("ffmpeg");
    let input = format!("-v error -f rawvideo -s {width}x{height} -framerate {fps} -i -");
    ffmpeg.args(input.split(' '));
    ffmpeg
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    const GOP: usize = FILM_GOP;

    /// Scores the clip's first 20 s after the loss of some whole frames.
    fn without(name: &str, is_lost: impl Fn(usize, &[u8]) -> bool) -> Video {
        let clip = clip(50, Window { from: 0, to: 5 }).unwrap();
        let mut ffprobe = Command::new("ffprobe");
        ffprobe.args(["-v", "error", "-of", "csv=p=0", "-show_entries"]);
        let listing = process::output(ffprobe.arg("packet=pts_time,size,pos").arg(&clip)).unwrap();
        let mp4 = fs::read(&clip).unwrap();

        let mut frames = Vec::new();
        for line in listing.lines() {
            let fields: Vec<f64> = line.split(',').map(|n| n.parse().unwrap()).collect();
            let number = (fields[0] * FILM.fps as f64).round() as usize;
            let sample = &mp4[fields[2] as usize..][..fields[1] as usize];
            let lost = is_lost(number, &sample[4..]);
            frames.extend(
                (!lost).then(|| (number as u32, faircast_tests::video::annex_b(sample, 4))),
            );
        }
        let recording = clip.with_file_name(name);
        fs::write(&recording, FILM.ivf(&frames)).unwrap();
        let mut video = Video::new(0, FILM, clip, recording, 0..10 * GOP);
        video.decode().unwrap();
        video
    }

    #[test]
    fn a_lost_key_frame_costs_its_group_of_pictures() {
        let lost = [GOP, 3 * GOP, 4 * GOP, 7 * GOP];
        let video = without("no-keys.ivf", |number, _| lost.contains(&number));
        // Each of the three gaps may also strand the two pictures in the decoder's reorder buffer.
        let intact = video.intact.received as usize;
        assert!((6 * GOP - 3 * 2..=6 * GOP).contains(&intact), "{intact}");
    }

    #[test]
    fn a_frame_that_nothing_refers_to_costs_only_itself() {
        let lost = std::cell::Cell::new(0);
        let video = without("no-leaves.ivf", |number, unit| {
            let is_leaf = unit[0] == 0x01 && number < 10 * GOP;
            lost.set(lost.get() + u64::from(is_leaf));
            is_leaf
        });
        assert!(lost.get() > 50, "the clip has B-frames");
        assert_eq!(video.intact.received, video.intact.expected - lost.get());
        assert!((0.8..1.0).contains(&video.ssim), "{}", video.ssim);
    }
}
