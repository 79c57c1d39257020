//! The sending end of a stream.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use faircast_base::Pacer;

use super::cut::cut;
use super::ecn::{Ecn, Validator};
use super::fec::{self, Protector};
use super::queue::Queue;
use super::repair::{Part, Repairs};
use super::{Importance, Label};
use crate::cc::{ALPHA, Controller, Departure, Outlook, round};
use crate::wire::{DATA_HEADER, Data, Feedback, PARITY_HEADER, Piece, Run, Totals};
use crate::{NetworkState, Options, SenderStats};

/// Unused time is saved up for at most one RTT, within these bounds. The lower one covers a late
/// timer, and the upper one spares short queues.
const MIN_BURST: Duration = Duration::from_millis(4);
const MAX_BURST: Duration = Duration::from_millis(10);
/// Something is sent at least this often, whatever the rate, so that silence means trouble.
const KEEPALIVE: Duration = Duration::from_millis(500);
/// Shedding walks the whole queue, so it is not done for every packet.
const SHED_INTERVAL: Duration = Duration::from_millis(10);
/// The time constant of the published rate.
const SMOOTHING: Duration = Duration::from_millis(500);
/// Bytes over which the share of new payload is averaged.
const EFFICIENCY_MEMORY: f64 = 400e3;
/// With fewer round trips than this in the latency, retransmission needs the help of parity.
const FEC_ROUND_TRIPS: u32 = 3;
/// A path that loses a smaller share of its packets is not worth any redundancy.
const LOSSY: f64 = 0.002;
/// On a lossy path, a probe follows the last packet of a burst after this long.
const TAIL_PROBE: Duration = Duration::from_millis(4);

pub struct Transmit {
    pub data: Data,
    /// Bytes of IP.
    pub size: usize,
    pub importance: Importance,
    pub ecn: Ecn,
}

/// What belongs to one session.
struct Link {
    controller: Box<dyn Controller>,
    pacer: Pacer,
    ecn: Validator,
    repairs: Repairs,
    protector: Protector,
    /// The receiver knows the frames that release 0.1.0 lacks.
    extended: bool,
    /// The largest IP packet that the path is thought to carry.
    mtu: u16,
    /// Parts that are cut to size and go next.
    cut: VecDeque<Part>,
    /// Their mean length, which sets the pace. If a small packet left a shorter pause than a large
    /// one, the large one after it would meet a full queue more often, and mislead WMPLD.
    mean_cut: usize,
    next_datagram: u64,
    epoch: Duration,
    last_sent: Duration,
    /// When feedback last came, or a probe last asked for it.
    last_contact: Duration,
    /// That of the last data sent.
    importance: Importance,
    /// The last packet held data that no feedback has covered. If it is lost, only a later
    /// packet can show the gap.
    open_tail: Option<(u16, u32)>,
    /// No probe has followed that packet yet.
    bare_tail: bool,
    totals: Totals,
    last_feedback: Duration,
    /// The smoothed rate, in bytes per second.
    published: f64,
}

impl Link {
    /// The path, if it loses enough for redundancy to pay.
    fn lossy(&self) -> Option<Outlook> {
        self.controller.outlook().filter(|path| path.loss > LOSSY)
    }

    fn wants_parity(&self, latency: Duration) -> bool {
        let is_far = |path: Outlook| latency < FEC_ROUND_TRIPS * path.rtt;
        self.extended && self.lossy().is_some_and(is_far)
    }
}

enum Load {
    Probe,
    Part(Part),
    /// Of this many bytes.
    Parity(usize),
}

pub struct Outbound {
    options: Options,
    /// A limit in bits per second that may change, beside that of the options.
    ceiling: Option<u64>,
    /// Bytes in a data packet besides its payload.
    overhead: usize,
    queue: Queue,
    next_shed: Duration,
    link: Option<Link>,
    /// The share of recent bytes on the wire that were new payload.
    efficiency: f64,
    stats: SenderStats,
}

impl Outbound {
    /// `envelope` is what IP, UDP and the session add to a frame.
    pub fn new(now: Duration, options: Options, envelope: usize) -> Self {
        Self {
            ceiling: None,
            overhead: envelope + DATA_HEADER,
            queue: Queue::new(options.latency),
            next_shed: now,
            link: None,
            efficiency: 0.9,
            stats: SenderStats {
                cc: options.cc,
                ..SenderStats::default()
            },
            options,
        }
    }

