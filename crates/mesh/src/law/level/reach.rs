//! Who is asked to yield to a link: its neighbours, a wider ring, or only its own flows.
//!
//! This plays the part of the paper's adaptive threshold. Others yield only while the link is
//! clearly better off for it, and where that is in doubt, it tries doing without them.

use super::params::P;

use super::link::Reading;
use super::queue::Queue;

#[derive(Clone, Copy, Debug, Default)]
pub struct Reach {
    /// Beyond the routers that the link's ends can hear, to those that can only disturb them.
    pub is_far: bool,
    /// The share of the level that the neighbours are let off. At 1 the link is too slow by itself,
    /// and thinning its own flows at least drops the right packets.
    pub let_off: f32,
    /// The share that crosses the link without their help, as far as is known.
    unaided: f32,
    /// The delay when they began to be let off.
    delay: f32,
    /// Beats since the last change, and those to wait before the next trial.
    age: f32,
    backoff: f32,
}

impl Reach {
    /// For a link that begins to ask.
    pub fn begin(&mut self, unaided: f32) {
        (self.unaided, self.age, self.is_far) = (unaided, 0.0, false);
        self.let_off = self.let_off.floor();
    }

    /// The link `leads` if its own level is the one in force, so that the neighbours would be free
    /// without it.
    pub fn update(&mut self, reading: &Reading, queue: &Queue, leads: bool) {
        let (beats, service) = (reading.seconds / reading.beat, 1.0 - queue.base);
        self.age += beats;
        let is_due = self.age > P.trial.max(self.backoff * f32::from(!self.is_far));
        if self.let_off == 0.0 {
            if is_due && leads && service < self.unaided + P.margin {
                (self.unaided, self.delay, self.age) = (service, queue.delay, 0.0);
                self.let_off = beats / P.ease;
            }
            return;
        }
        let is_trial = self.age < P.ease + P.steady;
        let is_worse = queue.delay > self.delay + reading.target || queue.overflow.is_on();
        if is_trial && is_worse || service < self.unaided - 2.0 * P.margin {
            self.ask(false, service - 2.0 * P.margin);
        } else if self.age > self.backoff.max(P.backoff) {
            self.ask(true, service);
        } else {
            self.let_off = (self.let_off + beats / P.ease).min(1.0);
        }
    }

    fn ask(&mut self, is_far: bool, unaided: f32) {
        *self = Self {
            is_far,
            unaided,
            backoff: (2.0 * self.backoff).clamp(P.backoff, 32.0 * P.backoff),
            ..Self::default()
        };
    }
}
