//! Handshakes, encryption and reconnection, still with no I/O.
//!
//! The handshake is Noise `NNpsk0`. A welcome proves that the receiver saw the hello at its
//! address, and the first sealed packet proves the same of the sender.

mod client;
mod packet;
mod prober;
mod server;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub use client::Client;
pub use server::{Route, Server};

/// After this long without a word from the peer, a sender looks for a restarted receiver, and a
/// receiver accepts another sender. It is three keepalives.
const SUSPECT: Duration = Duration::from_millis(1500);
/// After this long, a session is closed.
const DEAD: Duration = Duration::from_secs(10);
/// The least time between two warnings about a peer.
const WARN_INTERVAL: Duration = Duration::from_secs(10);
