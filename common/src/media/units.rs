//! The NAL units of an RTP payload one by one, for programs that take a payload apart or alter it.

use core::ops::Range;

use super::nal::{Packing, start_code};
use super::{Payload, byte};

/// H.265 table 7-1.
const BLA_W_LP: u8 = 16;
const CRA: u8 = 21;

/// Where the whole units lie. A fragment holds none.
pub fn units(h265: bool, payload: &[u8]) -> impl Iterator<Item = Range<usize>> {
    let start = start_code(payload.word(0));
    let packing = Packing::of(h265, payload.word(start));
    let (start, header) = (start as usize, 1 + usize::from(h265));
    let single = (packing == Packing::Single).then_some(start..payload.len());
    let mut at = start + header;
    let aggregated = move || {
        let size = u16::from_be_bytes(*payload.get(at..)?.first_chunk()?);
        let unit = at + 2..at + 2 + usize::from(size);
        at = unit.end;
        (packing == Packing::Aggregate && size > 0 && at <= payload.len()).then_some(unit)
    };
    single.into_iter().chain(core::iter::from_fn(aggregated))
}

/// Turns H.265's clean random access picture into a broken link picture, which tells the decoder
/// that what came before is no longer there (H.265, 7.4.2.2).
pub fn break_link(payload: &mut [u8]) {
    let start = start_code(payload.word(0));
    let word = payload.word(start);
    if Packing::of(true, word) == Packing::Fragment && byte(word, 2) & 0x3f == CRA {
        payload[start as usize + 2] ^= CRA ^ BLA_W_LP;
    }
    let is_clean = |payload: &[u8], at: usize| payload.byte(at as u32) >> 1 == CRA;
    while let Some(unit) = { units(true, payload).find(|unit| is_clean(payload, unit.start)) } {
        payload[unit.start] ^= (CRA ^ BLA_W_LP) << 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_is_broken_however_its_picture_is_packed() {
        let packings = |kind: u8| {
            [
                [kind << 1, 1, 9, 9, 9, 9, 9, 9, 9, 9],
                [0, 0, 0, 1, kind << 1, 1, 9, 9, 9, 9],
                [48 << 1, 1, 0, 2, 33 << 1, 1, 0, 2, kind << 1, 1],
                [49 << 1, 1, 0x80 | kind, 9, 9, 9, 9, 9, 9, 9],
            ]
        };
        for (before, after) in [(CRA, BLA_W_LP), (19, 19)] {
            let mut payloads = packings(before);
            payloads.iter_mut().for_each(|payload| break_link(payload));
            assert_eq!(payloads, packings(after));
        }
    }
}
