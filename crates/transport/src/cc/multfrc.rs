//! MULTFRC and MULTFRC-LERD: several TFRC connections under one manager. MULTFRC is the case of a
//! single discount level.

use std::time::Duration;

use super::tfrc::Tfrc;
use super::{Controller, Departure, Extreme, Status, Ticket};
use crate::NetworkState;
use crate::wire::Feedback;

/// The IIAD constants of section 4.1.
const ALPHA: f64 = 1.0;
const BETA: f64 = 1.0;
const THRESHOLD: f64 = 1.2;
/// The RTT is averaged over this many RTTs, and at least `MIN_PERIOD`.
const PERIOD_RTTS: u32 = 10;
const MIN_PERIOD: Duration = Duration::from_secs(1);
/// `rtt_min` must expire, or a longer route would read as a queue for good.
const MIN_RTT_SPAN: Duration = Duration::from_secs(60);
pub const MAX_CONNECTIONS: usize = 32;

struct Connection {
    id: u16,
    tfrc: Tfrc,
    /// The connection whose turn is earliest sends next. In seconds of virtual time.
    turn: f64,
}

/// What the manager has seen in the current period.
#[derive(Default)]
struct Period {
    rtt_sum: f64,
    samples: u32,
    marked: bool,
    wanted_more: bool,
}

pub struct Manager {
    discounts: Vec<f64>,
    /// `discount_level`, counted across all connections from 1.
    level: f64,
    connections: Vec<Connection>,
    last_id: u16,
    min_rtt: Extreme,
    period: Period,
    period_start: Duration,
    marks: u32,
}

impl Manager {
    pub fn new(now: Duration, rtt: Duration, discounts: &[f64]) -> Self {
        Self {
            discounts: discounts.to_vec(),
            level: 1.0,
            connections: vec![Connection {
                id: 0,
                tfrc: Tfrc::new(now, rtt),
                turn: 0.0,
            }],
            last_id: 0,
            min_rtt: Extreme::new(f64::min, MIN_RTT_SPAN),
            period: Period::default(),
            period_start: now,
            marks: 0,
        }
    }

    /// Inverse increase, additive decrease (3.2).
    fn step(&mut self, now: Duration, min_rtt: f64) {
        let period = std::mem::take(&mut self.period);
        self.period_start = now;
        // An AQM marks instead of queueing. More connections would undo its marks.
        if period.marked || period.rtt_sum / f64::from(period.samples) >= THRESHOLD * min_rtt {
            self.level -= BETA;
        } else if period.wanted_more {
            self.level += ALPHA / self.level;
        }
        let levels = self.discounts.len();
        self.level = self.level.clamp(1.0, (MAX_CONNECTIONS * levels) as f64);

        // Every connection but the last is at the highest level.
        let steps = self.level as usize - 1;
        let last = steps / levels;
        self.connections.truncate(last + 1);
        if self.connections.len() <= last {
            self.open(now);
        }
        for (index, connection) in self.connections.iter_mut().enumerate() {
            connection.tfrc.discount = self.discounts[if index == last {
                steps % levels
            } else {
                levels - 1
            }];
        }
    }

    fn open(&mut self, now: Duration) {
        // A fresh number makes the receiver start a fresh loss history.
        while self.connections.iter().any(|c| c.id == self.last_id) {
            self.last_id = self.last_id.wrapping_add(1);
        }
        let first = &self.connections[0];
        self.connections.push(Connection {
            id: self.last_id,
            tfrc: Tfrc::new(now, first.tfrc.rtt()),
            turn: 0.0,
        });
        self.last_id = self.last_id.wrapping_add(1);
    }
}

impl Controller for Manager {
    fn rate(&self) -> f64 {
        self.connections.iter().map(|c| c.tfrc.rate()).sum()
    }

