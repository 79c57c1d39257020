//! One router's share of FairCast, with no I/O: flow entries, reports and the time come in, and
//! orders for the kernel and reports go out. The daemon and the virtual-time model both run it.
//!
//! The law is a pipeline, and no stage imports a later one:
//!
//! 1. `measure` turns counters and stamps into a reading for each flow and each incoming link.
//! 2. `level` turns readings into this router's complaints, which `exchange` spreads.
//! 3. `allowance` says what the complaints in force leave to a flow.
//! 4. `enforce` turns that into orders for the kernel, and advice for encoders.

mod allowance;
mod enforce;
mod exchange;
pub mod groups;
mod level;
mod measure;
pub mod odmrp;
pub mod operator;
mod policy;
mod ports;
mod router;
#[cfg(test)]
mod tests;
pub mod units;

use std::time::Duration;

use faircast_common::control::EPOCH_MILLIS;

pub use self::allowance::{Demands, Owed};
pub use self::enforce::Orders;
pub use self::exchange::records::{Cause, Complaint, Load, Request, Tally, short_id};
pub use self::exchange::{Counts, MAX_KEYS, Neighbor, Outgoing, mail};
pub use self::level::Health;
pub use self::measure::{Meter, REST, radio};
pub use self::policy::{Law, Mode};
pub use self::ports::Interface;
pub use self::router::Router;

pub const EPOCH: Duration = Duration::from_millis(EPOCH_MILLIS);
/// How long the kernel goes on obeying an agent that has fallen silent.
pub const LEASE: Duration = Duration::from_secs(2);
