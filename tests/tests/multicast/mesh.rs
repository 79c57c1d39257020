//! Routers on one radio channel or on cables, and their daemons.

use std::fmt::Write;
use std::fs;
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU32, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use faircast_tests::binaries;
use faircast_tests::netns::Netns;
use faircast_tests::process::{self, Process};
use serde_json::Value;

pub const ON_DEMAND: &str = "[multicast]\non_demand = true\n";

/// Within which a join, a leave or a dead relay must take effect.
pub const PROMPT: Duration = Duration::from_secs(10);

/// Node 0 reaches node 3 through 1 or 2.
pub const DIAMOND: [(usize, usize); 4] = [(0, 1), (0, 2), (1, 3), (2, 3)];
pub const CHAIN: [(usize, usize); 3] = [(0, 1), (1, 2), (2, 3)];

/// A machine. Programs on it use its first interface.
pub struct Node {
    pub netns: Netns,
    pub ifaces: Vec<String>,
    id: usize,
    directory: PathBuf,
    daemon: Option<Process>,
}

impl Node {
    pub fn new(id: usize) -> Result<Self> {
        static SERIAL: AtomicU32 = AtomicU32::new(0);
        let serial = SERIAL.fetch_add(1, Ordering::Relaxed);
        let name = format!("faircast-multicast-{}-{serial}", std::process::id());
        let directory = std::env::temp_dir().join(name);
        fs::create_dir_all(&directory)?;
        let netns = Netns::new()?;
        netns.sysctl(&[
            ("net.ipv4.conf.all.rp_filter", "0"),
            ("net.ipv4.conf.default.rp_filter", "0"),
            ("net.ipv6.conf.default.accept_dad", "0"),
        ])?;
        Ok(Self {
            netns,
            ifaces: Vec::new(),
            id,
            directory,
            daemon: None,
        })
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.directory.join(name)
    }

    pub fn address(&self, iface: &str, subnet: usize) -> Result<()> {
        let host = self.id + 1;
        self.netns.ip(&format!(
            "address add 10.0.{subnet}.{host}/24 dev {iface}\n\
             address add fd00:{subnet}::{host}/64 dev {iface}"
        ))
    }

    pub fn plug(&mut self, iface: &str, subnet: usize) -> Result<()> {
        self.ifaces.push(iface.to_owned());
        self.address(iface, subnet)
    }

    pub fn start(&mut self, config: &str, relays: &[IpAddr]) -> Result<()> {
        fs::write(self.file("config"), config)?;
        let mut command = self.netns.command(binaries::path("faircastd")?);
        command.arg("--config").arg(self.file("config"));
        command.arg("--socket").arg(self.file("socket"));
        command.args(self.ifaces.iter().flat_map(|iface| ["--iface", iface]));
        for group in relays {
            command.args(["--relay", &group.to_string()]);
        }
        let mut daemon = Process::spawn(&mut command, &self.file("log"))?;
        wait("the control socket", Duration::from_secs(60), || {
            daemon.ensure_running()?;
            Ok(self.file("socket").exists())
        })?;
        self.daemon = Some(daemon);
        Ok(())
    }

    pub fn stop(&mut self, signal: libc::c_int) {
        if let Some(mut daemon) = self.daemon.take() {
            daemon.signal(signal);
        }
    }

    /// The group's row in `faircastctl status`, or null.
    pub fn group(&self, group: IpAddr) -> Result<Value> {
        let mut command = self.netns.command(binaries::path("faircastctl")?);
        command.arg("--socket").arg(self.file("socket"));
        let status = process::output(command.args(["status", "--json"]))?;
        let status: Value = serde_json::from_str(&status)?;
        let mut rows = status["groups"].as_array().into_iter().flatten();
        let row = rows.find(|row| row["group"] == group.to_string());
        Ok(row.cloned().unwrap_or_default())
    }

    pub fn has_role(&self, group: IpAddr, role: &str) -> Result<bool> {
        let row = self.group(group)?;
        Ok((row["roles"].as_array()).is_some_and(|roles| roles.contains(&role.into())))
    }

    /// From `ip -details -statistics link`.
    pub fn link(&self, iface: &str) -> Result<Value> {
        let mut ip = self.netns.command("ip");
        let links = process::output(ip.args(["-d", "-s", "-j", "link", "show", iface]))?;
        Ok(serde_json::from_str::<Value>(&links)?[0].take())
    }

    /// The frames that have left the first interface.
    pub fn transmitted(&self) -> Result<u64> {
        let link = self.link(&self.ifaces[0])?;
        Ok(link["stats64"]["tx"]["packets"].as_u64().expect("a count"))
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.daemon = None;
        if let Ok(log) = fs::read_to_string(self.file("log")) {
            println!("node {}:\n{log}", self.id);
        }
        let _ = fs::remove_dir_all(&self.directory);
    }
}

pub struct Mesh {
    pub nodes: Vec<Node>,
    _air: Option<Netns>,
}

impl Mesh {
    /// Each node has one `wlan0`, and hears only the nodes that it is paired with.
    pub fn radio(pairs: &[(usize, usize)]) -> Result<Self> {
        let (mut nodes, air) = (nodes(pairs)?, Netns::new()?);
        air.sysctl(&[("net.ipv6.conf.default.disable_ipv6", "1")])?;
        air.ip("link add air up type bridge mcast_snooping 0")?;
        let mut rules = String::new();
        for (a, b) in pairs.iter().flat_map(|&(a, b)| [(a, b), (b, a)]) {
            writeln!(rules, "iifname n{a} oifname n{b} accept")?;
        }
        air.nft(&format!(
            "table bridge range {{\nchain forward {{\n\
             type filter hook forward priority 0; policy drop;\n{rules}}}\n}}"
        ))?;
        for (i, node) in nodes.iter_mut().enumerate() {
            air.veth(&format!("n{i}"), &node.netns, "wlan0")?;
            air.ip(&format!("link set n{i} master air"))?;
            node.plug("wlan0", 0)?;
        }
        let _air = Some(air);
        Ok(Self { nodes, _air })
    }

    /// Each pair has a cable of its own.
    pub fn wired(pairs: &[(usize, usize)]) -> Result<Self> {
        let mut nodes = nodes(pairs)?;
        for (subnet, &(a, b)) in pairs.iter().enumerate() {
            let (to_a, to_b) = (format!("to{a}"), format!("to{b}"));
            nodes[a].netns.veth(&to_b, &nodes[b].netns, &to_a)?;
            nodes[a].plug(&to_b, subnet)?;
            nodes[b].plug(&to_a, subnet)?;
        }
        Ok(Self { nodes, _air: None })
    }

    pub fn start(mut self, config: &str, relays: &[IpAddr]) -> Result<Self> {
        for node in &mut self.nodes {
            node.start(config, relays)?;
        }
        Ok(self)
    }
}

fn nodes(pairs: &[(usize, usize)]) -> Result<Vec<Node>> {
    let last = pairs.iter().map(|&(a, b)| a.max(b)).max();
    (0..=last.unwrap_or(0)).map(Node::new).collect()
}

pub fn wait(what: &str, limit: Duration, mut done: impl FnMut() -> Result<bool>) -> Result<()> {
    let start = Instant::now();
    while !done()? {
        ensure!(start.elapsed() < limit, "waited {limit:?} for {what}");
        thread::sleep(Duration::from_millis(100));
    }
    println!("{what}: {:.1?}", start.elapsed());
    Ok(())
}
