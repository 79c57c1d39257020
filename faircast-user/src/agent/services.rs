//! What the daemon hosts on ports that the config names.

use anyhow::Result;
use tokio::sync::mpsc;

use super::config::Config;
use super::metrics::http::{Exporter, Scrape};
use crate::gateway::Gateways;
use crate::transport::Relays;

pub struct Services {
    exporter: Exporter,
    pub streams: Relays,
    pub gateways: Gateways,
}

impl Services {
    pub fn new(scrapes: mpsc::Sender<Scrape>) -> Self {
        Self {
            exporter: Exporter::new(scrapes),
            streams: Relays::default(),
            gateways: Gateways::default(),
        }
    }

    /// Those that are unchanged are not disturbed.
    pub async fn apply(&mut self, config: &Config) -> Result<()> {
        let metrics = config.metrics.map(|listen| listen.0);
        self.exporter.listen(metrics, config.wait).await?;
        self.streams.apply(&config.send, &config.recv).await?;
        Ok(self.gateways.apply(&config.gateway).await?)
    }

    /// Goes from `old` to `new`, or stays with `old`.
    pub async fn change(&mut self, old: &Config, new: &Config) -> Result<()> {
        let changed = self.apply(new).await;
        if changed.is_err()
            && let Err(error) = self.apply(old).await
        {
            log::error!("cannot go back to the previous config: {error:#}");
        }
        changed
    }
}
