//! Hosts and ports as people write them.

use std::fmt;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::str::FromStr;

use faircast_base::invalid;
use serde::{Deserialize, Deserializer, de};

/// `HOST:PORT`, where the host may be a name, or a link-local address with its interface's name.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct HostPort(String);

impl HostPort {
    /// Of any host, and any port.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (host, port) = text.rsplit_once(':')?;
        let is_name = |name: &str| {
            !name.is_empty() && (name.chars()).all(|c| c.is_alphanumeric() || "-._".contains(c))
        };
        let own = Self(text.to_owned());
        let named = is_name(host) || own.zoned().is_some_and(|(_, zone)| is_name(zone));
        (own.literal().is_some() || named && port.parse::<u16>().is_ok()).then_some(own)
    }

    /// `None` if a name has to be looked up: a host's, or an interface's.
    pub fn literal(&self) -> Option<SocketAddr> {
        self.0.parse().ok()
    }

    /// The two halves of `[fe80::1%wlan0]`.
    pub(crate) fn zoned(&self) -> Option<(Ipv6Addr, &str)> {
        let inside = self.host().strip_prefix('[')?.strip_suffix(']')?;
        let (ip, zone) = inside.split_once('%')?;
        Some((ip.parse().ok()?, zone))
    }

    /// `None` for a host's name.
    pub(crate) fn ip(&self) -> Option<IpAddr> {
        let zoned = || self.zoned().map(|(ip, _)| ip.into());
        self.literal().map(|addr| addr.ip()).or_else(zoned)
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
        if self.ip().is_some() {
            return self.resolve_blocking();
        }
        let own = self.clone();
        tokio::task::spawn_blocking(move || own.resolve_blocking()).await?
    }

    /// Only a host's name can make it wait.
    pub(crate) fn resolve_blocking(&self) -> io::Result<SocketAddr> {
        if let Some(addr) = self.literal() {
            return Ok(addr);
        }
        let (found, fix) = match self.zoned() {
            Some((ip, zone)) => {
                let index = nix::net::if_::if_nametoindex(zone).map_err(io::Error::from);
                let scoped = |index| std::net::SocketAddrV6::new(ip, self.port(), 0, index).into();
                (index.map(scoped), "`ip link` lists the interfaces")
            }
            None => {
                let best = self.0.to_socket_addrs().and_then(|all| {
                    (all.min_by_key(SocketAddr::is_ipv6)).ok_or(io::ErrorKind::NotFound.into())
                });
                (best, "check the name, or give an address")
            }
        };
        found.map_err(|error| {
            io::Error::new(
                error.kind(),
                format!("cannot resolve {self}: {error}: {fix}"),
            )
        })
    }
}

impl FromStr for HostPort {
    type Err = io::Error;

    fn from_str(text: &str) -> io::Result<Self> {
        let usable = |ip: IpAddr| !ip.is_multicast() && !ip.is_unspecified();
        let one = |own: &Self| own.port() != 0 && own.ip().is_none_or(usable);
        Self::parse(text).filter(one).ok_or_else(|| {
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

/// `ADDR:PORT` of this machine. `:PORT` is every IPv4 address.
pub fn parse_listen(text: &str) -> io::Result<SocketAddr> {
    if let Some(Ok(port)) = text.strip_prefix(':').map(str::parse) {
        return Ok((Ipv4Addr::UNSPECIFIED, port).into());
    }
    let own = HostPort::parse(text).filter(|own| own.ip().is_some());
    own.ok_or_else(|| invalid("write an address and a port, such as 0.0.0.0:7000 or [::]:7000"))?
        .resolve_blocking()
}

/// [`parse_listen`], for `#[serde(deserialize_with)]`.
pub fn deserialize_listen<'de, D: Deserializer<'de>>(from: D) -> Result<SocketAddr, D::Error> {
    parse_listen(&String::deserialize(from)?).map_err(de::Error::custom)
}
