//! Three namespaces in a row, joined by veth pairs.
//!
//! ```text
//! source eth0 --- west [router] east --- eth0 sink
//! ```

use std::net::IpAddr;

use anyhow::Result;

use crate::daemon::wait_until;
use crate::netns::Netns;
use crate::packet::Family;
use crate::process;

pub struct Line {
    pub source: Netns,
    pub router: Netns,
    pub sink: Netns,
}

pub fn source(family: Family) -> IpAddr {
    family.address("10.0.0.2", "fd00::2")
}

pub fn sink(family: Family) -> IpAddr {
    family.address("10.0.1.2", "fd00:1::2")
}

impl Line {
    pub fn new() -> Result<Self> {
        let line = Self {
            source: Netns::new()?,
            router: Netns::new()?,
            sink: Netns::new()?,
        };
        line.router.sysctl(&[
            ("net.ipv4.ip_forward", "1"),
            ("net.ipv6.conf.all.forwarding", "1"),
        ])?;
        line.join(0, "west", &line.source)?;
        line.join_east()?;
        Ok(line)
    }

    /// Again, after the link has been deleted.
    pub fn join_east(&self) -> Result<()> {
        self.join(1, "east", &self.sink)
    }

    /// Neighbours are static, so that no first packet waits for one.
    fn join(&self, net: u8, name: &str, host: &Netns) -> Result<()> {
        let (queues, mac) = ("numtxqueues 2 numrxqueues 2", format!("02:00:00:00:0{net}"));
        let configure = |device: &str, own: u8, other: u8| {
            format!(
                "link set {device} up
                 address add 10.0.{net}.{own}/24 dev {device}
                 address add fd00:{net}::{own}/64 dev {device} nodad
                 neighbor add 10.0.{net}.{other} lladdr {mac}:0{other} dev {device}
                 neighbor add fd00:{net}::{other} lladdr {mac}:0{other} dev {device}"
            )
        };
        self.router.ip(&format!(
            "link add {name} address {mac}:01 {queues} type veth \
                 peer name eth0 address {mac}:02 {queues} netns {}
             {}",
            host.path(),
            configure(name, 1, 2)
        ))?;
        host.ip(&format!(
            "{}
             route add default via 10.0.{net}.1
             route add ::/0 via fd00:{net}::1",
            configure("eth0", 2, 1)
        ))?;
        // The end that came up first drops packets until a kernel worker has noticed its carrier.
        wait_until("the link carries packets", || {
            Ok(sh(&self.router, &format!("ip link show {name}"))?.contains("state UP"))
        })
    }
}

/// Runs a line of shell in a namespace, and returns what it printed.
pub fn sh(netns: &Netns, script: &str) -> Result<String> {
    process::output(netns.command("sh").args(["-ec", script]))
}
