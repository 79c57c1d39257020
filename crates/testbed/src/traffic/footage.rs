//! Keeps what arrives of a camera, so that it can be decoded after the run.

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::Result;
use faircast_lab::camera::{self, Stream};
use faircast_lab::delivery::Window;
use faircast_lab::schedule::Schedule;

use crate::video::{Format, Recording, Video};

fn format(stream: &Stream) -> Format {
    let ([width, height], fps) = (camera::size(stream.camera.scenery), camera::FPS);
    Format { width, height, fps }
}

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
    pub fn of(
        schedule: &'a Schedule,
        flow: usize,
        window: Window,
        directory: &Path,
    ) -> Option<Self> {
        let stream = schedule.camera(flow).filter(|s| !s.camera.encrypted)?;
        let frame_at = |time| schedule.frames_before(flow, time);
        let frames = frame_at(window.start())..frame_at(window.end());
        (!frames.is_empty()).then(|| Self {
            flow,
            stream,
            frames,
            file: directory.join(format!("flow{flow}.ivf")),
            recording: Recording::new(format(stream), Some(stream.first_timestamp)),
        })
    }

    pub fn save(self) -> Result<Video> {
        fs::write(&self.file, self.recording.to_ivf()?)?;
        let clip = self.stream.for_ffmpeg(self.frames.end);
        Ok(Video::new(
            self.flow,
            format(self.stream),
            clip,
            self.file,
            self.frames,
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use faircast_lab::scene::Scene;
    use faircast_lab::tally::Tally;
    use faircast_lab::workspace;

    /// Of seconds 7 to 10, within which the clip repeats: the frames that the tally says can be
    /// shown, and those that really decode to the right picture.
    fn shown_and_intact(name: &str, is_lost: impl Fn(usize) -> bool) -> [u64; 2] {
        let (scene, window) = (Scene::load("n-quiet").unwrap(), Window { from: 7, to: 10 });
        let schedule = Schedule::new(&scene, 1, window.end()).unwrap();
        let directory = workspace::target().join("tmp").join(name);
        fs::create_dir_all(&directory).unwrap();
        let mut footage = Footage::of(&schedule, 0, window, &directory).unwrap();
        let mut tally = Tally::new(&scene, &schedule.packets, window);
        let mut payload = Vec::new();
        for (id, packet) in schedule.packets.iter().enumerate() {
            if packet.flow == 0 && !is_lost(packet.seq) {
                schedule.write(id, &mut payload);
                footage.recording.push(&payload);
                tally.record(id, 3, packet.at);
            }
        }
        let mut video = footage.save().unwrap();
        video.decode().unwrap();
        [tally.deliveries()[0].overall, video.intact].map(|ratio| ratio.received)
    }

    #[test]
    fn the_frames_that_count_as_shown_are_those_that_decode() {
        let [shown, intact] = shown_and_intact("some-footage", |seq| seq % 300 == 299);
        assert!((30..80).contains(&shown), "{shown}");
        assert_eq!(shown, intact);
    }

    #[test]
    fn a_camera_of_which_nothing_arrives_still_gets_its_picture() {
        assert_eq!(shown_and_intact("no-footage", |_| true), [0, 0]);
        assert_eq!(shown_and_intact("no-key-frame", |seq| seq != 40), [0, 0]);
    }
}
