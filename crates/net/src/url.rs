//! `udp://` addresses, as ffmpeg, VLC and `srt-live-transmit` write them.

use std::fmt;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::str::FromStr;

use faircast_base::invalid;
use serde::{Deserialize, Deserializer, de};

use crate::HostPort;

/// These size ffmpeg's own buffers and packets, or say when it gives up. They have nothing to act
/// on here, but an address should work at both ends as it is written.
const IGNORED: [&str; 8] = [
    "pkt_size",
    "fifo_size",
    "overrun_nonfatal",
    "timeout",
    "connect",
    "bitrate",
    "burst_bits",
    "udplite_coverage",
];

/// A UDP source or destination. docs/reference/streams.md lists the forms and the options.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct UdpUrl {
    pub(crate) at: HostPort,
    query: String,
    pub(crate) options: Options,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Options {
    pub local_addr: Option<IpAddr>,
    pub local_port: Option<u16>,
    pub ttl: Option<u8>,
    pub traffic_class: Option<u8>,
    pub sources: Vec<IpAddr>,
    pub blocked: Vec<IpAddr>,
    pub buffer_size: Option<usize>,
    pub reuse: Option<bool>,
    pub broadcast: bool,
    pub multicast_loop: Option<bool>,
}

impl Options {
    fn set(&mut self, key: &str, value: &str) -> Result<(), String> {
        fn read<T: FromStr>(text: &str, what: &str) -> Result<T, String> {
            let text = text.trim_matches(['[', ']']);
            text.parse().map_err(|_| format!("must be {what}"))
        }
        let addresses = || -> Result<Vec<IpAddr>, String> {
            let all = value.split(',');
            all.map(|one| read(one, "IP addresses, with commas between"))
                .collect()
        };
        let switch = || match value {
            "" | "1" | "true" => Ok(true),
            "0" | "false" => Ok(false),
            _ => Err("must be 0 or 1"),
        };
        match key {
            "localaddr" | "adapter" => self.local_addr = Some(read(value, "an IP address")?),
            "localport" | "local_port" => self.local_port = Some(read(value, "a port")?),
            "ttl" => self.ttl = Some(read(value, "0 to 255")?),
            "iptos" => self.traffic_class = Some(read(value, "0 to 255")?),
            "dscp" => {
                let class = read::<u8>(value, "0 to 63")?.checked_mul(4);
                self.traffic_class = Some(class.ok_or("must be 0 to 63")?);
            }
            "sources" | "source" => self.sources.extend(addresses()?),
            "block" => self.blocked.extend(addresses()?),
            "buffer_size" | "rcvbuf" | "sndbuf" => {
                self.buffer_size = Some(read(value, "a number of bytes")?);
            }
            "reuse" | "reuse_socket" => self.reuse = Some(switch()?),
            "broadcast" => self.broadcast = switch()?,
            "mcloop" => self.multicast_loop = Some(switch()?),
            "multicast" => {}
            _ if IGNORED.contains(&key) => {}
            _ => {
                let known = "localaddr, localport, ttl, dscp, sources, block, buffer_size, reuse or broadcast";
                return Err(format!("is not an option: use {known}"));
            }
        }
        Ok(())
    }

    /// Whether datagrams from this host are wanted.
    pub fn admits(&self, from: IpAddr) -> bool {
        let from = from.to_canonical();
        !self.blocked.contains(&from) && (self.sources.is_empty() || self.sources.contains(&from))
    }
}

impl UdpUrl {
    /// Its address as far as it shows without a look-up. A host's name gives `0.0.0.0`.
    pub fn addr(&self) -> SocketAddr {
        let ip = self.at.ip().unwrap_or(Ipv4Addr::UNSPECIFIED.into());
        (self.at.literal()).unwrap_or((ip, self.at.port()).into())
    }

    /// The same for RTCP, which uses the ports above RTP's (RFC 3550, 11).
    pub fn next_port(&self) -> Self {
        let at = format!("{}:{}", self.at.host(), self.at.port().wrapping_add(1));
        let mut next = self.clone();
        next.at = HostPort::parse(&at).expect("only the port differs");
        next.options.local_port = (self.options.local_port).map(|port| port.wrapping_add(1));
        next
    }

    /// Also takes a bare `ADDR:PORT`.
    pub fn parse_listen(text: &str) -> io::Result<Self> {
        match text.starts_with("udp://") {
            true => text.parse(),
            false => crate::parse_listen(text).map(Self::from),
        }
    }

