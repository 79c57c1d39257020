//! Whether the groups that are sent here can cross the mesh.

use std::net::Ipv4Addr;

use super::{Opinion, Verdict};
use crate::ctl::doctor::gather::Facts;

/// SSDP and WS-Discovery, which most LANs have, and which mean to stay on them.
const DISCOVERY: Ipv4Addr = Ipv4Addr::new(239, 255, 255, 250);

pub fn ttl(facts: &Facts) -> Option<Opinion> {
    let groups = facts.daemon.status()?.groups.iter();
    let stuck = groups.filter(|it| it.ttl_1 && it.group != DISCOVERY);
    let names = Vec::from_iter(stuck.map(|it| it.group.to_string()));
    let detail = format!(
        "packets for {} are sent with a TTL of 1, and cross no router; raise it at the sender, or \
         list the group in `multicast.any_ttl`",
        names.join(", ")
    );
    (!names.is_empty()).then(|| Verdict::Warn.says(detail))
}
