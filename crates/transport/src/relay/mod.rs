//! Joins streams to local UDP ports.

mod config;
mod task;

use std::io;

use serde::{Deserialize, Serialize};

use super::{ReceiverStats, SenderStats};
use config::Plan;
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
        let wanted = config::plan(send, recv)?;
        let previous: Vec<_> = self.0.iter().map(|relay| relay.plan().clone()).collect();
        let result = self.converge(&wanted).await;
        if result.is_err()
            && let Err(error) = self.converge(&previous).await
        {
            log::error!("cannot go back to the previous streams: {error}");
        }
        result
    }

    async fn converge(&mut self, wanted: &[Plan]) -> io::Result<()> {
        // First, since a changed relay needs its old port.
        let unwanted: Vec<_> = self
            .0
            .extract_if(.., |relay| !wanted.contains(relay.plan()))
            .collect();
        for relay in unwanted {
            relay.stop().await;
        }
        let mut result = Ok(());
        for plan in wanted {
            if !self.0.iter().any(|relay| relay.plan() == plan) {
                let started =
                    Relay::start(plan.clone()).map_err(|error| config::about(&plan.name, &error));
                result = result.and(started.map(|relay| self.0.push(relay)));
            }
        }
        self.0
            .sort_by_key(|relay| wanted.iter().position(|plan| plan == relay.plan()));
        result
    }

    /// One snapshot for each relay: senders first, in the order they were given.
    pub fn stats(&self) -> Vec<RelayStats> {
        self.0.iter().map(Relay::stats).collect()
    }
}
