//! Why packets did not take the fast path.

use anyhow::Result;
use faircast_common::proof::Detour;
use serde::{Deserialize, Serialize};

/// Packets since the daemon started, by [`Detour`]. All 0 without the fast path.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
pub struct SlowPath {
    pub proving: u64,
    pub diverted: u64,
    pub altered: u64,
    pub tracked_tcp: u64,
    pub ineligible: u64,
}

impl SlowPath {
    pub fn read(count: impl Fn(Detour) -> Result<u64>) -> Result<Self> {
        Ok(Self {
            proving: count(Detour::PROVING)?,
            diverted: count(Detour::DIVERTED)?,
            altered: count(Detour::ALTERED)?,
            tracked_tcp: count(Detour::TRACKED_TCP)?,
            ineligible: count(Detour::INELIGIBLE)?,
        })
    }

    /// Each count, with its name and what it means.
    #[rustfmt::skip]
    pub fn reasons(&self) -> [(u64, &'static str, &'static str); Detour::COUNT] {
        [
            (self.proving, "proving", "to see what Linux does with their flows"),
            (self.diverted, "diverted", "dropped, translated, encrypted, or not routed on into the mesh"),
            (self.altered, "altered", "rewritten, marked or rerouted by a rule"),
            (self.tracked_tcp, "tracked_tcp", "of tracked TCP (set net.netfilter.nf_conntrack_tcp_be_liberal=1)"),
            (self.ineligible, "ineligible", "of kinds that never go fast, such as control traffic"),
        ]
    }
}
