//! A controller that reads delay. It keeps a short queue at the bottleneck, as in RFC 8298, and
//! needs only the feedback that every receiver gives.
//!
//! Its state is a window of bytes for each *loop*: a round trip and the wait for a report. Packets
//! are paced at that rate, and the bytes in flight are capped.

mod capacity;
mod losses;
mod rivals;

use std::collections::VecDeque;
use std::time::Duration;

use super::{Controller, Departure, Extreme, Outlook, REPORT_INTERVAL, Status, Ticket, round};
use crate::NetworkState;
use crate::wire::{Feedback, Totals};
use capacity::{Capacity, Span};
use losses::Losses;
use rivals::Rivals;

/// Bytes: a full packet, and a probe.
const PACKET: f64 = 1420.0;
const PROBE: usize = 70;
/// Bytes. A stream begins with a key frame, which must not wait for slow start.
const INITIAL_WINDOW: f64 = 16.0 * PACKET;
/// Bytes per second.
const MIN_RATE: f64 = 2000.0;
/// The share of the way to the right window that is gone in one loop. More would ring.
const GAIN: f64 = 0.35;
/// While the queue stays empty, growth quickens by this share of the window a loop, in each loop, up
/// to the second share. The target alone would take minutes to fill a long path.
const QUICKEN: f64 = 0.01;
const MAX_QUICKEN: f64 = 0.15;
/// The cap on bytes in flight, in windows. The excess rides out a lost report.
const FLIGHT: f64 = 1.5;
/// With less than this share of the window in flight, it is the source that sets the pace. Its bursts
/// are then let out at this multiple of the capacity.
const IN_USE: f64 = 0.5;
const BURST: f64 = 1.2;
/// The share of a queue to keep, if it has overflowed below the target.
const SHALLOW: f64 = 0.7;
const MAX_UNREPORTED: usize = 1 << 17;
/// The least RTT is remembered for one to two of these, and the most in flight likewise.
const BASE_SPAN: Duration = Duration::from_secs(20);
const PEAK_SPAN: Duration = Duration::from_secs(3);
/// A queue that has stood for this long is drained, or it would come to pass for the path.
const DRAIN_INTERVAL: Duration = Duration::from_secs(8);
/// Unanswered for this long, and for four round trips, the path is taken to be down.
const SILENCE: Duration = Duration::from_secs(1);

/// The queueing delay to keep, in seconds: 42 ms at 500 kbit/s, and 15 ms at 50 Mbit/s. A slower flow
/// bears more, so flows that share a queue come to share the link.
fn target(rate: f64) -> f64 {
    0.012 + 0.03 * (62_500.0 / rate).sqrt()
}

#[derive(Clone, Copy)]
struct Sent {
    at: Duration,
    /// Bytes sent up to and with this packet, and those of them that were in flight.
    total: u64,
    flight: f64,
}

/// What one report shows. Times are in seconds.
struct Sample {
    now: Duration,
    /// Since the report before.
    elapsed: f64,
    loop_time: f64,
    /// The queueing delay: without single late packets, and of this one.
    queue: f64,
    latest_queue: f64,
    target: f64,
    /// What a packet's own time on the link may add to the least RTT, which a probe sets.
    transmission: f64,
    /// Bytes that were in flight when the reported packet left.
    flight: f64,
    /// In bytes per second: what the flow sends, and the most that it has lately got through.
    rate: f64,
    best_rate: f64,
}

pub struct Sender {
    /// From the packet that was last reported on. That of `first_seq` is at the front.
    log: VecDeque<Sent>,
    first_seq: u32,
    sent: u64,
    reported: u64,
    last_report: Duration,
    /// Seconds between reports. A receiver of release 0.1.0 sends only one in each round trip.
    report_gap: f64,
    totals: Totals,
    window: f64,
    starting: bool,
    /// In seconds: the latest sample, the lesser of the last two, the mean, and the least.
    latest_rtt: f64,
    rtt: f64,
    mean_rtt: f64,
    base_rtt: f64,
    base: Extreme,
    peak_flight: Extreme,
    last_empty: Duration,
    /// Loops for which the queue has been empty.
    empty_loops: f64,
    /// A drain leaves the queue short, which is no reason to grow. Nor is a report from before then.
    settles: Duration,
    draining_until: Option<Duration>,
    /// Congestion among the packets sent before this has been answered.
    recovery: Duration,
    event_rate: f64,
    state: NetworkState,
    capacity: Capacity,
    losses: Losses,
    rivals: Rivals,
}

