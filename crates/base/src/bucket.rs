//! The token bucket.

use std::time::Duration;

/// Holds `TOKENS`, starts full, and refills in `MILLIS`. It is kept as the time at which it will be
/// full again, as in the generic cell rate algorithm.
#[derive(Clone, Copy, Debug, Default)]
pub struct TokenBucket<const TOKENS: u32, const MILLIS: u64 = 1000>(Duration);

impl<const TOKENS: u32, const MILLIS: u64> TokenBucket<TOKENS, MILLIS> {
    fn worth(tokens: u32) -> Duration {
        Duration::from_millis(MILLIS) * tokens / TOKENS
    }

    /// False, with nothing taken, if that much is not left.
    pub fn take(&mut self, now: Duration, tokens: u32) -> bool {
        let affordable = self.0.max(now) + Self::worth(tokens) <= now + Self::worth(TOKENS);
        if affordable {
            self.spend(now, tokens);
        }
        affordable
    }

    /// Takes tokens even if that runs into debt.
    pub fn spend(&mut self, now: Duration, tokens: u32) {
        self.0 = self.0.max(now) + Self::worth(tokens);
    }

    /// From when there is a token.
    pub fn ready(&self) -> Duration {
        self.0.saturating_sub(Self::worth(TOKENS - 1))
    }
}
