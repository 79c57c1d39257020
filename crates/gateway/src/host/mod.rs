//! The thin shell: sockets, tasks and the clock.

mod client;
mod config;
mod port;
mod task;

use std::io;

pub use client::HostedClient;
pub use config::GatewayConfig;
use config::Plan;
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
        let wanted = config::plan(configs)?;
        let previous: Vec<_> = self.0.iter().map(|hosted| hosted.plan.clone()).collect();
        let result = self.start(&wanted).await;
        if result.is_err()
            && let Err(error) = self.start(&previous).await
        {
            log::error!("cannot go back to the previous gateways: {error}");
        }
        let kept = if result.is_ok() { wanted } else { previous };
        let mut running = std::mem::take(&mut self.0);
        for plan in kept {
            if let Some(index) = running.iter().position(|hosted| hosted.serves(&plan)) {
                let mut hosted = running.swap_remove(index);
                hosted.update(plan);
                self.0.push(hosted);
            }
        }
        for hosted in running {
            hosted.stop().await;
        }
        result
    }

    /// Starts those that are not running, and stops only what holds their ports.
    async fn start(&mut self, plans: &[Plan]) -> io::Result<()> {
        for plan in plans {
            if self.0.iter().any(|hosted| hosted.serves(plan)) {
                continue;
            }
            while let Some(index) = self.0.iter().position(|h| h.plan.collides(plan)) {
                self.0.remove(index).stop().await;
            }
            let hosted = Hosted::start(plan.clone());
            self.0
                .push(hosted.map_err(|e| config::about(&plan.name, &e))?);
        }
        Ok(())
    }

    /// One snapshot for each gateway, in the order they were given.
    pub fn stats(&self) -> Vec<GatewayStats> {
        self.0.iter().map(Hosted::stats).collect()
    }
}
