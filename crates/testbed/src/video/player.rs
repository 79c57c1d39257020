//! Shows a recording as a player would: where a picture is missing or late, the last one stays.

use std::io::Read;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::{mem, vec};

use anyhow::{Context, Result, ensure};
use faircast_tests::process;

use super::format::Format;

/// With one thread, the decoder conceals errors in the same way every time.
const QUIET_AND_REPEATABLE: [&str; 4] = ["-v", "fatal", "-threads", "1"];

/// Once damage has put a few pictures out of order, ffmpeg's command line stops trusting the
/// stream's timestamps and numbers pictures as they come. So the pictures are taken from ffmpeg,
/// and their true numbers from a second decode by ffprobe.
pub struct Player {
    decoder: Child,
    /// Of the pictures still to come from the decoder.
    numbers: vec::IntoIter<usize>,
    shown: Vec<u8>,
    shown_number: Option<usize>,
    spare: Vec<u8>,
}

impl Player {
    pub fn open(recording: &Path, format: Format) -> Result<Self> {
        let mut ffprobe = Command::new("ffprobe");
        ffprobe.args(QUIET_AND_REPEATABLE).arg(recording);
        ffprobe.args(["-show_entries", "frame=pts", "-of", "default=nw=1"]);
        let listing = process::output(&mut ffprobe)?;
        let numbers = listing.lines().filter_map(|line| line.strip_prefix("pts="));
        let numbers = numbers.map(str::parse).collect::<Result<Vec<_>, _>>();
        let numbers = numbers.context("ffprobe found a picture with no timestamp")?;

        let mut ffmpeg = Command::new("ffmpeg");
        ffmpeg.args(QUIET_AND_REPEATABLE).arg("-i").arg(recording);
        ffmpeg.args(["-fps_mode", "passthrough", "-f", "rawvideo", "-"]);
        let decoder = ffmpeg.stdin(Stdio::null()).stdout(Stdio::piped()).spawn();
        // YUV 4:2:0.
        let bytes = usize::from(format.width) * usize::from(format.height) * 3 / 2;
        Ok(Self {
            decoder: decoder.context("cannot run ffmpeg")?,
            numbers: numbers.into_iter(),
            shown: vec![128; bytes], // grey
            shown_number: None,
            spare: vec![0; bytes],
        })
    }

    /// What is on the screen at `frame`. Time only moves forward.
    pub fn picture_at(&mut self, frame: usize) -> Result<&[u8]> {
        while let Some(&number) = self.numbers.as_slice().first()
            && number <= frame
        {
            self.numbers.next();
            let pictures = self.decoder.stdout.as_mut().expect("piped");
            (pictures.read_exact(&mut self.spare)).context("ffmpeg decoded less than ffprobe")?;
            if Some(number) > self.shown_number {
                self.shown_number = Some(number);
                mem::swap(&mut self.shown, &mut self.spare);
            }
        }
        Ok(&self.shown)
    }

    /// Plays to the end, to be sure that the two decodes were in step.
    pub fn finish(mut self) -> Result<()> {
        self.picture_at(usize::MAX)?;
        let more = self
            .decoder
            .stdout
            .as_mut()
            .expect("piped")
            .read(&mut [0])?;
        ensure!(more == 0, "ffmpeg decoded more than ffprobe");
        Ok(())
    }
}

impl Drop for Player {
    fn drop(&mut self) {
        let _ = self.decoder.kill();
        let _ = self.decoder.wait();
    }
}
