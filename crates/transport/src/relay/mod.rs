//! Joins streams to local UDP ports.

mod config;
mod task;

use std::io;

use serde::{Deserialize, Serialize};

use super::{ReceiverStats, SenderStats};
pub use config::{RecvConfig, SendConfig};
use task::Relay;

/// A set of running relays. Dropping it stops them.
#[derive(Default)]
pub struct Relays(Vec<Relay>);

/// A snapshot of one relay.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RelayStats {
    /// Its configured name, or else its direction and port.
    pub name: String,
    /// Where it listens.
    pub from: String,
    /// Where it sends.
    pub to: String,
    /// Why it has stopped working, if it has. [`Relays::apply`] starts it again.
    pub failure: Option<String>,
    /// The stream's own figures.
    #[serde(flatten)]
    pub end: RelayEnd,
}

/// Which end of a stream a relay is.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "role", rename_all = "lowercase")]
pub enum RelayEnd {
    /// From a `[[send]]` table.
    Send(SenderStats),
    /// From a `[[recv]]` table.
    Recv(ReceiverStats),
}

impl Relays {
    /// Checks a configuration and reads its keys, without starting anything.
    pub fn check(send: &[SendConfig], recv: &[RecvConfig]) -> io::Result<()> {
        config::plan(send, recv).map(drop)
    }

    /// Makes these the running relays. Those that are unchanged are not disturbed. On an error,
    /// the previous set runs on.
    pub async fn apply(&mut self, send: &[SendConfig], recv: &[RecvConfig]) -> io::Result<()> {
        faircast_net::converge(&mut self.0, &config::plan(send, recv)?).await
    }

    /// One snapshot for each relay: senders first, in the order they were given.
    pub fn stats(&self) -> Vec<RelayStats> {
        self.0.iter().map(Relay::stats).collect()
    }
}
