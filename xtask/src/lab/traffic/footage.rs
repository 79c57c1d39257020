//! Keeps what arrives of a camera, so that it can be decoded after the run.

use std::fs;
use std::ops::Range;
use std::path::PathBuf;

use anyhow::Result;

use crate::lab::camera::{self, Stream};
use crate::lab::plan::Run;
use crate::lab::schedule::Schedule;
use crate::lab::video::{Format, Recording, Video};

const FORMAT: Format = Format {
    width: camera::WIDTH,
    height: camera::HEIGHT,
    fps: camera::FPS,
};

pub struct Footage<'a> {
    flow: usize,
    stream: &'a Stream,
    /// The frames that count.
    frames: Range<usize>,
    file: PathBuf,
    pub recording: Recording,
}

impl<'a> Footage<'a> {
    /// `None` unless the flow is a camera that can be decoded, and that sends within the window.
    pub fn of(run: &Run, schedule: &'a Schedule, flow: usize) -> Option<Self> {
        let stream = schedule.camera(flow).filter(|s| !s.is_encrypted())?;
        let frame_at = |time| schedule.frames_before(flow, time);
        let frames = frame_at(run.window.start())..frame_at(run.window.end());
        (!frames.is_empty()).then(|| Self {
            flow,
            stream,
            frames,
            file: run.directory.join(format!("flow{flow}.ivf")),
            recording: Recording::new(FORMAT, Some(stream.first_timestamp)),
        })
    }

    pub fn save(self) -> Result<Video> {
        fs::write(&self.file, self.recording.to_ivf()?)?;
        let clip = self.stream.for_ffmpeg(self.frames.end);
        Ok(Video::new(self.flow, FORMAT, clip, self.file, self.frames))
    }
}