impl Sender {
    pub fn new(now: Duration, rtt: Duration) -> Self {
        let rtt = rtt.as_secs_f64();
        let mut base = Extreme::new(f64::min, BASE_SPAN);
        Self {
            log: VecDeque::new(),
            first_seq: 0,
            sent: 0,
            reported: 0,
            last_report: now,
            report_gap: rtt,
            totals: Totals::default(),
            window: INITIAL_WINDOW,
            starting: true,
            latest_rtt: rtt,
            rtt,
            mean_rtt: rtt,
            base_rtt: base.update(now, rtt),
            base,
            peak_flight: Extreme::new(f64::max, PEAK_SPAN),
            last_empty: now,
            empty_loops: 0.0,
            settles: now,
            draining_until: None,
            recovery: now,
            event_rate: 0.0,
            state: NetworkState::Normal,
            capacity: Capacity::new(),
            losses: Losses::new(),
            rivals: Rivals::default(),
        }
    }

    fn loop_time(&self) -> f64 {
        self.rtt + REPORT_INTERVAL.as_secs_f64()
    }

    fn steady_rate(&self) -> f64 {
        (self.window / self.loop_time()).max(MIN_RATE)
    }

    fn smoothed_rtt(&self) -> Duration {
        Duration::from_secs_f64(self.mean_rtt)
    }

    /// When the oldest packet that awaits a report will have waited too long.
    fn silent_at(&self) -> Option<Duration> {
        let oldest = self.log.iter().find(|sent| sent.total > self.reported)?;
        Some(oldest.at.max(self.last_report) + SILENCE.max(4 * self.smoothed_rtt()))
    }

    fn measure(&mut self, now: Duration, rtt: f64, flight: f64) -> Sample {
        let since = std::mem::replace(&mut self.last_report, now);
        let elapsed = now.saturating_sub(since).as_secs_f64();
        self.report_gap += (elapsed.min(self.mean_rtt) - self.report_gap) / 8.0;
        // One late packet is a radio's retry, and two are a queue.
        self.rtt = rtt.min(std::mem::replace(&mut self.latest_rtt, rtt));
        self.mean_rtt += (rtt - self.mean_rtt) / 8.0;
        self.base_rtt = self.base.update(now, rtt);
        // A flow that is being squeezed out must not come to think the queue short.
        let target = target(self.steady_rate().max(self.capacity.best() / 4.0));
        let transmission = (PACKET / self.capacity.best()).min(0.6 * target);
        Sample {
            now,
            elapsed,
            loop_time: self.loop_time(),
            queue: (self.rtt - self.base_rtt).max(0.0),
            latest_queue: rtt - self.base_rtt,
            target: (SHALLOW * self.losses.depth(now)).clamp(target.midpoint(transmission), target),
            transmission,
            best_rate: self.capacity.best(),
            flight,
            rate: self.steady_rate(),
        }
    }

    fn adjust(&mut self, sample: &Sample, bytes: f64) {
        // Only a window that is being used has been shown to be safe.
        let used = self.peak_flight.update(sample.now, sample.flight);
        let ceiling = self.window.max(match () {
            () if sample.now < self.settles => 0.0,
            () if sample.flight > IN_USE * self.window => 2.0 * used,
            () => (2.0 * used).min(BURST * self.capacity.measured() * sample.loop_time),
        });
        self.starting &= sample.queue < sample.target;
        let wanted = if let Some(window) = self.rivals.contest(sample, self.window) {
            self.window = window;
            return;
        } else if self.starting {
            self.window + bytes
        } else {
            let error = (sample.target - sample.queue) / sample.loop_time;
            let loops = (sample.elapsed / sample.loop_time).min(1.0);
            self.empty_loops = match sample.queue < sample.target / 4.0 {
                true => self.empty_loops + loops,
                false => 0.0,
            };
            let least = (QUICKEN * self.empty_loops).min(MAX_QUICKEN);
            self.window * (1.0 + loops * (GAIN * error.min(1.0) + least))
        };
        self.window = wanted.min(ceiling);
    }

    fn drain(&mut self, sample: &Sample) {
        if sample.queue < sample.target / 4.0 || self.rivals.is_contesting() {
            self.last_empty = sample.now;
        } else if sample.now >= self.last_empty + DRAIN_INTERVAL {
            // Flows that see the same queue empty come to drain it together.
            self.last_empty = sample.now;
            let until = sample.now + Duration::from_secs_f64(3.0 * sample.target);
            self.draining_until = Some(until);
            self.settles = until + Duration::from_secs_f64(2.0 * sample.loop_time);
        }
    }
}

