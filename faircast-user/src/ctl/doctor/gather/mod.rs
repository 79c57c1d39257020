//! The facts about this router. Nothing here judges, attaches or writes.

pub mod firewall;
pub mod hooks;
pub mod host;
pub mod links;
pub mod openwrt;

use std::fs;
use std::io::{self, ErrorKind};
use std::path::Path;

use anyhow::{Context, Result};
use faircast_common::control::MAX_PORTS;

use self::firewall::Firewall;
use self::hooks::Hooks;
use self::host::Host;
use self::links::Link;
use self::openwrt::OpenWrt;
use crate::control::{self, Request};
use crate::ctl::ask;
use crate::snapshot::{Neighbor, Neighbors, Status};

/// An answer, or why there is none.
pub type Fact<T> = Result<T, String>;

pub struct Facts {
    pub host: Host,
    pub daemon: Daemon,
    pub fast_path: bool,
    pub firewall: Fact<Firewall>,
    pub links: Vec<Link>,
    pub openwrt: Option<OpenWrt>,
    /// The interfaces to judge.
    pub subjects: Vec<Subject>,
}

pub enum Daemon {
    Absent,
    Starting,
    /// Its socket is closed to this user.
    Private,
    Broken(String),
    /// In another network namespace, so its interfaces are not those seen here.
    Elsewhere,
    Running(Box<Status>, Vec<Neighbor>),
}

pub struct Subject {
    pub name: String,
    /// A LAN of the daemon's, which carries no stamps or reports.
    pub lan: bool,
    /// `None` if there is no such interface.
    pub port: Option<Port>,
}

pub struct Port {
    pub link: Link,
    pub hooks: Hooks,
    /// For IPv4 and IPv6. A kernel without the family has neither.
    pub forwarding: [Option<bool>; 2],
    /// The setting for all interfaces, and this one's.
    pub rp_filter: Fact<[u8; 2]>,
}

impl Daemon {
    fn ask(socket: &Path, links: &[Link]) -> Self {
        match control::connect(socket).map_err(|error| error.kind()) {
            _ if control::is_starting(socket) => return Self::Starting,
            Err(ErrorKind::NotFound | ErrorKind::ConnectionRefused) => return Self::Absent,
            Err(ErrorKind::PermissionDenied) => return Self::Private,
            _ => {}
        }
        let answers = ask::<Status>(socket, Request::Status)
            .and_then(|status| Ok((status, ask(socket, Request::Neighbors)?)));
        let (status, Neighbors { neighbors }) = match answers {
            Ok(answers) => answers,
            Err(error) => return Self::Broken(format!("{error:#}")),
        };
        let is_here = |name| links.iter().any(|link| link.claimed && link.name == name);
        let mut attached = status.interfaces.iter().filter(|i| !i.hooks.is_empty());
        if attached.clone().count() > 0 && !attached.any(|i| is_here(i.name.as_str())) {
            return Self::Elsewhere;
        }
        Self::Running(Box::new(status), neighbors)
    }

    pub fn status(&self) -> Option<&Status> {
        match self {
            Self::Running(status, _) => Some(status),
            _ => None,
        }
    }
}

pub fn all(socket: &Path, named: &[String], fast_path: bool) -> Result<Facts> {
    let links = links::list().context("cannot list the interfaces")?;
    let daemon = Daemon::ask(socket, &links);
    let running = daemon.status().map_or(&[][..], |status| &status.interfaces);
    let names = match &daemon {
        _ if !named.is_empty() => named.to_vec(),
        Daemon::Running(..) => running.iter().map(|i| i.name.clone()).collect(),
        Daemon::Elsewhere => Vec::new(),
        _ => guess(&links),
    };
    let subject = |name: String| Subject {
        lan: running.iter().any(|i| i.name == name && i.role == "lan"),
        port: links.iter().find(|link| link.name == name).map(Port::read),
        name,
    };
    let attached = running.iter().any(|i| !i.hooks.is_empty());
    // A running daemon has loaded only the programs that it needs, so it vouches for the rest only
    // to a user who cannot try them.
    let may_load = nix::unistd::geteuid().is_root();
    let host = Host::read(fast_path, attached && !fast_path && !may_load);
    Ok(Facts {
        firewall: Firewall::read(&host.release).map_err(reason),
        subjects: names.into_iter().map(subject).collect(),
        host,
        daemon,
        fast_path,
        links,
        openwrt: OpenWrt::read(),
    })
}

/// The interfaces that some daemon holds; else batman-adv's; else those in a mesh mode; else all
/// that could be routed.
fn guess(links: &[Link]) -> Vec<String> {
    let tests: [&dyn Fn(&Link) -> bool; 4] = [
        &|link| link.claimed,
        &|link| links::is_under_batman(links, link),
        &Link::is_in_mesh_mode,
        &|link| link.up && link.master.is_none() && link.hardware != libc::ARPHRD_LOOPBACK,
    ];
    let passing = |test: &dyn Fn(&Link) -> bool| {
        let links = links.iter().filter(|link| test(link)).take(MAX_PORTS);
        Vec::from_iter(links.map(|link| link.name.clone()))
    };
    let mut guesses = tests.into_iter().map(passing);
    guesses.find(|names| !names.is_empty()).unwrap_or_default()
}

impl Port {
    fn read(link: &Link) -> Self {
        let name = &link.name;
        let forwards = |family, name| sysctl(family, name, "forwarding").ok().map(|on| on != 0);
        let rp_filter = |name| sysctl("ipv4", name, "rp_filter");
        Self {
            link: link.clone(),
            hooks: Hooks::read(link),
            // Only the global switch decides for IPv6.
            forwarding: [forwards("ipv4", name), forwards("ipv6", "all")],
            rp_filter: rp_filter("all").and_then(|all| Ok([all, rp_filter(name)?])),
        }
    }
}

fn sysctl(family: &str, interface: &str, key: &str) -> Fact<u8> {
    let path = format!("/proc/sys/net/{family}/conf/{interface}/{key}");
    let value = fs::read_to_string(&path).ok();
    let value = value.and_then(|value| value.trim().parse().ok());
    value.ok_or_else(|| format!("cannot read {path}"))
}

fn reason(error: io::Error) -> String {
    match error.kind() {
        ErrorKind::PermissionDenied => "that takes root".to_owned(),
        _ => error.to_string(),
    }
}
