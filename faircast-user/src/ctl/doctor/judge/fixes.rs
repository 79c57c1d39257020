//! Lines of shell that mend a fault. On OpenWrt they go through UCI, which would undo anything else.

use std::borrow::Cow;

use faircast_common::report::PORT;

use crate::ctl::doctor::gather::Facts;
use crate::ctl::doctor::gather::links::Link;

/// One word of shell. An interface may be called `$(reboot)`, and a fix gets pasted as root.
pub fn quote(word: &str) -> Cow<'_, str> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "._-/=".contains(c);
    if word.chars().all(is_plain) {
        word.into()
    } else {
        format!("'{}'", word.replace('\'', r"'\''")).into()
    }
}

/// An argument of `sysctl -w`. With slashes, a dot may be part of a name such as `eth0.5`.
pub fn setting(family: &str, interface: &str, assignment: &str) -> String {
    let separator = if interface.contains('.') { "/" } else { "." };
    quote(&["net", family, "conf", interface, assignment].join(separator)).into_owned()
}

pub fn sysctl(facts: &Facts, settings: &[String]) -> String {
    // It prints each setting as the file takes it.
    let keep = (facts.openwrt.as_ref()).map_or("", |_| " >>/etc/sysctl.conf");
    format!("sysctl -w {}{keep}", settings.join(" "))
}

fn ip_link(link: &Link, change: &str) -> String {
    format!("ip link set dev {} {change}", quote(&link.name))
}

pub fn uci_set(section: &str, assignment: &str) -> String {
    format!("uci set {}", quote(&format!("{section}.{assignment}")))
}

/// The steps, and what puts them in force.
pub fn applied(config: &str, steps: impl IntoIterator<Item = String>) -> String {
    let steps = Vec::from_iter(steps).join(" && ");
    format!("{steps} && uci commit {config} && /etc/init.d/{config} reload")
}

fn uci_add(config: &str, kind: &str, assignments: &[&str]) -> Vec<String> {
    let section = format!("{config}.@{kind}[-1]");
    let mut steps = vec![format!("uci add {config} {kind}")];
    steps.extend(assignments.iter().map(|each| uci_set(&section, each)));
    steps
}

pub fn bring_up(facts: &Facts, link: &Link) -> Option<String> {
    match facts.openwrt {
        None => Some(ip_link(link, "up")),
        Some(_) => link.radio.as_ref().map(|_| "wifi up".to_owned()),
    }
}

pub fn release(facts: &Facts, link: &Link) -> Option<String> {
    facts.openwrt.is_none().then(|| ip_link(link, "nomaster"))
}

pub fn stop_mesh_forwarding(facts: &Facts, link: &Link) -> String {
    if facts.openwrt.is_none() {
        return format!("iw dev {} set mesh_param mesh_fwding=0", quote(&link.name));
    }
    let path = format!("@.*.interfaces[@.ifname={:?}].section", link.name);
    let section = format!(
        "$(ubus call network.wireless status | jsonfilter -e {})",
        quote(&path)
    );
    format!("uci set \"wireless.{section}.mesh_fwding=0\" && uci commit wireless && wifi reload")
}

/// A tunnel's MTU is bounded by the path that it takes, whatever its driver says.
pub fn is_tunnel(link: &Link) -> bool {
    let plain = ["", "veth", "tun", "dsa", "bridge", "bond"];
    link.lower.is_none() && !plain.contains(&link.kind.as_str())
}

/// Raises what a VLAN stands on first. `None` if the kernel would refuse.
pub fn raise_mtu(facts: &Facts, link: &Link, mtu: u32) -> Option<String> {
    let lower = |link: &&Link| facts.links.iter().find(|l| Some(l.index) == link.lower);
    let stack = std::iter::successors(Some(link), lower);
    let mut short = Vec::from_iter(stack.take_while(|link| link.mtu < mtu));
    short.reverse();
    if (short.iter()).any(|link| is_tunnel(link) || (1..mtu).contains(&link.max_mtu)) {
        return None;
    }
    let Some(openwrt) = &facts.openwrt else {
        let steps = short
            .iter()
            .map(|link| ip_link(link, &format!("mtu {mtu}")));
        return Some(Vec::from_iter(steps).join(" && "));
    };
    let mtu = format!("mtu={mtu}");
    let steps = |link: &&Link| match openwrt.section("device", "name", &link.name) {
        Some(section) => vec![uci_set(section, &mtu)],
        None => uci_add("network", "device", &[&format!("name={}", link.name), &mtu]),
    };
    Some(applied("network", short.iter().flat_map(steps)))
}

/// `elsewhere` is for other systems than OpenWrt.
pub fn admit_reports(facts: &Facts, name: &str, elsewhere: String) -> String {
    if facts.openwrt.is_none() {
        return elsewhere;
    }
    let (device, port) = (format!("device={name}"), format!("dest_port={PORT}"));
    let rule = [
        "src=*",
        &device,
        "direction=in",
        "proto=udp",
        &port,
        "target=ACCEPT",
    ];
    applied("firewall", uci_add("firewall", "rule", &rule))
}

/// Has OpenWrt's service run on these interfaces too.
pub fn serve<'a>(facts: &Facts, links: impl Iterator<Item = &'a Link>) -> Option<String> {
    const MAIN: &str = "faircast.@faircast[0]";
    facts.openwrt.as_ref()?;
    let add = |link: &Link| {
        let item = format!("{MAIN}.interface={}", link.name);
        format!("uci add_list {}", quote(&item))
    };
    let steps = links.map(add).chain([uci_set(MAIN, "enabled=1")]);
    Some(applied("faircast", steps))
}
