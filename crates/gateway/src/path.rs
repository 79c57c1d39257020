//! What one receiver's reports say of the path to it.

use std::collections::VecDeque;

use faircast_base::equation;

use super::ledger::{Entry, Ledger};
use super::meter::ALPHA;
use super::wire::{Block, Measure};
use super::{ENVELOPE, ahead};

/// The least round trip is forgotten after one or two of these, in case the route has changed.
const BASE_WINDOW: f64 = 120.0;
/// In seconds, for the loss rates.
const MEMORY: f64 = 10.0;
/// How long a radio may hold packets back to send them together.
const AGGREGATE: f64 = 0.015;
const RTP_HEADER: usize = 12;
const MAX_SENDER_REPORTS: usize = 32;
const MAX_STREAMS: usize = 8;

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
    /// The same without what one late aggregate could explain.
    pub steady_ratio: f64,
    /// From the smallest gap.
    pub link_bps: Option<f64>,
    pub loss: f64,
    /// The same over the last seconds.
    pub mean_loss: f64,
    /// What arrived.
    pub delivered_bps: f64,
    /// The delay above the least, and how much of it the report before did not have.
    pub queue: f64,
    pub growth: f64,
    /// What TCP would get with this loss and round trip.
    pub tcp_bps: f64,
}

/// The last report on one stream.
#[derive(Clone, Copy)]
struct Mark {
    ssrc: u32,
    /// Its highest packet, and its total of losses.
    entry: Entry,
    lost: i32,
    /// What the receiver's smoothed gap still holds of the time before this path: of an outage while
    /// the gateway restarted, or while the receiver moved.
    stale_gap: f64,
}

#[derive(Default)]
pub struct Path {
    /// Packets that were sent before this time may have gone another way.
    since: f64,
    /// Newest first.
    marks: Vec<Mark>,
    /// The least round trip in this window and the one before, and when the window ends.
    base_rtt: Option<([f64; 2], f64)>,
    /// The least jitter that the link has added.
    base_jitter: Option<f64>,
    /// What each would echo, and when it was sent.
    sender_reports: VecDeque<(u32, f64)>,
    /// Sums that decay.
    events: f64,
    packets: f64,
    lost: f64,
    last_event: f64,
    mean_rtt: f64,
    pub rtt: f64,
    pub signal: Signal,
}

impl Path {
    pub fn new(now: f64) -> Self {
        Self {
            since: now,
            ..Self::default()
        }
    }

    pub fn on_sender_report(&mut self, now: f64, echo: u32) {
        self.sender_reports.truncate(MAX_SENDER_REPORTS - 1);
        self.sender_reports.push_front((echo, now));
    }

    /// When the sender report that a block echoes was sent.
    pub fn echoed(&self, block: &Block) -> Option<f64> {
        let mut sent = self.sender_reports.iter();
        sent.find_map(|&(echo, sent)| (echo == block.last_sr).then_some(sent))
    }

