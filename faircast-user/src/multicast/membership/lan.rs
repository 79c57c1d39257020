//! The groups that the hosts on one LAN listen to.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use nix::ifaddrs::getifaddrs;
use nix::net::if_::if_nametoindex;

use super::message;
use super::querier::Querier;
use super::socket::PacketSocket;

/// Between router advertisements, and between looks at the interface's addresses.
const ADVERT: Duration = Duration::from_secs(20);
/// Packets read in one turn, so that a flood cannot hold up the agent.
pub(super) const BURST: usize = 256;

/// Where the interface has no address. Hosts answer both, and any real router outranks them.
const NO_IPV4: Ipv4Addr = Ipv4Addr::UNSPECIFIED;
const NO_IPV6: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0xffff, 0xffff, 0xffff, 0xffff);

pub struct Lan {
    ifindex: u32,
    queriers: [Querier; 2],
    next_advert: Duration,
}

impl Lan {
    pub fn new(ifindex: u32) -> Self {
        Self {
            ifindex,
            queriers: [NO_IPV4.into(), NO_IPV6.into()].map(Querier::new),
            next_advert: Duration::ZERO,
        }
    }

    pub fn groups(&self) -> impl Iterator<Item = IpAddr> {
        self.queriers.iter().flat_map(Querier::groups)
    }

    pub fn poll(&mut self, now: Duration, socket: &PacketSocket) {
        let mut packets = Vec::new();
        if now >= self.next_advert {
            self.next_advert = now + ADVERT;
            for (querier, address) in self.queriers.iter_mut().zip(addresses(self.ifindex)) {
                querier.address = address;
                packets.push(message::router_advert(address, ADVERT, querier.timing()));
            }
        }
        let mut buffer = [0; 9216];
        for _ in 0..BURST {
            let Some((packet, _)) = socket.receive(&mut buffer) else {
                break;
            };
            for event in message::parse(packet).into_iter().flatten() {
                self.queriers.iter_mut().for_each(|q| q.hear(now, event));
            }
        }
        let queries = self.queriers.iter_mut().flat_map(|q| q.poll(now));
        packets.extend(queries.map(message::Query::to_packet));
        for packet in packets {
            if let Err(error) = socket.send(&packet) {
                log::debug!("cannot query interface {}: {error}", self.ifindex);
            }
        }
    }
}

/// The interface's first IPv4 address, and its first link-local IPv6 address.
pub(super) fn addresses(ifindex: u32) -> [IpAddr; 2] {
    let own: Vec<_> = (getifaddrs().into_iter().flatten())
        .filter(|entry| if_nametoindex(entry.interface_name.as_str()) == Ok(ifindex))
        .filter_map(|entry| entry.address)
        .collect();
    let v4 = own.iter().find_map(|a| Some(a.as_sockaddr_in()?.ip()));
    let v6 = (own.iter().filter_map(|a| Some(a.as_sockaddr_in6()?.ip())))
        .find(Ipv6Addr::is_unicast_link_local);
    [v4.unwrap_or(NO_IPV4).into(), v6.unwrap_or(NO_IPV6).into()]
}
