//! Contention for the air: each access category waits out a pause, and then counts down its slots.

use crate::Nanos;
use crate::frame::Frame;
use crate::phy::Phy;

#[derive(Clone, Copy)]
pub struct Category {
    /// Slots of silence, beyond a SIFS, before the count starts.
    pause: u64,
    /// How many slots a backoff is drawn from: at first, and at most.
    window: [u64; 2],
    pub aggregates: bool,
}

impl Category {
    const fn new(pause: u64, window: [u64; 2], aggregates: bool) -> Self {
        Self {
            pause,
            window,
            aggregates,
        }
    }
}

/// Voice, video, best effort and background, with 802.11's default parameters. mac80211 starts no
/// aggregation for voice.
pub const EDCA: [Category; 4] = [
    Category::new(2, [4, 8], false),
    Category::new(2, [8, 16], true),
    Category::new(3, [16, 1024], true),
    Category::new(7, [16, 1024], true),
];

/// What IBSS makes of a category.
pub fn without_priority(category: Category) -> Category {
    Category {
        aggregates: category.aggregates,
        ..EDCA[2]
    }
}

/// 802.11b's only one.
pub const DCF: Category = Category::new(2, [32, 1024], false);

/// An index into [`EDCA`]. mac80211 sends all broadcast as best effort.
pub fn category_of(frame: &Frame) -> usize {
    const EF: u8 = 46;
    match frame.to.map_or(0, |_| frame.tos >> 2) {
        EF | 48.. => 0,
        32.. => 1,
        8..24 => 3,
        _ => 2,
    }
}

pub struct Backoff {
    pub category: Category,
    slot: Nanos,
    pause: Nanos,
    tries: u32,
    is_dcf: bool,
    /// What remained when the air last fell idle. Under DCF they run down with an empty queue too.
    slots: u64,
    /// When the queue last stopped being empty.
    woken: Nanos,
    /// Unanswered exchanges in a row.
    pub failures: u32,
}

impl Backoff {
    pub fn new(category: Category, phy: &Phy) -> Self {
        Self {
            category,
            slot: phy.slot,
            pause: phy.sifs + category.pause * phy.slot,
            tries: phy.hardware_tries,
            is_dcf: phy.is_dcf,
            slots: 0,
            woken: 0,
            failures: 0,
        }
    }

    /// When it may send, if the air stays idle.
    pub fn due(&self, idle_since: Nanos) -> Nanos {
        match self.is_dcf {
            true => (idle_since + self.slots * self.slot).max(self.woken) + self.pause,
            false => (idle_since + self.pause).max(self.woken) + self.slots * self.slot,
        }
    }

    /// The air has become busy.
    pub fn freeze(&mut self, idle_since: Nanos, now: Nanos) {
        let start = (idle_since + self.pause).max(if self.is_dcf { 0 } else { self.woken });
        let counted = now.saturating_sub(start) / self.slot;
        self.slots = self.slots.saturating_sub(counted);
    }

    /// A frame has come to the empty queue. Under DCF it needs a backoff only if it finds the air busy.
    pub fn wake(&mut self, now: Nanos, is_busy: bool, rng: &mut fastrand::Rng) {
        self.woken = now;
        if !self.is_dcf || is_busy && self.slots == 0 {
            self.draw(rng);
        }
    }

    /// An exchange is over.
    pub fn restart(&mut self, answered: bool, rng: &mut fastrand::Rng) {
        self.failures = match answered {
            true => 0,
            false => (self.failures + 1) % self.tries,
        };
        self.draw(rng);
    }

    fn draw(&mut self, rng: &mut fastrand::Rng) {
        let [first, most] = self.category.window;
        self.slots = rng.u64(..(first << self.failures).min(most));
    }
}
