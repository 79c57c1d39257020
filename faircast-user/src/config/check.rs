//! What a config must satisfy beyond the types of its keys.

use std::io;
use std::net::SocketAddr;

use faircast_common::class::{MAX_CLASSES, MAX_RANGES};
use faircast_common::control::{MAX_GROUPS, MAX_PORTS};
use faircast_gateway::{Gateways, control_address};
use faircast_mesh::MAX_KEYS;

use super::blame::Fault;
use super::keys;
use super::settings::Config;
use super::text::is_special;
use crate::transport::Relays;

/// Kbit/s: from the slowest of 802.11ah to well beyond any that a driver takes.
const MCAST_RATES: std::ops::RangeInclusive<u32> = 150..=1_000_000;
/// Without it nothing calls the code of the streams and gateways, and the linker leaves that out.
pub const HOSTS_STREAMS: bool = cfg!(feature = "agent");

const MAX_FLOWS: u32 = 1_000_000;
/// Of each kind of table that listens on a port.
const MAX_HOSTED: usize = 256;

/// Words in the messages that do not quote their key, and that key.
const UNQUOTED_KEYS: [(&str, &str); 10] = [
    ("key file", "key_file"),
    ("cannot name", "name"),
    ("a latency", "latency_ms"),
    ("an MTU", "mtu"),
    ("a maximum rate", "max_bps"),
    ("the discounts", "discounts"),
    ("rate reports", "rate_to"),
    ("comes in", "to"),
    ("both listen", "from"),
    ("both listen", "listen"),
];

/// Blames the first item that is one too many.
fn at_most(most: usize, count: usize, path: &str, what: &str) -> Result<(), Fault> {
    let message = format!("there are {count} {what}; the most is {most}");
    (count <= most)
        .then_some(())
        .ok_or_else(|| Fault::new(format!("{path}.{most}"), message))
}

/// Runs `check` on a list of tables, and blames the first that spoils it.
fn tables<T>(name: &str, list: &[T], check: impl Fn(&[T]) -> io::Result<()>) -> Result<(), Fault> {
    if !HOSTS_STREAMS || list.is_empty() {
        return Ok(());
    }
    at_most(MAX_HOSTED, list.len(), name, &format!("[[{name}]] tables"))?;
    let Err(error) = check(list) else {
        return Ok(());
    };
    let index =
        Vec::from_iter(0..list.len()).partition_point(|&last| check(&list[..=last]).is_ok());
    let message = error.to_string();
    let hinted = UNQUOTED_KEYS
        .iter()
        .filter(|(words, _)| message.contains(words));
    let quoted = message.split('`').skip(1).step_by(2);
    let keys = Vec::from_iter(hinted.map(|(_, key)| *key).chain(quoted));
    Err(Fault::new(
        format!("{name}.{index}.{}", keys.join(".")),
        &message,
    ))
}

impl Config {
    /// Checks the whole, and reads the mesh keys.
    pub(crate) fn complete(&mut self) -> Result<(), Fault> {
        self.check_interfaces()?;
        if !(1..=MAX_FLOWS).contains(&self.max_flows) {
            let message = format!(
                "max_flows is {}; it must be from 1 to {MAX_FLOWS}",
                self.max_flows
            );
            return Err(Fault::new("max_flows", message));
        }
        let groups = self.multicast.relay.len();
        at_most(
            MAX_GROUPS as usize,
            groups,
            "multicast.relay",
            "groups to relay",
        )?;
        let groups = self.multicast.any_ttl.len();
        at_most(
            MAX_GROUPS as usize,
            groups,
            "multicast.any_ttl",
            "groups with any TTL",
        )?;
        if let Some(rate) = (self.multicast.mcast_rate).filter(|it| !MCAST_RATES.contains(it)) {
            let message = format!(
                "mcast_rate is {rate}; give it in kbit/s, from {} to {}, such as 24000",
                MCAST_RATES.start(),
                MCAST_RATES.end()
            );
            return Err(Fault::new("multicast.mcast_rate", message));
        }
        self.check_classes()?;
        // Reading a pipe could hold up a reload for ever.
        if let Some(path) = self.key_files().find(|path| is_special(path)) {
            let message = format!("the key file {} is not a plain file", path.display());
            return Err(Fault::new("key_file", message));
        }
        tables("send", &self.send, |send| Relays::check(send, &[]))?;
        tables("recv", &self.recv, |recv| Relays::check(&self.send, recv))?;
        tables("gateway", &self.gateway, Gateways::check)?;
        self.check_shared_ports()?;

        let files = &self.key_file.0;
        at_most(MAX_KEYS, files.len(), "key_file", "mesh keys")?;
        let keys = files.iter().enumerate().map(|(index, path)| {
            keys::read(path).map_err(|error| Fault::new(format!("key_file.{index}"), error))
        });
        self.keys = keys.collect::<Result<_, _>>()?;
        Ok(())
    }

    fn check_interfaces(&self) -> Result<(), Fault> {
        let lists = [
            ("interfaces", &self.interfaces),
            ("multicast.lan", &self.multicast.lan),
        ];
        let mut earlier = Vec::new();
        for (key, list) in lists {
            for (index, name) in list.iter().enumerate() {
                let illegal = |c: char| c.is_whitespace() || c.is_control() || c == '/';
                let message = if earlier.len() == MAX_PORTS {
                    let count = self.interfaces.len() + self.multicast.lan.len();
                    format!(
                        "{count} mesh and LAN interfaces are named; one daemon takes at most {MAX_PORTS}"
                    )
                } else if !(1..libc::IFNAMSIZ).contains(&name.len()) || name.contains(illegal) {
                    format!("`{name}` cannot be the name of an interface; `ip link` lists them")
                } else if earlier.contains(&name) {
                    format!("the interface {name} is named twice; remove one")
                } else {
                    earlier.push(name);
                    continue;
                };
                return Err(Fault::new(format!("{key}.{index}"), message));
            }
        }
        Ok(())
    }

    fn check_shared_ports(&self) -> Result<(), Fault> {
        for (index, gateway) in self.gateway.iter().enumerate() {
            let pair = [
                gateway.listen.addr(),
                control_address(gateway.listen.addr()),
            ];
            let is_taken = |port: &SocketAddr| pair.contains(port) && !port.ip().is_multicast();
            if let Some(port) = self.stream_ports().find(is_taken) {
                let message = format!(
                    "a stream listens on {port} too: a gateway takes `listen` and the port above"
                );
                return Err(Fault::new(format!("gateway.{index}.listen"), message));
            }
        }
        Ok(())
    }

    fn check_classes(&self) -> Result<(), Fault> {
        at_most(MAX_CLASSES, self.classes.len(), "class", "classes")?;
        let mut ranges = 0;
        for (index, class) in (0..).zip(&self.classes) {
            let name = self.class_name(index + 1);
            let fault = |key, message| Err(Fault::new(format!("class.{index}.{key}"), message));
            if let Some((key, mistake)) = class.mistake() {
                return fault(key, format!("class `{name}`: {mistake}"));
            }
            ranges += class.ports().len();
            if ranges > MAX_RANGES {
                return fault(
                    "port",
                    format!(
                        "the classes so far name {ranges} separate ports and ranges; the most is {MAX_RANGES}, so join some"
                    ),
                );
            }
            if (1..=index).any(|earlier| self.class_name(earlier) == name) {
                return fault(
                    "name",
                    format!("two classes are called `{name}`; rename one"),
                );
            }
        }
        Ok(())
    }
}
