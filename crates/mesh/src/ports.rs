//! The router's mesh interfaces, and which of them share their air.

use std::net::Ipv4Addr;

use faircast_common::Mac;
use faircast_common::control::MAX_PORTS;

use crate::exchange::records::{Cause, Complaint};

/// A mesh interface that is up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Interface {
    pub mac: Mac,
    pub mtu: u16,
    pub address: Option<Ipv4Addr>,
}

/// By slot. A set of slots is a `u8`.
#[derive(Default)]
pub struct Ports {
    interfaces: [Option<Interface>; MAX_PORTS],
    /// The other ports that each shares its air with.
    shared: [u8; MAX_PORTS],
}

impl Ports {
    pub fn get(&self, slot: impl Into<usize>) -> Option<Interface> {
        *self.interfaces.get(slot.into())?
    }

    /// Whether that is a change.
    pub fn set(&mut self, slot: u8, interface: Option<Interface>) -> bool {
        let old = std::mem::replace(&mut self.interfaces[usize::from(slot)], interface);
        if old != interface {
            (0..MAX_PORTS as u8).for_each(|other| self.share(slot, other, false));
        }
        old != interface
    }

    pub fn iter(&self) -> impl Iterator<Item = &Interface> {
        self.interfaces.iter().flatten()
    }

    pub fn has(&self, mac: Mac) -> bool {
        self.iter().any(|port| port.mac == mac)
    }

    pub fn share(&mut self, a: u8, b: u8, shared: bool) {
        for (slot, other) in [(a, b), (b, a)] {
            let set = &mut self.shared[usize::from(slot)];
            *set = *set & !(1 << other) | u8::from(shared) << other;
        }
    }

    /// Notes a report from `mac` on the port in `slot`. True if it is this router's own: two of its
    /// ports that hear each other share their air.
    pub fn overhear(&mut self, slot: u8, mac: Mac) -> bool {
        let sends = |other: &u8| self.get(*other).is_some_and(|port| port.mac == mac);
        let sender = (0..MAX_PORTS as u8).find(sends);
        sender.map(|other| self.share(slot, other, true)).is_some()
    }

    /// The ports that share the air of the one in `slot`, itself included.
    pub fn air(&self, slot: u16) -> u8 {
        (self.shared.get(usize::from(slot))).map_or(0, |others| others | 1 << slot)
    }

    /// What a complaint about the air of the port in `slot` is made from. Its neighbours know this
    /// router by the port that they face.
    pub fn blank(&self, slot: u16) -> Complaint {
        let port = self.get(slot);
        let address = (port.iter().chain(self.iter())).find_map(|port| port.address);
        Complaint {
            ports: self.air(slot),
            ..Complaint::blank(Cause::Queue, port.map_or([0; 6], |port| port.mac), address)
        }
    }

    /// The same for all ports at once.
    pub fn blank_for_all(&self) -> Complaint {
        let first = (0..MAX_PORTS as u16).find(|slot| self.get(*slot).is_some());
        Complaint {
            ports: u8::MAX,
            ..self.blank(first.unwrap_or(0))
        }
    }
}
