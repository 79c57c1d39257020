//! The daemon's tables of fixed size, and which of them are full.

use std::time::Duration;

use faircast_common::control::{MAX_DIRECTIVES, MAX_GROUPS, MAX_NEIGHBORS};
use faircast_mesh::operator::{Inheritance, MAX_PREFERENCES};
use faircast_mesh::{Orders, Router};
use log::warn;

use super::groups::Groups;
use super::kernel::Kernel;
use crate::snapshot::Table;

/// A table counts as full this long after it last was, so that a scrape sees it and the log is spared.
const LINGER: Duration = Duration::from_secs(10);

/// Each table's name, and what it means when it is full.
#[rustfmt::skip]
const TABLES: [(&str, &str); 9] = [
    ("flows", "new flows pass unmeasured and untouched; raise max_flows"),
    ("neighbors", "new neighbours count as plain routers; set a mesh key if these are not all yours"),
    ("directives", "the lightest flows get the common level in place of their own"),
    ("relayed_groups", "some groups are not relayed; join or relay fewer"),
    ("offered_groups", "groups that nobody has joined take turns at being offered, so a first member may wait"),
    ("trees", "streams of other routers that are not wanted here are not passed on"),
    ("lan_groups", "a LAN's hosts can join no more groups"),
    ("inherited_classes", "the classes of some flows do not follow them along their path"),
    ("preferences", "`faircastctl prefer` takes no more; undo some"),
];

#[derive(Default)]
pub struct Tables {
    full_until: [Duration; TABLES.len()],
    untracked: u64,
}

impl Tables {
    /// Runs once an epoch, and logs each table that has filled up.
    pub fn update(
        &mut self,
        now: Duration,
        router: &Router,
        orders: &Orders,
        kernel: &Kernel,
        multicast: &Groups,
        classes: &Inheritance,
    ) {
        let untracked = kernel.totals.beyond_max_flows();
        let full = [
            std::mem::replace(&mut self.untracked, untracked) != untracked,
            router.peers().count() >= MAX_NEIGHBORS as usize,
            // Half are kept for acknowledgements.
            orders.directives.len() >= MAX_DIRECTIVES as usize / 2,
            multicast.entries(router).len() >= MAX_GROUPS as usize,
            router.on_demand().is_some_and(|odmrp| odmrp.waiting() > 0),
            router.on_demand().is_some_and(|odmrp| odmrp.is_full(now)),
            multicast.has_a_full_lan(),
            classes.is_full(),
            classes.preferences().len() >= MAX_PREFERENCES,
        ];
        for ((until, (name, effect)), full) in self.full_until.iter_mut().zip(TABLES).zip(full) {
            if full && std::mem::replace(until, now + LINGER) <= now {
                warn!("the table `{name}` is full: {effect}");
            }
        }
    }

    pub fn describe(&self, now: Duration) -> Vec<Table> {
        let row = |((name, effect), until): ((&str, &str), Duration)| Table {
            name: name.to_owned(),
            full: now < until,
            effect: effect.to_owned(),
        };
        TABLES.into_iter().zip(self.full_until).map(row).collect()
    }
}
