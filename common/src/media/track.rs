//! One stream of a flow: the order of its packets, and where its frames begin.

use super::codec::{Belief, Codec, Place};
use super::envelope::Envelope;
use super::shape::Shape;
use super::{Rank, Role, SMALL, Signs, Unit};
use crate::settle::settle;

/// How far behind a retransmission can be: in packets, as in RFC 3550 A.1, and in ticks of the
/// 90 kHz clock. Further back, the sender has started again.
const MAX_BEHIND: u16 = 3000;
const MAX_AGE: u32 = 4 * 90_000;
/// Frames under one timestamp, after which timestamps are taken to stand still. Until then they
/// have the last word, because some senders set the marker on every unit.
const STUCK: u8 = 8;
/// Packets of other streams that it takes to oust one that has been busy.
const MAX_LIFE: u8 = 64;
/// RTP's payload type for Motion JPEG (RFC 3551), in which no frame refers to another.
const JPEG: u8 = 26;
/// Those below this are for sound.
const FIRST_VIDEO: u8 = 24;
/// SRT stamps each packet in microseconds, as it is sent. A frame leaves in one burst, and frames are at
/// least four times so far apart (`n-srt`).
const BURST: u32 = 4000;

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Track {
    shape: Shape,
    pub id: u32,
    time: u32,
    sequence: u16,
    /// What has come ahead of the next picture.
    ahead: Signs,
    pub belief: Belief,
    payload_type: u8,
    /// 0 for a free slot.
    pub life: u8,
    /// Of the picture under way, or [`Rank::ESSENTIAL`] before it begins.
    rank: Rank,
    /// Frames that have seemed to begin under this timestamp.
    repeats: u8,
    flags: u8,
    _pad: u8,
}

impl Track {
    /// A timestamp has lasted over several large packets, which sound never does.
    const FRAGMENTED: u8 = 1;
    // Of the latest packet: it has the marker, or the one before it had; it has a new timestamp; it
    // follows the one before.
    const MARKED: u8 = 2;
    const AFTER_MARKER: u8 = 4;
    const MOVED: u8 = 8;
    const IN_ORDER: u8 = 16;
    /// It has had a large packet, or a class has named its codec.
    const LARGE: u8 = 32;
    /// Its timestamp has been seen to move.
    const TICKS: u8 = 64;
    const LASTING: u8 = Self::FRAGMENTED | Self::LARGE | Self::TICKS;

    /// For the stream that begins with `envelope`.
    #[inline(always)]
    pub fn new(envelope: &Envelope, named: Codec) -> Self {
        Self {
            id: envelope.id,
            time: envelope.time,
            sequence: envelope.sequence.wrapping_sub(2),
            belief: Belief::named(named),
            payload_type: envelope.payload_type,
            life: 1,
            flags: Self::LARGE * u8::from(named != Codec::UNKNOWN),
            ..Self::default()
        }
    }

    const fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    pub fn is_video(&self) -> bool {
        self.belief.codec != Codec::UNKNOWN || self.has(Self::FRAGMENTED)
    }

    #[inline(always)]
    pub fn has_been_large(&self) -> bool {
        self.has(Self::LARGE)
    }

    /// Silence and key presses can pass for a codec, so that alone does not rule out a call.
    #[inline(always)]
    pub fn may_be_sound(&self) -> bool {
        !(self.is_video() && self.has_been_large())
    }

    /// Whether a packet of this stream has been sent before, or overtaken.
    #[inline(always)]
    pub fn is_behind(&self, envelope: &Envelope) -> bool {
        let behind = self.sequence.wrapping_sub(envelope.sequence);
        // B-frames put timestamps out of order, so it may seem newer.
        let age = self.time.wrapping_sub(envelope.time).wrapping_add(MAX_AGE);
        envelope.has(Envelope::RESENT) || (1..MAX_BEHIND).contains(&behind) && age < 2 * MAX_AGE
    }

    /// Whether a packet of another stream repeats one of this. RTX (RFC 4588) has its own SSRC,
    /// numbers and payload type, but the original's timestamp.
    #[inline(always)]
    pub fn is_repaired_by(&self, envelope: &Envelope) -> bool {
        let age = self.time.wrapping_sub(envelope.time);
        (1..MAX_AGE).contains(&age) && envelope.payload_type != self.payload_type && self.is_video()
    }

