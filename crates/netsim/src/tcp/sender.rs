//! The sending end: what may go next, and what to do when acknowledgements fail to come.

use std::time::Duration;

use super::bbr::Bbr;
use super::control::{Control, Phase, Sample};
use super::cubic::Cubic;
use super::flight::{Flight, News, Progress};
use super::rtt::{LEAST_MARGIN, Rtt};
use super::{Ack, Congestion, Data, MSS, Options, Segment};

/// Segments in one burst: `tcp_min_tso_segs`, and what fits 64 KiB.
const BURST: [u32; 2] = [2, 45];
/// Segments that may overtake another before it is lost without more waiting.
const REORDERING: u32 = 3;

#[derive(Clone, Copy, PartialEq)]
enum Alarm {
    Reordering,
    TailProbe,
    Timeout,
    /// Nothing is in flight, and the window or the host lets nothing out.
    Persist,
}

pub struct Sender {
    options: Options,
    control: Box<dyn Control>,
    flight: Flight,
    rtt: Rtt,
    /// The first byte never sent, never written, and beyond the receiver's window.
    next: u64,
    written: u64,
    limit: u64,
    /// No sooner may the next burst go. `None` before the handshake, and after a refusal.
    release: Option<Duration>,
    phase: Phase,
    /// The phase ends when this much is acknowledged.
    phase_end: u64,
    /// When the phase's first retransmission went, until the next acknowledgement in order.
    resent_at: Option<Duration>,
    alarm: Option<(Duration, Alarm)>,
    /// One segment may go whatever the windows say; and one has, since the last progress.
    may_probe: bool,
    has_probed: bool,
    progress: Progress,
    /// Counts of delivered segments: at which the round trip ends, and the program's pause does.
    round_end: u64,
    app_limited_until: u64,
}

impl Sender {
    pub fn new(options: Options) -> Self {
        Self {
            options,
            control: match options.congestion {
                Congestion::Cubic => Box::new(Cubic::new()),
                Congestion::Reno => Box::new(Cubic::reno()),
                Congestion::Bbr => Box::new(Bbr::new()),
            },
            flight: Flight::default(),
            rtt: Rtt::default(),
            next: 0,
            written: 0,
            limit: 0,
            release: None,
            phase: Phase::Open,
            phase_end: 0,
            resent_at: None,
            alarm: None,
            may_probe: false,
            has_probed: false,
            progress: Progress::default(),
            round_end: 0,
            app_limited_until: 0,
        }
    }

    /// The handshake is over, and took one round trip of `rtt`.
    pub fn start(&mut self, now: Duration, rtt: Duration) {
        (self.rtt, self.release) = (Rtt::new(rtt), Some(now));
        self.limit = u16::MAX.into();
    }

    pub fn write(&mut self, bytes: u64) {
        if self.next == self.written && self.has_room() {
            self.app_limited_until = self.progress.delivered + u64::from(self.flight.flying) + 1;
        }
        self.written += bytes;
        if self.limit > 0 {
            self.release.get_or_insert_default();
        }
    }

    pub fn abandon(&mut self) {
        self.written = self.next;
    }

    pub fn queued(&self) -> u64 {
        self.written - self.flight.first().map_or(self.next, |first| first.seq)
    }

    pub fn receive(&mut self, now: Duration, ack: &Ack) {
        self.limit = ack.next + (u64::from(ack.window) << self.options.window_scale);
        self.release.get_or_insert(now);
        let news = self.flight.acknowledge(now, ack, self.rtt.least);
        if let Some(sent) = news.oldest.or(news.is_in_order.then_some(ack.echo)) {
            self.rtt.measure(now - sent);
        }
        if news.is_in_order {
            self.has_probed = false;
            // The first transmission has arrived after all (RFC 3522).
            if self.resent_at.take().is_some_and(|at| ack.echo < at) {
                self.enter(Phase::Open);
                self.control.undo();
                self.flight.lose_none();
            } else if self.phase != Phase::Open && ack.next >= self.phase_end {
                self.enter(Phase::Open);
            }
            self.arm(now);
        }
        self.digest(now, &news);
    }

