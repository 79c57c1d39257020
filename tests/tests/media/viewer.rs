//! What a real decoder makes of the datagrams that arrive.

use std::collections::HashSet;
use std::process::Command;

use anyhow::Result;
use faircast_tests::process;
use faircast_tests::video::{self, h264, h265};

use crate::record::Datagram;

pub const RTP_HEADER: usize = 12;
pub const AV1_DELIMITER: [u8; 2] = [0x12, 0];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Packing {
    H264,
    H265,
    Vp8,
    Vp9,
    /// Pieces of frames, each of which begins with [`AV1_DELIMITER`].
    Av1,
    /// Pieces of a file in this format of ffmpeg's, each behind a header of so many bytes.
    Pieces(&'static str, usize),
}

pub const TS: Packing = Packing::Pieces("mpegts", 0);

/// The hashes of a stream's pictures, or of its sound, when nothing is lost.
#[derive(Clone)]
pub struct Viewer {
    packing: Packing,
    selection: &'static str,
    intact: HashSet<String>,
}

impl Viewer {
    pub fn of_pictures(packing: Packing, all: &[Datagram]) -> Result<Self> {
        Self::new(packing, "-map 0:v:0 -fps_mode passthrough", all)
    }

    pub fn of_sound(all: &[Datagram]) -> Result<Self> {
        Self::new(TS, "-map 0:a -c copy", all)
    }

    fn new(packing: Packing, selection: &'static str, all: &[Datagram]) -> Result<Self> {
        let mut viewer = Self {
            packing,
            selection,
            intact: HashSet::new(),
        };
        viewer.intact = viewer.decode(all)?;
        assert!(viewer.intact.len() > 100, "too little to judge by");
        Ok(viewer)
    }

    /// The share of the frames that come out of `arrived` bit for bit.
    pub fn share(&self, arrived: &[Datagram]) -> Result<f64> {
        let shown = self.decode(arrived)?.intersection(&self.intact).count();
        Ok(shown as f64 / self.intact.len() as f64)
    }

    fn decode(&self, datagrams: &[Datagram]) -> Result<HashSet<String>> {
        let (format, file) = unpack(self.packing, datagrams);
        // A picture that breaks off leaves ffmpeg's decoder with stale data, which marks the next.
        let arguments = format!(
            "-v fatal -max_error_rate 1 -fflags discardcorrupt -threads 1 -f {format} -i - {} -f framecrc -",
            self.selection
        );
        let mut ffmpeg = Command::new("ffmpeg");
        let listing = process::output_with_input(ffmpeg.args(arguments.split(' ')), |input| {
            Ok(input.write_all(&file)?)
        })?;
        let hashes = listing.lines().filter_map(|line| line.split(", ").nth(5));
        Ok(hashes.map(str::to_owned).collect())
    }
}

/// A file, and ffmpeg's name for its format.
fn unpack(packing: Packing, datagrams: &[Datagram]) -> (&'static str, Vec<u8>) {
    let datagrams = datagrams.iter().filter(|datagram| !datagram.is_empty());
    let payloads = datagrams.clone().map(|datagram| &datagram[RTP_HEADER..]);
    let joined = |pieces: Vec<Vec<u8>>| pieces.concat();
    match packing {
        Packing::H264 => ("h264", joined(payloads.map(h264).collect())),
        Packing::H265 => ("hevc", joined(payloads.map(h265).collect())),
        Packing::Vp8 => ("ivf", ivf(b"VP80", payloads.map(vp8))),
        Packing::Vp9 => ("ivf", ivf(b"VP90", payloads.map(vp9))),
        Packing::Av1 => {
            let parts = datagrams.map(|piece| (piece.starts_with(&AV1_DELIMITER), &piece[..]));
            ("ivf", ivf(b"AV01", parts))
        }
        Packing::Pieces(format, header) => {
            let pieces = datagrams.map(|datagram| datagram[header..].to_vec());
            (format, joined(pieces.collect()))
        }
    }
}

/// Whether a frame begins in a payload of RFC 7741, and its part of the frame.
fn vp8(payload: &[u8]) -> (bool, &[u8]) {
    let mut at = 1;
    if payload[0] & 0x80 != 0 {
        let has = |bits: u8| usize::from(payload[1] & bits != 0);
        at += 1 + has(0x80) * (1 + usize::from(payload[2] >> 7)) + has(0x40) + has(0x30);
    }
    (payload[0] & 0x17 == 0x10, &payload[at..])
}

/// The same for RFC 9628, with one layer.
fn vp9(payload: &[u8]) -> (bool, &[u8]) {
    // As GStreamer writes it: one size, and one picture with one reference.
    const STRUCTURE: usize = 8;
    let has = |bit: u8| usize::from(payload[0] & bit != 0);
    let at = 1 + has(0x80) * (1 + usize::from(payload[1] >> 7)) + has(0x02) * STRUCTURE;
    (has(0x08) == 1, &payload[at..])
}

fn ivf<'a>(codec: &[u8; 4], parts: impl Iterator<Item = (bool, &'a [u8])>) -> Vec<u8> {
    let mut frames: Vec<Vec<u8>> = Vec::new();
    for (begins, part) in parts {
        frames.extend(begins.then(Vec::new));
        if let Some(frame) = frames.last_mut() {
            frame.extend_from_slice(part);
        }
    }
    video::ivf(codec, [128, 72], 25, &Vec::from_iter((0..).zip(frames)))
}
