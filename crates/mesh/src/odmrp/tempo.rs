//! Whether a radio that tells no bit rates is a slow one, on which a copy takes as long as a broadcast.

use std::time::Duration;

/// At 1 or 2 Mbit/s, no two reports can arrive so close together.
const CLOSE: Duration = Duration::from_micros(700);
/// A claim is sent just behind a pulse, so on a fast radio few come without such a pair.
const CLAIMS: u8 = 8;

#[derive(Debug, Default)]
pub struct Tempo {
    last: Option<Duration>,
    is_fast: bool,
    claims: u8,
}

impl Tempo {
    pub fn note_report(&mut self, now: Duration) {
        self.is_fast |= self
            .last
            .replace(now)
            .is_some_and(|last| now < last + CLOSE);
    }

    pub fn note_claim(&mut self) {
        self.claims = self.claims.saturating_add(1);
    }

    pub fn is_slow(&self) -> bool {
        !self.is_fast && self.claims >= CLAIMS
    }
}
