//! What the stamps from one neighbour say about the hop, over all its flows.

use std::collections::VecDeque;

use super::floor::Floor;
use super::meter::{Interval, Losses, Meter, Nature};
use crate::units::{Beats, Seconds, smooth};

/// A beat is the time of this many packets, from one second to [`LONGEST_BEAT`]: fewer say too little
/// about loss (`grid`).
const BEAT_PACKETS: f32 = 60.0;
pub const LONGEST_BEAT: Seconds = Seconds(3.0);
/// How long a mean remembers, and how long that of the noise does.
pub const RECENT: Seconds = Seconds(3.0);
const NOISE_MEMORY: Seconds = Seconds(30.0);
/// A difference between two shares that is more than their noise.
pub const MARGIN: f32 = 0.05;

/// What a flow can bear.
#[derive(Clone, Copy, Debug, Default)]
pub struct Patience {
    /// The queue, beyond one packet's time, that may stand for a whole beat.
    standing: Seconds,
    /// How long a packet may wait on its path.
    late: Seconds,
    /// A group's tally overtakes what is left of a burst, which then seems lost. So much of the flow's
    /// time is neither a queue nor a loss (`n-crowd`).
    burst: Seconds,
    nature: Nature,
}

impl Patience {
    /// A steady flow has no reason to wait, so even a short queue shows that the cliff is near (`n-fast`).
    const STEADY: Self = Self {
        standing: Seconds(0.009),
        late: Seconds(0.21),
        burst: Seconds::ZERO,
        nature: Nature::Steady,
    };
    /// Frames come in bursts. CoDel drops from 20 ms, and a frame is of no use after 0.4 s (`n-cameras`).
    const FRAMES: Self = Self {
        standing: Seconds(0.016),
        late: Seconds(0.23),
        burst: Seconds(0.05),
        nature: Nature::Fragile,
    };

    /// `max_delay` is that of the flow's class.
    pub fn of(meter: &Meter, max_delay: Option<Seconds>) -> Self {
        let usual = match meter.arrives_in_frames() {
            true => Self::FRAMES,
            false => Self::STEADY,
        };
        Self {
            late: max_delay.unwrap_or(usual.late),
            nature: max_delay.map_or(meter.nature(), |_| Nature::Fragile),
            ..usual
        }
    }
}

/// The share of what is late from which a queue is worth draining (`n-fast`).
const KNEE: f32 = 0.4;
/// The share that a queue may lose (`short-queue`).
pub const OVERFLOW: f32 = 0.01;
/// A queue that loses more loses its stamps too, so one must be enough (`n-fast`).
const STARVING: f32 = 0.5;
/// A hop with one part in so many of its path's delay answers for all of it (`grid`).
pub const BLAME: f32 = 6.0;
/// The least share of a flow that is taken to have been let through.
pub const LEAST_SURVIVAL: f32 = 1.0 - 0.85;

/// One stamp's account of its flow.
#[derive(Clone, Copy, Debug, Default)]
struct Sample {
    /// Queueing on this hop, and from the source to here.
    own: Seconds,
    path: Seconds,
    patience: Patience,
    /// The level under which it was sent, and the share of the flow that this let through.
    level: f32,
    survival: f32,
    /// It could not have shown a queue.
    is_blind: bool,
    /// The time since the sample before.
    seconds: Seconds,
    hop: Losses,
}

impl Sample {
    fn overtaken(&self) -> Seconds {
        self.patience.burst * f32::from(self.is_blind)
    }
}

/// How the link has fared over the last beat.
#[derive(Clone, Copy, Debug)]
pub struct Reading {
    /// The time since the reading before.
    pub beats: Beats,
    pub seconds: Seconds,
    /// The worst of three harms, each over what is acceptable: a queue that never empties, one that
    /// makes packets late, and one that loses them.
    pub harm: f32,
    /// The latest delay, beyond what is worth draining.
    pub excess: Beats,
    /// The share of the packets sent that have not crossed: lost, or added to the queue.
    pub shortfall: f32,
    /// The part of that which the queue has lost.
    pub lost: f32,
    /// The share of the source's packets that cross. Without a backlog, the link could do more.
    pub service: f32,
    /// The level that has held for the whole beat, and whether none has for any part of it.
    pub level: f32,
    pub is_unaided: bool,
    /// Whether loss, marks or growth bear the delay out. Alone it may be a clock's doing.
    pub is_confirmed: bool,
    /// That of the flow which waited longest, and its latest wait over what it can bear.
    pub nature: Nature,
    pub lateness: f32,
}

