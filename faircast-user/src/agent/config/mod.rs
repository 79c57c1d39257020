//! The config file. `docs/reference/configuration.md` describes every key.

mod blame;
mod check;
mod class;
mod keys;
mod text;

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context, Result};
use faircast_common::class::{Classes, Ports, Terms};
use serde::Deserialize;

use self::class::{Class, Tolerance};
use self::keys::KeyFiles;
use super::control::DEFAULT_SOCKET;
use crate::gateway::GatewayConfig;
use crate::mesh::{Law, Mode};
use crate::multicast::is_routed_group;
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
    tolerance: Tolerance,
    pub metrics: Option<Listen>,
    key_file: KeyFiles,
    pub accept_unsigned: bool,
    /// Read from `key_file`.
    #[serde(skip)]
    pub keys: Vec<Key>,
    pub multicast: Multicast,
    #[serde(rename = "class")]
    classes: Vec<Class>,
    pub send: Vec<SendConfig>,
    pub recv: Vec<RecvConfig>,
    pub gateway: Vec<GatewayConfig>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Multicast {
    pub on_demand: bool,
    pub relay: BTreeSet<Group>,
    pub lan: Vec<String>,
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

/// Whether something is at `path` that is not a plain file.
pub fn is_special(path: &Path) -> bool {
    path.metadata().is_ok_and(|file| !file.is_file())
}

fn one_or_more(value: &toml::Value) -> &[toml::Value] {
    value
        .as_array()
        .map_or(std::slice::from_ref(value), Vec::as_slice)
}

/// Whether the file's top level has such a key.
fn is_setting(key: &str) -> bool {
    let table = toml::Table::from_iter([(key.to_owned(), true.into())]);
    !Config::deserialize(table).is_err_and(|error| error.message().starts_with("unknown field"))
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
    pub fn load(path: &Path) -> Result<Self> {
        Self::load_with(path, |_| {})
    }

    /// `amend` may change the settings before they are checked.
    pub(super) fn load_with(path: &Path, amend: impl FnOnce(&mut Self)) -> Result<Self> {
        let config = text::read(path).and_then(|bytes| Self::parse(&bytes, amend));
        config.with_context(|| path.display().to_string())
    }

    /// Reads the key files that the text names.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        Self::parse(bytes, |_| {})
    }

    fn parse(bytes: &[u8], amend: impl FnOnce(&mut Self)) -> Result<Self> {
        let text = text::decode(bytes)?;
        let parsed = toml::from_str(&text);
        let mut config: Self = parsed.map_err(|error| blame::explain(&text, &error, is_setting))?;
        amend(&mut config);
        config.complete().map_err(|fault| fault.explain(&text))?;
        Ok(config)
    }

    pub(super) fn set_key_files(&mut self, paths: &[PathBuf]) {
        self.key_file = KeyFiles(paths.to_vec());
    }

    /// The mesh's, and those of what the daemon hosts.
    pub(super) fn key_files(&self) -> impl Iterator<Item = &Path> {
        let send = self.send.iter().map(|send| &send.key_file);
        let streams = send.chain(self.recv.iter().map(|recv| &recv.key_file));
        let hosted = streams.chain(self.gateway.iter().map(|gateway| &gateway.key_file));
        self.key_file
            .0
            .iter()
            .chain(hosted.flatten())
            .map(PathBuf::as_path)
    }

    fn stream_ports(&self) -> impl Iterator<Item = SocketAddr> {
        let send = self.send.iter().map(|send| send.from.addr());
        send.chain(self.recv.iter().map(|recv| recv.listen))
    }

    pub(super) fn has_low_ports(&self) -> bool {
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
            None if number == Terms::TUNNEL.number => "tunnel".to_owned(),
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

#[cfg(test)]
mod tests;
