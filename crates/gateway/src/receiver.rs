//! One receiver: its rate, its pacer, its tracks, and the reports that it is sent.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use faircast_base::Pacer;

use super::law::{Load, MIN_BPS, Rate};
use super::meter::Meter;
use super::mute::{FirstHop, Mute};
use super::path::Path;
use super::source::{Frame, Source};
use super::stats::ReceiverStats;
use super::track::{Track, WaitLimits};
use super::translator::Settings;
use super::trust::Secret;
use super::wire::Report;
use super::{ENVELOPE, bits};

/// The pacer makes up for a timer that is this late.
const CATCH_UP: Duration = Duration::from_millis(10);
/// One packet in this many has the next right behind it, or the smallest gap would be the pacer's.
const PAIR_EVERY: u64 = 16;
/// The rate stops at this many times the sources', or at the floor if that is more.
const HEADROOM: f64 = 3.0;
const CEILING_FLOOR: f64 = 1e6;
/// With this many times its sources' rate, a receiver's queue is only a burst.
const ENOUGH: f64 = 1.15;
/// Frames may then wait this many times as long.
const AMPLE: f64 = 5.0;
/// A client's rate halves when no report shows what was sent this many seconds ago.
const UNANSWERED: f64 = 2.0;
const CLIENT_TIMEOUT: f64 = 10.0;
const MAX_PAUSE: f64 = 0.3;
/// On a link that loses this share of its packets, repairs are worth the pictures that they displace.
const LOSSY: f64 = 0.01;
const MAX_TRACKS: usize = 8;
/// 16 MB, which all receivers share.
const MAX_BACKLOG_BITS: f64 = 128e6;

fn duration(seconds: f64) -> Duration {
    Duration::try_from_secs_f64(seconds).unwrap_or_default()
}

#[derive(Clone, Copy, PartialEq)]
pub enum State {
    /// It is sent the stream, but has not answered yet.
    Waiting,
    Active,
    Silent,
    Left,
}

/// A `faircast rtp-client` that has agreed on a secret.
#[derive(Clone, Copy)]
pub struct Peer {
    pub ssrc: u32,
    pub secret: Secret,
    pub counter: u32,
}

pub struct Receiver {
    /// Where its RTP goes.
    pub address: SocketAddr,
    /// The address that it is listed under. A guest has none.
    pub home: Option<SocketAddr>,
    pub state: State,
    pub peer: Option<Peer>,
    /// A plain receiver's RTCP address and SSRC.
    pub reporter: Option<(SocketAddr, u32)>,
    pub heard: f64,
    pub rate: Rate,
    pub start_bps: Option<f64>,
    pub path: Path,
    mute: Mute,
    pub tracks: Vec<Track>,
    /// When it was last sent a report, and that report's size.
    pub told: (f64, f64),
    /// It should hear of an event.
    pub has_news: bool,
    /// What the sources that it is given send, and the most that it may be sent.
    offered_bps: f64,
    ceiling_bps: f64,
    /// What the mesh lets it have, if the local daemon has set a limit.
    pub advised_bps: Option<u64>,
    next_send: f64,
    pacer: Pacer,
    /// When the first packet since the last sign of arrival was sent.
    unanswered: Option<f64>,
    meter: Meter,
    pub counts: ReceiverStats,
}

impl Receiver {
    pub fn new(now: f64, address: SocketAddr, listed: bool, settings: &Settings) -> Self {
        Self {
            address,
            home: listed.then_some(address),
            state: State::Waiting,
            peer: None,
            reporter: None,
            heard: now,
            // A plain receiver may take seconds to report, and most links are good enough.
            rate: Rate::new(settings.law, f64::INFINITY),
            start_bps: None,
            path: Path::new(now),
            mute: Mute::default(),
            tracks: Vec::new(),
            told: (f64::NEG_INFINITY, 0.0),
            has_news: false,
            offered_bps: 0.0,
            ceiling_bps: CEILING_FLOOR,
            advised_bps: None,
            next_send: now,
            pacer: Pacer::new(duration(now)),
            unanswered: None,
            meter: Meter::new(2.0),
            counts: ReceiverStats::default(),
        }
    }

    pub fn is_served(&self) -> bool {
        matches!(self.state, State::Waiting | State::Active)
    }

    pub fn allowed_bps(&self) -> f64 {
        self.rate.bps().min(self.limit_bps())
    }

    fn limit_bps(&self) -> f64 {
        let advised = self.advised_bps.map_or(f64::INFINITY, |bps| bps as f64);
        self.ceiling_bps.min(advised.max(MIN_BPS))
    }

    /// Whether its link has shown no limit yet, so that its rate will rise to any stream's.
    fn is_untried(&self) -> bool {
        let rising = self.peer.is_some() || self.rate.bps().is_infinite();
        rising && self.rate.is_starting() && self.advised_bps.is_none()
    }