#[derive(Clone, Debug, Default)]
pub struct Link {
    floor: Floor,
    /// This epoch's sample and loss, and those of the last beat, newest first.
    open: Option<Sample>,
    /// The level and the survival of the heaviest flow.
    thinning: (f32, f32),
    hop: Losses,
    marked: bool,
    window: VecDeque<Sample>,
    /// Packets a second.
    rate: f32,
    /// Since the last reading.
    pub silent: Seconds,
    /// Means of the samples' `own` and `path`.
    pub delay: Seconds,
    path: Seconds,
    /// The delay that has built up step by step, as a queue's does and a clock's does not.
    grown: Seconds,
    pub loss: Losses,
    /// The loss and the mean delay of all its flows, those that back off too. They are only shown.
    pub shown: (Losses, Seconds),
    /// Loss without a backlog, which no thinning cures.
    pub noise: Losses,
    /// It loses packets, and only stamps could tell why.
    pub wants_stamps: bool,
}

impl Link {
    pub fn beat(&self) -> Seconds {
        Seconds((BEAT_PACKETS / self.rate).clamp(1.0, LONGEST_BEAT.0))
    }

    /// For when the offset between the two routers' clocks may have changed.
    pub fn forget_clocks(&mut self) {
        self.floor = Floor::default();
    }

    /// Under fq_codel a light flow may find no queue beside a long one, so only the `heaviest` can
    /// show that all is well. A responsive flow's queue is of its own making. Gives the flow's delay here.
    pub fn add(&mut self, interval: &Interval, patience: Patience, heaviest: bool) -> Seconds {
        let own = self.floor.delay(interval.transits, interval.seconds);
        let (loss, delay) = &mut self.shown;
        loss.add(interval.hop);
        // A mean by packets, which fades with the loss.
        *delay += (own - *delay) * (interval.hop.sent / loss.sent).clamp(0.0, 1.0);
        if interval.responsive {
            return own;
        }
        // A light flow may be the latest, but it has not been thinned like the one that fills the queue.
        if heaviest {
            self.thinning = (interval.lambda, interval.survival);
        }
        let new = Sample {
            own,
            path: interval.path_delay.max(own),
            patience,
            level: self.thinning.0,
            survival: self.thinning.1,
            is_blind: interval.is_blind,
            ..Sample::default()
        };
        let lateness = |sample: &Sample| sample.path / sample.patience.late;
        let counts = heaviest || lateness(&new) > 1.0;
        if counts && self.open.is_none_or(|old| lateness(&new) > lateness(&old)) {
            self.open = Some(new);
        }
        self.hop.add(interval.hop);
        self.loss.add(interval.hop);
        self.marked |= interval.is_marked;
        own
    }

    /// Closes an epoch.
    pub fn take(&mut self, seconds: Seconds) -> Option<Reading> {
        self.floor.age(seconds, self.loss.share() > Some(MARGIN));
        self.loss.fade(seconds, RECENT);
        self.shown.0.fade(seconds, RECENT);
        self.silent += seconds;
        let mut new = self.open.take()?;
        new.seconds = std::mem::take(&mut self.silent);
        new.hop = std::mem::take(&mut self.hop);
        let memory = RECENT * f32::from(!self.window.is_empty());
        let rate = new.hop.sent / new.seconds.0;
        smooth(&mut self.rate, rate, new.seconds, memory);
        smooth(&mut self.delay, new.own, new.seconds, Seconds(1.0));
        smooth(&mut self.path, new.path, new.seconds, Seconds(1.0));
        let rise = new.own - self.window.front().map_or(new.own, |last| last.own);
        self.grown += rise.min(new.patience.late * KNEE);
        self.grown = self.grown.max(Seconds::ZERO).min(new.own);
        self.window.push_front(new);
        let (beat, mut span) = (self.beat(), Seconds::ZERO);
        self.window.retain(|sample| {
            span += sample.seconds;
            span - sample.seconds < beat * 1.1
        });
        Some(self.judge(new))
    }

