//! The mobile host's half: it measures what arrives, and tells the gateway.

use std::net::{IpAddr, SocketAddr};

use faircast_base::Key;
use fastrand::Rng;
use rtp_types::RtpPacket;

use super::reception::Reception;
use super::schedule::Schedule;
use super::stats::ClientStats;
use super::trust::{Identity, PublicKey, Secret, Seed};
use super::wire::{Greeting, Notice, Report, is_control};

const MAX_STREAMS: usize = 8;
/// Times are in seconds. After this long without a packet, another host may be the gateway.
const VACANT: f64 = 3.0;
const STREAM_TIMEOUT: f64 = 10.0;
/// The least time between a report and an answer to an offer.
const ANSWER_GAP: f64 = 0.02;

pub struct Client {
    identity: Identity,
    rng: Rng,
    ssrc: u32,
    cname: String,
    /// Where reports go, and when RTCP last came from there.
    gateway: Option<(SocketAddr, f64)>,
    /// Whose packets are taken, and when the last one came.
    origin: Option<(IpAddr, f64)>,
    secret: Option<(PublicKey, Secret)>,
    /// An answer to send, and when the last one went.
    proof: Option<Greeting>,
    answered: f64,
    counter: u32,
    streams: Vec<Reception>,
    notice: Option<Notice>,
    schedule: Schedule,
    stats: ClientStats,
}

impl Client {
    /// With the RTCP address of a `gateway`, it asks for the stream instead of waiting for it.
    pub fn new(gateway: Option<SocketAddr>, key: Option<&Key>, seed: Seed) -> Self {
        let (identity, mut rng) = Identity::new(seed, key);
        Self {
            identity,
            ssrc: rng.u32(..),
            cname: std::iter::repeat_with(|| rng.alphanumeric())
                .take(9)
                .collect(),
            rng,
            gateway: gateway.map(|address| (address, f64::NEG_INFINITY)),
            origin: None,
            secret: None,
            proof: None,
            answered: f64::NEG_INFINITY,
            counter: 0,
            streams: Vec::new(),
            notice: None,
            schedule: Schedule::new(),
            stats: ClientStats::default(),
        }
    }

    /// Whether the datagram should go on to the player.
    pub fn on_rtp(&mut self, now: f64, from: SocketAddr, datagram: &[u8]) -> bool {
        if is_control(datagram) {
            return self.on_rtcp(now, from, datagram);
        }
        let Ok(packet) = RtpPacket::parse(datagram) else {
            self.stats.malformed_rtp += 1;
            // The gateway passes on a stream that is not RTP.
            return self.secret.is_some() && self.is_fed_by(from);
        };
        if !self.admit(now, from) {
            return false;
        }
        let known = self.streams.iter().position(|s| s.ssrc == packet.ssrc());
        let index = known.unwrap_or_else(|| {
            self.streams.truncate(MAX_STREAMS - 1);
            self.streams.push(Reception::new(now, &packet));
            self.schedule.on_event(now);
            self.streams.len() - 1
        });
        self.streams[index].on_packet(now, &packet, datagram);
        self.stats.packets += 1;
        true
    }

    /// Whether the datagram should go on to the player.
    pub fn on_rtcp(&mut self, now: f64, from: SocketAddr, datagram: &[u8]) -> bool {
        let Some(report) = Report::parse(datagram) else {
            self.stats.malformed_rtcp += 1;
            return false;
        };
        if !self.admit(now, from) {
            return false;
        }
        if self
            .gateway
            .is_none_or(|(address, heard)| address == from || now - heard > VACANT)
        {
            self.gateway = Some((from, now));
        }
        if let Some(info) = report.sender
            && let Some(stream) = self.streams.iter_mut().find(|s| s.ssrc == report.ssrc)
        {
            stream.on_sender_report(now, info.ntp);
        }
        if let Some(notice) = report.notice
            && self.notice.replace(notice).map(|old| old.event) != Some(notice.event)
        {
            self.schedule.on_event(now);
        }
        if let Some(offer) = report.offer {
            self.on_offer(offer);
        }
        report.sender.is_some()
    }

    pub(crate) fn is_fed_by(&self, from: SocketAddr) -> bool {
        self.origin.is_some_and(|(ip, _)| ip == from.ip())
    }

