//! Addresses as people write them.

use std::fmt;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::str::FromStr;

use faircast_base::invalid;
use serde::Deserialize;

/// `udp://ADDR:PORT`, as ffmpeg and GStreamer write it.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct UdpUrl(pub SocketAddr);

impl FromStr for UdpUrl {
    type Err = io::Error;

    fn from_str(text: &str) -> io::Result<Self> {
        let addr =
            text.strip_prefix("udp://")
                .and_then(|rest| match rest.strip_prefix("localhost:") {
                    Some(port) => Some((Ipv4Addr::LOCALHOST, port.parse().ok()?).into()),
                    None => rest.parse::<SocketAddr>().ok(),
                });
        addr.filter(|addr| addr.port() != 0)
            .map(Self)
            .ok_or_else(|| {
                invalid(format!(
                    "`{text}` is not a UDP address: write udp://127.0.0.1:5000 or udp://[::1]:5000"
                ))
            })
    }
}

impl TryFrom<String> for UdpUrl {
    type Error = io::Error;

    fn try_from(text: String) -> io::Result<Self> {
        text.parse()
    }
}

impl fmt::Display for UdpUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "udp://{}", self.0)
    }
}

/// `HOST:PORT`, where the host may be a name.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct HostPort(String);

impl HostPort {
    pub fn literal(&self) -> Option<SocketAddr> {
        self.0.parse().ok()
    }

    pub fn host(&self) -> &str {
        self.0.rsplit_once(':').map_or("", |(host, _)| host)
    }

    pub fn port(&self) -> u16 {
        let port = self.0.rsplit(':').next().and_then(|port| port.parse().ok());
        port.expect("checked when it was read")
    }

    /// Prefers IPv4, which reaches a receiver on `0.0.0.0` and one on `[::]` alike.
    pub async fn resolve(&self) -> io::Result<SocketAddr> {
        let found = tokio::net::lookup_host(&self.0).await;
        found
            .and_then(|all| {
                all.min_by_key(SocketAddr::is_ipv6)
                    .ok_or(io::ErrorKind::NotFound.into())
            })
            .map_err(|error| {
                io::Error::new(
                    error.kind(),
                    format!("cannot resolve {self}: {error}: check the name, or give an address"),
                )
            })
    }
}

impl FromStr for HostPort {
    type Err = io::Error;

    fn from_str(text: &str) -> io::Result<Self> {
        let is_name = |host: &str| {
            !host.is_empty()
                && host
                    .chars()
                    .all(|c| c.is_alphanumeric() || "-._".contains(c))
        };
        let usable = |ip: IpAddr| !ip.is_multicast() && !ip.is_unspecified();
        let valid = match (text.parse::<SocketAddr>(), text.rsplit_once(':')) {
            (Ok(addr), _) => addr.port() != 0 && usable(addr.ip()),
            (_, Some((host, port))) => {
                is_name(host) && port.parse().is_ok_and(|port: u16| port != 0)
            }
            _ => false,
        };
        valid.then(|| Self(text.to_owned())).ok_or_else(|| {
            invalid(format!("`{text}` is not one host and a port: write node7:7000, 10.0.0.7:7000 or [fd00::7]:7000"))
        })
    }
}

impl TryFrom<String> for HostPort {
    type Error = io::Error;

    fn try_from(text: String) -> io::Result<Self> {
        text.parse()
    }
}

impl fmt::Display for HostPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
