//! What one receiver's reports say of the path to it.

use std::collections::VecDeque;

use super::ledger::{Entry, Ledger};
use super::wire::{Block, Measure};
use super::{ENVELOPE, ahead};
use crate::transport::machine::tcp_equation;

/// The most that two clocks are taken to drift apart, in seconds per second.
const DRIFT: f64 = 2e-4;
/// In seconds, for the loss event rate and the mean queue.
const MEMORY: f64 = 10.0;
const RTP_HEADER: usize = 12;
const MAX_SENDER_REPORTS: usize = 32;

/// The news in one report. Times are in seconds.
#[derive(Clone, Copy, Default)]
pub struct Signal {
    /// Whether it is from `faircast rtp-client`.
    pub extended: bool,
    /// When the first and the last packet that it covers were sent.
    pub from: f64,
    pub to: f64,
    /// The smoothed gap on arrival, over the same on sending. For a plain receiver, what its loss
    /// alone makes of that.
    pub gap_ratio: f64,
    /// From the smallest gap.
    pub link_bps: Option<f64>,
    pub loss: f64,
    /// What arrived.
    pub delivered_bps: f64,
    /// The delay above the least, and how much of it the report before did not have.
    pub queue: f64,
    pub growth: f64,
    /// What TCP would get with this loss and round trip.
    pub tcp_bps: f64,
}

#[derive(Default)]
pub struct Path {
    /// The last report's stream, highest packet and total of losses.
    last: Option<(u32, Entry, i32)>,
    /// The least one-way delay, in microseconds of unrelated clocks.
    base: Option<u32>,
    /// The least jitter that the link has added.
    base_jitter: Option<f64>,
    base_rtt: Option<f64>,
    /// What each would echo, and when it was sent.
    sender_reports: VecDeque<(u32, f64)>,
    /// Sums that decay.
    events: f64,
    packets: f64,
    lost: f64,
    last_event: f64,
    mean_queue: f64,
    pub rtt: f64,
    pub signal: Signal,
}

impl Path {
    pub fn on_sender_report(&mut self, now: f64, echo: u32) {
        self.sender_reports.truncate(MAX_SENDER_REPORTS - 1);
        self.sender_reports.push_front((echo, now));
    }

    /// When the sender report that a block echoes was sent.
    pub fn echoed(&self, block: &Block) -> Option<f64> {
        let mut sent = self.sender_reports.iter();
        sent.find_map(|&(echo, sent)| (echo == block.last_sr).then_some(sent))
    }

    pub fn mean_loss(&self) -> f64 {
        self.lost / self.packets.max(1.0)
    }

    /// `None` if nothing has arrived since the last report.
    pub fn on_block(
        &mut self,
        now: f64,
        ledger: &Ledger,
        block: &Block,
        measure: Option<Measure>,
    ) -> Option<Signal> {
        if let Some(sent) = self.echoed(block) {
            self.rtt = (now - sent - f64::from(block.since_sr) / 65536.0).max(0.0);
            self.base_rtt = Some(self.base_rtt.map_or(self.rtt, |base| base.min(self.rtt)));
        }
        let entry = *ledger.find(block.highest as u16)?;
        let before = self.last.filter(|(ssrc, ..)| *ssrc == block.ssrc);
        if before.is_some_and(|(_, before, _)| entry.sent <= before.sent) {
            return None;
        }
        self.last = Some((block.ssrc, entry, block.lost));
        let mut signal = Signal {
            extended: measure.is_some(),
            from: before.map_or(entry.sent, |(_, before, _)| before.sent),
            to: entry.sent,
            loss: f64::from(block.fraction_lost) / 256.0,
            tcp_bps: f64::INFINITY,
            ..Signal::default()
        };
        let span = signal.to - signal.from;
        signal.queue = match measure {
            Some(measure) => self.one_way_queue(&entry, measure, span),
            None => self.guess_queue(ledger, &entry, block),
        };
        signal.growth = signal.queue - self.signal.queue;
        if let Some((_, before, lost_before)) = before {
            let packets = f64::from(ahead(entry.packets, before.packets)).max(1.0);
            let upstream = f64::from(ahead(entry.skipped, before.skipped));
            let lost = (f64::from(block.lost - lost_before) - upstream).clamp(0.0, packets);
            let payload = f64::from(entry.octets.wrapping_sub(before.octets)) / packets;
            let size = 8.0 * (payload + (RTP_HEADER + ENVELOPE) as f64);
            signal.loss = lost / packets;
            signal.delivered_bps = (packets - lost) * size / span;
            signal.tcp_bps = size * self.tcp_packet_rate(&signal, packets, lost);
        }
        signal.gap_ratio = match measure {
            Some(measure) if entry.gap > 0.0 => {
                f64::from(measure.gap_ns) / 1e9 / f64::from(entry.gap)
            }
            _ => 1.0 / (1.0 - signal.loss).max(0.01),
        };
        let link_kbps = measure.map(|measure| measure.link_kbps);
        signal.link_bps = link_kbps.filter(|&k| k > 0).map(|k| 1e3 * f64::from(k));
        self.signal = signal;
        Some(signal)
    }

    fn one_way_queue(&mut self, entry: &Entry, measure: Measure, span: f64) -> f64 {
        let delay = (measure.arrival_us).wrapping_sub((entry.sent * 1e6) as i64 as u32);
        let base = (self.base.unwrap_or(delay)).wrapping_add((DRIFT * span * 1e6) as u32);
        let above = ahead(delay, base);
        self.base = Some(if above < 0 { delay } else { base });
        f64::from(above.max(0)) / 1e6
    }

    /// From a standard report: the rise in its round trip, or in the jitter that is not the
    /// gateway's own doing.
    fn guess_queue(&mut self, ledger: &Ledger, entry: &Entry, block: &Block) -> f64 {
        let added = (f64::from(block.jitter) - f64::from(entry.jitter)) / ledger.jitter.clock();
        let added = added.max(0.0);
        // The least creeps up, so that a link that is always jittery comes to be trusted.
        let base = self
            .base_jitter
            .map_or(added, |base| base + 1e-3)
            .min(added);
        self.base_jitter = Some(base);
        // Jitter is a mean step between two packets, and a queue is several steps deep.
        (4.0 * (added - base)).max(self.rtt - self.base_rtt.unwrap_or(0.0))
    }

    /// RFC 5348's equation. Losses within one round trip are one event.
    fn tcp_packet_rate(&mut self, signal: &Signal, packets: f64, lost: f64) -> f64 {
        let span = signal.to - signal.from;
        let kept = (-span / MEMORY).exp();
        self.mean_queue += (signal.queue - self.mean_queue) * span.min(1.0);
        let rtt = (self.base_rtt.unwrap_or(0.0) + self.mean_queue).max(1e-3);
        let rounds = (span / rtt).max(1.0);
        let mut events = 0.0;
        if lost > 0.0 && signal.to - self.last_event >= rtt {
            self.last_event = signal.to;
            events = rounds * (1.0 - (1.0 - 1.0 / rounds).powf(lost));
        }
        self.events = kept * self.events + events;
        self.packets = kept * self.packets + packets;
        self.lost = kept * self.lost + lost;
        1.0 / (rtt * tcp_equation(self.events / self.packets))
    }
}