    fn admit(&mut self, now: f64, from: SocketAddr) -> bool {
        let admitted = self
            .origin
            .is_none_or(|(ip, heard)| ip == from.ip() || now - heard > VACANT);
        if admitted {
            self.origin = Some((from.ip(), now));
        } else {
            self.stats.stray_packets += 1;
        }
        admitted
    }

    fn on_offer(&mut self, offer: Greeting) {
        if self.secret.is_none_or(|(key, _)| key != offer.key) {
            self.secret = Some((offer.key, self.identity.agree(&offer.key)));
        }
        self.proof = Some(Greeting {
            key: self.identity.public,
            cookie: offer.cookie,
        });
    }

    /// When [`Self::poll`] should next be called, if no packet comes first.
    pub fn wake(&self) -> f64 {
        if self.gateway.is_none() {
            return f64::INFINITY;
        }
        let regular = self.schedule.next(self.session_bps());
        match self.proof {
            // One answer a second may go out of turn.
            Some(_) => regular.min((self.schedule.last() + ANSWER_GAP).max(self.answered + 1.0)),
            None => regular,
        }
    }

    fn session_bps(&self) -> f64 {
        self.streams.iter().map(|stream| stream.meter.bps()).sum()
    }

    /// A report to send, and where to. `source` gives the address that it would come from.
    pub fn poll(
        &mut self,
        now: f64,
        source: impl FnOnce(SocketAddr) -> Option<SocketAddr>,
    ) -> Option<(SocketAddr, Vec<u8>)> {
        let (to, _) = self.gateway.filter(|_| now >= self.wake())?;
        let address = self.proof.and_then(|_| source(to));
        self.report(now, address, false)
    }

    /// The last report, with a BYE.
    pub fn leave(&mut self, now: f64) -> Option<(SocketAddr, Vec<u8>)> {
        self.report(now, None, true)
    }

    fn report(
        &mut self,
        now: f64,
        address: Option<SocketAddr>,
        bye: bool,
    ) -> Option<(SocketAddr, Vec<u8>)> {
        let (to, _) = self.gateway?;
        self.streams.retain(|s| now - s.arrival < STREAM_TIMEOUT);
        // The measure is about the first, and the busiest stream says most about the link. The gateway
        // keeps no account of a stream of repairs, and sends no reports on one.
        let busiest = |s: &Reception| (s.has_sender_report(), s.meter.bps_at(now) as u64);
        if let Some(index) = (0..self.streams.len()).max_by_key(|&i| busiest(&self.streams[i])) {
            self.streams.swap(0, index);
        }
        if self.proof.is_some() {
            self.answered = now;
        }
        // A request is as large as the offer that it brings, so it is no use as an amplifier.
        let request = self.secret.is_none().then(|| Greeting {
            key: self.identity.public,
            cookie: Default::default(),
        });
        let report = Report {
            ssrc: self.ssrc,
            blocks: self.streams.iter_mut().map(|s| s.block(now)).collect(),
            cname: self.cname.clone(),
            bye,
            measure: self.streams.first().map(|stream| stream.measure(now)),
            proof: self.proof.take().or(request),
            address,
            ..Report::default()
        };
        self.counter += 1;
        let seal = self.secret.as_ref().map(|(_, s)| (self.counter, s));
        let datagram = report.encode(seal);
        self.schedule.on_sent(now, &datagram, &mut self.rng);
        self.stats.reports += 1;
        self.stats.report_bytes += (datagram.len() + super::ENVELOPE) as u64;
        Some((to, datagram))
    }

    pub fn stats(&self, now: f64) -> ClientStats {
        let measure = self.streams.first().map(|stream| stream.measure(now));
        let streams = || self.streams.iter();
        ClientStats {
            gateway: self.gateway.map(|(address, _)| address.to_string()),
            receivers: self.notice.map_or(0, |notice| notice.receivers),
            received_bps: streams().map(|s| s.meter.bps_at(now) as u64).sum(),
            lost_packets: streams().map(|s| s.lost().max(0) as u64).sum(),
            gap_ms: measure.map_or(0.0, |measure| f64::from(measure.gap_ns) / 1e6),
            link_bps: measure.map_or(0, |measure| u64::from(measure.link_kbps) * 1000),
            ..self.stats.clone()
        }
    }
}
