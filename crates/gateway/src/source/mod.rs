//! One sender's stream, put in order and cut into frames that all receivers share.

mod clock;
mod framer;
pub mod nal;
mod order;
pub mod ts;

use std::net::SocketAddr;

use faircast_common::media::Rank;
use rtp_types::RtpPacket;
use serde::Deserialize;

use super::reception::Reception;
use super::stats::SourceStats;
pub use clock::Clock;
use framer::Framer;
use order::Order;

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
}

impl Format {
    /// Whether its key frames are known.
    pub fn is_video(self) -> bool {
        matches!(self, Self::H264 | Self::H265 | Self::Mpegts)
    }

    fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::H264 => "h264",
            Self::H265 => "h265",
            Self::Mpegts => "mpegts",
            Self::Opaque => "opaque",
        }
    }
}

/// A valid RTP packet.
#[derive(Clone)]
pub struct Packet {
    pub bytes: Vec<u8>,
    /// How many were lost just before it, on the way to the gateway.
    pub missing: u16,
}

impl Packet {
    pub fn rtp(&self) -> RtpPacket<'_> {
        RtpPacket::parse(&self.bytes).expect("checked on arrival")
    }

    /// A packet with no extension, marker or padding.
    fn new(payload_type: u8, timestamp: u32, payload: &[u8]) -> Self {
        let header = [0x80, payload_type, 0, 0];
        Self {
            bytes: [&header, &timestamp.to_be_bytes(), &[0; 4], payload].concat(),
            missing: 0,
        }
    }
}

/// What is sent or dropped as one.
pub struct Frame {
    pub rank: Rank,
    pub timestamp: u32,
    pub arrived: f64,
    pub packets: Vec<Packet>,
    /// It is the rest of the frame before, and shares its fate.
    pub continues: bool,
    /// It is shown before the last key frame, and may be predicted from before it.
    pub leading: bool,
    /// What must go even if the picture does not: parameter sets, or tables and audio.
    pub residue: Vec<Packet>,
    /// The parameter sets of a key frame that came without them.
    pub preamble: Vec<Packet>,
}

impl Frame {
    pub fn is_key(&self) -> bool {
        self.rank == Rank::KEY && !self.continues
    }
}

pub struct Source {
    /// Unlike the SSRC, it changes when a sender starts again.
    pub id: u64,
    pub from: SocketAddr,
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
            control: None,
            cname: String::new(),
            payload_type: first.payload_type(),
            reception: Reception::new(now, first),
            clock: Clock::new(now, first.timestamp()),
            born: now,
            heard: now,
            reported: now,
            ended: false,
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

    /// Whether it is MPEG-TS with no video, and so with no key frame to wait for.
    pub fn is_sound_alone(&self) -> bool {
        self.format() == Format::Mpegts && !self.framer.has_video_pid()
    }

    pub fn bps(&self) -> f64 {
        self.reception.meter.bps()
    }

    pub fn is_live(&self, now: f64) -> bool {
        !self.ended && now - self.heard < 0.2 + 2.0 * self.pause
    }

    /// A BYE may overtake the last packets.
    pub fn is_over(&self, now: f64) -> bool {
        self.ended && now - self.heard > 0.2
    }

    /// Whether a packet can be this stream's next, or nearly.
    pub fn expects(&self, now: f64, from: SocketAddr, packet: &RtpPacket) -> bool {
        !self.is_over(now)
            && from.ip() == self.from.ip()
            && self.order.is_near(packet.sequence_number())
    }

    pub fn on_packet(&mut self, now: f64, packet: &RtpPacket, datagram: &[u8]) {
        let waited = now - std::mem::replace(&mut self.heard, now);
        self.pause = (self.pause - 0.1 * waited).max(waited.min(1.0));
        self.reception.on_packet(now, packet, datagram);
        self.order.push(now, packet.sequence_number(), datagram);
    }

    /// The frames that are whole by now, or have been waited for long enough.
    pub fn frames(&mut self, now: f64) -> Vec<Frame> {
        let mut frames = Vec::new();
        while let Some(packet) = self.order.pop(now) {
            self.framer.push(now, packet, &mut frames);
        }
        self.framer.expire(now, &mut frames);
        let video = self.format().is_video();
        for frame in frames.iter().filter(|frame| !video || frame.is_key()) {
            self.clock.on_frame(frame, video);
        }
        frames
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