    /// Finds what is lost, and tells the congestion control.
    fn digest(&mut self, now: Duration, news: &News) {
        let is_sure = self.phase >= Phase::Recovering || self.flight.arrived >= REORDERING;
        let patience = self.rtt.least / 4 * u32::from(!is_sure);
        let (lost, next_loss) = self.flight.detect_losses(now, patience);
        if lost > 0 && self.phase < Phase::Recovering {
            self.enter(Phase::Recovering);
            self.arm(now);
        }
        self.alarm = next_loss.map(|at| (at, Alarm::Reordering)).or(self.alarm);
        let mut sample = Sample {
            now,
            phase: self.phase,
            delivered: news.delivered,
            lost,
            flying: self.flight.flying,
            transmissions: self.flight.transmissions,
            rtt: None,
            least_rtt: self.rtt.least,
            rate: None,
            is_app_limited: false,
            begins_round: false,
        };
        if let Some(newest) = news.newest {
            let (then, sent) = (newest.progress, newest.data.sent);
            self.progress.delivered += u64::from(news.delivered);
            (self.progress.delivered_at, self.progress.sent_at) = (now, sent);
            sample.rtt = (!newest.is_resent).then(|| now - sent);
            self.rtt.least = self.rtt.least.min(sample.rtt.unwrap_or(Duration::MAX));
            let span = (now - then.delivered_at).max(sent - then.sent_at);
            let count = (self.progress.delivered - then.delivered) as f64;
            sample.rate = (span >= self.rtt.least).then(|| count / span.as_secs_f64());
            sample.is_app_limited = then.is_app_limited;
            sample.begins_round = then.delivered >= self.round_end;
        }
        if sample.begins_round {
            self.round_end = self.progress.delivered;
            self.rtt.end_round();
        }
        self.control.on_sample(&sample);
    }

    fn enter(&mut self, phase: Phase) {
        (self.control).on_phase(self.phase, phase, self.flight.transmissions);
        if self.phase < Phase::Recovering {
            self.resent_at = (phase >= Phase::Recovering).then_some(Duration::ZERO);
        }
        (self.phase, self.phase_end) = (phase, self.next);
    }

    fn arm(&mut self, now: Duration) {
        let timeout = self.rtt.timeout();
        let may_probe = self.phase < Phase::Recovering && !self.has_probed;
        // A lone segment's acknowledgement may be delayed.
        let slack = match self.flight.flying {
            1 => LEAST_MARGIN,
            _ => Duration::from_millis(2),
        };
        self.alarm = self.flight.first().map(|_| match may_probe {
            true => (
                now + timeout.min(2 * self.rtt.smoothed + slack),
                Alarm::TailProbe,
            ),
            false => (now + timeout, Alarm::Timeout),
        });
    }

    fn ring(&mut self, now: Duration, alarm: Alarm) {
        self.release.get_or_insert(now);
        match alarm {
            Alarm::Reordering => {
                self.arm(now);
                return self.digest(now, &News::default());
            }
            Alarm::TailProbe => (self.may_probe, self.has_probed) = (true, true),
            Alarm::Persist => self.may_probe = true,
            Alarm::Timeout => {
                self.enter(Phase::TimedOut);
                self.flight.lose_all();
                self.rtt.backoffs += 1;
            }
        }
        self.arm(now);
    }

    fn has_room(&self) -> bool {
        self.flight.flying < self.control.window() as u32
    }

    /// Bytes a second.
    fn pace(&self) -> Option<f64> {
        let own = self.control.pace().map(|pace| pace * f64::from(MSS));
        own.into_iter().chain(self.options.pace).reduce(f64::min)
    }

