//! Which multicast groups the kernel copies where.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use faircast_common::tuple;

use super::config::Config;
use super::ports::Port;
use super::snapshot;
use crate::mesh::Router;

fn relayed(now: Duration, config: &Config, router: &Router) -> BTreeSet<IpAddr> {
    let fixed = config.multicast.relay.iter().map(|group| group.0);
    fixed.chain(router.forwarding(now)).collect()
}

/// The entries of the `GROUPS` map.
pub fn entries(
    now: Duration,
    config: &Config,
    router: &Router,
    ports: &[Port],
) -> BTreeMap<[u32; 4], u8> {
    let mesh = ports.iter().filter(|port| port.interface().is_some());
    let mesh = mesh.fold(0, |set, port| set | 1 << port.slot);
    relayed(now, config, router)
        .into_iter()
        .map(|group| (tuple::words(group), mesh))
        .collect()
}

pub fn describe(now: Duration, config: &Config, router: &Router) -> Vec<snapshot::Group> {
    let relayed = relayed(now, config, router);
    let sourced: BTreeSet<_> = router.sources(now).map(|(_, group)| group).collect();
    let meters = || {
        router
            .meters()
            .values()
            .filter(|meter| meter.is_multicast())
    };
    let heard = meters().map(|meter| meter.entry.tuple.destination().ip());
    let groups: BTreeSet<_> = heard.chain(relayed.iter().copied()).collect();
    let describe = |group: IpAddr| {
        let totals = || {
            meters()
                .filter(|m| m.entry.tuple.destination().ip() == group)
                .map(|m| m.totals)
        };
        let roles = [("source", &sourced), ("relay", &relayed)];
        snapshot::Group {
            group,
            roles: roles
                .iter()
                .filter(|(_, set)| set.contains(&group))
                .map(|(role, _)| (*role).to_owned())
                .collect(),
            received: totals().map(|totals| totals.received).sum(),
            duplicates: totals().map(|totals| totals.duplicates).sum(),
        }
    };
    groups.into_iter().map(describe).collect()
}
