//! How much a packet matters to its stream, from its marking or its content.

mod nal;
mod rtp;
mod ts;

use crate::tuple::extra_precedence;

/// A UDP payload. In the kernel, reading is a copy out of the packet.
pub trait Payload {
    fn size(&self) -> u32;
    fn read<const N: usize>(&self, offset: u32) -> Option<[u8; N]>;
}

impl Payload for [u8] {
    fn size(&self) -> u32 {
        self.len() as u32
    }

    fn read<const N: usize>(&self, offset: u32) -> Option<[u8; N]> {
        self.get(offset as usize..)?.first_chunk().copied()
    }
}

#[repr(u8)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Format {
    /// MPEG-TS where it is unmistakable. H.264 and H.265 never are: RTP does not name its codec,
    /// and SRTP looks the same.
    #[default]
    Auto,
    /// Never read.
    Opaque,
    /// RTP, RFC 6184.
    H264,
    /// RTP, RFC 7798.
    H265,
    /// Bare, or in RTP (RFC 2250).
    MpegTs,
}

impl Format {
    pub const fn from_byte(byte: u8) -> Self {
        match byte {
            0 => Self::Auto,
            2 => Self::H264,
            3 => Self::H265,
            4 => Self::MpegTs,
            _ => Self::Opaque,
        }
    }
}

/// From 0, which goes last, to 7, which goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank(pub u8);

impl Rank {
    /// Parameter sets, tables and audio.
    pub const ESSENTIAL: Self = Self(0);
    /// Key frames, AFx1, and packets that say nothing of themselves.
    pub const KEY: Self = Self(1);
    /// Reference frames of the lowest temporal layer, and AFx2.
    pub const REFERENCE: Self = Self(2);

    /// Of a picture that is not a key frame.
    const fn picture(temporal_layer: u8, reference: bool) -> Self {
        match temporal_layer {
            0..=2 => Self(2 + 2 * temporal_layer + !reference as u8),
            _ => Self(7),
        }
    }

    /// Whether later pictures are predicted from one of this rank.
    pub const fn is_reference(self) -> bool {
        self.0 == Self::KEY.0 || self.0 & 1 == 0
    }
}

/// What one packet is to its stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Unit {
    pub rank: Rank,
    kind: u8,
    /// The same for all packets of a frame, if [`Self::has_frame`].
    pub frame: u16,
}

impl Unit {
    const MARKED: u8 = 0;
    const STREAM: u8 = 1;
    const FRAMED: u8 = 2;

    /// By DSCP drop precedence.
    pub const fn marked(dscp: u8) -> Self {
        Self {
            rank: Rank(Rank::KEY.0 + extra_precedence(dscp)),
            kind: Self::MARKED,
            frame: 0,
        }
    }

    /// Whether the rank comes from the content.
    pub const fn is_video(&self) -> bool {
        self.kind != Self::MARKED
    }

    pub const fn is_picture(&self) -> bool {
        self.is_video() && self.rank.0 != Rank::ESSENTIAL.0
    }

    pub const fn has_frame(&self) -> bool {
        self.kind == Self::FRAMED
    }

    /// 0 (base), 1 or 2, as AFx1 to AFx3.
    pub const fn layer(&self) -> u8 {
        match self.rank.0 {
            0 | 1 => 0,
            2 => 1,
            _ => 2,
        }
    }
}

/// Reads one stream's payloads.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Inspector {
    ts: ts::Demux,
    /// Rises with each payload that makes no sense, and falls with each that does. Ciphertext
    /// passes for a NAL header about one time in three, and so never wins trust.
    doubt: u16,
}

impl Inspector {
    const SLIP: u16 = 8;

    /// `None` when the payload is not `format`, or the stream has too often not been.
    pub fn inspect<P: Payload + ?Sized>(&mut self, format: Format, payload: &P) -> Option<Unit> {
        let mut unit = Unit::marked(0);
        self.improve(&mut unit, format, payload);
        unit.is_video().then_some(unit)
    }

    /// Replaces `unit` with what [`Self::inspect`] finds, if anything. An `Option` would leave
    /// undefined bytes in a register, which the verifier does not allow.
    #[inline(always)]
    pub fn improve<P: Payload + ?Sized>(&mut self, unit: &mut Unit, format: Format, payload: &P) {
        match format {
            Format::Opaque => return,
            Format::H264 | Format::H265 => {
                if let Some(rtp) = rtp::parse(payload)
                    && let Some(rank) = rtp.rank(format == Format::H265, payload)
                {
                    let frame = (rtp.timestamp ^ rtp.timestamp >> 16) as u16;
                    return self.accept(unit, rank, Unit::FRAMED, frame);
                }
            }
            Format::Auto | Format::MpegTs => {
                if let Some(rank) = self.ts.rank(payload) {
                    return self.accept(unit, rank, Unit::STREAM, 0);
                }
            }
        }
        self.doubt = (self.doubt + Self::SLIP).min(8 * Self::SLIP);
    }

    #[inline(always)]
    fn accept(&mut self, unit: &mut Unit, rank: Rank, kind: u8, frame: u16) {
        self.doubt = self.doubt.saturating_sub(1);
        if self.doubt < Self::SLIP {
            *unit = Unit { rank, kind, frame };
        }
    }
}

/// The rank of one NAL unit, or of an RTP payload. `None` if it is not of this codec.
#[doc(hidden)]
#[inline]
pub fn nal_rank(h265: bool, unit: &[u8]) -> Option<Rank> {
    nal::rank(h265, unit, 0)
}

/// Whether a payload starts like MPEG-TS, bare or in RTP, so that its flow is worth inspecting.
#[inline(always)]
pub fn looks_like_ts<P: Payload + ?Sized>(payload: &P) -> bool {
    ts::start(payload).is_some()
}

/// Whether a payload is a QUIC long header of version 1 or 2 (RFC 9000, RFC 9369).
#[inline(always)]
pub fn looks_like_quic<P: Payload + ?Sized>(payload: &P) -> bool {
    payload.read(0).is_some_and(|[first, a, b, c, d]| {
        first >= 0xc0 && matches!(u32::from_be_bytes([a, b, c, d]), 1 | 0x6b33_43cf)
    })
}