    /// `None` if nothing has arrived since the last report.
    pub fn on_block(
        &mut self,
        now: f64,
        ledger: &Ledger,
        block: &Block,
        measure: Option<Measure>,
    ) -> Option<Signal> {
        let entry = *ledger.find(block.highest as u16)?;
        let before = self.marks.iter().copied().find(|m| m.ssrc == block.ssrc);
        if entry.sent < self.since || before.is_some_and(|before| entry.sent <= before.entry.sent) {
            return None;
        }
        let gap = measure.map_or(0.0, |measure| f64::from(measure.gap_ns) / 1e9);
        let mut stale_gap = (gap - f64::from(entry.gap)).max(0.0);
        let mut signal = Signal {
            extended: measure.is_some(),
            from: before.map_or(entry.sent, |before| before.entry.sent),
            to: entry.sent,
            loss: f64::from(block.fraction_lost) / 256.0,
            tcp_bps: f64::INFINITY,
            ..Signal::default()
        };
        let span = signal.to - signal.from;
        let rtt = match measure {
            Some(measure) => Some(now - entry.sent - f64::from(measure.held_us) / 1e6),
            None => (self.echoed(block)).map(|at| now - at - f64::from(block.since_sr) / 65536.0),
        };
        signal.queue = rtt.map_or(0.0, |rtt| self.on_round_trip(now, rtt.max(0.0)));
        if measure.is_none() {
            signal.queue = signal.queue.max(self.on_jitter(ledger, &entry, block));
        }
        signal.growth = signal.queue - self.signal.queue;
        if let Some(mark) = before {
            let before = mark.entry;
            let packets = f64::from(ahead(entry.packets, before.packets)).max(1.0);
            let upstream = f64::from(ahead(entry.skipped, before.skipped));
            let lost = match block.lost {
                // The total sticks there (RFC 3550, A.3).
                Block::MAX_LOST => signal.loss * (packets + upstream),
                total => f64::from(total - mark.lost),
            };
            let lost = (lost - upstream).clamp(0.0, packets);
            let payload = f64::from(entry.octets.wrapping_sub(before.octets)) / packets;
            let size = 8.0 * (payload + (RTP_HEADER + ENVELOPE) as f64);
            signal.loss = lost / packets;
            signal.delivered_bps = (packets - lost) * size / span;
            signal.tcp_bps = size * self.tcp_packet_rate(&signal, packets, lost);
            stale_gap = mark.stale_gap * ALPHA.powf(packets - lost);
        } else if measure.is_some() || !is_about_ours(block, &entry) {
            // A client's next report follows at once, but a plain receiver's is worth not waiting for.
            signal.loss = 0.0;
        }
        self.marks.retain(|mark| mark.ssrc != block.ssrc);
        self.marks.truncate(MAX_STREAMS - 1);
        let mark = Mark {
            ssrc: block.ssrc,
            entry,
            lost: block.lost,
            stale_gap,
        };
        self.marks.insert(0, mark);
        signal.mean_loss = self.lost / self.packets.max(1.0);
        let by_loss = 1.0 / (1.0 - signal.loss).max(0.01);
        (signal.gap_ratio, signal.steady_ratio) = match measure {
            Some(_) if entry.gap > 0.0 => {
                let (arriving, sent) = ((gap - stale_gap).max(0.0), f64::from(entry.gap));
                let steady = (arriving - (1.0 - ALPHA) * AGGREGATE) / sent;
                (arriving / sent, steady.max(by_loss).min(arriving / sent))
            }
            _ => (by_loss, by_loss),
        };
        let link_kbps = measure.map(|measure| measure.link_kbps);
        signal.link_bps = link_kbps.filter(|&k| k > 0).map(|k| 1e3 * f64::from(k));
        self.signal = signal;
        Some(signal)
    }

    /// Returns how far it is above the least.
    fn on_round_trip(&mut self, now: f64, rtt: f64) -> f64 {
        self.mean_rtt += (rtt - self.mean_rtt) * if self.base_rtt.is_some() { 0.1 } else { 1.0 };
        self.rtt = rtt;
        let (least, ends) = self.base_rtt.get_or_insert(([rtt; 2], now + BASE_WINDOW));
        if now > *ends {
            (*least, *ends) = ([rtt, least[0]], now + BASE_WINDOW);
        }
        least[0] = least[0].min(rtt);
        rtt - least[0].min(least[1])
    }

    /// Returns the queue that would explain the jitter that is not the gateway's own doing.
    fn on_jitter(&mut self, ledger: &Ledger, entry: &Entry, block: &Block) -> f64 {
        let added = (f64::from(block.jitter) - f64::from(entry.jitter)) / ledger.jitter.clock();
        let added = added.max(0.0);
        // The least creeps up, so that a link that is always jittery comes to be trusted.
        let base = self
            .base_jitter
            .map_or(added, |base| base + 1e-3)
            .min(added);
        self.base_jitter = Some(base);
        // Jitter is a mean step between two packets, and a queue is several steps deep.
        4.0 * (added - base)
    }

    /// RFC 5348's equation. Losses within one round trip are one event.
    fn tcp_packet_rate(&mut self, signal: &Signal, packets: f64, lost: f64) -> f64 {
        let span = signal.to - signal.from;
        let kept = (-span / MEMORY).exp();
        let rtt = self.mean_rtt.max(1e-3);
        let rounds = (span / rtt).max(1.0);
        let mut events = 0.0;
        if lost > 0.0 && signal.to - self.last_event >= rtt {
            self.last_event = signal.to;
            events = rounds * (1.0 - (1.0 - 1.0 / rounds).powf(lost));
        }
        self.events = kept * self.events + events;
        self.packets = kept * self.packets + packets;
        self.lost = kept * self.lost + lost;
        1.0 / (rtt * equation::f(self.events / self.packets))
    }
}

/// Whether a first report counts no more packets than this gateway has numbered. Its total of losses
/// over their share is how many it expected.
fn is_about_ours(block: &Block, entry: &Entry) -> bool {
    let numbered = f64::from(entry.packets) + f64::from(entry.skipped);
    256.0 * f64::from(block.lost) <= (f64::from(block.fraction_lost) + 1.0) * numbered
}
