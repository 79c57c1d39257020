//! The FairCast routers one hop away. Only they are sent stamps.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use faircast_common::control::{MAX_NEIGHBORS, NeighborKey};

/// A router with nothing else to say still reports this often.
pub const HELLO: Duration = Duration::from_secs(8);
/// Long enough for three hellos in a row to be lost.
const HOLD: Duration = Duration::from_secs(36);

#[derive(Clone, Copy, Debug)]
pub struct Neighbor {
    pub address: IpAddr,
    pub mtu: u16,
    pub heard: Duration,
}

#[derive(Default)]
pub struct Neighbors(BTreeMap<NeighborKey, Neighbor>);

impl Neighbors {
    /// False if the table is full and this is not one of its own.
    pub fn hear(&mut self, key: NeighborKey, neighbor: Neighbor) -> bool {
        let fits = self.0.len() < MAX_NEIGHBORS as usize || self.0.contains_key(&key);
        if neighbor.mtu == 0 {
            self.0.remove(&key);
        } else if fits {
            self.0.insert(key, neighbor);
        }
        fits
    }

    /// A stamp is as good a sign of life as a report, and far less often lost.
    pub fn refresh(&mut self, key: NeighborKey, now: Duration) {
        if let Some(neighbor) = self.0.get_mut(&key) {
            neighbor.heard = now;
        }
    }

    pub fn expire(&mut self, now: Duration) {
        self.0.retain(|_, neighbor| now < neighbor.heard + HOLD);
    }

    pub fn forget_port(&mut self, port: u8) {
        self.0.retain(|key, _| key.port != u16::from(port));
    }

    pub fn get(&self, key: NeighborKey) -> Option<&Neighbor> {
        self.0.get(&key)
    }

    pub fn iter(&self) -> impl Iterator<Item = (NeighborKey, &Neighbor)> {
        self.0.iter().map(|(key, neighbor)| (*key, neighbor))
    }

    /// The longest packet that every neighbour on `port` takes.
    pub fn least_mtu(&self, port: u8) -> Option<u16> {
        let on_port = self.iter().filter(|(key, _)| key.port == u16::from(port));
        on_port.map(|(_, neighbor)| neighbor.mtu).min()
    }
}
