//! What the stamps from one neighbour say about the hop, over all its flows.

use std::collections::VecDeque;

use super::params::P;
use crate::floor::Floor;
use crate::meter::{Interval, Losses, smooth};

/// One stamp's account of its flow. Delays are seconds of queueing.
#[derive(Clone, Copy, Debug, Default)]
struct Sample {
    /// On this hop, and from the source to here.
    own: f32,
    path: f32,
    /// What the flow's class allows.
    late: f32,
    /// The level under which it was sent, and the share of the flow that this let through.
    level: f32,
    survival: f32,
    /// It could not have shown a queue.
    is_blind: bool,
    /// The time since the sample before.
    seconds: f32,
    hop: Losses,
}

/// How the link has fared over the last beat.
#[derive(Clone, Copy, Debug)]
pub struct Reading {
    /// The time since the reading before.
    pub beats: f32,
    pub seconds: f32,
    /// The worst of three harms, each over what is acceptable: a queue that never empties, one that
    /// makes packets late, and one that loses them.
    pub harm: f32,
    /// The latest delay, in beats, beyond what is acceptable.
    pub excess: f32,
    /// The share of the packets sent that have not crossed: lost, or added to the queue.
    pub shortfall: f32,
    /// The part of that which the queue has lost.
    pub lost: f32,
    /// The share of the source's packets that cross. Without a backlog, the link could do more.
    pub service: f32,
    pub level: f32,
    /// Whether loss, marks or growth bear the delay out. Alone it may be a clock's doing.
    pub is_confirmed: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Link {
    pub floor: Floor,
    /// This epoch's sample and loss, and those of the last beat, newest first.
    open: Option<Sample>,
    hop: Losses,
    marked: bool,
    window: VecDeque<Sample>,
    /// Packets a second.
    rate: f32,
    /// Seconds since the last reading.
    pub silent: f32,
    /// Means of the samples' `own` and `path`.
    pub delay: f32,
    path: f32,
    /// The delay that has built up step by step, as a queue's does and a clock's does not.
    grown: f32,
    pub loss: Losses,
    /// Loss without a backlog, which no thinning cures.
    pub noise: Losses,
    /// It loses packets, and only stamps could tell why.
    pub wants_stamps: bool,
}

impl Link {
    /// The law's unit of time, in seconds. A slow link takes longer to show anything.
    pub fn beat(&self) -> f32 {
        (P.packets / self.rate).clamp(1.0, P.slowest)
    }

    /// Under fq_codel a light flow may find no queue beside a long one, so only the `heaviest` can
    /// show that all is well. A responsive flow's queue is of its own making.
    pub fn add(&mut self, interval: &Interval, late: Option<f32>, heaviest: bool) {
        let own = self.floor.delay(interval.transits, interval.seconds);
        if interval.responsive {
            return;
        }
        let new = Sample {
            own,
            path: interval.path_delay.max(own),
            late: late.unwrap_or(P.late),
            level: interval.lambda,
            survival: interval.survival,
            is_blind: interval.is_blind,
            ..Sample::default()
        };
        let lateness = |sample: &Sample| sample.path / sample.late;
        let counts = heaviest || lateness(&new) > 1.0;
        if counts && self.open.is_none_or(|old| lateness(&new) > lateness(&old)) {
            self.open = Some(new);
        }
        self.hop.add(interval.hop);
        self.loss.add(interval.hop);
        self.marked |= interval.is_marked;
    }

    /// Closes an epoch of `seconds`.
    pub fn take(&mut self, seconds: f32) -> Option<Reading> {
        self.floor.age(seconds, self.loss.share() > Some(P.margin));
        self.loss.fade(seconds, P.steady);
        self.silent += seconds;
        let mut new = self.open.take()?;
        (new.seconds, new.hop) = (
            std::mem::take(&mut self.silent),
            std::mem::take(&mut self.hop),
        );
        let memory = if self.window.is_empty() {
            0.0
        } else {
            P.steady
        };
        smooth(
            &mut self.rate,
            new.hop.sent / new.seconds,
            new.seconds,
            memory,
        );
        smooth(&mut self.delay, new.own, new.seconds, 1.0);
        smooth(&mut self.path, new.path, new.seconds, 1.0);
        let rise = self.window.front().map_or(0.0, |last| new.own - last.own);
        self.grown = (self.grown + rise.min(P.knee * new.late)).clamp(0.0, new.own);
        self.window.push_front(new);
        let (beat, mut span) = (self.beat(), 0.0);
        self.window.retain(|sample| {
            span += sample.seconds;
            span - sample.seconds < 1.1 * beat
        });
        Some(self.judge(new))
    }

    fn judge(&mut self, new: Sample) -> Reading {
        let (beat, late) = (self.beat(), new.late);
        let standing = P.standing + self.rate.recip().min(2.0 * P.slowest / P.packets);
        // Viewers feel the whole path's delay. A hop with little of it leaves that to others.
        let blame = (P.blame * self.delay / self.path.max(f32::EPSILON)).min(1.0);
        let delay = |sample: &Sample| sample.own.max(blame * sample.path);
        let oldest = self.window[self.window.len() - 1];
        let span = self.window.iter().map(|sample| sample.seconds).sum::<f32>() - oldest.seconds;
        let least =
            self.window.iter().map(delay).fold(f32::MAX, f32::min) * f32::from(span > beat / 2.0);
        let most = self.window.iter().map(delay).fold(0.0, f32::max);
        let excess = (delay(&new) - P.knee * late).max(0.0) / beat;
        let growth = (new.path - oldest.path) / span.max(beat / 2.0);
        let has_backlog = self.window.iter().any(|sample| sample.own > standing / 2.0);
        // What passed for noise came with a queue after all.
        if std::mem::take(&mut self.floor.lowered) > standing {
            self.noise = Losses::default();
        }
        let mut recent = Losses::default();
        (self.window.iter()).for_each(|sample| recent.add(sample.hop));
        let lost = self.overflow(new, recent, has_backlog);
        let crossing = (1.0 - lost) * (1.0 - growth).max(0.0);
        Reading {
            beats: (new.seconds / beat).min(1.0),
            seconds: new.seconds.min(beat),
            harm: (least / standing).max(most / late).max(lost / P.overflow),
            excess,
            lost,
            shortfall: 1.0 - crossing,
            service: self.service(growth),
            level: new.level.min(oldest.level),
            is_confirmed: std::mem::take(&mut self.marked)
                || lost > 0.0 && span > 0.0
                || self.grown > late,
        }
    }

    /// Over the samples that `growth` spans.
    fn service(&self, growth: f32) -> f32 {
        let samples = || self.window.iter().take((self.window.len() - 1).max(1));
        let offered: f32 = samples()
            .map(|s| s.hop.sent / s.survival.max(1.0 - P.most))
            .sum();
        let crossed: f32 = samples().map(|s| s.hop.sent - s.hop.lost).sum();
        crossed / offered * (1.0 - growth).max(0.0)
    }

    /// The share that the queue has lost: what noise does not explain, by three standard deviations.
    fn overflow(&mut self, new: Sample, recent: Losses, has_backlog: bool) -> f32 {
        let expected = self.noise.share().unwrap_or(0.0) * recent.sent;
        let is_more = recent.lost > expected + 3.0 * (expected + 0.5).sqrt();
        self.wants_stamps = new.is_blind && is_more;
        if !has_backlog && !self.wants_stamps || recent.lost < expected {
            self.noise.fade(new.seconds, P.memory);
            self.noise.add(new.hop);
        }
        (recent.lost - expected) * f32::from(has_backlog && is_more) / recent.sent.max(1.0)
    }
}
