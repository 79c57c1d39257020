//! The clock and the random numbers of the operating system.

use std::time::Duration;

use anyhow::{Context, Result};

use crate::plane;

/// The kernel's stamps share this clock.
pub fn now() -> Duration {
    Duration::from_nanos(plane::monotonic_nanos())
}

/// Waits for entropy, as the standard library's does not: a router that drew the same number at
/// every boot would believe recordings.
pub fn random() -> Result<u64> {
    getrandom::u64().context("no random numbers")
}