    fn on_send(&mut self, now: Duration, packet: Departure) -> Ticket {
        let earliest = |&a: &usize, &b: &usize| {
            self.connections[a]
                .turn
                .total_cmp(&self.connections[b].turn)
        };
        let index = (0..self.connections.len()).min_by(earliest).unwrap_or(0);
        let elapsed = self.connections[index].turn;
        self.connections.iter_mut().for_each(|c| c.turn -= elapsed);
        let connection = &mut self.connections[index];
        connection.turn = packet.size as f64 / connection.tfrc.rate();
        Ticket {
            connection: connection.id,
            ..connection.tfrc.on_send(now, packet)
        }
    }

    fn on_feedback(&mut self, now: Duration, feedback: &Feedback) -> bool {
        let Some(connection) = self
            .connections
            .iter_mut()
            .find(|c| c.id == feedback.connection)
        else {
            return false;
        };
        let Some(report) = connection.tfrc.measure(now, feedback) else {
            return false;
        };
        let old_rate = connection.tfrc.rate();
        connection.tfrc.adjust(now, &report, f64::INFINITY);
        connection.turn *= old_rate / connection.tfrc.rate();

        self.period.marked |=
            std::mem::replace(&mut self.marks, feedback.totals.ce) != feedback.totals.ce;
        self.period.wanted_more |= !report.data_limited;
        if !report.probe {
            self.period.rtt_sum += report.rtt.as_secs_f64();
            self.period.samples += 1;
            let min_rtt = self.min_rtt.update(now, report.rtt.as_secs_f64());
            if now.saturating_sub(self.period_start)
                >= (PERIOD_RTTS * connection.tfrc.rtt()).max(MIN_PERIOD)
            {
                self.step(now, min_rtt);
            }
        }
        true
    }

    fn timeout(&self) -> Option<Duration> {
        self.connections
            .iter()
            .filter_map(|c| c.tfrc.timeout())
            .min()
    }

    fn on_timeout(&mut self, now: Duration) {
        self.connections
            .iter_mut()
            .for_each(|c| c.tfrc.on_timeout(now));
    }

    fn status(&self) -> Status {
        let all = self.connections.iter().map(|c| c.tfrc.status());
        let connected = all
            .clone()
            .find(|status| status.state != NetworkState::Disconnected);
        Status {
            loss_event_rate: all.map(|status| status.loss_event_rate).sum::<f64>()
                / self.connections.len() as f64,
            connections: self.connections.len(),
            ..connected.unwrap_or_else(|| self.connections[0].tfrc.status())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::tfrc::Bench;
    use super::*;

    fn bench() -> Bench<Manager> {
        Bench::new(|now, rtt| Manager::new(now, rtt, &[1.0, 0.5, 0.2]))
    }

    /// Runs until the discounts change, or for 100 exchanges, and returns them.
    fn next_change(bench: &mut Bench<Manager>, rtt_ms: u64, ce: u32) -> Vec<f64> {
        let discounts = |manager: &Manager| {
            manager
                .connections
                .iter()
                .map(|c| c.tfrc.discount)
                .collect::<Vec<_>>()
        };
        let before = discounts(&bench.controller);
        let mut feedback = Feedback {
            receive_rate: 50_000,
            loss_event_rate: 0.05,
            ..Feedback::default()
        };
        feedback.totals.ce = ce;
        for _ in 0..100 {
            bench.exchange(rtt_ms, feedback.clone());
            if discounts(&bench.controller) != before {
                break;
            }
        }
        discounts(&bench.controller)
    }

    #[test]
    fn discounts_before_it_opens_and_retreats_on_delay_or_marks() {
        let bench = &mut bench();
        assert_eq!(next_change(bench, 100, 0), [0.5]);
        assert_eq!(next_change(bench, 100, 0), [0.2]);
        assert_eq!(next_change(bench, 100, 0), [0.2, 1.0]);
        assert_eq!(next_change(bench, 119, 0), [0.2, 0.5]);
        assert_eq!(next_change(bench, 121, 0), [0.2, 1.0]);
        assert_eq!(next_change(bench, 100, 1), [0.2]);
    }

    #[test]
    fn does_not_grow_for_a_source_that_has_enough() {
        let mut bench = bench();
        bench.backlogged = false;
        assert_eq!(next_change(&mut bench, 100, 0), [1.0]);
    }
}
