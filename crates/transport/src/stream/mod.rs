//! Turns datagrams into paced frames and back. Knows nothing of keys or addresses.

mod ecn;
mod inbound;
mod label;
mod outbound;
mod queue;
mod reassembly;
mod repair;

pub use ecn::Ecn;
pub use inbound::Inbound;
pub use label::{Format, Importance, Label, Labeller};
pub use outbound::{Outbound, Transmit};
