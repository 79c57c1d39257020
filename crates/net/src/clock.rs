//! The clock of the shells. State machines take the time as a `Duration` from any fixed origin.

use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);

pub fn now() -> Duration {
    ORIGIN.elapsed()
}

/// For tokio's timers. A time beyond the clock's range becomes one a century after the origin.
pub fn instant(time: Duration) -> tokio::time::Instant {
    (*ORIGIN + time.min(Duration::from_secs(100 * 365 * 86_400))).into()
}

/// The time since 1970, by which the kernel stamps packets.
pub fn wall() -> Duration {
    let now = SystemTime::now();
    now.duration_since(UNIX_EPOCH).unwrap_or_default()
}