    /// Takes in the header of a packet of `size` bytes that is not behind. Sound may be cut in parts
    /// too, but has a payload type that says so, or else `varies` in size no more than it does in rate.
    #[inline(always)]
    pub fn follow(&mut self, envelope: &Envelope, size: u32, varies: bool) -> Place {
        let step = envelope.sequence.wrapping_sub(self.sequence);
        let is_srt = envelope.has(Envelope::SRT);
        let moved = envelope.time.wrapping_sub(self.time) > BURST * u32::from(is_srt);
        let may_be_video = is_srt | (varies & (envelope.payload_type >= FIRST_VIDEO));
        let fragmented = !moved & (step <= 1) & (size > SMALL) & may_be_video;
        let flag = |flag: u8, on: bool| flag * u8::from(on);
        self.flags = self.flags & Self::LASTING
            | flag(Self::LARGE, size > SMALL)
            | flag(Self::FRAGMENTED, fragmented)
            | flag(Self::MARKED, envelope.has(Envelope::MARKER))
            | flag(Self::AFTER_MARKER, self.has(Self::MARKED))
            | flag(Self::MOVED | Self::TICKS, moved)
            | flag(Self::IN_ORDER, step <= 1);
        (self.time, self.sequence) = (envelope.time, envelope.sequence);
        self.payload_type = envelope.payload_type;
        // Sound holds no slot against video.
        self.life = (self.life.saturating_add((size > SMALL).into())).min(MAX_LIFE);
        let begins = self.has(Self::IN_ORDER) && self.has(Self::MOVED | Self::AFTER_MARKER);
        Place::new(envelope.start, begins)
    }

    /// Whether timestamps tell its frames apart, and reading more could change no belief.
    #[inline(always)]
    pub fn is_predictable(&self) -> bool {
        self.has(Self::TICKS) && self.repeats == 0 && self.belief.is_firm()
    }

    /// Takes in the next packet of the picture under way, unread. It holds `len` bytes of that.
    #[inline(always)]
    pub fn extend(&mut self, sequence: u16, len: u32, ends: bool) {
        self.flags = self.flags & Self::LASTING | Self::IN_ORDER | (Self::MARKED * u8::from(ends));
        self.sequence = sequence;
        self.life += u8::from(self.life < MAX_LIFE);
        if self.belief.codec == Codec::UNKNOWN {
            self.shape.grow(len);
        }
    }

    /// Says in `unit` what the packet just followed is. `signs` holds what the codec's reader found.
    #[inline(always)]
    pub fn describe(&mut self, signs: &mut Signs, unit: &mut Unit, place: &Place) {
        self.frame(signs, u32::from(unit.size.wrapping_sub(place.start)));
        settle(signs);
        settle(self);
        self.picture(signs, unit);
    }

    /// Ends the picture under way if a new frame begins.
    #[inline(always)]
    fn frame(&mut self, signs: &mut Signs, len: u32) {
        let readable = self.belief.codec != Codec::UNKNOWN;
        let boundary = match self.belief.codec {
            Codec::UNKNOWN | Codec::AV1 => self.has(Self::AFTER_MARKER),
            _ => signs.has(Signs::FIRST) && self.rank != Rank::ESSENTIAL,
        };
        // Other senders stamp each packet with the time at which it leaves.
        let continues = readable && signs.has(Signs::CONTINUES) && self.has(Self::IN_ORDER);
        let begins = if self.has(Self::MOVED) {
            self.repeats = 0;
            !continues
        } else {
            self.repeats = self.repeats.saturating_add(boundary.into());
            boundary && self.repeats >= STUCK
        };
        if begins {
            self.rank = Rank::ESSENTIAL;
        }
        if self.payload_type == JPEG && !readable {
            *signs = Signs::picture(Rank::picture(0, false));
        } else if !readable {
            *signs = self.shape.signs(len, begins, self.has(Self::MARKED));
        }
    }

    #[inline(always)]
    fn picture(&mut self, signs: &Signs, unit: &mut Unit) {
        let (signs, begun) = (*signs, self.rank != Rank::ESSENTIAL);
        if !self.is_video() {
            return;
        }
        let sound = !signs.has(Signs::MISFIT);
        if !(sound && (signs.has_picture() || begun && signs.has(Signs::CONTINUES))) {
            self.ahead |= signs.when(sound);
            unit.set(Role::SIDE, Rank::ESSENTIAL);
            return;
        }
        if !begun || signs.rank() == Rank::KEY && self.rank != Rank::KEY {
            self.rank = begin_picture(self.ahead | signs, unit);
            self.ahead = Signs::NONE;
        }
        unit.set(Role::PICTURE, self.rank);
        unit.flags |= signs.switching();
        unit.flags |= Unit::READ * u16::from(self.belief.codec != Codec::UNKNOWN);
    }
}

/// Flags `unit` as a picture's first, and gives its rank, from its `signs` and those ahead of it.
#[inline(always)]
pub fn begin_picture(signs: Signs, unit: &mut Unit) -> Rank {
    unit.flags |= Unit::FIRST;
    if signs.rank() == Rank::KEY || signs.has(Signs::RECOVERY) {
        return Rank::KEY;
    }
    if signs.has(Signs::SEQUENCE | Signs::REFRESH) {
        unit.flags |= Unit::REFRESH | (Unit::RECOVERS * u16::from(signs.has(Signs::REFRESH)));
    }
    signs.rank().max(Rank::REFERENCE)
}
