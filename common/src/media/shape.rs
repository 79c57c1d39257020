//! Key frames in video whose payload cannot be read, such as SRTP.
//!
//! A key frame is large, but that shows only once it has gone by, and a cut must end at its first
//! packet. Two things tell beforehand: short packets ahead of it, which are the parameter sets of
//! H.264 and H.265, and the period of the large frames so far. Size then confirms or refutes either.

use super::{Rank, Signs};
use crate::settle::settle;

/// The longest payload that is taken for parameter sets, in bytes, with SRTP's tag.
const SHORT: u32 = 160;
/// Some senders lead every frame with a delimiter or SEI. Parameter sets add more bytes than this.
const MORE: u16 = 8;
/// Refutations in a row that it takes to distrust short packets, once they have proved right.
const MAX_TRUST: u8 = 3;
/// Frames. Large ones that recur faster are an encoder's favoured references, and not key frames.
const MIN_PERIOD: u16 = 10;

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Shape {
    /// Bytes: of this frame so far, of the mean frame, and of the largest of late.
    bytes: u32,
    mean: u32,
    peak: u32,
    /// Bytes in short packets ahead of this frame, and of the one before.
    lead: [u16; 2],
    /// Frames since the last one that looked like a key frame, and between the two before.
    since: u16,
    period: u16,
    /// How far short packets are believed to announce key frames.
    trust: u8,
    /// 1 once the period has repeated.
    locked: u8,
    _pad: [u8; 2],
}

impl Shape {
    /// What a reader would have found in a packet of `len` bytes, which `begins` or `ends` a frame.
    #[inline(always)]
    pub fn signs(&mut self, len: u32, begins: bool, ends: bool) -> Signs {
        if begins && self.bytes != 0 {
            self.close_frame();
            settle(self);
        }
        if self.bytes == 0 && len <= SHORT && !ends {
            self.lead[0] = self.lead[0].saturating_add(len as u16);
            return Signs::NONE;
        }
        self.grow(len);
        let key = self.is_announced() && self.trust != 0 || self.is_due();
        // An intra refresh is announced in the same way, but is no larger than other frames.
        Signs::picture(if key { Rank::KEY } else { Rank::REFERENCE })
            | Signs::SEQUENCE.when(self.is_announced() && self.bytes == len)
    }

    /// Adds `len` bytes to the frame under way.
    #[inline(always)]
    pub fn grow(&mut self, len: u32) {
        self.bytes = self.bytes.wrapping_add(len) & (u32::MAX >> 8);
    }

    #[inline(always)]
    fn is_announced(&self) -> bool {
        self.lead[0] > self.lead[1].saturating_add(MORE)
    }

    #[inline(always)]
    fn is_due(&self) -> bool {
        self.locked != 0 && self.since == self.period
    }

    #[inline(always)]
    fn close_frame(&mut self) {
        let Self { bytes, mean, .. } = *self;
        // Under a tight rate cap key frames are 1.5 to 2 times the mean, and others up to 1.25.
        let plausible = bytes > mean + mean / 4;
        let announced = self.is_announced();
        if announced {
            self.trust = match plausible {
                true => (self.trust + 1).min(MAX_TRUST),
                false => self.trust.saturating_sub(1),
            };
        }
        // With a period in hand, only a frame that dwarfs the key frames so far upsets it.
        let bar = match self.locked {
            0 => (2 * mean).max(self.peak / 2),
            _ => 2 * self.peak,
        };
        if bytes > bar || plausible && (announced || self.is_due()) {
            self.locked = (self.since == self.period && self.since >= MIN_PERIOD).into();
            (self.period, self.since) = (self.since, 0);
        } else if self.is_due() {
            self.locked = 0;
        }
        self.since = self.since.saturating_add(1);
        // The peak fades to a third in a group of 10 s.
        self.peak = bytes.max(self.peak - self.peak / 256);
        self.mean = if mean == 0 {
            bytes
        } else {
            mean - mean / 8 + bytes / 8
        };
        (self.bytes, self.lead) = (0, [0, self.lead[0]]);
    }
}
