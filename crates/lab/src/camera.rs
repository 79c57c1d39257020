//! A live camera: x264's low-latency H.264, in which every frame refers to the one before, as the
//! payloads of RTP (RFC 6184).

use std::collections::HashMap;
use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::scene::Camera;
use crate::workspace;

pub const WIDTH: u16 = 640;
pub const HEIGHT: u16 = 360;
pub const FPS: usize = 30;
/// A clip lasts at least this long, and then repeats.
const CLIP_SECONDS: usize = 8;
const RTP_HEADER: usize = 12;
/// The usual limit where a tunnel may lie on the path.
const MAX_PAYLOAD: usize = 1200;
/// SRTP's default authentication tag (RFC 3711).
const TAG: usize = 10;
const PAYLOAD_TYPE: u8 = 96;
const TICKS_PER_FRAME: u32 = 90_000 / FPS as u32;
const FU_A: u8 = 28;

struct Clip {
    path: PathBuf,
    /// The RTP payloads of each.
    frames: Vec<Vec<Vec<u8>>>,
}

/// One camera's endless stream.
pub struct Stream {
    clip: Arc<Clip>,
    /// Random bytes, of which each packet takes a slice if the stream is encrypted.
    ciphertext: Option<Vec<u8>>,
    ssrc: u32,
    first_seq: u16,
    pub first_timestamp: u32,
}

/// When a frame leaves, after the first.
pub fn frame_time(frame: usize) -> Duration {
    Duration::from_secs(frame as u64) / FPS as u32
}

impl Stream {
    /// Encodes the clip on first use.
    pub fn new(camera: Camera, rng: &mut fastrand::Rng) -> Result<Self> {
        let ciphertext = camera.encrypted.then(|| {
            let mut bytes = vec![0; usize::from(u16::MAX) + MAX_PAYLOAD + TAG];
            rng.clone().fill(&mut bytes);
            bytes
        });
        Ok(Self {
            clip: clip(camera.kbps, camera.gop)?,
            ciphertext,
            ssrc: rng.u32(..),
            first_seq: rng.u16(..),
            first_timestamp: rng.u32(..),
        })
    }

    pub fn is_encrypted(&self) -> bool {
        self.ciphertext.is_some()
    }

    /// An input that gives ffmpeg at least so many frames of the stream, without loss.
    pub fn for_ffmpeg(&self, frames: usize) -> PathBuf {
        let repeats = frames.div_ceil(self.clip.frames.len());
        let clips = vec![self.clip.path.to_string_lossy(); repeats];
        format!("concat:{}", clips.join("|")).into()
    }

    fn payloads(&self, frame: usize) -> &[Vec<u8>] {
        &self.clip.frames[frame % self.clip.frames.len()]
    }

    /// The UDP payload sizes of a frame's packets.
    pub fn sizes(&self, frame: usize) -> impl Iterator<Item = usize> {
        let more = RTP_HEADER + self.ciphertext.as_ref().map_or(0, |_| TAG);
        self.payloads(frame).iter().map(move |p| p.len() + more)
    }

    /// Appends the stream's packet number `seq`, which is that `part` of that `frame`.
    pub fn write(&self, seq: usize, frame: usize, part: usize, out: &mut Vec<u8>) {
        let payloads = self.payloads(frame);
        let marker = u8::from(part + 1 == payloads.len()) << 7;
        let seq = self.first_seq.wrapping_add(seq as u16);
        let timestamp = (self.first_timestamp).wrapping_add(frame as u32 * TICKS_PER_FRAME);
        out.extend_from_slice(&[0x80, marker | PAYLOAD_TYPE]);
        out.extend_from_slice(&seq.to_be_bytes());
        out.extend_from_slice(&timestamp.to_be_bytes());
        out.extend_from_slice(&self.ssrc.to_be_bytes());
        out.extend_from_slice(match &self.ciphertext {
            None => &payloads[part],
            // The stride is odd and longer than a packet, so that neighbours share nothing.
            Some(bytes) => &bytes[seq.wrapping_mul(40_503).into()..][..payloads[part].len() + TAG],
        });
    }

    /// A packet's frame, and the low bits of its number.
    pub fn read(&self, packet: &[u8]) -> Option<(usize, u16)> {
        let &[_, _, high, low, a, b, c, d] = packet.first_chunk()?;
        let ticks = u32::from_be_bytes([a, b, c, d]).wrapping_sub(self.first_timestamp);
        let seq = u16::from_be_bytes([high, low]).wrapping_sub(self.first_seq);
        Some(((ticks / TICKS_PER_FRAME) as usize, seq))
    }
}

