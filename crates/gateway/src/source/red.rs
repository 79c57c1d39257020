//! Video wrapped in RED (RFC 2198), as WebRTC's senders wrap it beside their ULPFEC. Only an SDP would
//! say so. Here it shows in a stream that makes sense as video once it is unwrapped.

use faircast_common::media::{Content, Format, Inspector, Unit};
use rtp_types::RtpPacket;

/// Packets in a row that must name one payload type. By then a bare codec has been recognised.
const PROOF: u8 = 24;
/// Packets that break such a row, after which a stream is no longer suspected.
const MAX_DOUBTS: u8 = 16;
const FOLLOWED: u8 = 0x80;

/// The payload type of the primary block, and where in the payload that begins.
pub fn primary(rtp: &RtpPacket) -> Option<(u8, usize)> {
    let (payload, mut at, mut redundant) = (rtp.payload(), 0, 0);
    while let [FOLLOWED..=0xff, _, high, low, ..] = payload[at..] {
        redundant += usize::from(u16::from_be_bytes([high & 3, low]));
        at += 4;
    }
    let (kind, start) = (*payload.get(at)?, at + 1 + redundant);
    (kind < FOLLOWED && kind != rtp.payload_type() && start < payload.len())
        .then_some((kind, start))
}

/// The packet as it was before it was wrapped.
pub fn unwrap(datagram: &[u8]) -> Option<Vec<u8>> {
    let rtp = RtpPacket::parse(datagram).ok()?;
    let ((kind, start), header) = (primary(&rtp)?, rtp.payload_offset());
    let mut plain = [&datagram[..header], &datagram[header + start..]].concat();
    plain[1] = plain[1] & 0x80 | kind;
    Some(plain)
}

#[derive(Default)]
pub struct Detector {
    kind: u8,
    row: u8,
    doubts: u8,
    timestamp: u32,
    inspector: Inspector,
    believed: bool,
}

impl Detector {
    /// The packet unwrapped, if its stream is RED. `reader` has read the stream so far, and is
    /// replaced when that turns out to have been wrapped.
    pub fn unwrap(&mut self, datagram: &[u8], reader: &mut Inspector) -> Option<Vec<u8>> {
        let rtp = RtpPacket::parse(datagram).ok()?;
        if self.doubts == MAX_DOUBTS || rtp.payload().is_empty() {
            return None;
        }
        let kind = primary(&rtp).map(|(kind, _)| kind);
        if kind != Some(self.kind) {
            *self = Self {
                kind: kind.unwrap_or(FOLLOWED),
                doubts: self.doubts + 1,
                ..Self::default()
            };
        }
        let plain = unwrap(datagram)?;
        if !self.believed {
            let before = self.inspector;
            let unit = self.inspector.inspect(Format::Auto, 0, &plain[..]);
            let begins = std::mem::replace(&mut self.timestamp, rtp.timestamp()) != rtp.timestamp();
            self.row = self.row.saturating_add(1);
            let first = plain[rtp.payload_offset()];
            if self.row < PROOF || !begins || !self.explains(unit, first, reader.content()) {
                return None;
            }
            (*reader, self.believed, self.doubts) = (before, true, 0);
        }
        Some(plain)
    }

    /// Whether a frame whose `first` byte is this makes more sense unwrapped than it did `bare`.
    fn explains(&self, unit: Unit, first: u8, bare: Content) -> bool {
        use Content::{Av1, H264, H265, MpegTs, Vp8, Vp9};
        match (bare, self.inspector.content()) {
            // Some payload types pass for a slice's NAL header. But a picture's first slice goes
            // on with a set bit, where a wrapped NAL header has a clear one.
            (H264, H264 | H265) => matches!(self.kind & 0x1f, 1 | 5) && first < 0x80,
            (H264 | H265 | Vp8 | Vp9 | Av1 | MpegTs, _) => false,
            (_, H264 | H265) => first < 0x80,
            (_, Vp8 | Vp9 | Av1) => unit.has(Unit::FIRST),
            _ => false,
        }
    }
}
