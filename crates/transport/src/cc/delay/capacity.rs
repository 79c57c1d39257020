//! The rate that an encoder can keep up. The window says too little: between the frames of a source
//! that fits, the queue is empty and the window grows.

use std::time::Duration;

use super::Sample;
use crate::cc::Extreme;

/// Seconds over which measurements are averaged.
const MEMORY: f64 = 1.0;
/// The share of the capacity that is offered, so that the queue of a key frame can drain.
const HEADROOM: f64 = 0.95;
/// While no queue shows, the estimate rises by this share a second, for each second without one.
const CREEP: f64 = 0.02;

/// The best rate is remembered for one to two of these, as long as Cubic takes to fill a deep queue.
const BEST_SPAN: Duration = Duration::from_secs(15);

/// The packets between two reports.
#[derive(Clone, Copy)]
pub struct Span {
    pub bytes: f64,
    /// The longest time between two of them, in seconds.
    pub pause: f64,
    /// When the last arrived, and the seconds that it had queued.
    pub arrived: Duration,
    pub queue: f64,
}

/// The rate at which packets arrive while they wait in a queue is the flow's share of the link.
pub struct Capacity {
    bytes: f64,
    seconds: f64,
    last: Option<Span>,
    /// Seconds since the last measurement.
    idle: f64,
    /// The sending rate, without its brief dips.
    recent: Extreme,
    peak_rate: f64,
    bests: Extreme,
    best: f64,
}

impl Capacity {
    pub fn new() -> Self {
        Self {
            bytes: 0.0,
            seconds: 0.0,
            last: None,
            idle: 0.0,
            recent: Extreme::new(f64::max, Duration::from_secs_f64(MEMORY)),
            peak_rate: 0.0,
            bests: Extreme::new(f64::max, BEST_SPAN),
            best: 0.0,
        }
    }

    pub fn update(&mut self, sample: &Sample, span: Span) {
        self.peak_rate = self.recent.update(sample.now, sample.rate);
        self.idle += sample.elapsed;
        // The link was busy throughout if the queue outlasted every pause.
        if let Some(last) = self.last.replace(span)
            && last.queue.min(span.queue) > span.pause
        {
            let kept = (-std::mem::take(&mut self.idle) / MEMORY).exp();
            let took = span.arrived.saturating_sub(last.arrived).as_secs_f64();
            self.bytes = self.bytes * kept + span.bytes;
            self.seconds = self.seconds * kept + took;
            // One aggregate of a radio arrives all at once.
            if self.seconds > MEMORY / 10.0 {
                self.best = self.bests.update(sample.now, self.bytes / self.seconds);
            }
        }
    }

    /// In bytes per second. Before the first measurement it is NaN, which `min` passes over.
    pub fn measured(&self) -> f64 {
        self.bytes / self.seconds * (CREEP * self.idle.powi(2) / 2.0).exp()
    }

    pub fn best(&self) -> f64 {
        self.best
    }

    /// The sending `rate`, or less if the link has shown that it carries less.
    pub fn rate(&self, rate: f64) -> f64 {
        HEADROOM * rate.max(self.peak_rate).min(self.measured())
    }
}