    /// Starts afresh with a peer that answered within `rtt`. The queue carries over.
    pub fn open(&mut self, now: Duration, rtt: Duration) {
        self.stats.sessions += 1;
        let controller = self
            .options
            .cc
            .controller(now, rtt, &self.options.discounts);
        self.link = Some(Link {
            last_feedback: now,
            published: controller.sustainable_rate(),
            controller,
            pacer: Pacer::new(now),
            ecn: Validator::new(now),
            repairs: Repairs::default(),
            protector: Protector::default(),
            extended: false,
            mtu: self.options.mtu,
            bare_tail: false,
            cut: VecDeque::new(),
            mean_cut: 0,
            next_datagram: 0,
            epoch: now,
            last_sent: now,
            last_contact: now,
            importance: Importance::Unknown,
            open_tail: None,
            totals: Totals::default(),
        });
    }

    pub fn close(&mut self) {
        self.link = None;
    }

    /// The receiver has accepted an offer, and the path carries IP packets of `mtu` bytes.
    pub fn extend(&mut self, mtu: u16) {
        if let Some(link) = &mut self.link {
            (link.extended, link.mtu) = (true, mtu);
        }
    }

    /// In bits of IP per second.
    pub fn set_ceiling(&mut self, ceiling: Option<u64>) {
        self.ceiling = ceiling;
    }

    /// Datagrams that the receiver need not wait for.
    pub fn poll_given_up(&mut self) -> Option<Vec<Run>> {
        let link = self.link.as_mut()?;
        link.repairs.take_given_up().filter(|_| link.extended)
    }

    /// The source's datagram must be no longer than `u16::MAX`.
    pub fn push(&mut self, now: Duration, bytes: Bytes, label: Label) {
        self.stats.offered_datagrams += 1;
        self.queue.push(now, bytes, label);
    }

    /// Whether a source that can wait should push now. It is allowed just enough of a queue to
    /// keep the pacer busy between timer ticks.
    pub fn has_room(&self) -> bool {
        let rate = self.rate();
        let enough = (rate * 0.005).min(256e3);
        rate > 0.0
            && (self.queue.len() < 2
                || ((self.queue.bytes() + self.queue.len() * self.overhead) as f64) < enough)
    }

    /// Whether all data has been sent, and covered by feedback.
    pub fn is_drained(&self) -> bool {
        !self.has_backlog()
            && self
                .link
                .as_ref()
                .is_none_or(|link| link.open_tail.is_none())
    }

    fn has_backlog(&self) -> bool {
        !self.queue.is_empty()
            || self.link.as_ref().is_some_and(|link| {
                !link.cut.is_empty() || !link.repairs.is_empty() || link.protector.has_parity()
            })
    }

    fn max_rate(&self) -> f64 {
        let limits = self.options.max_bps.into_iter().chain(self.ceiling);
        limits.min().map_or(f64::INFINITY, |bits| bits as f64 / 8.0)
    }

    /// Bytes of IP per second.
    pub fn rate(&self) -> f64 {
        self.link
            .as_ref()
            .map_or(0.0, |link| link.controller.rate().min(self.max_rate()))
    }

    /// Feedback that does not match what was sent is ignored.
    pub fn on_feedback(&mut self, now: Duration, feedback: &Feedback) {
        let max_rate = self.max_rate();
        let Some(link) = &mut self.link else {
            return;
        };
        // A connection that was just closed may still have holes to report.
        link.repairs
            .on_missing(feedback.connection, &feedback.missing);
        link.open_tail.take_if(|(connection, seq)| {
            *connection == feedback.connection && feedback.echo.wrapping_sub(*seq) as i32 >= 0
        });
        if !link.controller.on_feedback(now, feedback) {
            return;
        }
        link.last_contact = now;
        let (new, old) = (
            feedback.totals,
            std::mem::replace(&mut link.totals, feedback.totals),
        );
        link.ecn.on_feedback(now, new.ect != old.ect);
        self.stats.lost_packets += u64::from(new.lost.wrapping_sub(old.lost));
        self.stats.marked_packets += u64::from(new.ce.wrapping_sub(old.ce));
        self.stats.delivered_bytes +=
            u64::from(new.delivered_bytes.wrapping_sub(old.delivered_bytes));

        let elapsed = now.saturating_sub(std::mem::replace(&mut link.last_feedback, now));
        let gain = elapsed.div_duration_f64(SMOOTHING).min(1.0);
        link.published +=
            gain * (link.controller.sustainable_rate().min(max_rate) - link.published);
        if let Some(path) = link.controller.outlook() {
            let queueing = link.controller.status().rtt.saturating_sub(path.rtt);
            let repair = link.lossy().map_or(Duration::ZERO, |path| path.rtt);
            self.queue.reserve = (queueing + repair).min(self.options.latency / 2);
        }
    }

