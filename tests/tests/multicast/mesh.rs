//! Routers on one radio channel or on cables, and their daemons.

use std::fmt::Write;
use std::fs;
use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use faircast_tests::daemon::Daemon;
use faircast_tests::netns::Netns;
use faircast_tests::scratch::Scratch;
use faircast_tests::{binaries, process};
use serde_json::Value;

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
    directory: Scratch,
    daemon: Option<Daemon>,
}

impl Node {
    pub fn new(id: usize) -> Result<Self> {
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
            directory: Scratch::new()?,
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
        let faircastd = binaries::path("faircastd")?;
        let mut command = self.netns.command(&faircastd);
        command.arg("--config").arg(self.file("config"));
        command.args(self.ifaces.iter().flat_map(|iface| ["--iface", iface]));
        for group in relays {
            command.args(["--relay", &group.to_string()]);
        }
        self.daemon = Some(Daemon::launch(&faircastd, &mut command)?);
        Ok(())
    }

    /// Returns once the daemon has ended.
    pub fn stop(&mut self, signal: libc::c_int) -> Result<()> {
        let mut daemon = self.daemon.take().context("no daemon runs")?;
        daemon.process.signal(signal);
        daemon.process.stop().map(drop)
    }

    fn daemon(&self) -> Result<&Daemon> {
        self.daemon.as_ref().context("no daemon runs")
    }

    pub fn query(&self, view: &str) -> Result<Value> {
        self.daemon()?.query(view)
    }

    /// The findings of `faircastctl doctor`, whatever its verdict.
    pub fn doctor(&self) -> Result<String> {
        let mut command = self.netns.command(binaries::path("faircastctl")?);
        command.arg("--socket").arg(self.daemon()?.socket());
        let output = command.args(["doctor", "--json"]).output()?;
        Ok(String::from_utf8(output.stdout)?)
    }

    /// The group's row in `faircastctl status`, or null.
    pub fn group(&self, group: IpAddr) -> Result<Value> {
        let status = self.query("status")?;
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
        if let Some(Ok(log)) = self.daemon.as_ref().map(Daemon::log) {
            println!("node {}:\n{log}", self.id);
        }
    }
}

pub struct Mesh {
    pub nodes: Vec<Node>,
    air: Option<Netns>,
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
        let air = Some(air);
        Ok(Self { nodes, air })
    }

    /// Has the radio lose every third broadcast of the tests' groups, and no copy.
    pub fn losing_groups(self) -> Result<Self> {
        self.air.as_ref().context("there is no radio")?.nft(
            "table bridge loss {\nchain forward {\ntype filter hook forward priority 1;\n\
             ether daddr { 01:00:5e:4d:00:01, 33:33:00:77:00:01 } numgen inc mod 3 0 drop\n}\n}",
        )?;
        Ok(self)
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
        Ok(Self { nodes, air: None })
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
