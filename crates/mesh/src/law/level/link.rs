//! What the stamps from one neighbour say about the hop, over all its flows.

use super::floor::Floor;
use crate::meter::{Interval, Losses, Meter, smooth};

/// Seconds of delay that are never a backlog, and that always are, however slow the flows.
const JITTER: f32 = 0.003;
const LONG: f32 = 0.2;
/// A queue that overflows loses more than this.
const LOSSY: f32 = 0.03;
/// A flow is spared if its part of the link's loss would be this many packets, and it lost a tenth
/// of that. The finding stands for `SPARED_FOR` seconds.
const SPARED_OF: f32 = 10.0;
const SPARED_FOR: f32 = 2.0;

/// One epoch's evidence.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reading {
    /// The time that it covers.
    pub seconds: f32,
    pub hop: Losses,
    /// Queueing delay, in seconds.
    pub delay: f32,
    /// Packets wait behind each other at the sender.
    pub backlog: bool,
    /// The loss spares one of the link's unicast flows.
    pub selective: bool,
    /// The time in which the sources sent what arrived in `seconds`. Taking it from the source, and
    /// not from the last hop, keeps a backlog that moves along the path from counting at every hop.
    offered_over: f32,
    /// The sender's lambda when it queued them.
    lambda: f32,
    /// The time in which the sources offered as many packets as arrived.
    pub served: f32,
}

impl Reading {
    /// The seconds by which the link falls behind what `level` lets through.
    ///
    /// These packets were queued long ago, under another level. Correcting for that takes the queue's
    /// own delay out of the control loop.
    pub fn excess(&self, level: f32) -> f32 {
        let lost = if self.backlog {
            self.hop.lost / self.hop.sent
        } else {
            0.0
        };
        let since = if self.backlog {
            (1.0 - self.lambda) / (1.0 - level.min(0.9))
        } else {
            1.0
        };
        self.seconds - self.offered_over * (1.0 - lost) * since
    }
}

#[derive(Clone, Debug, Default)]
pub struct Link {
    floor: Floor,
    /// This epoch's intervals, each weighted by the packets sent in it.
    sum: Reading,
    weight: f32,
    /// Packets a second.
    rate: f32,
    /// Seconds since the last reading.
    pub silent: f32,
    pub delay: f32,
    pub loss: Losses,
    mean_delay: f32,
    unicast_loss: Losses,
    /// Seconds for which a flow is yet taken to be spared.
    spared: f32,
}

impl Link {
    /// The interval's queueing delay, in seconds.
    pub fn delay_of(&mut self, interval: &Interval) -> f32 {
        self.floor.delay(interval.transits)
    }

    pub fn add(&mut self, interval: &Interval, meter: &Meter) {
        let (delay, multicast) = (self.delay_of(interval), meter.is_multicast());
        self.loss.add(interval.hop);
        if !multicast {
            self.unicast_loss.add(interval.hop);
            let due = meter.hop.sent * self.unicast_loss.share().unwrap_or(0.0);
            if due > SPARED_OF && meter.hop.lost < 0.1 * due {
                self.spared = SPARED_FOR;
            }
        }
        let mut hop = interval.hop;
        // Nobody resends a broadcast, so its loss says nothing of a queue that is not long.
        if multicast && self.delay < LONG {
            hop.lost = 0.0;
        }
        let weight = hop.sent.sqrt();
        let received = hop.sent - hop.lost;
        self.weight += weight;
        self.sum.hop.add(hop);
        self.sum.seconds += weight * interval.arrived_over;
        self.sum.offered_over += weight * interval.offered_over;
        self.sum.served += weight * interval.offered_over * received / interval.offered;
        self.sum.delay += weight * delay;
        self.sum.lambda += weight * interval.lambda;
    }

    pub fn carries_unicast(&self) -> bool {
        self.unicast_loss.share().is_some()
    }

    /// Closes an epoch of `seconds`.
    pub fn take(&mut self, seconds: f32) -> Option<Reading> {
        self.floor.age(seconds, self.loss.share() > Some(LOSSY));
        self.silent += seconds;
        self.loss.fade(seconds, 4.0);
        self.unicast_loss.fade(seconds, 4.0);
        self.spared -= seconds;
        let (sum, weight) = (
            std::mem::take(&mut self.sum),
            std::mem::take(&mut self.weight),
        );
        if sum.seconds <= 0.0 {
            return None;
        }
        // Many slow flows report on the same stretch of time, one after another.
        let scale = ((self.silent + seconds) * weight / sum.seconds).min(1.0) / weight;
        let received = sum.hop.sent - sum.hop.lost;
        smooth(&mut self.rate, received / self.silent, self.silent, 1.0);
        self.delay = sum.delay / weight;
        smooth(&mut self.mean_delay, self.delay, self.silent, 0.5);
        self.silent = 0.0;
        // Little's law gives the queue in packets, which means the same at any bit rate.
        let waiting = self.mean_delay * self.rate;
        Some(Reading {
            seconds: sum.seconds * scale,
            hop: sum.hop,
            delay: self.delay,
            backlog: waiting > 1.0 && self.mean_delay > JITTER || self.mean_delay > LONG,
            selective: self.spared > 0.0,
            offered_over: sum.offered_over * scale,
            lambda: sum.lambda / weight,
            served: sum.served * scale,
        })
    }
}
