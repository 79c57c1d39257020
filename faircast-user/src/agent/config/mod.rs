//! The config file. `docs/configuration.md` describes every key.

mod class;
mod text;

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context, Result, anyhow, bail, ensure};
use faircast_common::class::{Classes, MAX_CLASSES, Terms};
use faircast_common::control::{MAX_GROUPS, MAX_PORTS};
use serde::Deserialize;

use self::class::{Class, Tolerance};
use super::control::DEFAULT_SOCKET;
use crate::mesh::{Law, Mode};
use crate::multicast::is_routed_group;
use crate::transport::{RecvConfig, Relays, SendConfig};

const MAX_FLOWS: u32 = 1_000_000;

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
    pub multicast: Multicast,
    #[serde(rename = "class")]
    classes: Vec<Class>,
    pub send: Vec<SendConfig>,
    pub recv: Vec<RecvConfig>,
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

impl Default for Config {
    fn default() -> Self {
        Self {
            interfaces: Vec::new(),
            socket: DEFAULT_SOCKET.into(),
            mode: Mode::default(),
            law: Law::default(),
            fast_path: false,
            wait: false,
            max_flows: 12_000,
            tolerance: Tolerance(Terms::DEFAULT.tolerance),
            multicast: Multicast::default(),
            classes: Vec::new(),
            send: Vec::new(),
            recv: Vec::new(),
        }
    }
}

impl Config {
    pub fn load(path: &Path) -> Result<Self> {
        let config = text::read(path).and_then(|text| Self::parse(&text));
        config.with_context(|| path.display().to_string())
    }

    fn parse(text: &str) -> Result<Self> {
        let config: Self = toml::from_str(text).map_err(|error| {
            let message = error.message().replace('\n', "; ");
            match error
                .span()
                .and_then(|span| text::line_at(text, span.start))
            {
                Some((number, line)) => anyhow!("line {number}, `{line}`: {message}"),
                None => anyhow!(message),
            }
        })?;
        config.check()?;
        Ok(config)
    }

    /// What no single key can be blamed for.
    pub(super) fn check(&self) -> Result<()> {
        let names: Vec<_> = self.interfaces.iter().chain(&self.multicast.lan).collect();
        ensure!(
            names.len() <= MAX_PORTS,
            "{} mesh and LAN interfaces are named; one daemon takes at most {MAX_PORTS}",
            names.len()
        );
        for (index, name) in names.iter().enumerate() {
            ensure!(
                (1..libc::IFNAMSIZ).contains(&name.len()) && !name.contains([' ', '/', '\0']),
                "`{name}` cannot be the name of an interface; `ip link` lists them"
            );
            ensure!(
                !names[..index].contains(name),
                "the interface {name} is named twice; remove one"
            );
        }
        ensure!(
            (1..=MAX_FLOWS).contains(&self.max_flows),
            "max_flows is {}; it must be from 1 to {MAX_FLOWS}",
            self.max_flows
        );
        ensure!(
            self.multicast.relay.len() <= MAX_GROUPS as usize,
            "too many groups to relay; the most is {MAX_GROUPS}"
        );
        ensure!(
            self.classes.len() <= MAX_CLASSES,
            "there are {} classes; the most is {MAX_CLASSES}",
            self.classes.len()
        );
        for (index, class) in self.classes.iter().enumerate() {
            let name = self.class_name(index as u8 + 1);
            class.check().with_context(|| format!("class `{name}`"))?;
            if (1..=index).any(|earlier| self.class_name(earlier as u8) == name) {
                bail!("two classes are called `{name}`; rename one");
            }
        }
        Ok(Relays::check(&self.send, &self.recv)?)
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
