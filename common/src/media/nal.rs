//! NAL units in RTP: single, aggregated and fragmented (RFC 6184, RFC 7798).

use super::{Payload, Rank};

/// Units read from one aggregate. Parameter sets and the first slice come well within it.
const MAX_UNITS: usize = 6;

/// For SEI, delimiters and filler, which take the rank of the picture that they travel with.
const INCIDENTAL: Rank = Rank(8);

/// The rank of the most important unit in the RTP payload at `start`.
#[inline(always)]
pub fn rank<P: Payload + ?Sized>(h265: bool, payload: &P, start: u32) -> Option<Rank> {
    let [first, second] = payload.read(start)?;
    let kind = if h265 {
        first >> 1 & 0x3f
    } else {
        first & 0x1f
    };
    let rank = match (h265, kind) {
        (false, 24) => aggregate(h265, payload, start + 1)?,
        (true, 48) => aggregate(h265, payload, start + 2)?,
        (false, 28) if second & 0xc0 != 0xc0 => {
            // Only a unit's first fragment goes on with the header extension.
            let extension = payload.read(start + 4).filter(|_| second & 0x80 != 0);
            h264(first & 0xe0 | second & 0x1f, extension)?
        }
        (true, 49) => {
            let [fragment] = payload.read(start + 2).filter(|[f]| f & 0xc0 != 0xc0)?;
            hevc(first & 0x81 | (fragment & 0x3f) << 1, second)?
        }
        _ => single(h265, payload, start)?,
    };
    Some(if rank == INCIDENTAL {
        Rank::ESSENTIAL
    } else {
        rank
    })
}

#[inline(always)]
fn single<P: Payload + ?Sized>(h265: bool, payload: &P, at: u32) -> Option<Rank> {
    u8::try_from(single_or_more(h265, payload, at))
        .ok()
        .map(Rank)
}

/// More than any rank if the unit is not valid. A function of its own keeps the verifier's paths
/// from multiplying in an aggregate, and in eBPF it can return only a number.
#[inline(never)]
fn single_or_more<P: Payload + ?Sized>(h265: bool, payload: &P, at: u32) -> u32 {
    let rank = if h265 {
        payload
            .read(at)
            .and_then(|[first, second]| hevc(first, second))
    } else {
        payload
            .read(at)
            .and_then(|[header]| h264(header, payload.read(at + 3)))
    };
    rank.map_or(0x100, |rank| rank.0.into())
}

#[inline(always)]
fn aggregate<P: Payload + ?Sized>(h265: bool, payload: &P, mut at: u32) -> Option<Rank> {
    let mut best = INCIDENTAL;
    for _ in 0..MAX_UNITS {
        let size = u32::from(u16::from_be_bytes(payload.read(at)?));
        if size == 0 || at + 2 + size > payload.size() {
            return None;
        }
        let rank = single(h265, payload, at + 2)?;
        at += 2 + size;
        // All slices of a picture share its rank, and parameter sets come before them. A key frame
        // shows through its parameter sets, because it ends a cut.
        if rank == Rank::ESSENTIAL {
            best = rank;
        } else if rank != INCIDENTAL {
            return Some(if rank == Rank::KEY {
                rank
            } else {
                Rank(rank.0.min(best.0))
            });
        }
        if at == payload.size() {
            break;
        }
    }
    Some(best)
}

/// H.264 table 7-1. `extension` is the third byte of an SVC header extension.
#[inline(always)]
fn h264(header: u8, extension: Option<[u8; 1]>) -> Option<Rank> {
    let reference = header & 0x60 != 0;
    match header & 0x9f {
        1..=4 => Some(Rank::picture(0, reference)),
        5 if reference => Some(Rank::KEY),
        7 | 8 | 13 | 15 if reference => Some(Rank::ESSENTIAL),
        6 | 9..=12 => Some(INCIDENTAL),
        14 | 20 => match extension.map_or(0, |[byte]| byte >> 5) {
            // The slice that follows says whether this is a key frame.
            0 => Some(INCIDENTAL),
            layer => Some(Rank::picture(layer, reference)),
        },
        _ => None,
    }
}

/// H.265 table 7-1. Only the base spatial layer is accepted, which also unmasks ciphertext.
#[inline(always)]
fn hevc(first: u8, second: u8) -> Option<Rank> {
    if first & 0x81 != 0 || !(1..=7).contains(&second) {
        return None;
    }
    match first >> 1 {
        kind @ 0..=9 => Some(Rank::picture(second - 1, kind & 1 == 1)),
        16..=21 => Some(Rank::KEY),
        32..=34 => Some(Rank::ESSENTIAL),
        35..=40 => Some(INCIDENTAL),
        _ => None,
    }
}