    /// Segments: a millisecond's worth, and more on a short path (`tcp_tso_autosize`).
    fn burst(&self) -> u32 {
        let windowful = self.control.window() * f64::from(MSS);
        let rate = (self.pace()).unwrap_or(1.2 * windowful / self.rtt.smoothed.as_secs_f64());
        let bonus = 65_536_u64 >> (self.rtt.least.as_micros() >> 9).min(63);
        (((rate / 1024.0 + bonus as f64) / f64::from(MSS)) as u32).clamp(BURST[0], BURST[1])
    }

    /// Where the next burst starts, and how long it is, if the windows allow one.
    fn pick(&self) -> Option<(u64, u32)> {
        let (waiting, open) = (
            self.written - self.next,
            self.limit.saturating_sub(self.next),
        );
        let fresh = |bytes: u64| (bytes > 0).then_some((self.next, bytes as u32));
        let again = |data: Data| (data.seq, data.len);
        let mss = u64::from(MSS);
        if self.may_probe {
            return match self.flight.last() {
                Some(last) if waiting == 0 || open < waiting.min(mss) => Some(again(last)),
                _ => fresh(waiting.min(mss).min(open.max(1))),
            };
        }
        if !self.has_room() {
            return None;
        }
        self.flight.first_lost().map(again).or_else(|| {
            let window = self.control.window() as u32;
            let segments = (window - self.flight.flying).min(window.div_ceil(2));
            let most = u64::from(segments.min(self.burst())) * mss;
            fresh(most.min(if waiting <= open {
                waiting
            } else {
                open / mss * mss
            }))
        })
    }

    pub fn poll(&mut self, now: Duration) -> Option<Data> {
        if let Some((_, alarm)) = self.alarm.take_if(|(due, _)| *due <= now) {
            self.ring(now, alarm);
        }
        if self.alarm.is_none() && self.limit > 0 && self.written > self.next {
            self.alarm = Some((now + self.rtt.timeout(), Alarm::Persist));
        }
        self.release.filter(|release| *release <= now)?;
        let pick = self.pick();
        self.may_probe = false;
        pick.map(|(seq, len)| Data {
            seq,
            len,
            sent: now,
        })
    }

    pub fn transmitted(&mut self, now: Duration, burst: &Data) {
        if self.flight.first().is_none() {
            (self.progress.delivered_at, self.progress.sent_at) = (now, now);
        }
        self.progress.is_app_limited = self.progress.delivered < self.app_limited_until;
        for segment in Segment::Data(*burst).split() {
            if let Segment::Data(data) = segment {
                self.flight.add(data, self.progress);
            }
        }
        let is_fresh = burst.seq == self.next;
        if is_fresh {
            self.next += u64::from(burst.len);
        } else if self.resent_at == Some(Duration::ZERO) {
            self.resent_at = Some(now);
        }
        let is_first = self.flight.first().is_some_and(|f| f.seq == burst.seq);
        if is_first || is_fresh && matches!(self.alarm, Some((_, Alarm::TailProbe))) {
            self.arm(now);
        }
        if self.phase == Phase::Open || self.phase == Phase::TimedOut {
            (self.control).on_send(now, self.flight.flying, self.rtt.timeout());
        }
        let gap = self.pace().map_or(0.0, |pace| f64::from(burst.len) / pace);
        // A burst that left late is followed sooner, by up to half the gap.
        let (gap, late) = (
            Duration::from_secs_f64(gap),
            now - self.release.unwrap_or(now),
        );
        self.release = Some(now + gap - late.min(gap / 2));
    }

    pub fn refused(&mut self, now: Duration) {
        if self.phase == Phase::Open {
            self.enter(Phase::Reducing);
        }
        self.release = None;
        if self.flight.first().is_none() {
            self.alarm = Some((now + self.rtt.timeout(), Alarm::Persist));
        }
    }

    pub fn deadline(&self) -> Option<Duration> {
        let release = (self.release).filter(|_| self.pace().is_some() && self.pick().is_some());
        release
            .into_iter()
            .chain(self.alarm.map(|(at, _)| at))
            .min()
    }
}
