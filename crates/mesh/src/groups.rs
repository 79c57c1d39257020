//! This router's part in multicast groups.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use crate::odmrp::Odmrp;

/// Groups are stamped until this long after the last complaint.
const STAMP_FOR: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Groups {
    /// Those that this router or its LANs receive.
    pub members: BTreeSet<IpAddr>,
    /// Those that have entered the mesh here in this epoch.
    pub sources: BTreeSet<IpAddr>,
    /// Those that this router has been sending lately.
    pub carried: BTreeSet<IpAddr>,
    /// With relays on demand.
    pub odmrp: Option<Odmrp>,
    seed: u64,
    stamp_until: Duration,
}

impl Groups {
    pub fn new(seed: u64) -> Self {
        Self {
            seed,
            ..Self::default()
        }
    }

    pub fn set_on_demand(&mut self, on: bool) {
        if !on && self.odmrp.is_some() {
            // Neighbours remember the old trees, and must not take the next ones for them.
            self.seed = self.seed.wrapping_add(1);
        }
        self.odmrp = on.then(|| self.odmrp.take().unwrap_or_else(|| Odmrp::new(!self.seed)));
    }

    pub fn has_part(&self) -> bool {
        !(self.members.is_empty() && self.carried.is_empty())
    }

    pub fn close_epoch(&mut self, now: Duration, second_paths: &BTreeSet<IpAddr>) {
        let sources = std::mem::take(&mut self.sources);
        if let Some(odmrp) = &mut self.odmrp {
            odmrp.set_second_paths(second_paths);
            odmrp.set_local(now, &sources, &self.members);
        }
    }

    pub fn note_complaint(&mut self, now: Duration) {
        self.stamp_until = now + STAMP_FOR;
    }

    /// A plain host in range may refuse IP options, and nothing tells. So while nobody is short of
    /// air, groups get tallies.
    pub fn are_stamped(&self, now: Duration) -> bool {
        now < self.stamp_until
    }
}
