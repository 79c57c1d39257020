//! The FairCast routers one hop away. Only they are sent stamps.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use faircast_base::TokenBucket;
use faircast_common::control::{MAX_NEIGHBORS, NeighborKey};

use super::invitations::{self, Invitation};

/// A router with nothing else to say still reports this often.
pub const HELLO: Duration = Duration::from_secs(8);
/// Long enough for three hellos in a row to be lost.
const HOLD: Duration = Duration::from_secs(36);

#[derive(Clone, Copy, Debug)]
pub struct Neighbor {
    pub address: IpAddr,
    pub mtu: u16,
    pub heard: Duration,
    pub reads_probes: bool,
    /// What its last report had for this router, and when.
    pub(super) invitation: (Option<Invitation>, Duration),
}

/// Reports a second that are read: from one neighbour, and from all together.
const EACH: u32 = 100;
const ALL: u32 = 500;

#[derive(Default)]
pub struct Neighbors {
    table: BTreeMap<NeighborKey, (Neighbor, TokenBucket<EACH>)>,
    quota: TokenBucket<ALL>,
}

impl Neighbors {
    pub fn has(&self, key: NeighborKey) -> bool {
        self.table.contains_key(&key)
    }

    pub fn has_room(&self, key: NeighborKey) -> bool {
        self.table.len() < MAX_NEIGHBORS as usize || self.has(key)
    }

    /// Notes a report that costs `tokens`, from a neighbour that there is room for. False if it is
    /// over a quota.
    pub fn hear(&mut self, key: NeighborKey, neighbor: Neighbor, tokens: u32) -> bool {
        let known = self.table.get(&key).map(|(_, quota)| *quota);
        let mut quota = known.unwrap_or_default();
        let admitted =
            quota.take(neighbor.heard, tokens) && self.quota.take(neighbor.heard, tokens);
        if admitted {
            self.table.insert(key, (neighbor, quota));
        }
        admitted
    }

    /// A stamp is as good a sign of life as a report, and far less often lost.
    pub fn refresh(&mut self, key: NeighborKey, now: Duration) {
        if let Some((neighbor, _)) = self.table.get_mut(&key) {
            neighbor.heard = now;
        }
    }

    pub fn expire(&mut self, now: Duration, trusted: impl Fn(NeighborKey) -> bool) {
        self.table
            .retain(|key, (neighbor, _)| now < neighbor.heard + HOLD && trusted(*key));
    }

    pub fn invitation(&self, now: Duration, from: NeighborKey) -> Option<Invitation> {
        let (invitation, heard) = self.table.get(&from)?.0.invitation;
        invitation.filter(|_| now < heard + invitations::LIFE)
    }

    pub fn forget_port(&mut self, port: u8) {
        self.table.retain(|key, _| key.port != u16::from(port));
    }

    pub fn iter(&self) -> impl Iterator<Item = (NeighborKey, &Neighbor)> {
        self.all().filter(|(_, neighbor)| neighbor.mtu != 0)
    }

    /// With those that have said goodbye.
    pub fn all(&self) -> impl Iterator<Item = (NeighborKey, &Neighbor)> {
        self.table
            .iter()
            .map(|(key, (neighbor, _))| (*key, neighbor))
    }

    /// The longest packet that every neighbour on `port` takes.
    pub fn least_mtu(&self, port: u8) -> Option<u16> {
        let on_port = self.iter().filter(|(key, _)| key.port == u16::from(port));
        on_port.map(|(_, neighbor)| neighbor.mtu).min()
    }
}
