//! The gateway's RTCP: what it reads, and what it sends each way.

use std::net::SocketAddr;

use super::{Channel, Gateway, Transmit};
use crate::source::Source;
use crate::track::Track;
use crate::wire::{Greeting, Notice, Report, middle};
use crate::{bits, control_address};

/// For a sender that gives none. Streams with one name are played in step, as audio and video
/// through two gateways should be.
const CNAME: &str = "faircast";
/// Sender reports take at most this share of a receiver's rate.
const SHARE: f64 = 0.008;
/// Times are in seconds.
const INTERVAL: f64 = 1.0;
const NEWS_INTERVAL: f64 = 0.1;
const MAX_INTERVAL: f64 = 5.0;
/// A key frame costs every receiver, so a source is asked for one no more often than this.
const KEY_INTERVAL: f64 = 1.0;
const MAX_EARLY_REPORTS: usize = 8;

/// Returns whether the report is this source's.
pub fn from_sender(now: f64, from: SocketAddr, report: &Report, source: &mut Source) -> bool {
    if report.ssrc != source.ssrc() || from.ip() != source.from.ip() {
        return false;
    }
    (source.control, source.reported) = (Some(from), now);
    source.ended |= report.bye;
    if !report.cname.is_empty() {
        source.cname.clone_from(&report.cname);
    }
    if let Some(info) = report.sender {
        source.clock.on_report(now, info);
        source.reception.on_sender_report(now, info.ntp);
    }
    true
}

impl Gateway {
    pub fn on_rtcp(&mut self, now: f64, from: SocketAddr, datagram: &[u8]) {
        let Some(report) = Report::parse(datagram) else {
            self.counts.malformed_rtcp += 1;
            return;
        };
        if (self.sources.iter_mut()).any(|source| from_sender(now, from, &report, source)) {
            return;
        }
        if report.sender.is_some() && report.blocks.is_empty() && !report.bye {
            self.early_reports.truncate(MAX_EARLY_REPORTS - 1);
            self.early_reports.push_front((now, from, report));
        } else if !self.on_receiver_report(now, from, &report, datagram) {
            self.counts.rejected_reports += 1;
        }
    }

    fn send(&mut self, to: SocketAddr, report: &Report) -> f64 {
        let bytes = report.encode(None);
        let size = bits(&bytes);
        self.control.push_back(Transmit {
            channel: Channel::Rtcp,
            to,
            bytes,
        });
        size
    }

    fn own_report(&self) -> Report {
        Report {
            ssrc: self.ssrc,
            cname: CNAME.into(),
            ..Report::default()
        }
    }

    fn track_report(&self, now: f64, track: &Track) -> Option<Report> {
        let cname = Some(track.cname.as_str()).filter(|name| !name.is_empty());
        Some(Report {
            ssrc: track.ssrc,
            sender: Some(track.sender_info(now, self.epoch)?),
            cname: cname.unwrap_or(CNAME).into(),
            ..Report::default()
        })
    }

    fn offer(&self, now: f64, to: SocketAddr) -> Greeting {
        Greeting {
            key: self.identity.public,
            cookie: self.identity.cookie(now, to),
        }
    }

    pub(super) fn send_offer(&mut self, now: f64, to: SocketAddr) {
        if self.may_serve_stranger(now) {
            let report = Report {
                offer: Some(self.offer(now, to)),
                ..self.own_report()
            };
            self.send(to, &report);
        }
    }