fn clip(kbps: u32, gop: usize) -> Result<Arc<Clip>> {
    type Loaded = HashMap<(u32, usize), Arc<Clip>>;
    static LOADED: LazyLock<Mutex<Loaded>> = LazyLock::new(Mutex::default);
    let mut loaded = LOADED.lock().expect("loading does not panic");
    if let Some(clip) = loaded.get(&(kbps, gop)) {
        return Ok(Arc::clone(clip));
    }
    let clip = Arc::new(encode(kbps, gop)?);
    loaded.insert((kbps, gop), Arc::clone(&clip));
    Ok(clip)
}

fn encode(kbps: u32, gop: usize) -> Result<Clip> {
    let count = (CLIP_SECONDS * FPS).next_multiple_of(gop);
    // The noise gives the encoder something to spend any rate on, as a sensor's does.
    let arguments = format!(
        "-v error -f lavfi -i testsrc2=size={WIDTH}x{HEIGHT}:rate={FPS},noise=alls=8:allf=t \
         -frames:v {count} -c:v libx264 -threads 1 -preset veryfast -tune zerolatency -g {gop} \
         -sc_threshold 0 -b:v {kbps}k -maxrate {kbps}k -bufsize {}k -f h264 -y",
        kbps.div_ceil(4)
    );
    let path = workspace::cached("clip", &arguments, |output| {
        eprintln!("encoding a camera's clip at {kbps} kbit/s");
        let mut ffmpeg = Command::new("ffmpeg");
        let status = ffmpeg.args(arguments.split(' ')).arg(output).status();
        let status = status.context("cannot run ffmpeg; scripts/setup installs it")?;
        ensure!(status.success(), "ffmpeg failed ({status})");
        Ok(())
    })?;
    let (mut frames, mut payloads) = (Vec::new(), Vec::new());
    for unit in units(&fs::read(&path)?) {
        payloads.extend(packetise(unit));
        // With one thread, x264 makes one slice of each picture.
        if matches!(unit[0] & 0x1f, 1 | 5) {
            frames.push(std::mem::take(&mut payloads));
        }
    }
    ensure!(
        frames.len() == count,
        "{} does not hold {count} frames; remove it",
        path.display()
    );
    Ok(Clip { path, frames })
}

/// The NAL units of an Annex B stream. None ends in a zero, so those belong to the next start code.
fn units(stream: &[u8]) -> Vec<&[u8]> {
    let starts: Vec<_> = memchr::memmem::find_iter(stream, &[0, 0, 1]).collect();
    let ends = starts.iter().skip(1).copied().chain([stream.len()]);
    let units = starts.iter().zip(ends).filter_map(|(start, end)| {
        let unit = &stream[start + 3..end];
        Some(&unit[..=unit.iter().rposition(|&byte| byte != 0)?])
    });
    units.collect()
}

fn packetise(unit: &[u8]) -> Vec<Vec<u8>> {
    if unit.len() <= MAX_PAYLOAD {
        return vec![unit.to_vec()];
    }
    let pieces = unit[1..].chunks(MAX_PAYLOAD - 2);
    let last = pieces.len() - 1;
    let fragment = |(index, piece): (usize, &[u8])| {
        let edges = u8::from(index == 0) << 7 | u8::from(index == last) << 6;
        [&[unit[0] & 0xe0 | FU_A, edges | unit[0] & 0x1f], piece].concat()
    };
    pieces.enumerate().map(fragment).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn packets(encrypted: bool, frame: usize) -> Vec<Vec<u8>> {
        let camera = Camera {
            kbps: 2000,
            gop: 30,
            encrypted,
        };
        let stream = Stream::new(camera, &mut fastrand::Rng::with_seed(1)).unwrap();
        let packet = |(part, size)| {
            let mut packet = Vec::new();
            stream.write(part, frame, part, &mut packet);
            assert_eq!(packet.len(), size);
            assert_eq!(stream.read(&packet), Some((frame, part as u16)));
            packet
        };
        stream.sizes(frame).enumerate().map(packet).collect()
    }

    #[test]
    fn every_group_starts_with_parameter_sets_even_where_the_clip_repeats() {
        for frame in [30, 240, 270] {
            let kinds = packets(false, frame).into_iter().map(|p| p[12] & 0x1f);
            assert_eq!(kinds.take(2).collect::<Vec<_>>(), [7, 8]);
        }
        let fragments = packets(false, 31);
        assert_eq!(fragments[0][12..14], [0x40 | FU_A, 0x81]);
        let marked = fragments.iter().position(|packet| packet[1] & 0x80 != 0);
        assert_eq!(marked, Some(fragments.len() - 1));
    }

    #[test]
    fn encryption_keeps_the_header_and_adds_a_tag() {
        for (clear, hidden) in packets(false, 30).iter().zip(packets(true, 30)) {
            assert_eq!(
                (&hidden[..12], hidden.len()),
                (&clear[..12], clear.len() + TAG)
            );
            assert_ne!(hidden[12..16], clear[12..16]);
        }
    }
}
