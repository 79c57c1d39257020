//! Turns datagrams into paced frames and back. Knows nothing of keys or addresses.

mod cut;
mod ecn;
mod fec;
mod inbound;
mod label;
mod outbound;
mod playout;
mod queue;
mod reassembly;
mod repair;
mod seams;

pub use ecn::Ecn;
pub use inbound::Inbound;
pub use label::{Format, Importance, Label, Labeller, Picture};
pub use outbound::{Outbound, Transmit};
