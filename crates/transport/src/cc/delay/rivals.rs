//! Holds a share of the link beside flows that fill the queue.
//!
//! A queue that is the flow's own shrinks with its window. So one that stands is put to a test: the
//! window is halved, and if the delay does not follow, giving way is of no use. For one term the window
//! is then restored, and behaves much as Cubic's does (RFC 9438). Each term ends with another test.

use std::time::Duration;

use super::{IN_USE, PACKET, Sample};

/// What is left of the window after congestion: Cubic's share, and in a contest a milder one, which
/// makes up for giving way after each term.
const BETA: f64 = 0.7;
const CONTEST_BETA: f64 = 0.82;
/// A queue stands above this multiple of the target, and is tested after so many loops.
const STANDING: f64 = 1.5;
const PATIENCE: f64 = 4.0;
/// Loops for which a test lasts.
const TEST: f64 = 2.0;
/// The round trip has not followed if this share of it is left. Alone, a half would be.
const STUBBORN: f64 = 0.65;
/// If this share is left, the flow has next to nothing of the link, and its window is raised by half.
const UNMOVED: f64 = 0.95;
/// A term begins with at least this share of the flow's best rate, however slowly it was pushed aside.
const KEPT: f64 = 0.45;
/// A term lasts for this many loops, and for this many seconds at least.
const TERM_LOOPS: f64 = 10.0;
const MIN_TERM: f64 = 6.0;
/// Seconds of queue that no flow which reads delay would keep.
const BLOATED: f64 = 0.1;
/// For this long after an overflow, someone is taken to be filling the queue.
const OVERFLOW_MEMORY: Duration = Duration::from_secs(30);
/// Cubic's `C`, in packets per second cubed.
const CUBIC: f64 = 0.4;
/// The least growth in each loop of a contest, as a share of the window, and the growth until the
/// first overflow. Cubic's own would take minutes to win a share of a deep queue.
const GROWTH: f64 = 0.02;
const FIRST_GROWTH: f64 = 0.3;

#[derive(Clone, Copy, Default)]
enum Phase {
    #[default]
    Yielding,
    /// With the loop's length before it.
    Testing(f64),
    /// Until then.
    Contesting(Duration),
}

#[derive(Default)]
pub struct Rivals {
    phase: Phase,
    /// Loops for which the queue has stood, the test has run, or in a contest the queue has been short.
    loops: f64,
    /// The window before the flow gave way.
    claim: f64,
    /// When the queue last overflowed, and the window until then.
    overflow: Option<(Duration, f64)>,
}

impl Rivals {
    pub fn is_contesting(&self) -> bool {
        !matches!(self.phase, Phase::Yielding)
    }

    /// Returns the next window.
    pub fn on_congestion(&mut self, sample: &Sample, window: f64, marked: bool) -> f64 {
        if marked {
            // A router that marks shares the link out itself.
            *self = Self::default();
            return BETA * window;
        }
        match self.phase {
            Phase::Testing(_) => return window,
            Phase::Yielding => self.loops += PATIENCE,
            Phase::Contesting(_) => {}
        }
        self.overflow = Some((sample.now, window));
        window
            * if self.is_contesting() {
                CONTEST_BETA
            } else {
                BETA
            }
    }

    /// The next window, unless delay is to decide it.
    pub fn contest(&mut self, sample: &Sample, window: f64) -> Option<f64> {
        self.overflow
            .take_if(|(at, _)| sample.now >= *at + OVERFLOW_MEMORY);
        // Beside a flow that fills the queue, the least RTT may hold most of that queue.
        let stands = match self.overflow.is_some() && self.is_contesting() {
            true => sample.queue > sample.transmission + sample.target / 3.0,
            false => sample.queue > STANDING * sample.target,
        };
        let in_use = sample.flight > IN_USE * window;
        self.loops += sample.elapsed / sample.loop_time;
        match self.phase {
            Phase::Yielding if sample.queue < sample.target => {
                (self.loops, self.claim) = (0.0, window);
                None
            }
            Phase::Yielding if self.loops < PATIENCE || !stands => {
                self.claim = self.claim.max(window);
                None
            }
            Phase::Yielding => Some(self.test(sample, window)),
            Phase::Testing(_) if self.loops < TEST => Some(window),
            Phase::Testing(before) => self.judge(sample, sample.loop_time / before, stands),
            Phase::Contesting(ends) if sample.now >= ends && in_use => {
                self.claim = window;
                Some(self.test(sample, window))
            }
            Phase::Contesting(_) => {
                if stands {
                    self.loops = 0.0;
                } else if self.loops > PATIENCE {
                    self.phase = Phase::Yielding;
                }
                Some(if in_use {
                    self.grow(sample, window)
                } else {
                    window
                })
            }
        }
    }

    fn test(&mut self, sample: &Sample, window: f64) -> f64 {
        (self.phase, self.loops) = (Phase::Testing(sample.loop_time), 0.0);
        window / 2.0
    }

    /// `left` is the share of the loop's length that the test has left.
    fn judge(&mut self, sample: &Sample, left: f64, stands: bool) -> Option<f64> {
        self.loops = 0.0;
        if left < STUBBORN || !stands {
            (self.phase, self.claim) = (Phase::Yielding, BETA * self.claim);
            return None;
        }
        let term = (TERM_LOOPS * sample.loop_time).max(MIN_TERM);
        self.phase = Phase::Contesting(sample.now + Duration::from_secs_f64(term));
        let is_crowded_out = left > UNMOVED && sample.queue > BLOATED;
        let in_use = sample.flight > IN_USE * self.claim / 2.0;
        let claim = self.claim * if is_crowded_out && in_use { 1.5 } else { 1.0 };
        Some(claim.max(KEPT * sample.best_rate * sample.loop_time))
    }

    fn grow(&self, sample: &Sample, window: f64) -> f64 {
        if self.overflow.is_none() && sample.queue < BLOATED {
            return window;
        }
        let loops = (sample.elapsed / sample.loop_time).min(1.0);
        let cubic = self
            .overflow
            .map_or(window * (1.0 + FIRST_GROWTH), |(at, plateau)| {
                let back_after = (plateau / PACKET * (1.0 - CONTEST_BETA) / CUBIC).cbrt();
                let time = sample.now.saturating_sub(at).as_secs_f64() - back_after;
                plateau + CUBIC * time.powi(3) * PACKET
            });
        let least = window + (GROWTH * window).max(PACKET / 2.0);
        let wanted = cubic.min(window * (1.0 + FIRST_GROWTH)).max(least);
        window + loops * (wanted - window)
    }
}
