//! AV1 in RTP, by the Alliance for Open Media's payload format.

use super::{Payload, Rank, Signs, byte};

const CONTINUES: u8 = 0x80;
const COUNT: u8 = 0x30;
const NEW_SEQUENCE: u8 = 0x08;
const SEQUENCE_HEADER: u8 = 1;

/// `begins` says that RTP shows this packet to be the first of a frame.
#[inline(always)]
pub fn signs<P: Payload + ?Sized>(payload: &P, start: u32, begins: bool) -> Signs {
    let word = payload.word(start);
    let flags = byte(word, 0);
    if flags & 7 != 0 || begins && flags & CONTINUES != 0 {
        return Signs::MISFIT;
    }
    if flags & CONTINUES != 0 {
        return Signs::picture(Rank::REFERENCE) | Signs::CONTINUES;
    }
    // Unless it is the only one, an OBU follows its length, in one or two bytes of LEB128.
    let length = u32::from(flags & COUNT != 0x10) * (1 + u32::from(byte(word, 1) >> 7));
    let obu = word << (8 + 8 * length);
    let (header, extension) = (byte(obu, 0), byte(obu, 1));
    let kind = header >> 3;
    if header & 0x81 != 0 || !matches!(kind, 1..=7) {
        return Signs::MISFIT;
    }
    let rank = match flags & NEW_SEQUENCE {
        0 => Rank::picture((extension >> 5) * (header >> 2 & 1), true),
        _ => Rank::KEY,
    };
    Signs::picture(rank) | Signs::SEQUENCE.when(kind == SEQUENCE_HEADER)
}
