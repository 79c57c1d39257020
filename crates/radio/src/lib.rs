//! One Wi-Fi channel and the stations on it, as plain state: frames and the time go in, and frames
//! come out. A seed always gives the same result, in virtual time or between TAP devices.
//!
//! A frame passes mac80211's queue (`fq_codel`), the driver's (`block_ack`), contention (`edca`)
//! and the air (`channel`). `docs/design/lab.md` lists the parameters, and compares the result with
//! ns-3.
//!
//! Nothing here is generic, so that the optimisation of this crate also serves unoptimised callers.

mod airtime;
mod block_ack;
mod channel;
mod edca;
mod ethernet;
mod fq_codel;
mod frame;
mod phy;
mod radio;
mod rate;
mod station;

pub use airtime::Airtime;
pub use frame::{Frame, Node};
pub use phy::{MCAST_RATES, Quirks, Settings, Standard};
pub use radio::{Arrival, Radio, Site};

/// A time since the start, or a duration.
type Nanos = u64;

const MICROSECOND: Nanos = 1_000;
const MILLISECOND: Nanos = 1_000_000;