    fn judge(&mut self, new: Sample) -> Reading {
        let (beat, Patience { standing, late, .. }) = (self.beat(), new.patience);
        let standing = standing + Seconds(self.rate.recip()).min(LONGEST_BEAT * 2.0 / BEAT_PACKETS);
        // Viewers feel the whole path's delay. A hop with little of it leaves that to others.
        let blame = (self.delay * BLAME / self.path.max(Seconds(f32::EPSILON))).min(1.0);
        let delay = |sample: &Sample| sample.own.max(sample.path * blame);
        let delays = || self.window.iter().map(delay);
        let oldest = self.window[self.window.len() - 1];
        let span = Seconds(self.window.iter().map(|it| it.seconds.0).sum()) - oldest.seconds;
        let least = delays().fold(delay(&new), Seconds::min) * f32::from(span > beat / 2.0);
        let most = delays().fold(Seconds::ZERO, Seconds::max);
        let growth = (new.path - oldest.path) / span.max(beat / 2.0);
        let waits = |it: &Sample| it.own > it.overtaken().max(standing / 2.0);
        let has_backlog = self.window.iter().any(waits);
        // What passed for noise came with a queue after all.
        if std::mem::take(&mut self.floor.lowered) > standing {
            self.noise = Losses::default();
        }
        let mut recent = Losses::default();
        (self.window.iter()).for_each(|sample| recent.add(sample.hop));
        let lost = self.overflow(new, recent, has_backlog);
        let crossing = (1.0 - lost) * (1.0 - growth).max(0.0);
        Reading {
            beats: Beats((new.seconds / beat).min(1.0)),
            seconds: new.seconds.min(beat),
            harm: (least / standing).max(most / late).max(lost / OVERFLOW),
            excess: Beats((delay(&new) - late * KNEE).max(Seconds::ZERO) / beat),
            lost,
            shortfall: 1.0 - crossing,
            service: self.service(growth),
            level: new.level.min(oldest.level),
            is_unaided: new.level.max(oldest.level) < MARGIN,
            is_confirmed: std::mem::take(&mut self.marked)
                || lost > 0.0 && span > Seconds::ZERO
                || lost > STARVING
                || self.grown > late,
            nature: new.patience.nature,
            lateness: delay(&new) / late,
        }
    }

    /// Over the samples that `growth` spans.
    fn service(&self, growth: f32) -> f32 {
        let samples = || self.window.iter().take((self.window.len() - 1).max(1));
        let offered: f32 = samples()
            .map(|s| s.hop.sent / s.survival.max(LEAST_SURVIVAL))
            .sum();
        let crossed: f32 = samples().map(|s| s.hop.sent - s.hop.lost).sum();
        crossed / offered * (1.0 - growth).max(0.0)
    }

    /// The share that the queue has lost: what noise does not explain, by three standard deviations.
    fn overflow(&mut self, new: Sample, recent: Losses, has_backlog: bool) -> f32 {
        let expected = self.noise.share().unwrap_or(0.0) * recent.sent;
        let overtaken = self.rate * new.overtaken().0;
        let is_more = recent.lost > expected + overtaken + 3.0 * (expected + 0.5).sqrt();
        self.wants_stamps = new.is_blind && is_more;
        if !has_backlog && !self.wants_stamps || recent.lost < expected {
            self.noise.fade(new.seconds, NOISE_MEMORY);
            self.noise.add(new.hop);
        }
        (recent.lost - expected) * f32::from(has_backlog && is_more) / recent.sent.max(1.0)
    }
}
