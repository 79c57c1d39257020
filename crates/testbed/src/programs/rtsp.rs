//! ffmpeg pulls a camera over RTSP and TCP, as a recorder does, and names each frame as it comes.

use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::thread::{self, JoinHandle};
use std::time::Instant;

use anyhow::{Context, Result};
use faircast_tests::daemon::wait_until;
use faircast_tests::process::{self, Process};
use faircast_tests::{binaries, line};

use super::{Job, Site, Verdict, pause};

const FRAMES_A_SECOND: f64 = 25.0;
/// Of RTP's clock, in a second.
const TICKS: f64 = 90_000.0;
/// Seconds by which a frame may be late.
const DEADLINE: f64 = 1.0;
const REQUIRED: f64 = 0.95;
const VIEWER: &str = "ffmpeg -v error -nostdin -rtsp_transport tcp -analyzeduration 1 \
    -i rtsp://10.0.0.2:8554/camera -c copy -copyinkf -flush_packets 1 -f framecrc -";

/// In seconds.
struct Frame {
    /// By the camera's clock.
    taken: f64,
    /// By [`Camera::clock`].
    arrived: f64,
}

pub struct Camera<'a> {
    site: &'a Site,
    server: Process,
    viewer: Option<(std::process::Child, JoinHandle<Vec<Frame>>)>,
    clock: Instant,
    marks: Vec<f64>,
}

impl<'a> Camera<'a> {
    pub fn prepare(site: &'a Site) -> Result<Self> {
        let mut python = site.line.source.command("/usr/bin/python3");
        python.args(["-c", include_str!("camera.py")]);
        let mut server = Process::spawn(&mut python, &site.file("camera.log"))?;
        wait_until("the camera listens", || {
            server.ensure_running()?;
            Ok(line::sh(&site.line.source, "ss -ltn")?.contains(":8554"))
        })?;
        Ok(Self {
            site,
            server,
            viewer: None,
            clock: Instant::now(),
            marks: Vec::new(),
        })
    }
}

impl Job for Camera<'_> {
    fn start(&mut self) -> Result<()> {
        let mut ffmpeg = binaries::command(&self.site.line.sink, VIEWER)?;
        process::die_with_parent(&mut ffmpeg);
        let mut ffmpeg = process::start(ffmpeg.stdout(Stdio::piped()))?;
        let lines = BufReader::new(ffmpeg.stdout.take().expect("piped")).lines();
        let clock = self.clock;
        let frame = move |line: String| {
            let ticks: f64 = line.split(',').nth(2)?.trim().parse().ok()?;
            let (taken, arrived) = (ticks / TICKS, clock.elapsed().as_secs_f64());
            Some(Frame { taken, arrived })
        };
        let frames = thread::spawn(move || lines.map_while(Result::ok).filter_map(frame).collect());
        self.viewer = Some((ffmpeg, frames));
        Ok(())
    }

    fn mark(&mut self) -> Result<()> {
        self.marks.push(self.clock.elapsed().as_secs_f64());
        self.server.ensure_running()
    }

    fn finish(self: Box<Self>) -> Result<Verdict> {
        // On the empty link the camera shows its shortest transit, from which lateness counts.
        pause(3.0)?;
        let (mut ffmpeg, frames) = self.viewer.context("never started")?;
        ffmpeg.kill()?;
        ffmpeg.wait()?;
        let frames = frames.join().expect("reading does not panic");
        let transits = frames.iter().map(|frame| frame.arrived - frame.taken);
        let shortest = transits.fold(f64::INFINITY, f64::min);

        let counted = self.marks[0]..self.marks[1];
        let due = (frames.iter()).filter(|frame| counted.contains(&(frame.taken + shortest)));
        let lateness = Vec::from_iter(due.map(|frame| frame.arrived - frame.taken - shortest));
        let in_time = lateness.iter().filter(|&&late| late < DEADLINE).count();
        let share = in_time as f64 / ((counted.end - counted.start) * FRAMES_A_SECOND);
        let latest = lateness.into_iter().reduce(f64::max);
        let latest = latest.map_or("none came".into(), |s| format!("the latest by {s:.2} s"));
        Ok(Verdict {
            figures: format!("{share:.2} of the frames under {DEADLINE} s late, {latest}"),
            meets_required: share >= REQUIRED,
        })
    }
}
