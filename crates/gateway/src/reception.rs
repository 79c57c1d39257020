//! What a receiver knows of one RTP stream (RFC 3550, A.1 and A.3), and the paper's two measures.

use rtp_types::RtpPacket;

use super::meter::{Gap, Jitter, Meter};
use super::wire::{Block, Measure, middle};
use super::{ahead, bits};

/// A larger step in the sequence numbers, forward or back, may be a new start.
pub const MAX_DROPOUT: u16 = 3000;
const MAX_MISORDER: i16 = 100;
/// The smallest gap is forgotten after one or two of these, since a radio changes its rate.
const LINK_WINDOW: f64 = 2.0;

pub struct Reception {
    pub ssrc: u32,
    pub meter: Meter,
    pub packets: u64,
    /// When the highest packet arrived.
    pub arrival: f64,
    first: u32,
    highest: u32,
    received: u32,
    /// The sequence number that would confirm a new start.
    restart: Option<u16>,
    /// Expected and received, at the last report.
    reported: (u32, u32),
    jitter: Jitter,
    gap: Gap,
    /// The fastest pair of packets in this window and the one before.
    link_bps: [f64; 2],
    window_ends: f64,
    sender_report: Option<(u32, f64)>,
}

impl Reception {
    pub fn new(now: f64, first: &RtpPacket) -> Self {
        let sequence = first.sequence_number().into();
        Self {
            ssrc: first.ssrc(),
            meter: Meter::new(4.0),
            packets: 0,
            arrival: now,
            first: sequence,
            highest: sequence,
            received: 0,
            restart: None,
            reported: (0, 0),
            jitter: Jitter::default(),
            gap: Gap::default(),
            link_bps: [0.0; 2],
            window_ends: now,
            sender_report: None,
        }
    }

    pub fn on_packet(&mut self, now: f64, packet: &RtpPacket, datagram: &[u8]) {
        let step = packet.sequence_number().wrapping_sub(self.highest as u16) as i16;
        let restart = self.restart.take();
        if !(-MAX_MISORDER..=MAX_DROPOUT.cast_signed()).contains(&step) {
            if restart != Some(packet.sequence_number()) {
                self.restart = Some(packet.sequence_number().wrapping_add(1));
                return;
            }
            *self = Self::new(now, packet);
        } else if step > 0 {
            self.highest = self.highest.wrapping_add(step as u32);
            self.arrival = now;
        }
        self.packets += 1;
        self.received = self.received.wrapping_add(1);
        self.meter.add(now, bits(datagram));
        self.jitter.add(now, packet.timestamp());
        if now >= self.window_ends {
            self.link_bps = [0.0, self.link_bps[0]];
            self.window_ends = now + LINK_WINDOW;
        }
        if let Some(gap) = self.gap.add(now).filter(|_| step == 1) {
            self.link_bps[0] = self.link_bps[0].max(bits(datagram) / gap.max(1e-6));
        }
    }

    pub fn on_sender_report(&mut self, now: f64, ntp: u64) {
        self.sender_report = Some((middle(ntp), now));
    }

    pub fn has_sender_report(&self) -> bool {
        self.sender_report.is_some()
    }

    fn expected(&self) -> u32 {
        self.highest.wrapping_sub(self.first).wrapping_add(1)
    }

    /// Negative after duplicates.
    pub fn lost(&self) -> i32 {
        ahead(self.expected(), self.received)
    }

    pub fn block(&mut self, now: f64) -> Block {
        let counts = (self.expected(), self.received);
        let before = std::mem::replace(&mut self.reported, counts);
        let expected = f64::from(ahead(counts.0, before.0));
        let lost = expected - f64::from(ahead(counts.1, before.1));
        let (last_sr, heard) = self.sender_report.unwrap_or((0, now));
        Block {
            ssrc: self.ssrc,
            fraction_lost: (256.0 * lost / expected.max(1.0)) as u8,
            lost: self.lost(),
            highest: self.highest,
            jitter: self.jitter.value as u32,
            last_sr,
            since_sr: ((now - heard) * 65536.0) as u32,
        }
    }

    pub fn measure(&self, now: f64) -> Measure {
        Measure {
            gap_ns: (self.gap.seconds * 1e9) as u32,
            link_kbps: (self.link_bps[0].max(self.link_bps[1]) / 1e3) as u32,
            held_us: ((now - self.arrival) * 1e6) as u32,
        }
    }
}
