//! Packets that repair others, and name them by number: ULPFEC (RFC 5109), FlexFEC (RFC 8627, and the
//! draft 03 that WebRTC sends) and RTX (RFC 4588). No SDP gives their payload types, so they are
//! known by their structure.

use std::collections::VecDeque;

use rtp_types::RtpPacket;

use super::{MAX_MISORDER, red};

/// Bytes of ULPFEC's header before its first level, and the flag in it for masks of 48 bits.
pub const ULP_HEADER: usize = 10;
pub const LONG_MASK: u8 = 0x40;
/// Packets that a repair may be about: more than half a second of 8 Mbit/s.
const REMEMBERED: usize = 512;
/// How far in numbers a lost packet's nearest neighbour with the same timestamp is looked for.
const NEIGHBOURS: u16 = 2;

#[derive(Clone, Copy, PartialEq)]
pub enum Repair {
    /// It is numbered with its stream. Its header is at this offset in the payload: 0, unless in RED.
    Ulp { at: usize, protects: u32 },
    /// FlexFEC or RTX, with an SSRC and numbers of its own. It names its first packet at this offset.
    Beside { at: usize },
}

fn number(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}

impl Repair {
    /// Where in the payload it names its first packet.
    pub fn base(self) -> usize {
        match self {
            Self::Ulp { at, .. } => at + 2,
            Self::Beside { at } => at,
        }
    }

    /// It names recent packets of the `media`'s payload types, and its levels fill it exactly.
    fn ulp(rtp: &RtpPacket, at: usize, media: Option<[u8; 2]>) -> Option<Self> {
        let fec = &rtp.payload()[at..];
        let behind = rtp.sequence_number().wrapping_sub(number(fec, 2)?);
        // The parity of an even number of them is 0.
        let kind = fec[1] & 0x7f;
        let is_theirs = kind == 0 || media.is_none_or(|media| media.contains(&kind));
        if fec[0] & 0x80 != 0 || !(1..REMEMBERED).contains(&behind.into()) || !is_theirs {
            return None;
        }
        let level_header = if fec[0] & LONG_MASK == 0 { 4 } else { 8 };
        let mask = fec.get(ULP_HEADER + 2..ULP_HEADER + level_header)?;
        let protects = mask.iter().map(|byte| byte.count_ones()).sum();
        let mut end = ULP_HEADER;
        while let Some(len) = number(fec, end).filter(|&len| len > 0) {
            end += level_header + usize::from(len);
        }
        (end == fec.len() && protects > 0).then_some(Self::Ulp { at, protects })
    }
}

/// What a stream has sent of late.
#[derive(Default)]
pub struct Recent {
    /// Numbers and timestamps, newest first.
    packets: VecDeque<(u16, u32)>,
    /// The payload type of its media, and the one inside if that is RED.
    media: Option<[u8; 2]>,
}

impl Recent {
    pub fn push(&mut self, rtp: &RtpPacket) {
        self.packets.truncate(REMEMBERED - 1);
        self.packets
            .push_front((rtp.sequence_number(), rtp.timestamp()));
    }

    /// What the stream's own next packet is.
    pub fn repair_within(&mut self, rtp: &RtpPacket) -> Option<Repair> {
        let bare = (rtp.payload_type(), 0);
        let readings = [bare, red::primary(rtp).unwrap_or(bare)];
        let repair = (0..2).find_map(|depth| {
            let (kind, at) = readings[depth];
            let is_other = self.media.is_none_or(|media| media[depth] != kind);
            Repair::ulp(rtp, at, self.media).filter(|_| is_other)
        });
        if repair.is_none() && !rtp.payload().is_empty() {
            self.media = Some(readings.map(|(kind, _)| kind));
        }
        repair
    }

    /// What a packet of another stream is to this one, whose SSRC is `ssrc`.
    pub fn repair_beside(&self, ssrc: u32, rtp: &RtpPacket) -> Option<Repair> {
        let payload = rtp.payload();
        let (at, reach, timestamp) = match payload {
            [_, _, _, _, _, _, _, _, 1, _, _, _, named @ ..]
                if named.starts_with(&ssrc.to_be_bytes()) =>
            {
                (16, MAX_MISORDER, None)
            }
            [0..0x80, ..] if rtp.csrc().eq([ssrc]) => (8, MAX_MISORDER, None),
            // FlexFEC's own form of a retransmission.
            _ if rtp.csrc().eq([ssrc]) => (2, MAX_MISORDER, None),
            _ => (0, NEIGHBOURS, Some(rtp.timestamp())),
        };
        let first = number(payload, at)?;
        let names = |&(sequence, time): &(u16, u32)| {
            sequence.wrapping_sub(first).wrapping_add(reach) <= 2 * reach
                && timestamp.is_none_or(|timestamp| timestamp == time)
        };
        self.packets
            .iter()
            .any(names)
            .then_some(Repair::Beside { at })
    }
}
