//! The level at which one incoming link's queue stays short and loses nothing.
//!
//! This is the paper's gradient, `lambda += gamma * (loss - threshold)`, in the form of PIE
//! (RFC 8033): the queue's growth counts as loss that has yet to happen, and the threshold falls as
//! its delay passes a target.

use std::collections::VecDeque;

use super::link::Reading;
use super::overflow::Overflow;
use super::params::P;

const MAX_LEVEL: f32 = 0.85;

#[derive(Clone, Debug, Default)]
pub struct Queue {
    /// The level at which the queue neither grows nor stays empty.
    pub base: f32,
    /// How far that moves in a beat, and for how many beats it has moved one way: up is positive.
    pub stride: f32,
    run: f32,
    /// What is asked on top of it, to drain the queue.
    drain: f32,
    lift: f32,
    /// How many times the sufferer's air a download may take; 0 while the link asks for nothing.
    pub headroom: f32,
    pub overflow: Overflow,
    /// The last beat's readings, newest first: how long each took, and its delay.
    window: VecDeque<(f32, f32)>,
    /// Their mean delay.
    pub delay: f32,
    /// The delay at which the queue has lately overflowed, and so the most that it can hold.
    depth: Option<f32>,
    /// The share of what the sources offered that crossed the link when it began to ask.
    pub unaided: f32,
}

impl Queue {
    pub fn is_asking(&self) -> bool {
        self.headroom > 0.0
    }

    pub fn lambda(&self) -> f32 {
        (1.0 - (1.0 - self.base.max(self.lift)) * (1.0 - self.drain)).min(MAX_LEVEL)
    }

    /// `in_force` is the level that the neighbourhood already stands at.
    pub fn update(&mut self, reading: &Reading, in_force: f32) {
        let Reading {
            seconds,
            beat,
            level,
            ..
        } = *reading;
        let [least, mean, most, growth] = self.look_back(reading);
        let lost = self.overflow.update(reading);
        let relaxed = self.depth.map(|depth| depth * (seconds / P.memory).exp());
        self.depth = if lost > 0.0 { Some(mean) } else { relaxed };
        self.delay = mean;
        let target = reading.target;

        // A burst that drains is no overload, unless it makes frames late.
        let late = mean > reading.target && most > P.deadline * beat;
        let suffering = self.overflow.is_on() || least > reading.target || late;
        if suffering && !self.is_asking() {
            let shortfall = (growth.max(0.0) + lost).min(1.0);
            self.unaided = (1.0 - level) * (1.0 - shortfall);
            self.base = (P.start * (shortfall - P.loss_gain)).clamp(0.0, P.first);
            (self.headroom, self.stride, self.run) = (1.0, P.stride, 0.0);
        }
        if !self.is_asking() {
            return;
        }
        let standing = P.guard == 0.0 || least > P.empty * target || late;
        let excess = (reading.delay - P.knee * target).max(0.0) * f32::from(standing);
        let drained = self.drain;
        self.drain = (P.drain * excess / beat).min(P.most_drain);
        let room = 1.0 - reading.delay / self.depth.map_or(target, |depth| depth.min(target));
        let over =
            (reading.delay / target - 1.0).max(0.0) * f32::from(standing) + lost / P.loss_gain;
        self.lift = 0.0;
        let mut error = -room.max(0.0);
        if over > 0.0 {
            // A queue that drains, or whose packets were sent under a lower level, needs no more.
            let needs_more = growth > -P.margin && level > self.base - P.follow;
            error = f32::from(needs_more) * over.min(P.up) * P.rise.min(P.rise_most / self.stride);
            if needs_more {
                // Asking for less than is in force would change nothing.
                self.lift = (level.min(in_force) - drained - P.follow - P.b).max(0.0);
            }
        }
        self.step(error, seconds / beat);
    }

    /// Moves the request by `error` strides a beat. Strides shorten as it settles, and lengthen again
    /// when it has long gone one way.
    pub fn step(&mut self, error: f32, beats: f32) {
        if error > 0.0 && self.run < -P.a * P.stride.min(0.04) / self.stride {
            self.stride = (self.stride * P.shrink).min(P.stride);
        }
        self.run = self.run * f32::from(error * self.run >= 0.0) + error.clamp(-1.0, 1.0) * beats;
        let change = if self.run.abs() > P.steady {
            beats / P.calming
        } else {
            0.0
        };
        self.stride = (self.stride * change.exp()).clamp(P.least, P.stride.max(self.stride));
        self.base = (self.base + self.stride * error * beats).clamp(0.0, MAX_LEVEL);
        let room = if self.base > 0.0 {
            error.max(0.0)
        } else {
            error
        };
        self.headroom = (self.headroom * (-P.growth * self.stride * room * beats).exp()).max(1.0);
        if self.base == 0.0 && self.headroom > P.free {
            self.headroom = 0.0;
        }
    }

    /// Something has changed, and the old level says little about the new.
    pub fn hurry(&mut self) {
        self.stride = 0.4;
    }

    /// The least, the mean and the greatest delay of the last beat, and its growth in a second.
    fn look_back(&mut self, reading: &Reading) -> [f32; 4] {
        self.window.push_front((reading.seconds, reading.delay));
        let mut span = 0.0;
        self.window.retain(|(seconds, _)| {
            let is_recent = span < reading.beat * 1.1;
            span += seconds;
            is_recent
        });
        let delays = || self.window.iter().map(|(_, delay)| *delay);
        let (last, oldest) = self.window[self.window.len() - 1];
        let span = self.window.iter().map(|(seconds, _)| seconds).sum::<f32>() - last;
        [
            delays().fold(f32::MAX, f32::min) * f32::from(span > reading.beat / 2.0),
            delays().sum::<f32>() / self.window.len() as f32,
            delays().fold(0.0, f32::max),
            (reading.delay - oldest) / span.max(reading.beat / 2.0),
        ]
    }
}
