//! The `[[gateway]]` table. docs/reference/gateway.md describes each key.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

use faircast_base::{Key, invalid};
use faircast_net::{HostPort, UdpUrl, check_name};
use serde::Deserialize;

use super::port::{check_pair, overlap};
use crate::{Format, Settings};

const MAX_RECEIVERS: usize = 256;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct GatewayConfig {
    pub name: Option<String>,
    #[serde(deserialize_with = "UdpUrl::deserialize_listen")]
    pub listen: UdpUrl,
    #[serde(default)]
    pub to: Vec<HostPort>,
    #[serde(default)]
    pub guests: u16,
    #[serde(default)]
    pub format: Format,
    pub latency_ms: Option<u32>,
    pub timeout_s: Option<u32>,
    pub key_file: Option<PathBuf>,
}

/// A gateway with its defaults filled in and its key read, so that two can be compared.
#[derive(Clone, PartialEq)]
pub struct Plan {
    pub name: String,
    pub listen: UdpUrl,
    pub to: Vec<HostPort>,
    pub settings: Settings,
}

impl Plan {
    pub fn collides(&self, other: &Self) -> bool {
        let any =
            |a: SocketAddr, b: SocketAddr| a.ip().is_unspecified() && (a.is_ipv6() || b.is_ipv4());
        let (a, b) = (self.listen.addr(), other.listen.addr());
        a.port().abs_diff(b.port()) < 2 && (a.ip() == b.ip() || any(a, b) || any(b, a))
    }
}

impl GatewayConfig {
    fn check_receivers(&self) -> io::Result<()> {
        match self.to.len() + usize::from(self.guests) {
            0 => {
                return Err(invalid(
                    "there is no receiver: list some in `to`, or allow `guests`",
                ));
            }
            1..=MAX_RECEIVERS => {}
            count => {
                return Err(invalid(format!(
                    "`to` and `guests` make {count} receivers: the most is {MAX_RECEIVERS}"
                )));
            }
        }
        for (index, to) in self.to.iter().enumerate() {
            check_pair("`to`", to.port())?;
            if to
                .literal()
                .is_some_and(|to| overlap(self.listen.addr(), to))
            {
                return Err(invalid(format!(
                    "`to` has {to}, where the gateway itself listens: RTP and RTCP take two ports"
                )));
            }
            let near = |other: &&HostPort| {
                other.host() == to.host() && other.port().abs_diff(to.port()) < 2
            };
            if let Some(other) = self.to[..index].iter().find(near) {
                return Err(invalid(format!(
                    "`to` has both {other} and {to}: each receiver takes two ports of its own"
                )));
            }
        }
        Ok(())
    }

    fn settings(&self) -> io::Result<Settings> {
        check_pair("`listen`", self.listen.addr().port())?;
        self.check_receivers()?;
        let mut settings = Settings {
            format: self.format,
            guests: self.guests.into(),
            key: self.key_file.as_ref().map(Key::from_file).transpose()?,
            ..Settings::default()
        };
        match self.latency_ms {
            None => {}
            Some(ms @ 200..=10_000) => settings.latency = f64::from(ms) / 1e3,
            Some(ms) => {
                return Err(invalid(format!(
                    "a `latency_ms` of {ms} is out of range: use 200 to 10000"
                )));
            }
        }
        if let Some(seconds) = self.timeout_s {
            settings.timeout = (seconds > 0).then_some(seconds.into());
            settings.mute_timeout = settings.timeout;
        }
        Ok(settings)
    }
}

pub fn plan(configs: &[GatewayConfig]) -> io::Result<Vec<Plan>> {
    let mut plans: Vec<Plan> = Vec::new();
    for config in configs {
        let default = || format!("gateway-{}", config.listen.addr().port());
        let name = config.name.clone().unwrap_or_else(default);
        check_name(&name, "gateway")?;
        let plan = Plan {
            settings: config.settings().map_err(|error| about(&name, &error))?,
            name,
            listen: config.listen.clone(),
            to: config.to.clone(),
        };
        if let Some(other) = plans.iter().find(|other| other.collides(&plan)) {
            return Err(invalid(format!(
                "{} and {} need the same port: each gateway takes `listen` and the port above",
                other.name, plan.name
            )));
        }
        if plans.iter().any(|other| other.name == plan.name) {
            return Err(invalid(format!(
                "two gateways are called {}: give each its own `name`",
                plan.name
            )));
        }
        plans.push(plan);
    }
    Ok(plans)
}

pub fn about(name: &str, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{name}: {error}"))
}