    /// When `poll_transmit` must next be called.
    pub fn timeout(&self) -> Option<Duration> {
        let timers = self.link.as_ref().map(|link| {
            [
                link.controller.timeout(),
                link.protector.timeout(),
                self.data_due(),
                self.probe_due(),
            ]
        });
        timers
            .into_iter()
            .flatten()
            .chain([self.queue.timeout()])
            .flatten()
            .min()
    }

    fn data_due(&self) -> Option<Duration> {
        self.link
            .as_ref()
            .filter(|link| self.has_backlog() && !link.controller.is_blocked())?
            .pacer
            .next(self.rate())
    }

    fn probe_due(&self) -> Option<Duration> {
        let link = self.link.as_ref()?;
        let rtt = link.controller.status().rtt;
        let interval = match link.controller.probe_interval() {
            Some(interval) => interval,
            None if link.open_tail.is_none() || self.data_due().is_some() => KEEPALIVE,
            None => match link.lossy() {
                Some(_) if link.bare_tail => TAIL_PROBE,
                Some(_) => round(rtt / 2),
                None => 3 * round(rtt) / 2,
            },
        };
        // Under a blackhole for ECT, data leaves and nothing comes back. Only a probe gets through.
        let keepalive =
            (link.last_sent + interval.min(KEEPALIVE)).min(link.last_contact + KEEPALIVE + 2 * rtt);
        // A trial between the halves of a pair would swap their sizes.
        link.ecn
            .next_trial()
            .filter(|_| link.cut.is_empty())
            .into_iter()
            .chain([keepalive])
            .min()
    }

    pub fn poll_transmit(&mut self, now: Duration) -> Option<Transmit> {
        self.queue.expire(now);
        self.link.as_mut()?.controller.on_timeout(now);
        let rate = self.rate();
        if now >= self.next_shed {
            self.next_shed = now + SHED_INTERVAL;
            self.link.as_mut()?.repairs.expire(now);
            if rate > 0.0 {
                self.queue.shed(now, rate, self.overhead);
            }
        }

        let link = self.link.as_mut()?;
        let loss = link.lossy().map_or(0.0, |path| path.loss);
        link.protector.close(now, loss);
        let parity = link.protector.next_len();

        if self.probe_due()? <= now {
            return self.transmit(now, Load::Probe);
        }
        if self.data_due()? > now {
            return None;
        }
        let load = match parity {
            Some(len) => Load::Parity(len),
            None => Load::Part(self.next_part(now)?),
        };
        self.transmit(now, load)
    }

    fn next_part(&mut self, now: Duration) -> Option<Part> {
        let link = self.link.as_mut()?;
        if link.cut.is_empty() {
            // While new data is being held up, a frame that nothing depends on gets one chance.
            let pressed = self
                .queue
                .timeout()
                .is_some_and(|deadline| deadline.saturating_sub(now) < self.options.latency / 2);
            let floor = if pressed {
                Importance::Unknown
            } else {
                Importance::Disposable
            };
            let whole = link.repairs.pop(now, floor).or_else(|| {
                let queued = self.queue.pop()?;
                link.next_datagram += 1;
                Some(Part {
                    datagram: link.next_datagram - 1,
                    offset: 0,
                    total: queued.bytes.len() as u16,
                    bytes: queued.bytes,
                    importance: queued.label.importance,
                    deadline: queued.since + self.options.latency,
                    resent: false,
                })
            })?;
            let guarded = link.wants_parity(self.options.latency);
            let mtu = usize::from(link.mtu) - if guarded { fec::EXTRA } else { 0 };
            let path = link
                .lossy()
                .filter(|_| whole.resent && !guarded && !pressed);
            let copies = path.map_or(1, |path| whole.copies(now, path));
            let (len, first) = (whole.bytes.len(), link.controller.next_size());
            cut(whole, mtu, self.overhead, first, &mut link.cut);
            link.mean_cut = len.div_ceil(link.cut.len());
            for index in 0..(copies - 1) * link.cut.len() {
                link.cut.push_back(link.cut[index].clone());
            }
        }
        link.cut.pop_front()
    }