impl Controller for Sender {
    fn rate(&self) -> f64 {
        match (self.state, self.draining_until) {
            (NetworkState::Disconnected, _) => 0.0,
            (_, Some(_)) => self.steady_rate() / 2.0,
            _ => self.steady_rate(),
        }
    }

    fn is_blocked(&self) -> bool {
        let wait = (self.report_gap - REPORT_INTERVAL.as_secs_f64()).max(0.0);
        let cap = FLIGHT * self.window + wait * self.steady_rate() + 2.0 * PACKET;
        (self.sent - self.reported) as f64 >= cap || self.log.len() >= MAX_UNREPORTED
    }

    fn on_send(&mut self, now: Duration, packet: Departure) -> Ticket {
        self.sent += if packet.probe { PROBE } else { packet.size } as u64;
        let seq = self.first_seq.wrapping_add(self.log.len() as u32);
        self.log.push_back(Sent {
            at: now,
            total: self.sent,
            flight: (self.sent - self.reported) as f64,
        });
        Ticket {
            connection: 0,
            seq,
            rtt: self.smoothed_rtt(),
        }
    }

    fn on_feedback(&mut self, now: Duration, feedback: &Feedback) -> bool {
        let packets = feedback.echo.wrapping_sub(self.first_seq) as usize;
        let Some(&sent) = self.log.get(packets).filter(|_| feedback.connection == 0) else {
            return false;
        };
        let Some(rtt) = now.checked_sub(sent.at + feedback.held) else {
            return false;
        };
        let times = || self.log.range(..=packets).map(|sent| sent.at);
        let pauses = times()
            .zip(times().skip(1))
            .map(|(a, b)| b.saturating_sub(a));
        let pause = pauses.max().unwrap_or_default().as_secs_f64();
        self.log.drain(..packets);
        self.first_seq = feedback.echo;
        let bytes = (sent.total - std::mem::replace(&mut self.reported, sent.total)) as f64;
        let before = std::mem::replace(&mut self.totals, feedback.totals);
        let lost = f64::from(feedback.totals.lost.wrapping_sub(before.lost));
        let marked = feedback.totals.ce != before.ce;

        let sample = self.measure(now, rtt.as_secs_f64(), sent.flight);
        let congested = self.losses.is_congestion(&sample, packets as f64, lost) || marked;
        let queued = self.losses.is_full() || sample.queue > sample.target / 2.0;
        let span = Span {
            bytes: bytes * (1.0 - self.losses.overflow()),
            arrived: sent.at + rtt,
            pause,
            queue: if queued { sample.latest_queue } else { 0.0 },
        };
        self.capacity.update(&sample, span);
        self.event_rate *= (-(packets as f64) / 1024.0).exp();
        if !congested {
            self.adjust(&sample, bytes);
        } else if sent.at >= self.recovery {
            self.window = self.rivals.on_congestion(&sample, self.window, marked);
            (self.starting, self.recovery, self.empty_loops) = (false, now, 0.0);
            self.event_rate += (1.0 - self.event_rate) / 1024.0;
        }
        self.window = self.window.max(MIN_RATE * sample.loop_time);
        self.drain(&sample);
        self.state = match () {
            () if congested || sample.queue > 2.0 * sample.target => NetworkState::Congestion,
            () if self.state == NetworkState::Disconnected => NetworkState::RouteChange,
            () if lost > 0.0 => NetworkState::ChannelError,
            () => NetworkState::Normal,
        };
        true
    }

    fn timeout(&self) -> Option<Duration> {
        let silence = self.silent_at();
        let silence = silence.filter(|_| self.state != NetworkState::Disconnected);
        silence.into_iter().chain(self.draining_until).min()
    }

    fn on_timeout(&mut self, now: Duration) {
        self.draining_until.take_if(|until| *until <= now);
        if self.silent_at().is_some_and(|at| at <= now) {
            self.state = NetworkState::Disconnected;
        }
    }

    fn status(&self) -> Status {
        Status {
            rtt: self.smoothed_rtt(),
            loss_event_rate: self.event_rate,
            state: self.state,
            connections: 1,
        }
    }

    fn probe_interval(&self) -> Option<Duration> {
        (self.state == NetworkState::Disconnected).then(|| 4 * round(self.smoothed_rtt()))
    }

    fn sustainable_rate(&self) -> f64 {
        self.capacity.rate(self.steady_rate())
    }

    fn outlook(&self) -> Option<Outlook> {
        Some(Outlook {
            loss: self.losses.ambient(),
            rtt: Duration::from_secs_f64(self.base_rtt),
        })
    }
}
