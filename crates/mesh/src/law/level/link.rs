//! What the stamps from one neighbour say about the hop, over all its flows.

use super::params::P;
use crate::floor::Floor;
use crate::meter::{Interval, Losses, smooth};

/// One epoch's evidence.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reading {
    /// The time that it covers.
    pub seconds: f32,
    pub hop: Losses,
    /// Seconds of queueing that the hop answers for, of the flow that is furthest over its target.
    pub delay: f32,
    pub target: f32,
    /// The level under which that flow's packets were sent.
    pub level: f32,
    /// Enough packets wait at the sender for its queue to be the cause of a loss.
    pub backlog: bool,
    /// The law's unit of time on this link, in seconds: a slow one takes longer to show anything.
    pub beat: f32,
}

#[derive(Clone, Debug, Default)]
pub struct Link {
    floor: Floor,
    open: Option<Reading>,
    hop: Losses,
    /// Packets a second.
    rate: f32,
    /// Seconds since the last reading.
    pub silent: f32,
    /// Seconds of queueing on this hop alone.
    pub delay: f32,
    pub loss: Losses,
}

impl Link {
    pub fn beat(&self) -> f32 {
        (P.packets / self.rate).clamp(1.0, P.slowest)
    }

    /// Returns the interval's queueing delay on this hop, in seconds.
    pub fn time(&mut self, interval: &Interval) -> f32 {
        let delay = self.floor.delay(interval.transits) + interval.waiting;
        self.delay = delay.midpoint(self.delay);
        delay
    }

    /// `max_delay` is from the flow's class. Under fq_codel a light flow may find no queue beside a
    /// long one, so only the `heaviest` can show that all is well.
    pub fn add(&mut self, interval: &Interval, max_delay: Option<f32>, heaviest: bool) {
        let own = self.floor.delay(interval.transits) + interval.waiting;
        let new = Reading {
            // Viewers feel the whole path's delay. A hop with little of it leaves that to others.
            delay: interval.path_delay.min(P.path_hops * own).max(own),
            target: max_delay.unwrap_or(P.target * self.beat()),
            level: interval.lambda.max(1.0 - interval.survival),
            ..Reading::default()
        };
        let over = |reading: &Reading| reading.delay - reading.target;
        if (heaviest || over(&new) > 0.0) && self.open.is_none_or(|old| over(&new) > over(&old)) {
            self.open = Some(new);
            self.delay = own.midpoint(self.delay);
        }
        self.hop.add(interval.hop);
        self.loss.add(interval.hop);
    }

    /// Closes an epoch of `seconds`.
    pub fn take(&mut self, seconds: f32) -> Option<Reading> {
        self.floor.age(seconds, self.loss.share() > Some(P.margin));
        self.loss.fade(seconds, 4.0);
        self.silent += seconds;
        let open = self.open.take()?;
        let (seconds, hop) = (
            std::mem::take(&mut self.silent),
            std::mem::take(&mut self.hop),
        );
        let memory = if self.rate > 0.0 { P.slowest } else { 0.0 };
        smooth(&mut self.rate, hop.sent / seconds, seconds, memory);
        Some(Reading {
            seconds: seconds.min(self.beat()),
            // By Little's law, which makes it mean the same at any bit rate.
            backlog: self.delay * self.rate > P.backlog,
            beat: self.beat(),
            hop,
            ..open
        })
    }
}
