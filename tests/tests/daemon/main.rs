//! Real daemons with hostile neighbours, local users and operators.

mod advice;
mod chain;
mod forgery;
mod history;
mod json;
mod keys;
mod live;
mod local;
mod mesh;
mod metrics;
mod privileges;
mod reload;
mod tcp;
mod trial;

use std::net::{Ipv4Addr, UdpSocket};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;
use std::{fs, thread};

use anyhow::Result;
use faircast_common::report::{Header, PORT, kind};
use faircast_mesh::units::Rate;
use faircast_mesh::{Cause, Complaint, Load};
use faircast_tests::daemon::{Daemon, start};
use faircast_tests::netns::Netns;
use faircast_tests::scratch::Scratch;
use socket2::SockRef;

const HOST: &str = "--iface eth0";
/// A hundred packets a second.
const PACE: Duration = Duration::from_millis(10);
const ROUTER: &str = "--iface west --iface east";

/// With a `wlan0` that leads nowhere.
fn lone_router() -> Result<Netns> {
    let netns = Netns::new()?;
    netns.veth("wlan0", &netns, "other")?;
    Ok(netns)
}

fn write(path: &Path, mode: u32, text: &str) -> Result<()> {
    fs::write(path, text)?;
    Ok(fs::set_permissions(path, fs::Permissions::from_mode(mode))?)
}

/// A config file, in a directory of its own.
struct Config {
    directory: Scratch,
    path: PathBuf,
}

impl Config {
    fn new(text: &str) -> Result<Self> {
        let directory = Scratch::new()?;
        let path = directory.join("config");
        write(&path, 0o644, text)?;
        Ok(Self { directory, path })
    }

    /// In one step, since a daemon may be reading it.
    fn set(&self, text: &str) -> Result<()> {
        let draft = self.directory.join("draft");
        write(&draft, 0o644, text)?;
        Ok(fs::rename(draft, &self.path)?)
    }

    /// Writes a key file, and returns its path in quotes.
    fn key(&self, name: &str, secret: &str) -> Result<String> {
        let path = self.directory.join(name);
        write(&path, 0o600, secret)?;
        Ok(format!("'{}'", path.display()))
    }

    fn start(&self, netns: &Netns, arguments: &str) -> Result<Daemon> {
        start(
            netns,
            &format!("{arguments} --config {}", self.path.display()),
        )
    }
}

/// Sends reports that no daemon wrote.
struct Forger {
    socket: UdpSocket,
    sequence: u8,
}

impl Forger {
    const MAC: [u8; 6] = [6; 6];

    fn new(netns: &Netns, interface: &str) -> Result<Self> {
        let socket = netns.enter(|| {
            let socket = UdpSocket::bind("0.0.0.0:0")?;
            SockRef::from(&socket).bind_device(Some(interface.as_bytes()))?;
            Ok(socket)
        })?;
        socket.set_broadcast(true)?;
        Ok(Self {
            socket,
            sequence: 0,
        })
    }

    fn send(&self, mac: [u8; 6], mtu: u16, records: &[u8]) -> Result<()> {
        let report = [&Header { mac, mtu }.to_bytes(), records].concat();
        self.socket.send_to(&report, (Ipv4Addr::BROADCAST, PORT))?;
        Ok(())
    }

    /// Asks for everything, as far as can be, for several causes at once.
    fn complain(&mut self) -> Result<()> {
        self.sequence = self.sequence.wrapping_add(1);
        let records = [Cause::Queue, Cause::Collision, Cause::Paper].map(|cause| {
            let complaint = Complaint {
                hops_left: 15,
                sequence: self.sequence,
                lambda: 1.0,
                load: Load {
                    rate: Rate(1.0),
                    ..Load::default()
                },
                ..Complaint::blank(cause, Self::MAC, None)
            };
            let body = complaint.encode();
            [vec![kind::COMPLAINT, body.len() as u8], body].concat()
        });
        self.send(Self::MAC, 1500, &records.concat())
    }
}

/// Runs `work` while another thread repeats `step`.
fn meanwhile<S, T>(
    pause: Duration,
    mut step: impl FnMut() -> Result<S> + Send,
    work: impl FnOnce() -> Result<T>,
) -> Result<T> {
    thread::scope(|scope| {
        let (working, ended) = mpsc::channel::<()>();
        let steps = scope.spawn(move || {
            while ended.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                step()?;
            }
            anyhow::Ok(())
        });
        let result = work();
        drop(working);
        steps.join().expect("no step panics").and(result)
    })
}

/// The highest lambda in force.
fn level(daemon: &Daemon) -> Result<f64> {
    Ok(daemon.query("status")?["level"]
        .as_f64()
        .unwrap_or_default())
}
