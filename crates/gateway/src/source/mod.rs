//! One sender's stream, put in order and cut into frames that all receivers share.

mod clock;
mod contents;
mod framer;
mod keys;
mod order;
pub mod red;
mod repair;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use faircast_common::media::Rank;
use rtp_types::RtpPacket;
use serde::Deserialize;

use super::bits;
use super::reception::Reception;
use super::stats::SourceStats;
pub use clock::Clock;
use framer::Framer;
pub use keys::NextKey;
pub use order::MAX_MISORDER;
use order::Order;
use repair::Recent;
pub use repair::{LONG_MASK, Repair, ULP_HEADER};

/// A source stays live for this many seconds after its last packet, and twice its recent pauses.
const LINGER: f64 = 0.2;
const MAX_PAUSE: f64 = 1.0;

/// What a stream's packets hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum))]
#[serde(rename_all = "kebab-case")]
pub enum Format {
    /// Tell from each stream's first packets
    #[default]
    Auto,
    /// H.264, RFC 6184
    H264,
    /// H.265, RFC 7798
    H265,
    /// MPEG-TS, RFC 2250
    Mpegts,
    /// Never look inside
    Opaque,
    // These are only ever recognised.
    #[serde(skip)]
    #[cfg_attr(feature = "clap", value(skip))]
    Vp8,
    #[serde(skip)]
    #[cfg_attr(feature = "clap", value(skip))]
    Vp9,
    #[serde(skip)]
    #[cfg_attr(feature = "clap", value(skip))]
    Av1,
}

impl Format {
    /// Whether its key frames are known.
    pub fn is_video(self) -> bool {
        !matches!(self, Self::Auto | Self::Opaque)
    }

    /// Whether one stream of it can be spliced to another. The others number their pictures.
    pub(crate) fn has_renditions(self) -> bool {
        matches!(self, Self::H264 | Self::H265 | Self::Mpegts)
    }

    fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::H264 => "h264",
            Self::H265 => "h265",
            Self::Mpegts => "mpegts",
            Self::Opaque => "opaque",
            Self::Vp8 => "vp8",
            Self::Vp9 => "vp9",
            Self::Av1 => "av1",
        }
    }
}

/// A valid RTP packet.
#[derive(Clone)]
pub struct Packet {
    pub bytes: Vec<u8>,
    /// How many were lost just before it, on the way to the gateway.
    pub missing: u16,
    /// It was counted as missing before a packet that has gone on already.
    pub late: bool,
    pub repair: Option<Repair>,
    /// Its media are the primary block of RED.
    pub wrapped: bool,
    /// The source sent no such packet, even under another number.
    pub altered: bool,
}

impl Packet {
    pub fn rtp(&self) -> RtpPacket<'_> {
        RtpPacket::parse(&self.bytes).expect("checked on arrival")
    }

    /// Where in its payload the media begin.
    pub fn media_offset(&self) -> usize {
        let primary = self.wrapped.then(|| red::primary(&self.rtp())).flatten();
        primary.map_or(0, |(_, start)| start)
    }

    /// Whether it has a number in its source's sequence.
    pub fn is_numbered(&self) -> bool {
        !matches!(self.repair, Some(Repair::Beside { .. }))
    }

    /// A packet with no extension, marker or padding.
    fn new(payload_type: u8, timestamp: u32, payload: &[u8]) -> Self {
        let header = [0x80, payload_type, 0, 0];
        Self {
            altered: true,
            ..Self::whole([&header, &timestamp.to_be_bytes(), &[0; 4], payload].concat())
        }
    }

    fn whole(bytes: Vec<u8>) -> Self {
        Self {
            bytes,
            missing: 0,
            late: false,
            repair: None,
            wrapped: false,
            altered: false,
        }
    }

    /// A bare header with its numbers.
    fn emptied(&self, missing: u16) -> Self {
        let header = [&[0x80, self.bytes[1] & 0x7f], &self.bytes[2..12]].concat();
        Self {
            missing,
            altered: true,
            ..Self::whole(header)
        }
    }
}

/// What is sent or dropped as one.
pub struct Frame {
    pub format: Format,
    pub rank: Rank,
    pub timestamp: u32,
    pub arrived: f64,
    pub packets: Vec<Packet>,
    /// It is the rest of the frame before, and shares its fate.
    pub continues: bool,
    /// It is shown before the last key frame, and may be predicted from before it.
    pub leading: bool,
    pub next_key: NextKey,
    /// What must go even if the picture does not: parameter sets, or tables and audio.
    pub residue: Vec<Packet>,
    /// The parameter sets of a key frame that came without them.
    pub preamble: Vec<Packet>,
}

impl Frame {
    pub fn is_key(&self) -> bool {
        self.rank == Rank::KEY && !self.continues
    }

    /// A repair packet is a frame of its own.
    pub fn is_repair(&self) -> bool {
        self.packets[0].repair.is_some()
    }
}