    /// [`Self::parse_listen`], for `#[serde(deserialize_with)]`.
    pub fn deserialize_listen<'de, D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Self::parse_listen(&String::deserialize(from)?).map_err(de::Error::custom)
    }

    /// Everything but the options.
    fn split(text: &str) -> Option<(HostPort, String)> {
        let rest = text.strip_prefix("udp://")?;
        let (at, query) = rest.split_once('?').unwrap_or((rest, ""));
        let at = at.strip_suffix('/').unwrap_or(at);
        // VLC writes `SOURCE@GROUP`, and a bare `@` before whatever it listens on.
        let (source, at) = at.split_once('@').unwrap_or(("", at));
        let query = match source {
            "" => query.to_owned(),
            _ => format!("sources={source}&{query}"),
        };
        let at = match at.rsplit_once(':')? {
            ("", port) => format!("0.0.0.0:{port}"),
            ("localhost", port) => format!("127.0.0.1:{port}"),
            // RFC 6874 escapes the sign before an interface's name.
            (host, port) => match host.split_once("%25") {
                Some((ip, zone)) if zone.starts_with(char::is_alphabetic) => {
                    format!("{ip}%{zone}:{port}")
                }
                _ => at.to_owned(),
            },
        };
        Some((HostPort::parse(&at).filter(|at| at.port() != 0)?, query))
    }
}

impl From<SocketAddr> for UdpUrl {
    fn from(addr: SocketAddr) -> Self {
        Self {
            at: HostPort::parse(&addr.to_string()).expect("it is an address"),
            query: String::new(),
            options: Options::default(),
        }
    }
}

impl FromStr for UdpUrl {
    type Err = io::Error;

    fn from_str(text: &str) -> io::Result<Self> {
        let (at, query) = Self::split(text).ok_or_else(|| {
            invalid(format!(
                "`{text}` is not a UDP address: write udp://127.0.0.1:5000 or udp://[::1]:5000"
            ))
        })?;
        let mut options = Options::default();
        for option in query.split('&').filter(|option| !option.is_empty()) {
            let (key, value) = option.split_once('=').unwrap_or((option, ""));
            (options.set(key, value))
                .map_err(|why| invalid(format!("in `{text}`, `{key}` {why}")))?;
        }
        Ok(Self { at, query, options })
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
        let mark = if self.query.is_empty() { "" } else { "?" };
        write!(f, "udp://{}{mark}{}", self.at, self.query)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_gives_its_address_and_survives_being_printed() {
        for (text, addr) in [
            ("udp://:5000", "0.0.0.0:5000"),
            ("udp://@:5000", "0.0.0.0:5000"),
            ("udp://localhost:5000/?pkt_size=1316", "127.0.0.1:5000"),
            ("udp://@239.1.1.1:5000?reuse&fifo_size=9", "239.1.1.1:5000"),
            ("udp://10.0.0.1@232.1.1.1:5000", "232.1.1.1:5000"),
            ("udp://[ff02::9%25wlan0]:5000", "[ff02::9]:5000"),
            ("udp://[fe80::9%25]:5000", "[fe80::9%25]:5000"),
            ("udp://player.lan:5000", "0.0.0.0:5000"),
        ] {
            let url: UdpUrl = text.parse().unwrap();
            assert_eq!(url.addr().to_string(), addr);
            assert_eq!(url.to_string().parse::<UdpUrl>().unwrap(), url);
        }
    }

    #[test]
    fn sources_and_blocks_choose_the_senders() {
        let admitted = |text: &str| {
            let options = text.parse::<UdpUrl>().unwrap().options;
            [1, 2, 3].map(|host| options.admits([10, 0, 0, host].into()))
        };
        assert_eq!(admitted("udp://10.0.0.2@:9"), [false, true, false]);
        assert_eq!(
            admitted("udp://:9?block=10.0.0.1,10.0.0.3"),
            [false, true, false]
        );
    }

    #[test]
    fn a_bad_option_is_named() {
        for (query, complaint) in [
            ("ttl=300", "`ttl` must be 0 to 255"),
            ("dscp=64", "`dscp` must be 0 to 63"),
            ("localaddr=eth0", "`localaddr` must be an IP address"),
            ("tll=3", "`tll` is not an option"),
        ] {
            let error = format!("udp://:9?{query}").parse::<UdpUrl>().unwrap_err();
            assert!(error.to_string().contains(complaint), "{error}");
        }
    }
}
