//! H.264 and H.265: NAL units in RTP (RFC 6184, RFC 7798), and behind start codes (Annex B).

use super::{Payload, Rank, SMALL, Signs, byte};
use crate::settle::settle;

/// Units read from one aggregate. Parameter sets and the first slice come well within it.
const MAX_UNITS: usize = 6;
/// A step of the search for start codes passes six bytes or one unit's header. So many cover the
/// parameter sets and SEI that fit in a picture's first MPEG-TS cell.
const SCAN_STEPS: usize = 28;
const RECOVERY_POINT: u8 = 6;

/// The signs of one RTP payload, as the [`super::Inspector`] reads it.
pub fn signs(h265: bool, payload: &[u8]) -> Signs {
    let mut reader = Reader::default();
    reader.packet(h265, payload, 0);
    reader.scan(h265, payload);
    reader.signs
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Packing {
    Single,
    Aggregate,
    Fragment,
}

impl Packing {
    /// Of the RTP payload that begins with `word`.
    #[inline(always)]
    pub fn of(h265: bool, word: u64) -> Self {
        let first = byte(word, 0);
        match (h265, if h265 { first >> 1 } else { first & 0x9f }) {
            (false, 24) | (true, 48) => Self::Aggregate,
            (false, 28) | (true, 49) => Self::Fragment,
            _ => Self::Single,
        }
    }
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Reader {
    pub signs: Signs,
    /// The bytes that are yet to be read, or searched for start codes.
    at: u16,
    end: u16,
}

impl Reader {
    /// One that will search from `at` to `end`.
    #[inline(always)]
    pub fn between(at: u32, end: u32) -> Self {
        let (signs, at, end) = (Signs::NONE, at as u16, end as u16);
        Self { signs, at, end }
    }

    /// The next eight bytes.
    #[inline(always)]
    pub fn peek<P: Payload + ?Sized>(&self, payload: &P) -> u64 {
        payload.word(self.at.into())
    }

    /// Reads the RTP payload at `start`. Some cameras join several units with start codes, and send
    /// them as if they were the first one: [`Self::scan`] finds those.
    #[inline(always)]
    pub fn packet<P: Payload + ?Sized>(&mut self, h265: bool, payload: &P, start: u32) {
        let start = start + start_code(payload.word(start));
        let (word, len) = (payload.word(start), payload.size().saturating_sub(start));
        let header = 1 + u32::from(h265);
        *self = Self::between(start + header, payload.size());
        let unit = match Packing::of(h265, word) {
            _ if len < header => 0x80 << 56,
            Packing::Aggregate => return self.aggregate(h265, payload),
            Packing::Fragment => {
                let (rest, fragment) = (word << 8, byte(word, header));
                if fragment & 0xc0 == 0xc0 || len <= header {
                    self.signs = Signs::MISFIT;
                }
                // The unit's header as it was before it was cut up.
                let (first, second) = match h265 {
                    true => (byte(word, 0) & 0x81 | (fragment & 0x3f) << 1, byte(word, 1)),
                    false => (byte(word, 0) & 0xe0 | fragment & 0x1f, byte(rest, 1)),
                };
                let unit = u64::from(first) << 56 | u64::from(second) << 48 | rest << 16 >> 16;
                if fragment & 0x80 == 0 {
                    (self.signs, self.end) = (self.signs | Signs::CONTINUES, 0);
                    unit & !(u64::MAX >> (8 * header))
                } else {
                    unit
                }
            }
            Packing::Single => word,
        };
        self.take(h265, unit);
    }

    #[inline(always)]
    fn aggregate<P: Payload + ?Sized>(&mut self, h265: bool, payload: &P) {
        for _ in 0..MAX_UNITS {
            if !self.next_aggregated(h265, payload) {
                break;
            }
        }
        self.end = 0;
    }

    /// Whether to go on.
    #[inline(always)]
    fn next_aggregated<P: Payload + ?Sized>(&mut self, h265: bool, payload: &P) -> bool {
        settle(self);
        let word = self.peek(payload);
        let next = u32::from(self.at) + 2 + (word >> 48) as u32;
        if word >> 48 == 0 || next > self.end.into() {
            self.signs |= Signs::MISFIT;
            return false;
        }
        self.at = next as u16;
        self.take(h265, word << 16);
        self.at < self.end && !self.signs.is_final()
    }

    /// Reads the units behind start codes, up to the first slice.
    #[inline(always)]
    pub fn scan<P: Payload + ?Sized>(&mut self, h265: bool, payload: &P) {
        for _ in 0..SCAN_STEPS {
            if !self.next_start_code(h265, payload) {
                break;
            }
        }
        settle(self);
        // Parameter sets are short, so a key frame lies behind these.
        if self.signs.has(Signs::SEQUENCE)
            && self.signs.has(Signs::JOINED)
            && !self.signs.is_final()
            && u32::from(self.end.saturating_sub(self.at)) > SMALL
        {
            self.signs |= Signs::picture(Rank::KEY) | Signs::FIRST;
        }
    }

    /// Whether to go on.
    #[inline(always)]
    fn next_start_code<P: Payload + ?Sized>(&mut self, h265: bool, payload: &P) -> bool {
        settle(self);
        if self.signs.is_final() || self.at >= self.end {
            return false;
        }
        let word = self.peek(payload);
        let zeroes = bytes_equal(word, 0);
        let codes = zeroes & zeroes << 8 & bytes_equal(word, 1) << 16;
        if codes == 0 {
            self.at = self.at.saturating_add(6);
            return true;
        }
        self.at = self.at.saturating_add(first_marked(codes) as u16 + 3);
        self.signs |= Signs::JOINED;
        // The header, and the byte that says whether a slice is the first.
        if self.end.saturating_sub(self.at) >= 3 {
            self.take(h265, self.peek(payload));
        }
        true
    }

    /// Adds the unit that begins with `word`.
    #[inline(always)]
    fn take(&mut self, h265: bool, word: u64) {
        self.signs |= if h265 { hevc(word) } else { avc(word) };
        settle(self);
    }
}

/// The length of the start code that `word` begins with, or 0.
#[inline(always)]
pub(super) fn start_code(word: u64) -> u32 {
    3 * u32::from(word >> 40 == 1) + 4 * u32::from(word >> 32 == 1)
}

/// Sets the top bit of each byte that equals `value`, and no other.
#[inline(always)]
pub(super) const fn bytes_equal(word: u64, value: u8) -> u64 {
    const LOW: u64 = 0x7f7f_7f7f_7f7f_7f7f;
    let difference = word ^ (value as u64 * 0x0101_0101_0101_0101);
    !(((difference & LOW) + LOW) | difference | LOW)
}

/// The index of the first byte that [`bytes_equal`] has marked. eBPF cannot count leading zeroes.
#[inline(always)]
pub(super) const fn first_marked(mut marks: u64) -> u32 {
    marks |= marks >> 8;
    marks |= marks >> 16;
    marks |= marks >> 32;
    8 - ((marks >> 7).wrapping_mul(0x0101_0101_0101_0101) >> 56) as u32
}

/// A slice header begins with a set bit if it is the picture's first, in both codecs.
#[inline(always)]
fn slice(rank: Rank, header: u8) -> Signs {
    Signs::picture(rank) | Signs::FIRST.when(header & 0x80 != 0)
}

/// `body` begins with the first message's type and size. A recovery point goes on with the number of
/// pictures that recovery takes, which is a single set bit if it is none.
#[inline(always)]
fn sei(body: u64) -> Signs {
    match (byte(body, 0), byte(body, 2) & 0x80) {
        (RECOVERY_POINT, 0) => Signs::REFRESH,
        (RECOVERY_POINT, _) => Signs::RECOVERY,
        _ => Signs::NONE,
    }
}

/// H.264 table 7-1. No live encoder partitions its data, and Opus would pass for partitions.
#[inline(always)]
fn avc(word: u64) -> Signs {
    let reference = byte(word, 0) & 0x60 != 0;
    match byte(word, 0) & 0x9f {
        1 => slice(Rank::picture(0, reference), byte(word, 1)),
        5 if reference => slice(Rank::KEY, byte(word, 1)),
        6 => sei(word << 8),
        7 if reference => Signs::PARAMETERS | Signs::SEQUENCE,
        8 | 13 | 15 if reference => Signs::PARAMETERS,
        9..=12 => Signs::NONE,
        // Only an SVC header names the temporal layer. In the lowest, the slice that follows says
        // whether this is a key frame.
        14 | 20 => match byte(word, 3) >> 5 {
            0 => Signs::NONE,
            layer => Signs::picture(Rank::picture(layer, reference)),
        },
        _ => Signs::MISFIT,
    }
}

/// H.265 table 7-1. Only the base spatial layer is accepted, which also unmasks ciphertext.
#[inline(always)]
fn hevc(word: u64) -> Signs {
    let (first, second) = (byte(word, 0), byte(word, 1));
    if first & 0x81 != 0 || !(1..=7).contains(&second) {
        return Signs::MISFIT;
    }
    match first >> 1 {
        kind @ 0..=9 => slice(Rank::picture(second - 1, kind & 1 == 1), byte(word, 2)),
        16..=21 => slice(Rank::KEY, byte(word, 2)),
        33 => Signs::PARAMETERS | Signs::SEQUENCE,
        32 | 34 => Signs::PARAMETERS,
        39 => sei(word << 16),
        35..=40 => Signs::NONE,
        _ => Signs::MISFIT,
    }
}
