//! An RTP gateway that fits streams to the wireless hop, after "GRCA: A Gateway-based Rate Control
//! Algorithm for the CBR Traffic over the Wireless Link" by Lee, Yi, Won and Choi.
//! docs/reference/gateway.md is its manual.
//!
//! [`Gateway`] and [`Client`] are state machines: times are seconds on any steady clock, and rates
//! are bits of IP per second. Only [`host`] does I/O or reads a clock.

// What both ends share.
mod meter;
mod reception;
mod schedule;
mod trust;
mod wire;

// The mobile host.
mod client;

// The gateway, from the sender's side to the receiver's.
mod source;

mod ledger;
mod numbers;
mod repairs;
mod track;

mod law;
mod mute;
mod path;
mod receiver;

mod translator;

pub mod host;
mod stats;
#[cfg(test)]
mod tests;

pub use client::Client;
pub use host::{GatewayConfig, Gateways};
pub use law::Law;
pub use mute::FirstHop;
pub use reception::Reception;
pub use source::Format;
pub use stats::{ClientStats, GatewayStats, ReceiverStats, SourceStats};
pub use translator::{Channel, Gateway, Settings, Transmit};
pub use wire::Report;

use std::net::SocketAddr;

/// IPv4 and UDP.
pub const ENVELOPE: usize = 28;

fn bits(datagram: &[u8]) -> f64 {
    8.0 * (datagram.len() + ENVELOPE) as f64
}

/// RTCP uses the port above RTP's (RFC 3550, 11).
pub fn control_address(mut rtp: SocketAddr) -> SocketAddr {
    rtp.set_port(rtp.port().wrapping_add(1));
    rtp
}

/// How far RTP timestamp `a` is ahead of `b`.
fn ahead(a: u32, b: u32) -> i32 {
    a.wrapping_sub(b) as i32
}
