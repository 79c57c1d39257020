//! BBR as Linux has it (version 1, `tcp_bbr.c`), with its allowance for acknowledgements that come
//! in bursts and its watch for policers.

use std::time::Duration;

use super::control::{Control, INITIAL_WINDOW, Phase, Sample};

/// 2 / ln 2: doubles the rate in each round trip.
const STARTUP_GAIN: f64 = 2.885;
const CYCLE: [f64; 8] = [1.25, 0.75, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0];
/// Round trips for which the best rate, and the largest burst, are remembered.
const MEMORY: usize = 10;
/// The least round trip is measured anew this often, for this long, with so few segments.
const RTT_LIFETIME: Duration = Duration::from_secs(10);
const RTT_PROBE: Duration = Duration::from_millis(200);
const LEAST_WINDOW: f64 = 4.0;
/// Segments: three bursts of two, and two more, keep the hosts at both ends busy.
const HEADROOM: f64 = 8.0;
/// Seconds of sending that bursts of acknowledgements may add to the window.
const LONGEST_BURST: f64 = 0.1;
/// A policer shows as two spans of so many round trips, each with this loss, at nearly one rate.
const POLICER_SPAN: [usize; 2] = [4, 16];
const POLICER_LOSS: f64 = 0.2;
/// Round trips for which its rate is then kept.
const POLICED_ROUNDS: usize = 48;

#[derive(Clone, Copy, Default, PartialEq)]
enum Mode {
    #[default]
    Startup,
    Drain,
    /// The place in [`CYCLE`], and since when.
    Cruise(usize, Duration),
    /// Until when, once the flight has shrunk.
    ProbeRtt(Option<Duration>),
}

#[derive(Default)]
struct Policer {
    /// The span under way: its first round and instant, and its segments delivered and lost.
    span: Option<(usize, Duration, f64, f64)>,
    last_rate: f64,
    /// The rate that it lets through, and the round in which that is forgotten.
    verdict: Option<(f64, usize)>,
}

impl Policer {
    fn watch(&mut self, sample: &Sample, round: usize) {
        if let Some((_, until)) = self.verdict {
            if round >= until {
                *self = Self::default();
            }
            return;
        }
        if sample.lost > 0 {
            self.span.get_or_insert((round, sample.now, 0.0, 0.0));
        }
        let Some((first, began, delivered, lost)) = &mut self.span else {
            return;
        };
        *delivered += f64::from(sample.delivered);
        *lost += f64::from(sample.lost);
        let rounds = round - *first;
        if sample.is_app_limited || rounds > POLICER_SPAN[1] {
            *self = Self::default();
        } else if rounds >= POLICER_SPAN[0] && sample.lost > 0 && *lost >= POLICER_LOSS * *delivered
        {
            let rate = *delivered / (sample.now - *began).as_secs_f64();
            let is_steady = (rate - self.last_rate).abs() <= self.last_rate / 8.0;
            self.verdict =
                is_steady.then(|| (rate.midpoint(self.last_rate), round + POLICED_ROUNDS));
            (self.last_rate, self.span) = (rate, Some((round, sample.now, 0.0, 0.0)));
        }
    }
}

#[derive(Default)]
pub struct Bbr {
    window: f64,
    /// What it returns to after a recovery or a probe.
    saved_window: f64,
    pace: f64,
    mode: Mode,
    round: usize,
    /// By round: the best rate, and the most that was acknowledged beyond it.
    rates: [f64; MEMORY],
    bursts: [f64; MEMORY],
    /// Since when acknowledgements have outrun the rate, and how many segments they were for.
    burst: (Duration, f64),
    /// The least round trip, and when it was seen.
    rtt: Option<(Duration, Duration)>,
    /// The rate that startup must beat by a quarter, and the rounds in which it has not.
    growth: (f64, u32),
    /// In a recovery's first round, it sends no more than is delivered.
    conserves: bool,
    policer: Policer,
}

fn most(values: &[f64]) -> f64 {
    values.iter().copied().fold(0.0, f64::max)
}

impl Bbr {
    pub fn new() -> Self {
        Self {
            window: INITIAL_WINDOW,
            ..Self::default()
        }
    }

    fn is_full(&self) -> bool {
        self.growth.1 >= 3
    }

