//! The media parser: what a flow is, and how much each packet matters to it. The plane, `send` and
//! the gateway all use it.
//!
//! [`Inspector`] takes each datagram through stages: its `envelope`, its stream's `track`, and then
//! a codec's reader, `ts`, or where nothing can be read the stream's `shape`.
//!
//! Each stage leaves its result in the inspector, which then [settles](crate::settle).

mod av1;
mod codec;
mod envelope;
mod inspector;
pub mod nal;
mod shape;
mod signs;
mod track;
mod ts;
mod unit;
mod units;
mod vpx;

pub use self::inspector::frames::{CLOCK, FrameCounts, Frames, MAX_READ};
pub use self::inspector::{Content, Inspector, Transport};
pub use self::signs::Signs;
pub use self::unit::{Claim, Rank, Role, Unit};
pub use self::units::{break_link, units};

/// The streams of one flow that are followed at once. A power of two.
pub const TRACKS: usize = 4;

/// The longest payload of a usual call, in bytes: 40 ms of G.711 or 20 ms of Opus at 128 kbit/s, in SRTP
/// with header extensions.
pub const SMALL: u32 = 400;

/// A UDP payload. In the kernel, reading is a copy out of the packet.
pub trait Payload {
    fn size(&self) -> u32;

    /// The eight bytes at `offset`, the first one highest, with zeroes for those past the end.
    fn word(&self, offset: u32) -> u64;

    #[inline(always)]
    fn byte(&self, offset: u32) -> u8 {
        byte(self.word(offset), 0)
    }
}

impl Payload for [u8] {
    fn size(&self) -> u32 {
        self.len() as u32
    }

    fn word(&self, offset: u32) -> u64 {
        let mut word = [0; 8];
        let rest = self.get(offset as usize..).unwrap_or_default();
        word.iter_mut().zip(rest).for_each(|(to, from)| *to = *from);
        u64::from_be_bytes(word)
    }
}

/// Of a [`Payload::word`], counting from 0.
#[inline(always)]
const fn byte(word: u64, index: u32) -> u8 {
    (word >> (56 - 8 * index)) as u8
}

/// What a class or a flag says that a flow holds.
#[repr(u8)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Format {
    /// Whatever its packets show.
    #[default]
    Auto,
    /// Never read.
    Opaque,
    /// RTP, RFC 6184, believed from the first packet.
    H264,
    /// RTP, RFC 7798, likewise.
    H265,
    /// Always recognised, so the same as `Auto`.
    MpegTs,
    /// Video that cannot be read, so it is cut in runs.
    Video,
}

impl Format {
    pub const fn is_read(self) -> bool {
        !matches!(self, Self::Opaque | Self::Video)
    }

    pub const fn from_byte(byte: u8) -> Self {
        match byte {
            0 => Self::Auto,
            2 => Self::H264,
            3 => Self::H265,
            4 => Self::MpegTs,
            5 => Self::Video,
            _ => Self::Opaque,
        }
    }
}

/// Whether TCP's data, from `start` on, begin as RTSP's do: with a reply, with a publisher's first request,
/// or with RTP that is interleaved (RFC 2326 section 10.12).
#[inline(always)]
pub fn looks_like_rtsp<P: Payload + ?Sized>(payload: &P, start: u32) -> bool {
    let [first, second] = [0, 8].map(|at| payload.word(start.wrapping_add(at)));
    let is_reply = first >> 24 == u64::from_be_bytes(*b"RTSP/1.0") >> 24;
    let is_request = first == u64::from_be_bytes(*b"OPTIONS ")
        && second >> 32 == u32::from_be_bytes(*b"rtsp").into();
    is_reply | is_request | (first >> 24 & 0xff_f0_f8_00_c0 == 0x24_00_00_00_80)
}

/// Whether a payload is a QUIC long header of version 1 or 2 (RFC 9000, RFC 9369).
#[inline(always)]
pub fn looks_like_quic<P: Payload + ?Sized>(payload: &P) -> bool {
    let word = payload.word(0);
    byte(word, 0) >= 0xc0 && matches!((word >> 24) as u32, 1 | 0x6b33_43cf)
}
