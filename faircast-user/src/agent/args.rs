//! The command line, and how it overrides the config file.

use std::path::PathBuf;

use anyhow::{Result, anyhow, ensure};
use faircast_mesh::{Law, Mode};

use crate::config::{Config, Group, Listen};

/// Shares a Wi-Fi mesh fairly among streams. Run it on every router.
#[derive(Clone, Debug, clap::Parser)]
#[command(name = "faircastd", version)]
pub struct Args {
    /// A mesh interface; repeat for several
    #[arg(long = "iface", value_name = "IFACE", num_args = 1..)]
    interfaces: Vec<String>,
    /// A TOML file with flow classes and other settings; flags override it
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Where faircastctl finds this daemon [default: /run/faircastd.sock]
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// Whether to drop packets, or only to measure [default: enforce]
    #[arg(long, value_enum)]
    mode: Option<Mode>,
    /// How to decide what each flow yields [default: level]
    #[arg(long, value_enum)]
    law: Option<Law>,
    /// Relay a multicast group; repeat for several
    #[arg(long, value_name = "GROUP")]
    relay: Vec<Group>,
    /// Forward in TC or XDP the flows that Linux has just forwarded unchanged between mesh interfaces
    #[arg(long)]
    fast_path: bool,
    /// Serve Prometheus metrics over HTTP
    #[arg(long, value_name = "ADDR:PORT")]
    metrics: Option<Listen>,
    /// Believe only routers that hold the mesh key in this file; repeat while changing keys
    #[arg(long, value_name = "FILE")]
    pub key_file: Vec<PathBuf>,
    /// Keep the history of incidents in this file, so that it outlasts a restart
    #[arg(long, value_name = "FILE")]
    history: Option<PathBuf>,
    /// Start even if no interface exists yet
    #[arg(long)]
    wait: bool,
}

impl Args {
    /// Reads the file, if there is one, and lays the flags over it.
    pub fn config(&self) -> Result<Config> {
        let skip_overridden_keys = |config: &mut Config| {
            if !self.key_file.is_empty() {
                config.set_key_files(&[]);
            }
        };
        let mut config = match &self.config {
            Some(path) => Config::load_with(path, skip_overridden_keys)?,
            None => Config::default(),
        };
        if !self.interfaces.is_empty() {
            config.interfaces.clone_from(&self.interfaces);
        }
        if let Some(socket) = &self.socket {
            config.socket.clone_from(socket);
        }
        if !self.key_file.is_empty() {
            config.set_key_files(&self.key_file);
        }
        config.history = self.history.clone().or(config.history);
        config.metrics = self.metrics.or(config.metrics);
        config.mode = self.mode.unwrap_or(config.mode);
        config.law = self.law.unwrap_or(config.law);
        config.multicast.relay.extend(&self.relay);
        config.fast_path |= self.fast_path;
        config.wait |= self.wait;
        ensure!(
            !config.interfaces.is_empty(),
            "no mesh interface is named; run, for example, faircastd --iface wlan0"
        );
        config.complete().map_err(|fault| anyhow!(fault.message))?;
        Ok(config)
    }
}