    fn transmit(&mut self, now: Duration, load: Load) -> Option<Transmit> {
        let (rate, backlogged) = (self.rate(), self.has_backlog());
        let link = self.link.as_mut()?;
        let (size, mean) = match &load {
            Load::Probe => (self.overhead, self.overhead + link.mean_cut),
            Load::Part(part) => (
                self.overhead + part.bytes.len(),
                self.overhead + link.mean_cut,
            ),
            Load::Parity(len) => [self.overhead - DATA_HEADER + PARITY_HEADER + len; 2].into(),
        };
        let probe = matches!(load, Load::Probe);
        // The equation is per packet, so cutting a datagram in two would halve the stream's share
        // beside TCP. `s` stays the datagram's size, up to the mean of a pair that fills the MTU.
        let segment = match link.controller.next_size() {
            Some(_) => (2 * mean).min(usize::from(link.mtu) * (ALPHA + 1) / (2 * ALPHA)),
            None => mean,
        };
        let departure = Departure {
            size: segment,
            probe,
            backlogged,
        };
        let ticket = link.controller.on_send(now, departure);
        link.last_sent = now;
        self.stats.sent_packets += 1;
        self.stats.sent_bytes += size as u64;

        let sent_us = now.saturating_sub(link.epoch).as_micros() as u32;
        let data = Data {
            connection: ticket.connection,
            seq: ticket.seq,
            sent_us,
            rtt: ticket.rtt,
            piece: None,
            parity: None,
        };
        let mut transmit = Transmit {
            data,
            size,
            importance: Importance::Unknown,
            ecn: Ecn::NotEct,
        };
        link.bare_tail = !probe;
        if probe {
            link.last_contact = now;
            if link.importance != Importance::Unknown {
                // A probe in a slower Wi-Fi queue than the data would read as reordering.
                transmit.importance = Importance::Essential;
            }
            let silent =
                now.saturating_sub(link.last_feedback) >= KEEPALIVE + 2 * round(ticket.rtt);
            transmit.ecn = link.ecn.on_probe(now, silent);
        } else {
            let burst = ticket.rtt.clamp(MIN_BURST, MAX_BURST);
            link.pacer.on_send(now, mean, rate, burst);
            link.open_tail = Some((ticket.connection, ticket.seq));
            let fresh = match &load {
                Load::Part(part) if !part.resent => part.bytes.len(),
                _ => 0,
            };
            self.efficiency += (fresh as f64 - self.efficiency * size as f64) / EFFICIENCY_MEMORY;
            (transmit.importance, transmit.ecn) = (link.importance, link.ecn.on_data());
        }

        let guarded = link.wants_parity(self.options.latency);
        let mut sent = None;
        match load {
            Load::Probe => link.protector.on_send(now, ticket.seq, None, guarded),
            Load::Parity(_) => transmit.data.parity = link.protector.pop(now, ticket.seq),
            Load::Part(part) => {
                self.stats.retransmitted_packets += u64::from(part.resent);
                // With no repair to wait for, the receiver need only wait out reordering.
                let longest = match self.options.retransmit || guarded {
                    true => Duration::MAX,
                    false => round(ticket.rtt),
                };
                let piece = transmit.data.piece.insert(Piece {
                    datagram: part.datagram as u32,
                    offset: part.offset,
                    total: part.total,
                    hold: part.deadline.saturating_sub(now).min(longest),
                    bytes: part.bytes.clone(),
                });
                link.protector
                    .on_send(now, ticket.seq, Some(piece), guarded);
                (transmit.importance, link.importance) = (part.importance, part.importance);
                sent = Some(part);
            }
        }
        if self.options.retransmit {
            link.repairs.on_send(ticket.connection, ticket.seq, sent);
        }
        Some(transmit)
    }

    pub fn rtt(&self) -> Option<Duration> {
        Some(self.link.as_ref()?.controller.status().rtt)
    }

    pub fn stats(&self) -> SenderStats {
        let mut stats = SenderStats {
            queued_bytes: self.queue.bytes() as u64,
            dropped_datagrams: self.queue.dropped(),
            state: NetworkState::Connecting,
            ..self.stats.clone()
        };
        if let Some(link) = &self.link {
            let status = link.controller.status();
            let rate = if status.state == NetworkState::Disconnected {
                self.rate()
            } else {
                link.published
            };
            stats.allowed_bps = (rate.min(self.max_rate()) * self.efficiency * 8.0) as u64;
            stats.state = status.state;
            stats.rtt_ms = status.rtt.as_secs_f64() * 1e3;
            stats.loss_event_rate = status.loss_event_rate;
            stats.connections = status.connections;
            stats.ecn = link.ecn.is_capable();
        }
        stats
    }
}
