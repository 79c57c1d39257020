//! The groups that hosts without FairCast have joined on a mesh link. Copies would pass them by.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::time::Duration;

use faircast_common::Mac;

use super::lan::{BURST, addresses};
use super::message::{self, Event};
use super::querier::{MAX_GROUPS, Querier};
use super::socket::PacketSocket;

/// A host has missed two queries by then.
const LIFE: Duration = Duration::from_secs(65);

pub struct Bystanders {
    socket: PacketSocket,
    /// They only ask: a FairCast neighbour's answer must not count.
    queriers: [Querier; 2],
    heard: BTreeMap<(IpAddr, Mac), Duration>,
}

impl Bystanders {
    pub fn new(ifindex: u32) -> io::Result<Self> {
        let socket = PacketSocket::all_multicast(ifindex)?;
        socket.listen()?;
        Ok(Self {
            socket,
            queriers: addresses(ifindex).map(Querier::new),
            heard: BTreeMap::new(),
        })
    }

    pub fn groups(&self) -> impl Iterator<Item = IpAddr> {
        self.heard.keys().map(|(group, _)| *group)
    }

    pub fn poll(&mut self, now: Duration, is_router: impl Fn(Mac) -> bool) {
        let mut buffer = [0; 9216];
        for _ in 0..BURST {
            let Some((packet, from)) = self.socket.receive(&mut buffer) else {
                break;
            };
            for event in message::parse(packet).into_iter().flatten() {
                match event {
                    Event::Join(group) | Event::OldJoin(group) if self.heard.len() < MAX_GROUPS => {
                        self.heard.insert((group, from), now);
                    }
                    Event::Leave(group) => _ = self.heard.remove(&(group, from)),
                    _ => {}
                }
            }
            self.heard.retain(|(_, mac), _| !is_router(*mac));
        }
        (self.heard).retain(|(_, mac), heard| now < *heard + LIFE && !is_router(*mac));
        for query in self.queriers.iter_mut().flat_map(|it| it.poll(now)) {
            if let Err(error) = self.socket.send(&query.to_packet()) {
                log::debug!("cannot query a mesh interface: {error}");
            }
        }
    }
}