pub struct Source {
    /// Unlike the SSRC, it changes when a sender starts again.
    pub id: u64,
    pub from: SocketAddr,
    /// The address that it has moved from, and when.
    left: Option<(IpAddr, f64)>,
    /// Whose it is, once that is known, and whether the log has said what follows from it.
    pub camera: Option<usize>,
    pub introduced: bool,
    /// Where its RTCP comes from.
    pub control: Option<SocketAddr>,
    pub cname: String,
    pub payload_type: u8,
    pub reception: Reception,
    pub clock: Clock,
    pub born: f64,
    /// When its last RTP packet came, and its last RTCP.
    pub heard: f64,
    pub reported: f64,
    /// It has said BYE.
    pub ended: bool,
    /// When it was last asked for a key frame.
    pub asked: f64,
    /// All its frames, for as long as a sender that it replaces may still seem live.
    pub first_frames: Vec<Arc<Frame>>,
    /// Those that the receivers have yet to be offered.
    pub ready: Vec<Arc<Frame>>,
    pub recent: Recent,
    /// The longest recent wait for a packet.
    pause: f64,
    order: Order,
    framer: Framer,
}

impl Source {
    pub fn new(id: u64, now: f64, from: SocketAddr, first: &RtpPacket, format: Format) -> Self {
        Self {
            id,
            from,
            left: None,
            camera: None,
            introduced: false,
            control: None,
            cname: String::new(),
            payload_type: first.payload_type(),
            reception: Reception::new(now, first),
            clock: Clock::new(now, first.timestamp()),
            born: now,
            heard: now,
            reported: now,
            ended: false,
            asked: f64::NEG_INFINITY,
            first_frames: Vec::new(),
            ready: Vec::new(),
            recent: Recent::default(),
            pause: 0.0,
            order: Order::new(first.sequence_number()),
            framer: Framer::new(now, format),
        }
    }

    pub fn ssrc(&self) -> u32 {
        self.reception.ssrc
    }

    /// [`Format::Auto`] while it is on probation.
    pub fn format(&self) -> Format {
        self.framer.format()
    }

    pub fn is_confirmed(&self) -> bool {
        self.format() != Format::Auto
    }

    pub fn bps(&self) -> f64 {
        self.reception.meter.bps()
    }

    pub fn is_live(&self, now: f64) -> bool {
        !self.ended && now - self.heard < LINGER + 2.0 * self.pause
    }

    /// A BYE may overtake the last packets.
    pub fn is_over(&self, now: f64) -> bool {
        self.ended && now - self.heard > LINGER
    }

    /// Whether a packet with its SSRC is its own. Its numbers may jump, or its address, but if they
    /// jump after a pause then the sender has started again. If an address that it has left goes on
    /// sending, two senders have the same SSRC.
    pub fn expects(&self, now: f64, from: SocketAddr, packet: &RtpPacket) -> bool {
        let unbroken = from.ip() == self.from.ip() && self.is_live(now);
        let twin = (self.left).is_some_and(|(ip, at)| ip == from.ip() && now - at > LINGER);
        !self.is_over(now) && !twin && (unbroken || self.order.is_near(packet.sequence_number()))
    }

    pub fn on_packet(&mut self, now: f64, from: SocketAddr, packet: &RtpPacket, datagram: &[u8]) {
        if self.left.is_none_or(|(ip, _)| ip != from.ip()) {
            let before = std::mem::replace(&mut self.from, from).ip();
            self.left = (before != from.ip()).then_some((before, now)).or(self.left);
        }
        // Some senders say BYE and go on.
        self.ended &= now - self.reported < LINGER;
        let waited = now - std::mem::replace(&mut self.heard, now);
        self.pause = (self.pause - 0.1 * waited).max(waited.min(MAX_PAUSE));
        self.reception.on_packet(now, packet, datagram);
        self.order.push(now, packet.sequence_number(), datagram);
        self.recent.push(packet);
    }

    /// Takes a packet of another SSRC that repairs its own.
    pub fn on_repair(&mut self, now: f64, repair: Repair, datagram: &[u8]) {
        self.reception.meter.add(now, bits(datagram));
        let packet = Packet {
            repair: Some(repair),
            ..Packet::whole(datagram.to_vec())
        };
        self.order.push_behind(now, packet);
    }

    /// Makes ready the frames that are whole by now, or have been waited for long enough.
    pub fn cut_frames(&mut self, now: f64) {
        let mut frames = Vec::new();
        while let Some(mut packet) = self.order.pop(now) {
            packet.repair = packet
                .repair
                .or_else(|| self.recent.repair_within(&packet.rtp()));
            if packet.repair.is_none() && !self.is_confirmed() {
                self.payload_type = packet.rtp().payload_type();
            }
            self.framer.push(now, packet, &mut frames);
        }
        self.framer.expire(now, &mut frames);
        let video = self.format().is_video();
        for frame in frames
            .iter()
            .filter(|frame| frame.next_key == NextKey::None && !frame.is_repair() || frame.is_key())
        {
            self.clock.on_frame(frame, video);
        }
        let frames: Vec<_> = frames.into_iter().map(Arc::new).collect();
        match now - self.born < LINGER + 2.0 * MAX_PAUSE {
            true => self.first_frames.extend_from_slice(&frames),
            false => self.first_frames.clear(),
        }
        self.ready.extend(frames);
    }

    pub fn stats(&self, now: f64) -> SourceStats {
        SourceStats {
            ssrc: self.ssrc(),
            from: self.from.to_string(),
            format: self.format().name().into(),
            rate_bps: self.reception.meter.bps_at(now) as u64,
            packets: self.reception.packets,
            lost_packets: self.reception.lost().max(0) as u64,
        }
    }
}