    fn measure(&mut self, sample: &Sample) {
        if sample.begins_round {
            self.round += 1;
            self.conserves = false;
        }
        let (slot, best) = (self.round % MEMORY, most(&self.rates));
        if sample.begins_round {
            self.bursts[slot] = 0.0;
            self.rates[slot] = if sample.is_app_limited { best } else { 0.0 };
        }
        self.rates[slot] = self.rates[slot].max(sample.rate.unwrap_or(0.0));
        if sample.begins_round && !sample.is_app_limited && !self.is_full() {
            self.growth = match best >= 1.25 * self.growth.0 {
                true => (best, 0),
                false => (self.growth.0, self.growth.1 + 1),
            };
        }
        let mut expected = best * (sample.now - self.burst.0).as_secs_f64();
        if self.burst.1 <= expected {
            (self.burst, expected) = ((sample.now, 0.0), 0.0);
        }
        self.burst.1 += f64::from(sample.delivered);
        self.bursts[slot] = self.bursts[slot].max((self.burst.1 - expected).min(self.window));
        self.policer.watch(sample, self.round);
    }

    fn next_mode(&self, sample: &Sample, rtt: Duration, path: f64) -> Mode {
        let (now, flying) = (sample.now, f64::from(sample.flying));
        // Linux picks any step but the draining one.
        let cruise = Mode::Cruise((2 + self.round % 7) % CYCLE.len(), now);
        match self.mode {
            Mode::Startup if self.is_full() => Mode::Drain,
            Mode::Drain if flying <= path + HEADROOM => cruise,
            Mode::Cruise(step, since) => {
                let (has_lasted, before) =
                    (now - since > rtt, flying + f64::from(sample.delivered));
                let is_over = match step {
                    0 => has_lasted && (sample.lost > 0 || before >= CYCLE[0] * path + HEADROOM),
                    1 => has_lasted || before <= path + HEADROOM,
                    _ => has_lasted,
                };
                match is_over {
                    true => Mode::Cruise((step + 1) % CYCLE.len(), now),
                    false => self.mode,
                }
            }
            Mode::ProbeRtt(None) if flying <= LEAST_WINDOW => Mode::ProbeRtt(Some(now + RTT_PROBE)),
            Mode::ProbeRtt(Some(end)) if now > end && self.is_full() => cruise,
            Mode::ProbeRtt(Some(end)) if now > end => Mode::Startup,
            mode => mode,
        }
    }
}

impl Control for Bbr {
    fn window(&self) -> f64 {
        match self.mode {
            Mode::ProbeRtt(_) => self.window.min(LEAST_WINDOW),
            _ => self.window,
        }
    }

    fn pace(&self) -> Option<f64> {
        (self.pace > 0.0).then_some(self.pace)
    }

    fn on_sample(&mut self, sample: &Sample) {
        let is_app_limited = sample.is_app_limited || matches!(self.mode, Mode::ProbeRtt(_));
        self.measure(&Sample {
            is_app_limited,
            ..*sample
        });
        let (mut rtt, seen) = *self.rtt.get_or_insert((sample.least_rtt, sample.now));
        let is_stale = sample.now > seen + RTT_LIFETIME;
        if let Some(new) = sample.rtt.filter(|new| *new < rtt || is_stale) {
            (rtt, self.rtt) = (new, Some((new, sample.now)));
            self.mode = if is_stale {
                Mode::ProbeRtt(None)
            } else {
                self.mode
            };
        }
        let policed = self.policer.verdict.map(|(rate, _)| rate);
        let rate = policed.unwrap_or(most(&self.rates));
        let path = rate * rtt.as_secs_f64();
        self.mode = self.next_mode(sample, rtt, path);

        let (pace_gain, window_gain) = match self.mode {
            Mode::Startup => (STARTUP_GAIN, STARTUP_GAIN),
            Mode::Drain => (1.0 / STARTUP_GAIN, STARTUP_GAIN),
            Mode::Cruise(step, _) if policed.is_none() => (CYCLE[step], 2.0),
            _ => (1.0, 2.0),
        };
        let pace = 0.99 * pace_gain * rate;
        self.pace = match self.is_full() {
            true => pace,
            false => (self.pace.max(pace)).max(STARTUP_GAIN * INITIAL_WINDOW / rtt.as_secs_f64()),
        };
        let acked = f64::from(sample.delivered);
        let target = window_gain * path + HEADROOM;
        self.window = (self.window - f64::from(sample.lost)).max(1.0);
        self.window = if self.conserves {
            f64::from(sample.flying) + acked.max(1.0)
        } else if self.is_full() {
            let bursts = most(&self.bursts).min(LONGEST_BURST * rate);
            (self.window + acked).min(target + bursts).max(LEAST_WINDOW)
        } else {
            self.window + acked * f64::from(self.window < target)
        };
    }

    fn on_phase(&mut self, from: Phase, to: Phase, _: u64) {
        if from < Phase::Recovering {
            self.saved_window = self.window;
        }
        self.conserves = to == Phase::Recovering;
        match to {
            Phase::TimedOut => self.window = 1.0,
            Phase::Open => self.window = self.window.max(self.saved_window),
            _ => {}
        }
    }
}