    /// A receiver that is not being served is told too, so that a client that starts there finds
    /// the gateway.
    pub(super) fn report_downstream(&mut self, now: f64) {
        let notice = Notice {
            event: self.event,
            receivers: self.served().count() as u16,
        };
        for index in 0..self.receivers.len() {
            let receiver = &self.receivers[index];
            let (told, size) = receiver.told;
            let least = if receiver.has_news {
                NEWS_INTERVAL
            } else {
                INTERVAL
            };
            let paid = match receiver.sent_bps() {
                bps if bps > 0.0 && receiver.is_served() => size / (SHARE * bps),
                _ => 0.0,
            };
            if now - told < paid.clamp(least, MAX_INTERVAL) {
                continue;
            }
            let to = control_address(receiver.address);
            let tracks = receiver.tracks.iter().filter(|_| receiver.is_served());
            let mut reports: Vec<_> = tracks.filter_map(|l| self.track_report(now, l)).collect();
            if reports.is_empty() {
                reports.push(self.own_report());
            }
            // A client that has gone quiet may have been replaced by one that has no secret yet.
            let unknown = receiver.peer.is_none() || now - receiver.heard > 2.0 * INTERVAL;
            reports[0].notice = Some(notice);
            reports[0].offer = (unknown || !receiver.is_served()).then(|| self.offer(now, to));
            let mut size = 0.0;
            for report in &mut reports {
                if let Some(info) = &mut report.sender {
                    // Under a millisecond, so that the echoes of equal times can be told apart.
                    self.reports_sent += 1;
                    info.ntp = info.ntp.wrapping_add((self.reports_sent % 61) << 16);
                    let path = &mut self.receivers[index].path;
                    path.on_sender_report(now, middle(info.ntp));
                }
                size += self.send(to, report);
            }
            let receiver = &mut self.receivers[index];
            (receiver.told, receiver.has_news) = ((now, size), false);
        }
    }

    pub(super) fn report_upstream(&mut self, now: f64) {
        if now < self.next_upstream {
            return;
        }
        self.next_upstream = now + MAX_INTERVAL * (0.5 + self.rng.f64());
        for index in 0..self.sources.len() {
            let source = &mut self.sources[index];
            if let Some(to) = source.control.filter(|_| source.is_live(now)) {
                let report = Report {
                    blocks: vec![source.reception.block(now)],
                    ..self.own_report()
                };
                self.send(to, &report);
            }
        }
    }

    /// Asks for key frames on behalf of players that have joined, resumed, or asked themselves.
    pub(super) fn request_keys(&mut self, now: f64) {
        for index in 0..self.sources.len() {
            let source = &mut self.sources[index];
            if now - source.asked < KEY_INTERVAL || !source.is_live(now) {
                continue;
            }
            let served = self.receivers.iter_mut().filter(|r| r.is_served());
            let tracks = served.flat_map(|receiver| &mut receiver.tracks);
            let waiting = tracks.filter(|track| track.source == source.id && track.wants_key());
            if waiting.map(|track| track.key_requests -= 1).count() > 0 {
                source.asked = now;
                let to = source.control.unwrap_or(control_address(source.from));
                let report = Report {
                    wants_key: Some(source.ssrc()),
                    blocks: vec![source.reception.block(now)],
                    ..self.own_report()
                };
                self.send(to, &report);
            }
        }
    }

    /// Passes a BYE on once the stream's last frame has gone. Video that merely stops keeps its
    /// track, so that a sender that starts again goes on where it left off.
    pub(super) fn close_tracks(&mut self, now: f64) {
        for index in 0..self.receivers.len() {
            let over = |track: &Track| {
                let mut sources = self.sources.iter().filter(|s| track.carries(s)).peekable();
                let ended = match sources.peek() {
                    Some(_) => sources.all(|source| source.is_over(now)),
                    None => !track.format.has_renditions(),
                };
                ended && track.oldest().is_none()
            };
            if let Some(track) = self.receivers[index].tracks.iter().position(over) {
                let receiver = &mut self.receivers[index];
                let (track, to) = (
                    receiver.tracks.remove(track),
                    control_address(receiver.address),
                );
                receiver.counts.sent_frames += track.sent_frames;
                receiver.counts.dropped_frames += track.dropped_frames;
                if let Some(report) = self.track_report(now, &track) {
                    self.send(
                        to,
                        &Report {
                            bye: true,
                            ..report
                        },
                    );
                }
            }
        }
    }
}
