//! The gateway: an RTP translator (RFC 3550, 7) that gives each receiver a stream of its own.
//! It answers the sender as a mixer does, since no receiver's numbers are the sender's.

mod cameras;
mod foreign;
mod members;
mod reports;

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};

use faircast_base::{Key, TokenBucket};
use fastrand::Rng;
use rtp_types::RtpPacket;

use super::law::Law;
use super::mute::PATIENCE;
use super::receiver::{Receiver, State};
use super::source::{Format, Repair, Source};
use super::stats::GatewayStats;
use super::trust::{Identity, Seed};
use super::wire::{Report, is_control};

const MAX_SOURCES: usize = 8;
/// Times are in seconds.
const SOURCE_TIMEOUT: f64 = 10.0;
const PROBATION: f64 = 2.0;
const TICK: f64 = 0.02;
const IDLE_TICK: f64 = 0.2;
/// This often, and after each event, all receivers let the link's queue run dry together. That
/// shows a newcomer the true round trip, and all of them whether the queue was their own.
const PAUSE_INTERVAL: f64 = 10.0;

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub format: Format,
    /// The longest that a frame may wait, in seconds.
    pub latency: f64,
    /// How many seconds of silence end a receiver's stream.
    pub timeout: Option<f64>,
    /// The same for one that has never reported, as many players do not.
    pub mute_timeout: Option<f64>,
    /// How many receivers may join that are not listed.
    pub guests: usize,
    pub key: Option<Key>,
    pub law: Law,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            format: Format::Auto,
            // Enough to spread two thirds of x264's default GOP over the whole of it.
            latency: 5.0,
            timeout: Some(PATIENCE),
            mute_timeout: None,
            guests: 0,
            key: None,
            law: Law::default(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Channel {
    Rtp,
    Rtcp,
}

#[derive(Debug)]
pub struct Transmit {
    pub channel: Channel,
    pub to: SocketAddr,
    pub bytes: Vec<u8>,
}

pub struct Gateway {
    settings: Settings,
    identity: Identity,
    rng: Rng,
    ssrc: u32,
    /// The NTP time of time zero.
    epoch: u64,
    sources: Vec<Source>,
    sources_seen: u64,
    /// Where each camera last sent from.
    cameras: Vec<IpAddr>,
    has_turned_away: bool,
    /// A sender's first report comes just before its first packet.
    early_reports: VecDeque<(f64, SocketAddr, Report)>,
    foreign: foreign::Run,
    receivers: Vec<Receiver>,
    /// Who is served first, so that none always meets the others' queue.
    turn: usize,
    event: u16,
    reports_sent: u64,
    control: VecDeque<Transmit>,
    next_tick: f64,
    next_upstream: f64,
    next_pause: f64,
    /// Offers and key agreements for addresses that have proved nothing, each second.
    strangers: TokenBucket<100>,
    counts: GatewayStats,
}

impl Gateway {
    pub fn new(settings: Settings, seed: Seed) -> Self {
        let (identity, mut rng) = Identity::new(seed, settings.key.as_ref());
        Self {
            settings,
            identity,
            ssrc: rng.u32(..),
            rng,
            epoch: 0,
            sources: Vec::new(),
            sources_seen: 0,
            cameras: Vec::new(),
            has_turned_away: false,
            early_reports: VecDeque::new(),
            foreign: foreign::Run::default(),
            receivers: Vec::new(),
            turn: 0,
            event: 0,
            reports_sent: 0,
            control: VecDeque::new(),
            next_tick: 0.0,
            next_upstream: 0.0,
            next_pause: 0.0,
            strangers: TokenBucket::default(),
            counts: GatewayStats::default(),
        }
    }

    /// Sets the NTP time of time zero, for streams whose sender does not tell the time.
    pub fn set_epoch(&mut self, ntp: u64) {
        self.epoch = ntp;
    }

    pub fn on_rtp(&mut self, now: f64, from: SocketAddr, datagram: &[u8]) {
        if is_control(datagram) {
            return self.on_rtcp(now, from, datagram);
        }
        let Ok(packet) = RtpPacket::parse(datagram) else {
            self.counts.malformed_rtp += 1;
            return self.on_foreign(now, from, datagram);
        };
        let index = if let Some((index, repair)) = self.repaired_by(from, &packet) {
            self.sources[index].on_repair(now, repair, datagram);
            index
        } else if let Some(index) = self.source_of(now, from, &packet) {
            self.sources[index].on_packet(now, from, &packet, datagram);
            index
        } else {
            self.counts.stray_rtp += 1;
            return self.turn_away(from, &format!("a gateway takes {MAX_SOURCES} streams"));
        };
        self.next_tick = self.next_tick.min(now + TICK);
        self.distribute(now, index);
    }

    /// Repairs in a stream of their own must follow the numbers of the video that they are for.
    fn repaired_by(&self, from: SocketAddr, packet: &RtpPacket) -> Option<(usize, Repair)> {
        let is_near = |(_, s): &(_, &Source)| s.format().is_video() && s.from.ip() == from.ip();
        let mut videos = self.sources.iter().enumerate().filter(is_near);
        if (videos.clone()).any(|(_, video)| video.ssrc() == packet.ssrc()) {
            return None;
        }
        videos.find_map(|(index, video)| {
            Some((index, video.recent.repair_beside(video.ssrc(), packet)?))
        })
    }

    fn source_of(&mut self, now: f64, from: SocketAddr, packet: &RtpPacket) -> Option<usize> {
        let sources = &self.sources;
        let named = || (0..sources.len()).filter(|&index| sources[index].ssrc() == packet.ssrc());
        let nearest = named().min_by_key(|&index| sources[index].from.ip() != from.ip());
        let leaving = match nearest {
            Some(index) if sources[index].expects(now, from, packet) => return Some(index),
            // The sender has started again.
            Some(index) if !sources[index].is_live(now) => Some(index),
            _ if sources.len() < MAX_SOURCES => None,
            _ => Some((sources.iter()).position(|s| !s.is_confirmed() || !s.is_live(now))?),
        };
        if let Some(index) = leaving {
            self.forget(index);
        }
        self.sources_seen += 1;
        let mut source = Source::new(self.sources_seen, now, from, packet, self.settings.format);
        for (at, from, report) in &self.early_reports {
            if now - at < SOURCE_TIMEOUT {
                reports::from_sender(*at, *from, report, &mut source);
            }
        }
        self.sources.push(source);
        Some(self.sources.len() - 1)
    }

    fn forget(&mut self, index: usize) {
        let source = self.sources.remove(index);
        if !source.is_confirmed() {
            self.counts.stray_rtp += source.reception.packets;
        }
    }

    fn distribute(&mut self, now: f64, index: usize) {
        let was_confirmed = self.sources[index].is_confirmed();
        self.sources[index].cut_frames(now);
        let source = &self.sources[index];
        if source.is_confirmed() && !was_confirmed {
            let stats = source.stats(now);
            log::info!(
                "{} sends {}, SSRC {:08x}",
                stats.from,
                stats.format,
                stats.ssrc
            );
        }
        if source.ready.is_empty() || !self.place(now, index) {
            return;
        }
        let frames = std::mem::take(&mut self.sources[index].ready);
        let source = &self.sources[index];
        for frame in frames {
            for receiver in self.receivers.iter_mut().filter(|r| r.is_served()) {
                receiver.offer(now, (source, &frame), &self.sources);
            }
        }
    }

    /// When [`Self::poll`] should next be called, if no packet comes first.
    pub fn wake(&self) -> f64 {
        let sends = self.receivers.iter().filter_map(Receiver::next_send);
        sends.fold(self.next_tick, f64::min)
    }

    /// The next datagram that is due. Call it until there is none.
    pub fn poll(&mut self, now: f64) -> Option<Transmit> {
        if now >= self.next_tick {
            self.tick(now);
        }
        if let Some(transmit) = self.control.pop_front() {
            return Some(transmit);
        }
        for _ in 0..self.receivers.len() {
            self.turn = (self.turn + 1) % self.receivers.len();
            let receiver = &mut self.receivers[self.turn];
            if let Some(bytes) = receiver.poll(now, self.settings.latency) {
                return Some(Transmit {
                    channel: Channel::Rtp,
                    to: receiver.address,
                    bytes,
                });
            }
        }
        None
    }

    fn tick(&mut self, now: f64) {
        let idle = self.sources.is_empty();
        self.next_tick = now + if idle { IDLE_TICK } else { TICK };
        for index in (0..self.sources.len()).rev() {
            self.distribute(now, index);
            let source = &self.sources[index];
            let gone = match source.is_confirmed() {
                // One that is muted goes on reporting (RFC 3550, 6.3.5).
                true => now - source.heard.max(source.reported) > SOURCE_TIMEOUT,
                false => now - source.heard > PROBATION,
            };
            if gone {
                self.forget(index);
            }
        }
        for index in (0..self.receivers.len()).rev() {
            if self.receivers[index].on_tick(now, &self.settings) {
                self.dismiss(index, State::Silent);
            }
        }
        if now >= self.next_pause && self.settings.law == Law::Guarded {
            self.next_pause = now + PAUSE_INTERVAL;
            self.receivers.iter_mut().for_each(|r| r.pause(now));
        }
        self.restrain_the_mute();
        self.close_tracks(now);
        self.report_downstream(now);
        self.report_upstream(now);
        self.request_keys(now);
    }

    /// The name and the address are the host's to fill in.
    pub fn stats(&self, now: f64) -> GatewayStats {
        let sources = self.sources.iter().filter(|source| source.is_confirmed());
        let receivers = self.receivers.iter();
        GatewayStats {
            sources: sources.map(|source| source.stats(now)).collect(),
            receivers: receivers.map(|r| r.stats(now, &self.sources)).collect(),
            ..self.counts.clone()
        }
    }
}
