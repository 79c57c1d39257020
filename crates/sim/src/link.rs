//! One link in virtual time: a drop-tail queue, a fixed rate and delay, and a channel.

use std::collections::VecDeque;
use std::ops::Range;

use faircast_transport::machine::Cause;
use fastrand::Rng;

/// Times are in seconds.
#[derive(Clone)]
pub struct Spec {
    pub bps: f64,
    pub delay: f64,
    /// Packets, with the one being sent.
    pub queue: usize,
    pub channel: Channel,
    pub outages: Vec<Range<f64>>,
    /// Packets sent in these spans take an old, slower route, and later ones overtake them.
    pub detours: Vec<Range<f64>>,
    /// What a detour adds to the delay.
    pub detour_delay: f64,
}

#[derive(Clone, Copy)]
pub struct Channel {
    pub always: Loss,
    pub gilbert: Option<Gilbert>,
    /// The probability that a packet is lost if the one before was, in place of `always`.
    pub burst: Option<f64>,
}

impl Channel {
    pub const fn uniform(packet: f64) -> Self {
        Self {
            always: Loss { packet, byte: 0.0 },
            gilbert: None,
            burst: None,
        }
    }
}

/// The probabilities that a packet is lost whatever its size, and that each byte is corrupted.
#[derive(Clone, Copy)]
pub struct Loss {
    pub packet: f64,
    pub byte: f64,
}

impl Loss {
    fn of(self, size: usize) -> f64 {
        either(self.packet, 1.0 - (1.0 - self.byte).powi(size as i32))
    }
}

/// A good and a bad state, which last for exponential times with these means.
#[derive(Clone, Copy)]
pub struct Gilbert {
    pub good: f64,
    pub bad: f64,
    /// What the bad state adds.
    pub loss: Loss,
}

pub const DETOUR_DELAY: f64 = 0.06;

impl Spec {
    pub fn new(bps: f64, delay: f64, queue: usize, channel: Channel) -> Self {
        Self {
            bps,
            delay,
            queue,
            channel,
            outages: Vec::new(),
            detours: Vec::new(),
            detour_delay: DETOUR_DELAY,
        }
    }
}

pub struct Link {
    spec: Spec,
    /// When each queued packet will have been sent.
    departures: VecDeque<f64>,
    lost: bool,
    bad: bool,
    state_ends: f64,
    /// Apart from `losses`, so that every algorithm meets the same weather.
    weather: Rng,
    losses: Rng,
}

impl Link {
    pub fn new(spec: Spec, rng: &mut Rng) -> Self {
        Self::seeded(spec, rng.fork(), rng.fork())
    }

    pub fn seeded(spec: Spec, weather: Rng, losses: Rng) -> Self {
        Self {
            spec,
            departures: VecDeque::new(),
            lost: false,
            bad: true,
            state_ends: 0.0,
            weather,
            losses,
        }
    }

    /// When the packet comes out, or why it does not.
    pub fn forward(&mut self, now: f64, size: usize) -> Result<f64, Cause> {
        while self.departures.front().is_some_and(|&at| at <= now) {
            self.departures.pop_front();
        }
        if self.departures.len() >= self.spec.queue {
            return Err(Cause::Congestion);
        }
        let sent = self.departures.back().unwrap_or(&now) + size as f64 * 8.0 / self.spec.bps;
        self.departures.push_back(sent);
        let detour = self.spec.detours.iter().any(|span| span.contains(&sent));
        Ok(self.fly(sent, size)? + if detour { self.spec.detour_delay } else { 0.0 })
    }

    /// When the last packet that was queued will have been sent.
    pub fn busy_until(&self) -> f64 {
        self.departures.back().copied().unwrap_or(0.0)
    }

    /// The other direction is as lossy, but never queues.
    pub fn back(&mut self, now: f64, size: usize) -> Result<f64, Cause> {
        self.fly(now + size as f64 * 8.0 / self.spec.bps, size)
    }

    fn fly(&mut self, at: f64, size: usize) -> Result<f64, Cause> {
        if self.spec.outages.iter().any(|span| span.contains(&at)) {
            return Err(Cause::Disconnection);
        }
        let burst = self.spec.channel.burst.filter(|_| self.lost);
        let mut loss = burst.unwrap_or_else(|| self.spec.channel.always.of(size));
        if let Some(gilbert) = self.spec.channel.gilbert {
            while at >= self.state_ends {
                self.bad = !self.bad;
                let mean = if self.bad { gilbert.bad } else { gilbert.good };
                self.state_ends += exponential(&mut self.weather, mean);
            }
            if self.bad {
                loss = either(loss, gilbert.loss.of(size));
            }
        }
        self.lost = self.losses.f64() < loss;
        if self.lost {
            Err(Cause::Channel)
        } else {
            Ok(at + self.spec.delay)
        }
    }
}

pub fn exponential(rng: &mut Rng, mean: f64) -> f64 {
    -mean * (1.0 - rng.f64()).ln()
}

/// The probability of at least one of two independent events.
fn either(a: f64, b: f64) -> f64 {
    a + b - a * b
}

/// Spans of the given lengths, `apart` seconds from one another on average.
pub fn spans(seed: u64, apart: f64, length: Range<f64>, until: f64) -> Vec<Range<f64>> {
    let (mut rng, mut time) = (Rng::with_seed(seed), 0.0);
    let next = || {
        let start = time + exponential(&mut rng, apart);
        time = start + length.start + rng.f64() * (length.end - length.start);
        (start < until).then_some(start..time)
    };
    std::iter::from_fn(next).collect()
}
