//! What the daemon hosts on ports that the config names.

use anyhow::Result;

use super::hosted::Hosted;
use super::metrics::http::Exporter;
use crate::config::Config;

pub struct Services {
    pub exporter: Exporter,
    pub hosted: Hosted,
}

impl Services {
    /// Those that are unchanged are not disturbed.
    pub async fn apply(&mut self, config: &Config) -> Result<()> {
        let metrics = config.metrics.map(|listen| listen.0);
        self.exporter.listen(metrics, config.wait).await?;
        self.hosted.update(Some(config.clone())).await
    }

    /// Goes from `old` to `new`. If one kind of service cannot, the others go back too.
    pub async fn change(&mut self, old: &Config, new: &Config) -> Result<()> {
        self.hosted.refresh().await?;
        let changed = self.apply(new).await;
        if changed.is_err()
            && let Err(error) = self.apply(old).await
        {
            log::error!("cannot go back to the previous config: {error:#}");
        }
        changed
    }
}
