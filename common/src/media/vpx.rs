//! VP8 and VP9 in RTP (RFC 7741, RFC 9628).
//!
//! Nearly any byte passes for their descriptors. What gives them away is that the descriptor agrees
//! with RTP on where frames begin, and that a frame's header follows it there.

use super::{Payload, Rank, Signs, byte};

/// The length of the picture id that begins `word`.
#[inline(always)]
fn picture_id(word: u64) -> u32 {
    1 + u32::from(byte(word, 0) >> 7)
}

/// `begins` says that RTP shows this packet to be the first of a frame.
#[inline(always)]
pub fn vp8<P: Payload + ?Sized>(payload: &P, start: u32, begins: bool) -> Signs {
    const KEY_START_CODE: u64 = 0x9d_012a;
    let word = payload.word(start);
    let flags = byte(word, 0);
    let extended = u32::from(flags >> 7);
    let extension = u32::from(byte(word, 1)) * extended;
    let has = |bit: u32| extension >> bit & 1;
    let layer_at = start + 1 + extended + has(7) * picture_id(word << 16) + has(6);
    let first = flags & 0x17 == 0x10;
    if flags & 0x48 != 0 || extension & 0x0f != 0 || begins && !first {
        return Signs::MISFIT;
    }
    let layering = payload.byte(layer_at) * has(5) as u8;
    let rank = Rank::picture(layering >> 6, flags & 0x20 == 0);
    let switching = Signs::TIED | Signs::SYNC.when(layering & 0x20 != 0);
    if !first {
        return Signs::picture(rank) | Signs::CONTINUES;
    }
    let frame = payload.word(layer_at + (has(5) | has(4)));
    let (inter, version) = (byte(frame, 0) & 1 != 0, byte(frame, 0) >> 1 & 7);
    match inter {
        true if version <= 3 => Signs::picture(rank) | Signs::FIRST | switching,
        false if frame >> 16 & 0xff_ffff == KEY_START_CODE => {
            Signs::picture(Rank::KEY) | Signs::FIRST
        }
        _ => Signs::MISFIT,
    }
}

#[inline(always)]
pub fn vp9<P: Payload + ?Sized>(payload: &P, start: u32, begins: bool) -> Signs {
    const FRAME_MARKER: u8 = 2;
    const SYNC_CODE: u64 = 0x49_8342;
    let word = payload.word(start);
    let has = |bit: u32| u32::from(byte(word, 0)) >> bit & 1;
    let (predicted, layered, flexible) = (has(6), has(5), has(4));
    let layer_at = start + 1 + has(7) * picture_id(word << 8);
    let layers = payload.word(layer_at);
    let rank = Rank::picture((byte(layers, 0) >> 5) * layered as u8, true);
    let spatial = (byte(layers, 0) >> 1 & 7) * layered as u8;
    // A higher spatial layer is more of the same picture.
    if has(3) == 0 || spatial != 0 {
        return Signs::MISFIT.when(begins) | Signs::picture(rank) | Signs::CONTINUES;
    }
    // The scalability structure, whose length varies, comes with key frames.
    if has(1) == 1 {
        return Signs::MISFIT.when(predicted == 1) | Signs::picture(Rank::KEY) | Signs::FIRST;
    }
    let references_at = layer_at + layered * (2 - flexible);
    let references = payload.word(references_at);
    let more = |index: u32| u32::from(byte(references, index) & 1);
    let references = flexible * predicted * (1 + more(0) + more(0) * more(1));
    // ffmpeg never sets the descriptor's P bit, so the frame's own header decides.
    let frame = payload.word(references_at + references);
    let key = byte(frame, 0) & 0x0c == 0 && frame >> 32 & 0xff_ffff == SYNC_CODE;
    Signs::MISFIT.when(byte(frame, 0) >> 6 != FRAME_MARKER)
        | Signs::picture(if key { Rank::KEY } else { rank })
        | Signs::TIED.when(layered == 1 && byte(layers, 0) & 0x10 == 0)
        | Signs::FIRST
}
