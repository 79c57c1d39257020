//! What the gateway needs of H.264 and H.265 beyond a packet's rank (RFC 6184, RFC 7798).

use std::ops::Range;

use faircast_common::media::{Rank, Signs, nal};

use super::{Format, Packet};

const MAX_PARAMETER_SETS: usize = 16;
const BLA_W_LP: u8 = 16;
const CRA: u8 = 21;

/// Where a payload's NAL units lie. A fragment counts as one.
fn units(h265: bool, payload: &[u8]) -> Vec<Range<usize>> {
    let mut at = match (h265, kind(h265, payload)) {
        (false, 24) => 1,
        (true, 48) => 2,
        _ => return std::iter::once(0..payload.len()).collect(),
    };
    let next = || {
        let size = u16::from_be_bytes(*payload.get(at..)?.first_chunk()?);
        let unit = at + 2..at + 2 + usize::from(size);
        at = unit.end;
        (size > 0 && at <= payload.len()).then_some(unit)
    };
    std::iter::from_fn(next).collect()
}

fn kind(h265: bool, unit: &[u8]) -> u8 {
    let first = unit.first().copied().unwrap_or(0);
    if h265 {
        first >> 1 & 0x3f
    } else {
        first & 0x1f
    }
}

fn is_fragment(h265: bool, unit: &[u8]) -> bool {
    kind(h265, unit) == if h265 { 49 } else { 28 }
}

/// What one frame's packets hold.
pub struct Contents {
    pub rank: Rank,
    /// Each in a packet of its own.
    pub parameter_sets: Vec<Packet>,
    has_sps: bool,
    /// H.264's, behind which nothing refers.
    pub is_idr: bool,
}

impl Contents {
    pub fn of(format: Format, packets: &[Packet]) -> Self {
        let h265 = format == Format::H265;
        let (mut rank, mut key, mut has_sps) = (Rank::ESSENTIAL, false, false);
        let (mut parameter_sets, mut is_idr) = (Vec::new(), false);
        for rtp in packets.iter().map(Packet::rtp) {
            for unit in units(h265, rtp.payload()) {
                let unit = &rtp.payload()[unit];
                let signs = nal::signs(h265, unit);
                if signs.has(Signs::PARAMETERS) && !signs.has_picture() && !is_fragment(h265, unit)
                {
                    parameter_sets.push(Packet::new(rtp.payload_type(), rtp.timestamp(), unit));
                }
                has_sps |= signs.has(Signs::SEQUENCE);
                is_idr |= !h265 && signs.rank() == Rank::KEY;
                // Open GOPs and intra refresh have recovery points in place of IDR pictures.
                key |= signs.rank() == Rank::KEY || signs.has(Signs::RECOVERY | Signs::REFRESH);
                // In SVC, only the prefix of a slice names its temporal layer.
                rank = rank.max(signs.rank());
            }
        }
        Self {
            rank: if key { rank.min(Rank::KEY) } else { rank },
            parameter_sets,
            has_sps,
            is_idr,
        }
    }
}

/// The parameter sets in force, for a receiver that missed them.
#[derive(Default)]
pub struct Parameters(Vec<Packet>);

impl Parameters {
    pub fn learn(&mut self, contents: &Contents) {
        if contents.has_sps {
            self.0.retain(|old| {
                // An H.265 VPS may have come just before, on its own.
                let replaced = |new: &Packet| new.rtp().payload()[0] == old.rtp().payload()[0];
                !contents.parameter_sets.iter().any(replaced)
            });
        }
        for new in &contents.parameter_sets {
            self.0
                .retain(|old| old.rtp().payload() != new.rtp().payload());
            if self.0.len() < MAX_PARAMETER_SETS {
                self.0.push(new.clone());
            }
        }
    }

    /// What a key frame lacks.
    pub fn preamble(&self, contents: &Contents, timestamp: u32) -> Vec<Packet> {
        let restamp = |set: &Packet| {
            let rtp = set.rtp();
            Packet::new(rtp.payload_type(), timestamp, rtp.payload())
        };
        let missing = self.0.iter().filter(|_| !contents.has_sps);
        missing.map(restamp).collect()
    }
}

/// Turns H.265's clean random access picture into a broken link picture, which tells the decoder
/// that what came before is no longer there (H.265, 7.4.2.2).
pub fn break_link(payload: &mut [u8]) {
    for unit in units(true, payload) {
        let kind = kind(true, &payload[unit.clone()]);
        match (kind, &mut payload[unit]) {
            (CRA, [first, ..]) => *first = *first & 0x81 | BLA_W_LP << 1,
            (49, [_, _, fragment, ..]) if *fragment & 0x3f == CRA => {
                *fragment = *fragment & 0xc0 | BLA_W_LP;
            }
            _ => {}
        }
    }
}
