//! A row of `mac80211_hwsim` radios, each in a namespace, each in range of the next one only.

use std::net::IpAddr;
use std::process::Command;
use std::{env, fs};

use anyhow::{Result, ensure};
use faircast_tests::daemon::{Daemon, wait_until};
use faircast_tests::line::sh;
use faircast_tests::netns::Netns;
use faircast_tests::packet::Family;
use faircast_tests::process;
use faircast_tests::traffic::Path;

use crate::start;

/// The interface type, and how such an interface joins the others.
pub type Mode = (&'static str, &'static str);

pub const MESH: Mode = ("mp", "mesh join test freq 2412 mesh_fwding=0");
pub const IBSS: Mode = ("ibss", "ibss join test 2412 fixed-freq 02:12:34:56:78:9a");

/// Every node's radio is `radio`. There can be but one of these at a time.
pub struct Air {
    pub nodes: Vec<Netns>,
}

impl Air {
    pub fn new(count: usize, (kind, join): Mode) -> Result<Self> {
        ensure!(
            env::var_os("FAIRCAST_VM").is_some(),
            "this test adds radios to the whole machine; run it with `cargo xtask vm`"
        );
        process::output(
            Command::new("modprobe").args(["mac80211_hwsim", &format!("radios={count}")]),
        )?;
        let mut air = Self { nodes: Vec::new() };
        for (i, entry) in fs::read_dir("/sys/class/ieee80211")?.enumerate() {
            let (node, phy) = (Netns::new()?, entry?.file_name().display().to_string());
            // Two radios hear each other if their masks share a bit.
            let mask = format!("/sys/kernel/debug/ieee80211/{phy}/hwsim/group");
            fs::write(mask, (0b11 << i).to_string())?;
            let mut iw = Command::new("iw");
            process::output(iw.args(["phy", &phy, "set", "netns", "name", &node.path()]))?;
            node.sysctl(&[
                ("net.ipv4.ip_forward", "1"),
                ("net.ipv4.conf.all.send_redirects", "0"),
                ("net.ipv4.conf.default.send_redirects", "0"),
                ("net.ipv6.conf.all.forwarding", "1"),
                ("net.ipv6.conf.default.accept_dad", "0"),
            ])?;
            let script = format!(
                "iw phy {phy} interface add radio type {kind}
                 ip link set radio up
                 iw dev radio {join}"
            );
            sh(&node, &script)?;
            air.nodes.push(node);
        }
        Ok(air)
    }

    /// Gives each node addresses in network `net` on `device`, and a host route to every other by
    /// way of a neighbour, as a routing daemon would. Returns once the two ends hear each other.
    pub fn route(&self, device: &str, net: u8) -> Result<Path<'_>> {
        for (own, node) in self.nodes.iter().enumerate() {
            let mut lines = String::new();
            for family in Family::BOTH {
                let of = |node| address(family, net, node);
                lines += &format!("address add {} dev {device}\n", of(own));
                for other in (0..self.nodes.len()).filter(|other| *other != own) {
                    let next = other.clamp(own.saturating_sub(1), own + 1);
                    let (to, via) = (of(other), of(next));
                    lines += &if next == other {
                        format!("route add {to} dev {device}\n")
                    } else {
                        format!("route add {to} via {via} dev {device} onlink\n")
                    };
                }
            }
            node.ip(&lines)?;
        }
        self.path(net)
    }

    pub fn path(&self, net: u8) -> Result<Path<'_>> {
        path(&self.nodes, net)
    }

    /// A daemon on every node. Returns once each knows the nodes next to it, and no others.
    pub fn start(&self, arguments: &str) -> Result<Vec<Daemon>> {
        let daemons = self.nodes.iter().map(|node| start(node, arguments));
        let daemons: Vec<_> = daemons.collect::<Result<_>>()?;
        for (i, daemon) in daemons.iter().enumerate() {
            daemon.wait_for_neighbors(usize::from(i > 0) + usize::from(i + 1 < daemons.len()))?;
        }
        Ok(daemons)
    }
}

impl Drop for Air {
    fn drop(&mut self) {
        let _ = Command::new("rmmod").arg("mac80211_hwsim").status();
    }
}

pub fn address(family: Family, net: u8, node: usize) -> IpAddr {
    let host = node + 1;
    family.address(
        &format!("10.{net}.0.{host}"),
        &format!("fd00:{net}::{host}"),
    )
}

/// From the first node to the last in network `net`, once that works.
pub fn path(nodes: &[Netns], net: u8) -> Result<Path<'_>> {
    let ends = [0, nodes.len() - 1];
    let [v4, v6] = Family::BOTH.map(|family| ends.map(|node| address(family, net, node)));
    for sink in [v4[1], v6[1]] {
        let ping = format!("ping -c 1 -W 2 {sink}");
        wait_until(&ping, || Ok(sh(&nodes[0], &ping).is_ok()))?;
    }
    let ends = ends.map(|node| &nodes[node]);
    Ok(Path { ends, v4, v6 })
}