    /// Whether it cannot have the whole stream.
    pub fn is_short(&self) -> bool {
        !self.is_untried() && self.allowed_bps() < ENOUGH * self.offered_bps
    }

    /// The same of one that sends no reports.
    fn is_held_back(&self, now: f64) -> bool {
        self.mute.is_crowded(now) && ENOUGH * self.sent_bps() < self.offered_bps
    }

    pub fn used_bps(&self) -> f64 {
        self.rate.used(self.offered_bps)
    }

    pub fn sent_bps(&self) -> f64 {
        self.meter.bps()
    }

    /// Forgets the path, for one that may be another.
    pub fn restart(&mut self, now: f64, rate: Rate) {
        (self.rate, self.path, self.unanswered) = (rate, Path::new(now), None);
        self.mute = Mute::default();
        self.tracks.iter_mut().for_each(Track::restart);
    }

    pub fn stop(&mut self, state: State) {
        self.state = state;
        self.reporter = None;
        self.address = self.home.unwrap_or(self.address);
        self.tracks.iter_mut().for_each(Track::clear);
    }

    pub fn offer(&mut self, now: f64, (source, frame): (&Source, &Arc<Frame>), sources: &[Source]) {
        if self.mute.is_absent(now) {
            return;
        }
        if self.next_send().is_none() {
            self.hold(now);
        }
        let fed = (self.tracks.iter()).position(|t| t.source == source.id && t.carries(source));
        let known = fed.or_else(|| self.tracks.iter().position(|track| track.carries(source)));
        let index = known.unwrap_or_else(|| {
            let mut ssrc = source.ssrc();
            (self.tracks).retain(|track| track.ssrc != ssrc || track.camera != source.camera);
            // Cameras of one make may all have the same.
            while self.tracks.iter().any(|track| track.ssrc == ssrc) {
                ssrc = ssrc.wrapping_add(1);
            }
            self.tracks.truncate(MAX_TRACKS - 1);
            self.tracks.push(Track::new(source, ssrc));
            self.has_news = true;
            self.tracks.len() - 1
        });
        let (mut own, mut all) = (0.0, 0.0);
        self.offered_bps = 0.0;
        for source in sources.iter().filter(|source| source.is_live(now)) {
            all += source.bps();
            if let Some(track) = self
                .tracks
                .iter()
                .position(|track| track.source == source.id)
            {
                self.offered_bps += source.bps();
                own += if track == index { source.bps() } else { 0.0 };
            }
        }
        self.ceiling_bps = (HEADROOM * all).max(CEILING_FLOOR);
        let carried = match self.is_held_back(now) {
            true => self.sent_bps(),
            false => self.allowed_bps(),
        };
        let budget = carried - (self.offered_bps - own);
        self.tracks[index].offer(now, (source, frame), sources, budget);
        // A plain report is read for the last of its tracks, and video says most.
        self.tracks.sort_by_key(|track| track.format.is_video());
    }

    /// Holds its packets for as long as the link's queue takes to empty.
    pub fn pause(&mut self, now: f64) {
        if !self.rate.is_starting() {
            self.rate.on_pause();
            let queue = (1.5 * self.path.signal.queue).min(MAX_PAUSE);
            self.hold(now + queue);
        }
    }

    /// Sends nothing before `until`, and does not make up for it afterwards.
    fn hold(&mut self, until: f64) {
        if self.next_send < until {
            (self.next_send, self.pacer) = (until, Pacer::new(duration(until)));
        }
    }

    /// `None` while nothing waits.
    pub fn next_send(&self) -> Option<f64> {
        let waiting = self.tracks.iter().any(|track| track.oldest().is_some());
        waiting.then_some(self.next_send)
    }

    pub fn poll(&mut self, now: f64, latency: f64) -> Option<Vec<u8>> {
        if now < self.next_send {
            return None;
        }
        let rate = self.allowed_bps() / 8.0;
        let limits = WaitLimits {
            latency,
            slack: match () {
                () if self.is_short() || self.is_held_back(now) => 1.0,
                () if self.is_untried() && !self.mute.is_crowded(now) => f64::INFINITY,
                () => AMPLE,
            },
            lossy: self.path.signal.mean_loss > LOSSY,
        };
        let packet = loop {
            // What is not video is probably its sound. Of the rest, the oldest frame goes first.
            let turn = |track: &Track| Some((track.format.is_video(), duration(track.oldest()?)));
            let waiting = (self.tracks.iter_mut()).filter(|track| track.oldest().is_some());
            if let Some(packet) = waiting.min_by_key(|track| turn(track))?.pull(now, limits) {
                break packet;
            }
        };
        self.counts.sent_packets += 1;
        let size = packet.len() + ENVELOPE;
        self.counts.sent_bytes += size as u64;
        self.meter.add(now, bits(&packet));
        self.unanswered.get_or_insert(now);
        // The first of a pair is paid for with the second.
        self.pacer.on_send(duration(now), size, rate, CATCH_UP);
        if !self.counts.sent_packets.is_multiple_of(PAIR_EVERY) {
            // As a wait, since the pacer's present is rounded and may lie after `now`.
            let wait = self.pacer.next(rate).map(|at| at - duration(now));
            self.next_send = now + wait.unwrap_or_default().as_secs_f64();
        }
        Some(packet)
    }

