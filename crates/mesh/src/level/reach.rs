//! Who is asked to yield to a link. This plays the part of the paper's adaptive threshold: others go
//! on yielding only if the link carries more for it.

use super::queue::SETTLE;
use crate::measure::{MARGIN, Reading};
use crate::units::{Beats, smooth};

/// Hops that a complaint goes at first: to whoever either end of the link can hear (`bystander`).
pub const NEAR: u8 = 2;
/// How long a ring of neighbours has to show that it helps (`a_link_that_is_just_slow`).
pub const TRIAL: Beats = Beats(6.0);
/// How long a verdict that it does not help stands.
pub const RETRY: Beats = Beats(120.0);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Ring {
    /// The routers that either end of the link can hear.
    #[default]
    Near,
    /// Those too that its sender can only sense.
    Far,
    /// Nobody: the link is too slow by itself. Thinning its own flows still drops the right packets.
    Own,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Reach {
    pub ring: Ring,
    /// The link's service: when nobody yielded, of late, and at best since the ring last changed.
    unaided: f32,
    service: f32,
    best: f32,
    /// Since then.
    age: Beats,
}

impl Reach {
    /// For a link that begins to ask. Under a level that is in force already, nobody knows what it
    /// would carry unaided.
    pub fn new(reading: &Reading) -> Self {
        let service = reading.service * f32::from(reading.level < MARGIN);
        Self {
            unaided: service,
            service,
            ..Self::default()
        }
    }

    pub fn update(&mut self, reading: &Reading) {
        smooth(
            &mut self.service,
            reading.service,
            reading.beats,
            SETTLE / 2.0,
        );
        self.best = self.best.max(self.service);
        self.age += reading.beats;
        // Without a backlog, the service is only what the link was offered.
        let is_full = reading.harm > 1.0;
        if is_full && reading.is_unaided && self.ring == Ring::Near {
            let known = if self.unaided > 0.0 {
                self.unaided
            } else {
                1.0
            };
            (self.unaided, self.service) = (known.min(reading.service), reading.service);
            (self.age, self.best) = (Beats::ZERO, 0.0);
        }
        // The best of many readings is above their mean by chance alone.
        let is_in_vain =
            self.age > TRIAL && self.best < (self.unaided + 2.0 * MARGIN).min(1.0 - MARGIN);
        let is_worse = is_full && self.service < self.unaided - 2.0 * MARGIN;
        self.ring = match self.ring {
            Ring::Near if is_in_vain => Ring::Far,
            Ring::Far if is_in_vain => Ring::Own,
            Ring::Own if is_worse || self.age > RETRY => {
                self.unaided = self.service;
                Ring::Near
            }
            _ => return,
        };
        (self.age, self.best) = (Beats::ZERO, 0.0);
    }
}
