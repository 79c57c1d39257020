//! The sending end of a stream.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use faircast_base::Pacer;

use super::ecn::{Ecn, Validator};
use super::queue::Queue;
use super::repair::{Part, Repairs};
use super::{Importance, Label};
use crate::cc::{ALPHA, Controller, Departure, Size, round};
use crate::wire::{DATA_HEADER, Data, Feedback, Piece, Totals};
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
    totals: Totals,
    last_feedback: Duration,
    /// The smoothed rate, in bytes per second.
    published: f64,
}

pub struct Outbound {
    options: Options,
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
            published: controller.rate(),
            controller,
            pacer: Pacer::new(now),
            ecn: Validator::new(now),
            repairs: Repairs::default(),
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

    /// `bytes` must be no longer than `u16::MAX`.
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
            || self
                .link
                .as_ref()
                .is_some_and(|link| !link.cut.is_empty() || !link.repairs.is_empty())
    }

    fn max_rate(&self) -> f64 {
        self.options
            .max_bps
            .map_or(f64::INFINITY, |bits| bits as f64 / 8.0)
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
        link.published += gain * (link.controller.rate().min(max_rate) - link.published);
    }

    /// When `poll_transmit` must next be called.
    pub fn timeout(&self) -> Option<Duration> {
        let timers = self
            .link
            .as_ref()
            .map(|link| [link.controller.timeout(), self.data_due(), self.probe_due()]);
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
            .filter(|_| self.has_backlog())?
            .pacer
            .next(self.rate())
    }

    fn probe_due(&self) -> Option<Duration> {
        let link = self.link.as_ref()?;
        let rtt = link.controller.status().rtt;
        let interval = match link.controller.probe_interval() {
            Some(interval) => interval,
            None if link.open_tail.is_some() && !self.has_backlog() => 3 * round(rtt) / 2,
            None => KEEPALIVE,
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

        if self.probe_due()? <= now {
            return self.transmit(now, None);
        }
        if self.data_due()? > now {
            return None;
        }
        let part = self.next_part(now)?;
        self.transmit(now, Some(part))
    }

    fn next_part(&mut self, now: Duration) -> Option<Part> {
        let link = self.link.as_mut()?;
        while link.cut.pop_front_if(|part| part.deadline <= now).is_some() {}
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
            let len = whole.bytes.len();
            cut(
                whole,
                self.options.mtu.into(),
                self.overhead,
                link.controller.next_size(),
                &mut link.cut,
            );
            link.mean_cut = len.div_ceil(link.cut.len());
        }
        link.cut.pop_front()
    }

    fn transmit(&mut self, now: Duration, part: Option<Part>) -> Option<Transmit> {
        let (rate, backlogged) = (self.rate(), self.has_backlog());
        let link = self.link.as_mut()?;
        let size = self.overhead + part.as_ref().map_or(0, |part| part.bytes.len());
        let mean = self.overhead + link.mean_cut;
        // The equation is per packet, so cutting a datagram in two would halve the stream's share
        // beside TCP. `s` stays the datagram's size, up to the mean of a pair that fills the MTU.
        let segment = match link.controller.next_size() {
            Some(_) => (2 * mean).min(usize::from(self.options.mtu) * (ALPHA + 1) / (2 * ALPHA)),
            None => mean,
        };
        let departure = Departure {
            size: segment,
            probe: part.is_none(),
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
        };
        let mut transmit = Transmit {
            data,
            size,
            importance: Importance::Unknown,
            ecn: Ecn::NotEct,
        };
        if let Some(part) = &part {
            let burst = ticket.rtt.clamp(MIN_BURST, MAX_BURST);
            link.pacer.on_send(now, mean, rate, burst);
            link.open_tail = Some((ticket.connection, ticket.seq));
            let fresh = if part.resent {
                0.0
            } else {
                part.bytes.len() as f64
            };
            self.efficiency += (fresh / size as f64 - self.efficiency) / 128.0;
            self.stats.retransmitted_packets += u64::from(part.resent);

            // With no retransmission to wait for, the receiver need only wait out reordering.
            let longest = if self.options.retransmit {
                Duration::MAX
            } else {
                round(ticket.rtt)
            };
            transmit.data.piece = Some(Piece {
                datagram: part.datagram as u32,
                offset: part.offset,
                total: part.total,
                hold: part.deadline.saturating_sub(now).min(longest),
                bytes: part.bytes.clone(),
            });
            (transmit.importance, link.importance) = (part.importance, part.importance);
            transmit.ecn = link.ecn.on_data();
        } else {
            link.last_contact = now;
            if link.importance != Importance::Unknown {
                // A probe in a slower Wi-Fi queue than the data would read as reordering.
                transmit.importance = Importance::Essential;
            }
            let silent =
                now.saturating_sub(link.last_feedback) >= KEEPALIVE + 2 * round(ticket.rtt);
            transmit.ecn = link.ecn.on_probe(now, silent);
        }
        if self.options.retransmit {
            link.repairs.on_send(ticket.connection, ticket.seq, part);
        }
        Some(transmit)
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

/// Cuts `whole` into as few packets as fit `mtu`, all of one size. For WMPLD it cuts pairs of a
/// large and a small packet, beginning with `first`. No padding is sent, so below three times the
/// overhead the two differ by less than `ALPHA`.
fn cut(
    mut whole: Part,
    mtu: usize,
    overhead: usize,
    first: Option<Size>,
    out: &mut VecDeque<Part>,
) {
    let room = match first {
        Some(_) => mtu - overhead + (mtu / ALPHA - overhead),
        None => mtu - overhead,
    };
    for remaining in (1..=whole.bytes.len().div_ceil(room).max(1)).rev() {
        let mut unit = whole.split_to(whole.bytes.len().div_ceil(remaining));
        let len = unit.bytes.len();
        let small = (len + 2 * overhead)
            .div_ceil(ALPHA + 1)
            .saturating_sub(overhead);
        match first {
            Some(Size::Large) => out.push_back(unit.split_to(len - small)),
            Some(Size::Small) => out.push_back(unit.split_to(small)),
            None => {}
        }
        out.push_back(unit);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn packet_sizes(len: usize, first: Option<Size>) -> Vec<usize> {
        let whole = Part {
            datagram: 0,
            offset: 0,
            total: len as u16,
            bytes: vec![0; len].into(),
            importance: Importance::Unknown,
            deadline: Duration::ZERO,
            resent: false,
        };
        let mut parts = VecDeque::new();
        cut(whole, 1420, 80, first, &mut parts);
        parts.iter().map(|part| part.bytes.len() + 80).collect()
    }

    #[test]
    fn cuts_evenly_or_in_the_pairs_of_wmpld() {
        assert_eq!(packet_sizes(0, None), [80]);
        assert_eq!(packet_sizes(1340, None), [1420]);
        assert_eq!(packet_sizes(1472, None), [816, 816]);
        assert_eq!(packet_sizes(1364, Some(Size::Large)), [1016, 508]);
        assert_eq!(
            packet_sizes(2728, Some(Size::Small)),
            [508, 1016, 508, 1016]
        );
        assert_eq!(packet_sizes(10, Some(Size::Large)), [90, 80]);
        for len in (1900..2000).chain([65_535]) {
            assert!(
                packet_sizes(len, Some(Size::Large))
                    .iter()
                    .all(|&size| size <= 1420),
                "{len}"
            );
        }
    }
}
