//! The first stage: from counters, stamps and the radios to readings. It knows nothing of complaints.

mod floor;
mod flows;
mod link;
mod meter;
pub mod radio;
mod tallies;

pub use self::flows::{Flows, Meters, REST};
pub use self::link::{
    BLAME, LEAST_SURVIVAL, LONGEST_BEAT, Link, MARGIN, OVERFLOW, Patience, RECENT, Reading,
};
pub use self::meter::{DENSEST_CALL, Interval, LOUDEST_CALL, Losses, Meter, Nature, TRICKLE};
pub use self::tallies::{NO_ADDRESS, Tallies};
#[cfg(test)]
pub use self::{floor::TICK, flows::CROWD};
