//! A live camera: x264's low-latency H.264, in which every frame refers to the one before, as the
//! payloads of RTP (RFC 6184).

use std::collections::{HashMap, VecDeque};
use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::scene::{Camera, Scenery};
use crate::schedule::Schedule;
use crate::workspace;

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
/// Bytes before each packet in TCP: a dollar sign, the channel and the length (RFC 2326).
const INTERLEAVING: usize = 4;
/// Bytes: what a camera over TCP asks for as `SO_SNDBUF`, and what it holds beyond its socket.
pub const SEND_BUFFER: usize = 128 << 10;
const OWN_BUFFER: u64 = 64 << 10;
/// How long SRT has to repair a loss.
pub const SRT_LATENCY: Duration = Duration::from_millis(500);

struct Clip {
    path: PathBuf,
    /// The RTP payloads of each.
    frames: Vec<Vec<Vec<u8>>>,
}

/// One camera's endless stream.
pub struct Stream {
    clip: Arc<Clip>,
    pub camera: Camera,
    ssrc: u32,
    first_seq: u16,
    pub first_timestamp: u32,
}

/// When a frame leaves, after the first.
pub fn frame_time(frame: usize) -> Duration {
    Duration::from_secs(frame as u64) / FPS as u32
}

/// What stands for the encrypted payload of a stream's packet with this number.
pub fn ciphertext(number: usize, len: usize) -> &'static [u8] {
    static RANDOM: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let mut bytes = vec![0; 1 << 17];
        fastrand::Rng::with_seed(0).fill(&mut bytes);
        bytes
    });
    // The stride is odd and longer than a packet, so that neighbours share nothing.
    &RANDOM[(number as u16).wrapping_mul(40_503).into()..][..len]
}

/// Width and height.
pub fn size(scenery: Scenery) -> [u16; 2] {
    match scenery {
        Scenery::Busy => [640, 360],
        Scenery::Still => [1280, 720],
    }
}

/// A camera's side of TCP. When its buffers are full, it skips to its next key frame.
pub struct Feed {
    gop: usize,
    is_skipping: bool,
    /// Bytes that it has made, and those of them that its socket has taken.
    made: u64,
    written: u64,
    /// The packets on their way, and where each ends in the stream.
    packets: VecDeque<(usize, u64)>,
}

impl Feed {
    pub fn new(camera: Camera) -> Self {
        Self {
            gop: camera.gop,
            is_skipping: false,
            made: 0,
            written: 0,
            packets: VecDeque::new(),
        }
    }

    /// Takes a packet of the schedule. At the end of each frame, `write` is offered so many bytes,
    /// and returns how many the socket took.
    pub fn make(&mut self, schedule: &Schedule, id: usize, write: impl FnOnce(u64) -> u64) {
        let packet = &schedule.packets[id];
        if packet.part == 0 {
            self.is_skipping &= !packet.frame.is_multiple_of(self.gop);
            self.is_skipping |= self.made - self.written > OWN_BUFFER;
        }
        if !self.is_skipping {
            self.made += (INTERLEAVING + packet.bytes) as u64;
            self.packets.push_back((id, self.made));
        }
        if schedule
            .packets
            .get(id + 1)
            .is_none_or(|next| next.part == 0)
        {
            self.written += write(self.made - self.written);
        }
    }

    /// The packets that are newly whole, once the receiver has `read` so many bytes in all.
    pub fn arrived(&mut self, read: u64) -> impl Iterator<Item = usize> {
        std::iter::from_fn(move || Some(self.packets.pop_front_if(|(_, end)| *end <= read)?.0))
    }
}

impl Stream {
    /// Encodes the clip on first use.
    pub fn new(camera: Camera, rng: &mut fastrand::Rng) -> Result<Self> {
        Ok(Self {
            clip: clip(camera)?,
            camera,
            ssrc: rng.u32(..),
            first_seq: rng.u16(..),
            first_timestamp: rng.u32(..),
        })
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
        let more = RTP_HEADER + TAG * usize::from(self.camera.encrypted);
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
        out.extend_from_slice(match self.camera.encrypted {
            false => &payloads[part],
            true => ciphertext(seq.into(), payloads[part].len() + TAG),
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

/// The file that ffmpeg writes when given these arguments. It is made on first use.
pub fn encoded(arguments: &str) -> Result<PathBuf> {
    workspace::cached("clip", arguments, |output| {
        eprintln!("encoding a clip");
        let mut ffmpeg = Command::new("ffmpeg");
        ffmpeg.args(["-nostdin", "-v", "error", "-y"]);
        let status = ffmpeg.args(arguments.split(' ')).arg(output).status();
        let status = status.context("cannot run ffmpeg; scripts/setup installs it")?;
        ensure!(status.success(), "ffmpeg {arguments} failed ({status})");
        Ok(())
    })
}

fn clip(camera: Camera) -> Result<Arc<Clip>> {
    type Loaded = HashMap<(u32, usize, Scenery), Arc<Clip>>;
    static LOADED: LazyLock<Mutex<Loaded>> = LazyLock::new(Mutex::default);
    let mut loaded = LOADED.lock().expect("loading does not panic");
    let key = (camera.kbps, camera.gop, camera.scenery);
    if let Some(clip) = loaded.get(&key) {
        return Ok(Arc::clone(clip));
    }
    let clip = Arc::new(encode(camera)?);
    loaded.insert(key, Arc::clone(&clip));
    Ok(clip)
}

fn encode(
    Camera {
        kbps, gop, scenery, ..
    }: Camera,
) -> Result<Clip> {
    let count = (CLIP_SECONDS * FPS).next_multiple_of(gop);
    // The noise gives the encoder something to spend any rate on, as a sensor's does.
    let moving =
        |size: &str, noise| format!("testsrc2=size={size}:rate={FPS},noise=alls={noise}:allf=t");
    let size = size(scenery).map(|pixels| pixels.to_string()).join("x");
    // With the encoder's buffer in milliseconds, which bounds a key frame.
    let (picture, buffer) = match scenery {
        Scenery::Busy => (moving(&size, 8), 250),
        Scenery::Still => {
            let wall = format!("color=gray:size={size}:rate={FPS},noise=alls=30");
            let window = moving("480x270", 12);
            (format!("{wall}[a];{window}[b];[a][b]overlay=400:224"), 600)
        }
    };
    let arguments = format!(
        "-f lavfi -i {picture} \
         -frames:v {count} -c:v libx264 -threads 1 -preset veryfast -tune zerolatency -g {gop} \
         -sc_threshold 0 -b:v {kbps}k -maxrate {kbps}k -bufsize {}k -f h264",
        (kbps * buffer).div_ceil(1000)
    );
    let path = encoded(&arguments)?;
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
            scenery: Scenery::Busy,
            over: crate::scene::Over::Udp,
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
