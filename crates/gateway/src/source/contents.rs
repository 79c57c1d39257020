//! The rank of a whole frame of H.264 or H.265, and the parameter sets that its receivers need.

use faircast_common::media::{self, Rank, Signs, nal};

use super::{Format, Packet, red};

const MAX_PARAMETER_SETS: usize = 16;

fn is_parameter_set(h265: bool, unit: &[u8]) -> bool {
    let signs = nal::signs(h265, unit);
    signs.has(Signs::PARAMETERS) && !signs.has_picture()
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
        for packet in packets {
            let rtp = packet.rtp();
            let payload = &rtp.payload()[packet.media_offset()..];
            let signs = nal::signs(h265, payload);
            if signs.has(Signs::PARAMETERS) {
                let units = media::units(h265, payload).map(|unit| &payload[unit]);
                let sets = units.filter(|unit| is_parameter_set(h265, unit));
                // They are sent bare, which receivers of RED take too.
                let primary = red::primary(&rtp).filter(|_| packet.wrapped);
                let kind = primary.map_or(rtp.payload_type(), |(kind, _)| kind);
                parameter_sets.extend(sets.map(|set| Packet::new(kind, rtp.timestamp(), set)));
            }
            has_sps |= signs.has(Signs::SEQUENCE);
            is_idr |= !h265 && signs.rank() == Rank::KEY;
            // Open GOPs and intra refresh have recovery points in place of IDR pictures.
            key |= signs.rank() == Rank::KEY || signs.has(Signs::RECOVERY | Signs::REFRESH);
            // In SVC, only the prefix of a slice names its temporal layer.
            rank = rank.max(signs.rank());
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
