//! A limit on how much work others can cause.

use std::time::Duration;

const SECOND: Duration = Duration::from_secs(1);

/// A token bucket that holds one second's worth, kept as the time up to which it is spent.
#[derive(Clone, Copy, Debug, Default)]
pub struct Quota<const PER_SECOND: u32>(Duration);

impl<const PER_SECOND: u32> Quota<PER_SECOND> {
    /// False, with nothing taken, if that much is not left.
    pub fn take(&mut self, now: Duration, tokens: u32) -> bool {
        let spent = self.0.max(now) + SECOND * tokens / PER_SECOND;
        let affordable = spent <= now + SECOND;
        if affordable {
            self.0 = spent;
        }
        affordable
    }
}
