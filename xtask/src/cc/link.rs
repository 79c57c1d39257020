//! One link in virtual time: a drop-tail queue, a fixed rate and delay, and a channel.

use std::collections::VecDeque;
use std::ops::Range;

use faircast::transport::machine::Cause;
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
}

#[derive(Clone, Copy)]
pub enum Channel {
    /// Each packet is lost with this probability.
    Uniform(f64),
    /// Each byte is corrupted with a probability in the bad state, and never in the good one. The
    /// states last for exponential times with these means.
    Gilbert {
        byte_error: f64,
        good: f64,
        bad: f64,
    },
}

/// What a detour adds to the delay.
const DETOUR: f64 = 0.06;

impl Spec {
    pub fn new(bps: f64, delay: f64, queue: usize, channel: Channel) -> Self {
        Self {
            bps,
            delay,
            queue,
            channel,
            outages: Vec::new(),
            detours: Vec::new(),
        }
    }
}

pub struct Link {
    pub spec: Spec,
    /// When each queued packet will have been sent.
    departures: VecDeque<f64>,
    bad: bool,
    state_ends: f64,
    /// Apart from `losses`, so that every algorithm meets the same weather.
    weather: Rng,
    losses: Rng,
}

impl Link {
    pub fn new(spec: Spec, rng: &mut Rng) -> Self {
        Self {
            spec,
            departures: VecDeque::new(),
            bad: true,
            state_ends: 0.0,
            weather: rng.fork(),
            losses: rng.fork(),
        }
    }

    /// When the packet comes out, or why it does not.
    pub fn forward(&mut self, now: f64, size: usize) -> Result<f64, Cause> {
        while self.departures.pop_front_if(|&mut at| at <= now).is_some() {}
        if self.departures.len() >= self.spec.queue {
            return Err(Cause::Congestion);
        }
        let sent = self.departures.back().unwrap_or(&now) + size as f64 * 8.0 / self.spec.bps;
        self.departures.push_back(sent);
        let detour = self.spec.detours.iter().any(|span| span.contains(&sent));
        Ok(self.fly(sent, size)? + if detour { DETOUR } else { 0.0 })
    }

    /// The other direction is as lossy, but never queues.
    pub fn back(&mut self, now: f64, size: usize) -> Result<f64, Cause> {
        self.fly(now + size as f64 * 8.0 / self.spec.bps, size)
    }

    fn fly(&mut self, at: f64, size: usize) -> Result<f64, Cause> {
        if self.spec.outages.iter().any(|span| span.contains(&at)) {
            return Err(Cause::Disconnection);
        }
        let loss = match self.spec.channel {
            Channel::Uniform(loss) => loss,
            Channel::Gilbert {
                byte_error,
                good,
                bad,
            } => {
                while at >= self.state_ends {
                    self.bad = !self.bad;
                    self.state_ends +=
                        exponential(&mut self.weather, if self.bad { bad } else { good });
                }
                if self.bad {
                    1.0 - (1.0 - byte_error).powi(size as i32)
                } else {
                    0.0
                }
            }
        };
        if self.losses.f64() < loss {
            Err(Cause::Channel)
        } else {
            Ok(at + self.spec.delay)
        }
    }
}

pub fn exponential(rng: &mut Rng, mean: f64) -> f64 {
    -mean * (1.0 - rng.f64()).ln()
}
