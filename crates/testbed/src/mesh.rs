//! A scene as running kernels: one namespace for each node, with addresses and routes.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::net::{IpAddr, Ipv6Addr};

use anyhow::Result;
use faircast_lab::scene::{Node, Route, Routing, Scene, host};
use faircast_tests::netns::Netns;

use super::radio::{INTERFACE, RealRadio};

/// Every node forwards out of the interface that a packet came in on. Nothing else is changed.
const SYSCTLS: &[(&str, &str)] = &[
    ("net.ipv4.ip_forward", "1"),
    ("net.ipv4.conf.all.rp_filter", "0"),
    ("net.ipv4.conf.wlan0.rp_filter", "0"),
    ("net.ipv4.conf.all.send_redirects", "0"),
    ("net.ipv4.conf.wlan0.send_redirects", "0"),
    ("net.ipv6.conf.all.forwarding", "1"),
];

/// IPv6 has no sysctl for this.
const NO_IPV6_REDIRECTS: &str = "table ip6 lab {
    chain output {
        type filter hook output priority 0
        icmpv6 type nd-redirect drop
    }
}";

pub struct Mesh {
    pub radio: RealRadio,
    pub nodes: Vec<Netns>,
}

impl Mesh {
    pub fn build(scene: &Scene, seed: u64) -> Result<Self> {
        let nodes = scene.nodes.iter().map(|_| Netns::new());
        let nodes = nodes.collect::<Result<Vec<_>>>()?;
        let radio = RealRadio::start(scene, seed, &nodes)?;
        for ((node, netns), routes) in nodes.iter().enumerate().zip(routes(scene)) {
            netns.sysctl(SYSCTLS)?;
            netns.ip(&configuration(scene, node, &routes)?)?;
            if scene.ipv6 {
                netns.nft(NO_IPV6_REDIRECTS)?;
            }
        }
        Ok(Self { radio, nodes })
    }
}

/// The address that the radio gives the node.
fn mac(node: Node) -> String {
    format!("02:00:00:00:00:{:02x}", host(node))
}

/// What Linux derives from [`mac`].
fn link_local(node: Node) -> IpAddr {
    Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0xff, 0xfe00, host(node).into()).into()
}

/// For each node, the next hop by destination.
fn routes(scene: &Scene) -> Vec<BTreeMap<Node, Node>> {
    let mut routes = vec![BTreeMap::new(); scene.nodes.len()];
    if scene.routing == Routing::Babel {
        return routes;
    }
    let paths = scene.flows.iter().filter_map(|flow| match &flow.route {
        Route::Unicast { path } => Some(path.clone()),
        Route::Multicast { .. } => None,
    });
    // The way back, for acknowledgements, comes second: it gives way to another flow's own path.
    let back = paths.clone().map(|path| path.into_iter().rev().collect());
    for path in paths.chain(back) {
        for hop in path.windows(2) {
            routes[hop[0]].entry(path[path.len() - 1]).or_insert(hop[1]);
        }
    }
    routes
}

/// One node's input to `ip -batch`.
fn configuration(scene: &Scene, node: Node, routes: &BTreeMap<Node, Node>) -> Result<String> {
    let (own, dev) = (scene.address(node), format!("dev {INTERFACE}"));
    let mut ip = format!("link set {dev} address {} up\n", mac(node));
    if scene.ipv6 {
        writeln!(ip, "address add {own}/64 {dev} nodad")?;
    } else {
        writeln!(ip, "address add {own}/24 broadcast + {dev}")?;
        writeln!(ip, "route add 224.0.0.0/4 {dev}")?;
    }
    let links_change = scene.speed > 0.0 || scene.radio.is_n();
    let may_meet = |&peer: &Node| scene.in_range(node, peer) || links_change && peer != node;
    for peer in (0..scene.nodes.len()).filter(may_meet) {
        for address in [scene.address(peer), link_local(peer)] {
            writeln!(ip, "neighbor add {address} lladdr {} {dev}", mac(peer))?;
        }
    }
    for (&destination, &next) in routes {
        let [destination, next] = [destination, next].map(|node| scene.address(node));
        writeln!(ip, "route add {destination} via {next} {dev}")?;
    }
    Ok(ip)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_way_back_gives_way_to_a_flow_of_its_own() {
        let square = "nodes = [[0, 0], [200, 0], [200, 200], [0, 200]]
            radio = { mbps = 1, carrier_sense_dbm = -96, queue = 50 }
            flow = [{ path = [0, 1, 2], tcp = true }, { path = [2, 3, 0], tcp = true }]";
        let routes = routes(&Scene::parse("square", square).unwrap());
        assert_eq!(routes[0], [(2, 1)].into());
        assert_eq!(routes[1], [(0, 0), (2, 2)].into());
        assert_eq!(routes[2], [(0, 3)].into());
    }
}
