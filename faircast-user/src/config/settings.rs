//! The keys of the file, and their defaults.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use faircast_common::class::{Classes, Ports, Terms};
use faircast_gateway::GatewayConfig;
use faircast_mesh::odmrp::is_routed_group;
use faircast_mesh::{Law, Mode};
use serde::de::{Error, IgnoredAny};
use serde::{Deserialize, Deserializer};

use super::check::HOSTS_STREAMS;
use super::class::{Class, Tolerance};
use super::keys::{self, KeyFiles};
use crate::control::DEFAULT_SOCKET;
use crate::transport::{Key, RecvConfig, SendConfig};

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub interfaces: Vec<String>,
    pub socket: PathBuf,
    pub mode: Mode,
    pub law: Law,
    pub fast_path: bool,
    pub wait: bool,
    pub max_flows: u32,
    pub(super) tolerance: Tolerance,
    pub metrics: Option<Listen>,
    pub(super) key_file: KeyFiles,
    pub accept_unsigned: bool,
    /// If it is not given: whenever a mesh key is required.
    pub allow_trials: Option<bool>,
    pub history: Option<PathBuf>,
    /// Read from `key_file`.
    #[serde(skip)]
    pub keys: Vec<Key>,
    pub multicast: Multicast,
    #[serde(rename = "class")]
    pub(super) classes: Vec<Class>,
    #[serde(deserialize_with = "hosted")]
    pub send: Vec<SendConfig>,
    #[serde(deserialize_with = "hosted")]
    pub recv: Vec<RecvConfig>,
    #[serde(deserialize_with = "hosted")]
    pub gateway: Vec<GatewayConfig>,
}

/// A build that hosts nothing refuses these tables unread, and so needs no code to read them.
fn hosted<'de, D: Deserializer<'de>, T: Deserialize<'de>>(tables: D) -> Result<Vec<T>, D::Error> {
    if HOSTS_STREAMS {
        Vec::deserialize(tables)
    } else if Vec::<IgnoredAny>::deserialize(tables)?.is_empty() {
        Ok(Vec::new())
    } else {
        Err(Error::custom(
            "this build for small routers hosts no streams or gateways; run them with `faircast`, from the package faircast-streams",
        ))
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Multicast {
    pub on_demand: bool,
    pub relay: BTreeSet<Group>,
    pub any_ttl: BTreeSet<Group>,
    pub lan: Vec<String>,
    /// Kbit/s, as in OpenWrt's wireless config.
    pub mcast_rate: Option<u32>,
}

impl Default for Multicast {
    fn default() -> Self {
        Self {
            on_demand: true,
            relay: BTreeSet::new(),
            any_ttl: BTreeSet::new(),
            lan: Vec::new(),
            mcast_rate: None,
        }
    }
}

/// A multicast address that may cross a router.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, PartialOrd, Ord)]
#[serde(try_from = "String")]
pub struct Group(pub IpAddr);

impl FromStr for Group {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let example = "use one such as 239.1.2.3 or ff15::1";
        match text.parse::<IpAddr>() {
            Ok(group) if is_routed_group(group) => Ok(Self(group)),
            Ok(group) if group.is_multicast() => Err(format!(
                "{group} is link-local, and such groups are never relayed; {example}"
            )),
            _ => Err(format!("`{text}` is not a multicast group; {example}")),
        }
    }
}

impl TryFrom<String> for Group {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

/// An address of this router, and a port.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Listen(pub SocketAddr);

impl FromStr for Listen {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let address = text.parse().ok().filter(|a: &SocketAddr| a.port() != 0);
        address.map(Self).ok_or_else(|| {
            format!("`{text}` is not an address and a port, such as 127.0.0.1:9797 or [::]:9797")
        })
    }
}

impl TryFrom<String> for Listen {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl Default for Config {
    fn default() -> Self {
        Self {
            interfaces: Vec::new(),
            socket: DEFAULT_SOCKET.into(),
            mode: Mode::default(),
            law: Law::default(),
            fast_path: false,
            wait: false,
            max_flows: 11_500,
            tolerance: Tolerance(Terms::DEFAULT.tolerance),
            metrics: None,
            key_file: KeyFiles::default(),
            accept_unsigned: false,
            allow_trials: None,
            history: None,
            keys: Vec::new(),
            multicast: Multicast::default(),
            classes: Vec::new(),
            send: Vec::new(),
            recv: Vec::new(),
            gateway: Vec::new(),
        }
    }
}

impl Config {
    pub(crate) fn set_key_files(&mut self, paths: &[PathBuf]) {
        self.key_file = KeyFiles(paths.to_vec());
    }

    /// The mesh's, and those of what the daemon hosts.
    pub(crate) fn key_files(&self) -> impl Iterator<Item = &Path> {
        let send = self.send.iter().map(|send| &send.key_file);
        let streams = send.chain(self.recv.iter().map(|recv| &recv.key_file));
        let hosted = streams.chain(self.gateway.iter().map(|gateway| &gateway.key_file));
        self.key_file
            .0
            .iter()
            .chain(hosted.flatten())
            .map(PathBuf::as_path)
    }

    pub(super) fn stream_ports(&self) -> impl Iterator<Item = SocketAddr> {
        let send = self.send.iter().map(|send| send.from.addr());
        send.chain(self.recv.iter().map(|recv| recv.listen))
    }

    pub(crate) fn has_low_ports(&self) -> bool {
        let hosted =
            (self.stream_ports()).chain(self.gateway.iter().map(|gateway| gateway.listen.addr()));
        let mut all = hosted.chain(self.metrics.map(|listen| listen.0));
        all.any(|address| address.port() < 1024)
    }

    /// What is allowed, but unwise.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::from_iter(self.key_files().filter_map(keys::exposure));
        if self.accept_unsigned && !self.keys.is_empty() {
            warnings.push("the mesh key protects nothing yet; remove `accept_unsigned` once every router has it".into());
        }
        warnings
    }

    /// The classes as the kernel matches them.
    pub fn classes(&self) -> Classes {
        let mut classes = Classes::default();
        classes.default.tolerance = self.tolerance.0;
        for ((slot, class), number) in classes.list.iter_mut().zip(&self.classes).zip(1..) {
            *slot = class.compile(Terms {
                number,
                ..classes.default
            });
            classes.len = number.into();
        }
        classes.ports = Ports::new(&Vec::from_iter(self.classes.iter().map(Class::ports)));
        classes
    }

    /// By [`Terms::number`].
    pub fn class_name(&self, number: u8) -> String {
        match usize::from(number)
            .checked_sub(1)
            .and_then(|index| self.classes.get(index))
        {
            Some(class) => class
                .name
                .clone()
                .unwrap_or_else(|| format!("class-{number}")),
            None if number == Terms::TUNNEL => "tunnel".to_owned(),
            None => "default".to_owned(),
        }
    }

    /// One line for each class, as it was understood.
    pub fn describe_classes(&self) -> impl Iterator<Item = String> {
        let classes = self.classes.iter().zip(1..);
        classes.map(|(class, number)| {
            format!(
                "{}: {}",
                self.class_name(number),
                class.describe(self.tolerance)
            )
        })
    }
}
