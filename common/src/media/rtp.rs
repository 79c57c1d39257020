//! The RTP header (RFC 3550 section 5.1).

use super::{Payload, Rank, nal};

pub struct Rtp {
    pub timestamp: u32,
    /// Where the codec's payload starts; not yet checked against the length.
    pub start: u32,
    /// RTCP on the same port (RFC 5761).
    pub is_control: bool,
}

impl Rtp {
    #[inline(always)]
    pub fn rank<P: Payload + ?Sized>(&self, h265: bool, payload: &P) -> Option<Rank> {
        if self.is_control {
            return Some(Rank::ESSENTIAL);
        }
        nal::rank(h265, payload, self.start)
    }
}

#[inline(always)]
pub fn parse<P: Payload + ?Sized>(payload: &P) -> Option<Rtp> {
    let [flags, kind, _, _, a, b, c, d] = payload.read(0)?;
    if flags >> 6 != 2 {
        return None;
    }
    let is_control = (192..=223).contains(&kind);
    let mut start = 12 + 4 * u32::from(flags & 0x0f);
    if flags & 0x10 != 0 && !is_control {
        let [_, _, high, low] = payload.read(start)?;
        start += 4 + 4 * u32::from(u16::from_be_bytes([high, low]));
    }
    Some(Rtp {
        timestamp: u32::from_be_bytes([a, b, c, d]),
        start,
        is_control,
    })
}
