//! The thin shell: sockets, tasks and the clock.

mod client;
mod config;
mod port;
mod task;

use std::io;

pub use client::HostedClient;
pub use config::GatewayConfig;
use task::Hosted;

use super::GatewayStats;

/// A set of running gateways. Dropping it stops them.
#[derive(Default)]
pub struct Gateways(Vec<Hosted>);

impl Gateways {
    /// Checks a configuration and reads its keys, without starting anything.
    pub fn check(configs: &[GatewayConfig]) -> io::Result<()> {
        config::plan(configs).map(drop)
    }

    /// Makes these the running gateways. One whose name or receivers alone have changed runs on,
    /// and its other receivers notice nothing. On an error, the previous set runs on.
    pub async fn apply(&mut self, configs: &[GatewayConfig]) -> io::Result<()> {
        faircast_net::converge(&mut self.0, &config::plan(configs)?).await
    }

    /// One snapshot for each gateway, in the order they were given.
    pub fn stats(&self) -> Vec<GatewayStats> {
        self.0.iter().map(Hosted::stats).collect()
    }
}
