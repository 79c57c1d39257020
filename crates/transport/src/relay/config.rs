//! The `[[send]]` and `[[recv]]` tables. docs/reference/streams.md describes each key.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use faircast_base::invalid;
use faircast_net::{HostPort, UdpUrl, check_name};
use serde::Deserialize;

use crate::{Algorithm, Format, Key, Options};

/// A `[[send]]` table: carries what arrives on a local UDP port to a receiver.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SendConfig {
    #[doc(hidden)]
    pub name: Option<String>,
    #[doc(hidden)]
    pub from: UdpUrl,
    #[doc(hidden)]
    pub to: HostPort,
    #[serde(default)]
    #[doc(hidden)]
    pub cc: Algorithm,
    #[serde(default)]
    #[doc(hidden)]
    pub format: Format,
    #[doc(hidden)]
    pub key_file: Option<PathBuf>,
    #[doc(hidden)]
    pub latency_ms: Option<u64>,
    #[doc(hidden)]
    pub retransmit: Option<bool>,
    #[serde(default, deserialize_with = "faircast_net::deserialize_rate")]
    #[doc(hidden)]
    pub max_bps: Option<u64>,
    #[doc(hidden)]
    pub mtu: Option<u16>,
    #[doc(hidden)]
    pub discounts: Option<Vec<f64>>,
    #[doc(hidden)]
    pub rate_to: Option<UdpUrl>,
}

/// A `[[recv]]` table: hands a stream to a UDP port.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RecvConfig {
    #[doc(hidden)]
    pub name: Option<String>,
    #[serde(deserialize_with = "faircast_net::deserialize_listen")]
    #[doc(hidden)]
    pub listen: SocketAddr,
    #[doc(hidden)]
    pub to: UdpUrl,
    #[doc(hidden)]
    pub key_file: Option<PathBuf>,
}

/// A relay with its defaults filled in and its key read, so that two can be compared.
#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    pub name: String,
    pub port: SocketAddr,
    pub role: Role,
}

#[derive(Clone, Debug, PartialEq)]
#[expect(
    clippy::large_enum_variant,
    reason = "there are few, and they seldom move"
)]
pub enum Role {
    Send {
        from: UdpUrl,
        to: HostPort,
        options: Options,
        rate_to: Option<UdpUrl>,
    },
    Recv {
        to: UdpUrl,
        key: Option<Key>,
    },
}

impl SendConfig {
    fn role(&self) -> io::Result<Role> {
        let default = Options::default();
        let options = Options {
            cc: self.cc,
            format: self.format,
            key: self.key_file.as_ref().map(Key::from_file).transpose()?,
            latency: self
                .latency_ms
                .map_or(default.latency, Duration::from_millis),
            retransmit: self.retransmit.unwrap_or(default.retransmit),
            max_bps: self.max_bps,
            mtu: self.mtu.unwrap_or(default.mtu),
            discounts: self.discounts.clone().unwrap_or(default.discounts),
        };
        options.validate()?;
        if self.rate_to.as_ref() == Some(&self.from) {
            return Err(invalid(format!(
                "rate reports to {} would join the stream: use another port",
                self.from
            )));
        }
        Ok(Role::Send {
            from: self.from.clone(),
            to: self.to.clone(),
            options,
            rate_to: self.rate_to.clone(),
        })
    }
}

impl RecvConfig {
    fn role(&self) -> io::Result<Role> {
        if self.to == self.listen.into() {
            return Err(invalid(format!(
                "{} is where the stream comes in: send it on to another port",
                self.to
            )));
        }
        Ok(Role::Recv {
            to: self.to.clone(),
            key: self.key_file.as_ref().map(Key::from_file).transpose()?,
        })
    }
}

pub fn plan(send: &[SendConfig], recv: &[RecvConfig]) -> io::Result<Vec<Plan>> {
    let senders = send
        .iter()
        .map(|config| ("send", &config.name, config.from.addr(), config.role()));
    let receivers = recv
        .iter()
        .map(|config| ("recv", &config.name, config.listen, config.role()));
    let mut plans: Vec<Plan> = Vec::new();
    for (kind, name, port, role) in senders.chain(receivers) {
        let name = name
            .clone()
            .unwrap_or_else(|| format!("{kind}-{}", port.port()));
        check_name(&name, "stream")?;
        if let Some(other) = plans
            .iter()
            .find(|other| other.port == port && !port.ip().is_multicast())
        {
            return Err(invalid(format!(
                "streams {} and {name} both listen on {port}: give each its own port",
                other.name
            )));
        }
        if plans.iter().any(|other| other.name == name) {
            return Err(invalid(format!(
                "two streams are called {name}: give each its own `name`"
            )));
        }
        let role = role.map_err(|error| about(&name, &error))?;
        plans.push(Plan { name, port, role });
    }
    Ok(plans)
}

pub fn about(name: &str, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("stream {name}: {error}"))
}
