//! A gateway and its receivers, joined in virtual time by a link that loses nothing.

mod cameras;
mod members;
mod repairs;
mod streams;
mod wire;

use std::net::SocketAddr;

use rtp_types::RtpPacket;

use super::wire::Report;
use super::*;

const STEP: f64 = 0.002;
const FRAME: f64 = 0.04;
const TICKS: u32 = 3600;
const IDR: u8 = 0x65;
const P: u8 = 0x41;
const B: u8 = 0x01;
const SPS: u8 = 0x67;
const PPS: u8 = 0x68;

fn at(host: u8, port: u16) -> SocketAddr {
    ([10, 0, 0, host], port).into()
}

fn sender() -> SocketAddr {
    at(1, 4000)
}

fn home() -> SocketAddr {
    at(7, 6000)
}

struct Stream {
    ssrc: u32,
    payload_type: u8,
    sequence: u16,
    timestamp: u32,
}

impl Stream {
    /// Its numbers soon wrap.
    fn new(ssrc: u32) -> Self {
        Self {
            ssrc,
            payload_type: 96,
            sequence: 65500,
            timestamp: ssrc.wrapping_mul(0x7fff_0000),
        }
    }

    fn packet(&mut self, payload: &[u8], marker: bool) -> Vec<u8> {
        self.sequence = self.sequence.wrapping_add(1);
        let builder = rtp_types::RtpPacketBuilder::<&[u8], &[u8]>::new()
            .payload_type(self.payload_type)
            .marker_bit(marker)
            .ssrc(self.ssrc)
            .sequence_number(self.sequence)
            .timestamp(self.timestamp);
        builder.payload(payload).write_vec().unwrap()
    }

    /// A packet of 1000 bytes for each H.264 header. It holds the frame's number, then the SSRC.
    fn frame(&mut self, number: u8, headers: &[u8]) -> Vec<Vec<u8>> {
        self.timestamp = self.timestamp.wrapping_add(TICKS);
        let packet = |(index, &header): (usize, &u8)| {
            let mut payload = vec![self.ssrc as u8; 960];
            payload[..2].copy_from_slice(&[header, number]);
            self.packet(&payload, index + 1 == headers.len())
        };
        headers.iter().enumerate().map(packet).collect()
    }
}

struct Bench {
    now: f64,
    gateway: Gateway,
    /// With its RTP address.
    client: Option<(SocketAddr, Client)>,
    /// All that the gateway has sent, and all that the client has, with the times.
    sent: Vec<(f64, Transmit)>,
    reports: Vec<(f64, Vec<u8>)>,
    /// The rate of the gateway's first hop, when its queue will be empty, and whether RTP is refused.
    hop_bps: f64,
    hop_free: f64,
    refuses: bool,
}

impl Bench {
    /// With a receiver listed at [`home`].
    fn new(settings: Settings) -> Self {
        let mut gateway = Gateway::new(settings, [1; 32]);
        gateway.set_receivers(0.0, &[home()]);
        Self {
            now: 0.0,
            gateway,
            client: None,
            sent: Vec::new(),
            reports: Vec::new(),
            hop_bps: 1e9,
            hop_free: 0.0,
            refuses: false,
        }
    }

    /// The receiver never reports, so its rate stays at `bps`.
    fn fixed(bps: f64) -> Self {
        let mut bench = Self::new(Settings::default());
        bench.gateway.set_start_rate(home(), bps);
        bench
    }

    fn feed(&mut self, packets: &[Vec<u8>]) {
        for packet in packets {
            self.gateway.on_rtp(self.now, sender(), packet);
        }
    }

    fn run(&mut self, seconds: f64) {
        for _ in 0..(seconds / STEP).round() as u32 {
            self.now += STEP;
            while let Some(transmit) = self.gateway.poll(self.now) {
                if transmit.channel == Channel::Rtp {
                    self.hop_free =
                        self.hop_free.max(self.now) + bits(&transmit.bytes) / self.hop_bps;
                    let hop = FirstHop {
                        queued: (2.0 * (self.hop_free - self.now) * self.hop_bps / 8.0) as usize,
                        refused: self.refuses,
                    };
                    self.gateway.on_sent(self.now, transmit.to, || hop);
                }
                if let Some((address, client)) = &mut self.client
                    && [*address, control_address(*address)].contains(&transmit.to)
                {
                    client.on_rtp(self.now, at(2, 5005), &transmit.bytes);
                }
                self.sent.push((self.now, transmit));
            }
            if let Some((address, client)) = &mut self.client
                && let Some((_, report)) =
                    client.poll(self.now, |_| Some(control_address(*address)))
            {
                (self.gateway).on_rtcp(self.now, control_address(*address), &report);
                self.reports.push((self.now, report));
            }
        }
    }

    fn rtp(&self) -> impl Iterator<Item = RtpPacket<'_>> {
        let rtp = self.sent.iter().filter(|(_, t)| t.channel == Channel::Rtp);
        rtp.map(|(_, transmit)| RtpPacket::parse(&transmit.bytes).unwrap())
    }

    fn rtcp(&self, to: SocketAddr) -> impl Iterator<Item = Report> {
        let rtcp = self
            .sent
            .iter()
            .filter(move |(_, t)| t.to == control_address(to));
        rtcp.map(|(_, transmit)| Report::parse(&transmit.bytes).unwrap())
    }

    /// The steps between sequence numbers that are not 1.
    fn gaps(&self) -> Vec<u16> {
        let numbers: Vec<_> = self.rtp().map(|rtp| rtp.sequence_number()).collect();
        let steps = numbers.windows(2).map(|pair| pair[1].wrapping_sub(pair[0]));
        steps.filter(|&step| step != 1).collect()
    }

    fn stats(&self) -> GatewayStats {
        self.gateway.stats(self.now)
    }
}
