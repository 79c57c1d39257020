//! The sender, and the two kinds of receiver.

use std::net::SocketAddr;

use faircast_gateway::{Client, ENVELOPE, Reception, Report};
use fastrand::Rng;
use rtp_types::{RtpPacket, RtpPacketBuilder};

use crate::scenario::FRAMES_PER_SECOND;

/// Bytes of IP, as in the paper.
pub const PACKET: usize = 512;
const VIDEO_PACKET: usize = 1400;
const HEADERS: usize = ENVELOPE + 12;
/// The sizes of I, P and B frames, to one another.
const WEIGHTS: [f64; 3] = [8.0, 1.0, 0.4];

#[derive(Clone, Copy)]
pub enum Media {
    /// Evenly spaced packets at this rate, any of which may be left out. That stands in for the
    /// paper's transcoder.
    Constant(f64),
    /// H.264 whose frames vary by half their size, and whose scenes by a third over 20 s.
    Video { bps: f64, gop: u32, b_frames: u32 },
}

pub struct Sender {
    media: Media,
    frames: u32,
    sequence: u16,
}

impl Sender {
    pub fn new(media: Media) -> Self {
        Self {
            media,
            frames: 0,
            sequence: 0,
        }
    }

    /// Bytes of IP in its usual packet.
    pub fn packet_size(&self) -> usize {
        match self.media {
            Media::Constant(_) => PACKET,
            Media::Video { .. } => VIDEO_PACKET,
        }
    }

    /// The next frame's packets, and the time until the one after.
    pub fn frame(&mut self, now: f64, rng: &mut Rng) -> (Vec<Vec<u8>>, f64) {
        let (bytes, header, interval) = match self.media {
            Media::Constant(bps) => (PACKET, 0xff, 8.0 * PACKET as f64 / bps),
            Media::Video { bps, gop, b_frames } => {
                let kind = |index: u32| match index % gop {
                    0 => 0,
                    index => 1 + usize::from((index - 1) % (b_frames + 1) > 0),
                };
                let mean = (0..gop).map(|i| WEIGHTS[kind(i)]).sum::<f64>() / f64::from(gop);
                let scene = 1.0 + (now * std::f64::consts::TAU / 20.0).sin() / 3.0;
                let weight = WEIGHTS[kind(self.frames)] / mean * scene * (0.5 + rng.f64());
                let bytes = weight * bps / 8.0 / FRAMES_PER_SECOND;
                let header = [0x65, 0x41, 0x01][kind(self.frames)];
                (bytes as usize, header, 1.0 / FRAMES_PER_SECOND)
            }
        };
        self.frames += 1;
        let count = bytes.div_ceil(self.packet_size());
        let payload = vec![header; (bytes / count).saturating_sub(HEADERS).max(4)];
        let packet = |index: usize| {
            self.sequence = self.sequence.wrapping_add(1);
            let builder = RtpPacketBuilder::<&[u8], &[u8]>::new()
                .payload_type(96)
                .ssrc(1)
                .sequence_number(self.sequence)
                .timestamp((now * 90e3) as u32)
                .marker_bit(index + 1 == count);
            builder.payload(&payload).write_vec_unchecked()
        };
        ((0..count).map(packet).collect(), interval)
    }
}

pub enum Host {
    Client(Box<Client>),
    /// Standard reports, five seconds apart on average.
    Plain {
        reception: Option<Box<Reception>>,
        due: f64,
        rng: Rng,
    },
}

impl Host {
    pub fn new(now: f64, plain: bool, rng: &mut Rng) -> Self {
        if plain {
            return Self::Plain {
                reception: None,
                due: now + 2.5 * (0.5 + rng.f64()),
                rng: rng.fork(),
            };
        }
        let seed = std::array::from_fn(|_| rng.u8(..));
        Self::Client(Box::new(Client::new(None, None, seed)))
    }

    /// Takes RTP and RTCP alike.
    pub fn receive(&mut self, now: f64, from: SocketAddr, datagram: &[u8]) {
        match self {
            Self::Client(client) => _ = client.on_rtp(now, from, datagram),
            Self::Plain { reception, .. } => {
                if let Some(report) = Report::parse(datagram) {
                    if let (Some(reception), Some(info)) = (reception, report.sender) {
                        reception.on_sender_report(now, info.ntp);
                    }
                } else if let Ok(packet) = RtpPacket::parse(datagram) {
                    let first = || Box::new(Reception::new(now, &packet));
                    (reception.get_or_insert_with(first)).on_packet(now, &packet, datagram);
                }
            }
        }
    }

    pub fn poll(&mut self, now: f64, own: SocketAddr) -> Option<Vec<u8>> {
        match self {
            Self::Client(client) => client.poll(now, |_| Some(own)).map(|(_, report)| report),
            Self::Plain { due, .. } if now < *due => None,
            Self::Plain {
                reception,
                due,
                rng,
            } => {
                *due = now + 5.0 * (0.5 + rng.f64());
                let report = Report {
                    blocks: vec![reception.as_mut()?.block(now)],
                    cname: "player".into(),
                    ..Report::default()
                };
                Some(report.encode(None))
            }
        }
    }
}
