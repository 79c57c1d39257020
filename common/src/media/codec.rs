//! Which codec an RTP stream holds. Its payload type does not say, so every reader tries each
//! packet until one of them keeps making sense of them.

use core::hint::black_box;

use super::nal::Reader;
use super::{Payload, SMALL, Signs, av1, vpx};
use crate::settle::settle;

/// In order of precedence: H.265's commonest headers pass for H.264, but not the other way round.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Codec(u8);

impl Codec {
    pub const UNKNOWN: Self = Self(0);
    pub const H265: Self = Self(1);
    pub const H264: Self = Self(2);
    pub const VP8: Self = Self(3);
    pub const VP9: Self = Self(4);
    pub const AV1: Self = Self(5);

    pub fn has_nal_units(self) -> bool {
        self == Self::H264 || self == Self::H265
    }
}

/// Doubt falls by one with each telling packet that fits a codec, and rises by `SLIP` with each that
/// does not. It starts at `PROBATION`; a codec is believed from 0, until its doubt is at `MOST`.
/// Ciphertext fits H.264 one time in three, and so soon stands at the top.
const PROBATION: i8 = 4;
const SLIP: i8 = 4;
const MOST: i8 = 16;

/// Where a packet stands in its stream, as far as RTP shows.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Place {
    /// Where the payload starts.
    pub start: u16,
    /// 1 if the packet before it came, and belonged to another frame.
    pub begins: u8,
    _pad: u8,
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Belief {
    pub codec: Codec,
    /// By codec, less `PROBATION`.
    doubts: [i8; 5],
}

impl Belief {
    /// That of a class or a flag.
    #[inline(always)]
    pub fn named(codec: Codec) -> Self {
        let doubts = [0; 5];
        Self { codec, doubts }
    }

    /// Whether it is H.264 or H.265, or has given no reason yet to doubt one of them.
    pub fn may_have_nal_units(&self) -> bool {
        self.codec.has_nal_units() || self.doubts[0].min(self.doubts[1]) <= 0
    }

    /// Whether a codec is beyond doubt, or all are ruled out.
    #[inline(always)]
    pub fn is_firm(&self) -> bool {
        match self.codec {
            Codec::UNKNOWN => self.doubts.iter().fold(0, |any, doubt| any | doubt ^ MOST) == 0,
            Codec(number) => self.doubts[usize::from(black_box(number - 1)).min(4)] == -PROBATION,
        }
    }

    /// Leaves in `reader` what the codec that is believed, if any, finds in the payload.
    #[inline(always)]
    pub fn read<P: Payload + ?Sized>(&mut self, reader: &mut Reader, payload: &P, place: &Place) {
        self.try_codec::<0, P>(reader, payload, place);
        self.try_codec::<1, P>(reader, payload, place);
        self.try_codec::<2, P>(reader, payload, place);
        self.try_codec::<3, P>(reader, payload, place);
        self.try_codec::<4, P>(reader, payload, place);
    }

    #[inline(always)]
    fn try_codec<const INDEX: usize, P: Payload + ?Sized>(
        &mut self,
        reader: &mut Reader,
        payload: &P,
        place: &Place,
    ) {
        settle(self);
        let codec = Codec(INDEX as u8 + 1);
        let (start, begins) = (place.start.into(), place.begins != 0);
        // A codec in deep doubt gets one chance in each frame.
        let candidate = self.codec == Codec::UNKNOWN && (begins || self.doubts[INDEX] < MOST);
        if self.codec != codec && !candidate {
            return;
        }
        match codec {
            Codec::VP8 => reader.signs = vpx::vp8(payload, start, begins),
            Codec::VP9 => reader.signs = vpx::vp9(payload, start, begins),
            Codec::AV1 => reader.signs = av1::signs(payload, start, begins),
            _ => reader.packet(codec == Codec::H265, payload, start),
        }
        settle(reader);
        // In mid-frame the descriptors of VP8, VP9 and AV1 say next to nothing, and their low values
        // pass for NAL headers.
        let telling = begins || codec.has_nal_units() && payload.byte(start) >= 0x20;
        let doubt = &mut self.doubts[INDEX];
        *doubt = match reader.signs.has(Signs::MISFIT) {
            true => doubt.saturating_add(SLIP).min(MOST),
            false => doubt.saturating_sub(telling.into()).max(-PROBATION),
        };
        // The first byte of Opus is the same in every packet, and may be that of a parameter set.
        // Speech in it passes for VP9, but is never large.
        let convincing = codec.has_nal_units() || payload.size() > SMALL;
        if *doubt == -PROBATION && reader.signs.has_picture() && convincing {
            self.codec = codec;
        } else if *doubt == MOST {
            self.codec = Codec::UNKNOWN;
        }
    }
}

impl Place {
    #[inline(always)]
    pub fn new(start: u16, begins: bool) -> Self {
        let (begins, _pad) = (begins.into(), 0);
        Self {
            start,
            begins,
            _pad,
        }
    }
}