    pub fn on_first_hop(&mut self, now: f64, hop: FirstHop) {
        let next = self.mute.on_sent(now, self.address, hop, self.offered_bps);
        self.hold(next);
        if self.mute.is_absent(now) {
            self.tracks.iter_mut().for_each(Track::clear);
        }
    }

    pub fn on_report(&mut self, now: f64, report: &Report, sessions: f64, total_bps: f64) {
        self.heard = now;
        self.counts.reports += 1;
        for track in (self.tracks.iter_mut()).filter(|track| report.wants_key == Some(track.ssrc)) {
            track.key_requests = track.key_requests.max(1);
        }
        let measure = report.measure.filter(|_| self.peer.is_some());
        // A client's measure is about its first block. Of a plain report, video says most.
        let blocks = match measure {
            Some(_) => report.blocks.get(..1).unwrap_or_default(),
            None => &report.blocks,
        };
        let about = |track: &Track| blocks.iter().find(|block| block.ssrc == track.ssrc);
        let mut tracks = self.tracks.iter().rev();
        if let Some((track, block)) = tracks.find_map(|track| Some((track, about(track)?)))
            && let Some(signal) = self.path.on_block(now, &track.ledger, block, measure)
        {
            self.unanswered = None;
            let load = Load {
                sessions,
                total_bps,
                offered_bps: self.offered_bps,
            };
            self.rate.on_signal(now, &signal, load, self.limit_bps());
        }
    }

    /// Returns whether it has just timed out.
    pub fn on_tick(&mut self, now: f64, settings: &Settings) -> bool {
        if !self.is_served() {
            return false;
        }
        // One huge frame can hold up a slow link for longer than any frame may wait.
        let limit = (2.0 * settings.latency + 2.0).min(MAX_BACKLOG_BITS / self.offered_bps);
        for track in &mut self.tracks {
            if (track.oldest()).is_some_and(|oldest| now - oldest > limit) {
                track.clear();
            }
        }
        let mut timeout = match self.state {
            State::Waiting => settings.mute_timeout,
            _ => settings.timeout,
        };
        if self.peer.is_some() {
            timeout = Some(timeout.unwrap_or(f64::INFINITY).min(CLIENT_TIMEOUT));
            // A trickle's reports are far apart.
            let wait = UNANSWERED.max(64e3 / self.sent_bps());
            if self.unanswered.take_if(|at| now - *at > wait).is_some() {
                self.rate.on_silence(now, self.offered_bps);
            }
        } else if self.unanswered.is_none() {
            // Some players report only on what they get.
            self.heard = now;
        }
        timeout.is_some_and(|timeout| now - self.heard > timeout)
    }

    pub fn stats(&self, now: f64, sources: &[Source]) -> ReceiverStats {
        let tracks = || self.tracks.iter();
        let video = tracks().find(|track| track.format.is_video());
        let source = video.and_then(|track| sources.iter().find(|s| s.id == track.source));
        let oldest = tracks().filter_map(Track::oldest).fold(now, f64::min);
        let signal = &self.path.signal;
        let state = match self.state {
            State::Waiting => "waiting",
            State::Active => "active",
            State::Silent => "silent",
            State::Left => "left",
        };
        let feedback = match (self.peer, self.counts.reports) {
            (Some(_), _) => "grca",
            (None, 0) => "none",
            (None, _) => "plain",
        };
        ReceiverStats {
            address: self.address.to_string(),
            state: state.into(),
            feedback: feedback.into(),
            allowed_bps: u64::from(self.is_served()) * self.allowed_bps() as u64,
            sent_bps: self.meter.bps_at(now) as u64,
            link_bps: signal.link_bps.map(|bps| bps as u64),
            gap_ratio: signal.gap_ratio,
            loss: signal.mean_loss,
            queue_ms: 1e3 * signal.queue,
            rtt_ms: 1e3 * self.path.rtt,
            lag_ms: 1e3 * (now - oldest),
            rendition: source.map(Source::ssrc),
            sent_frames: tracks().fold(self.counts.sent_frames, |sum, l| sum + l.sent_frames),
            dropped_frames: tracks()
                .fold(self.counts.dropped_frames, |sum, l| sum + l.dropped_frames),
            ..self.counts.clone()
        }
    }
}
