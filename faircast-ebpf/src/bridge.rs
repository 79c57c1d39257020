//! A mesh port that is in a bridge.

use faircast_common::control::Port;
use faircast_common::header::{Header, Ipv4, UDP};
use faircast_common::report;

use crate::frame::{self, ETHERNET, Ethernet, Frame, Skb};
use crate::maps;
use crate::shortcut::Headers;

/// A bridge forwards no frame for this group (IEEE 802.1D), and hands it to the stack on the port
/// that it came by.
const LINK_LOCAL: [u8; 6] = [0x01, 0x80, 0xc2, 0x00, 0x00, 0x02];

#[inline(always)]
pub fn is_port(frame: Skb) -> bool {
    (maps::control().port(frame.ifindex())).is_some_and(|(_, port)| port.has(Port::BRIDGED))
}

/// Keeps a report that has arrived out of the bridge, and so brings it to the agent.
#[inline(always)]
pub fn keep_report(frame: Skb) -> bool {
    let is_report = |Headers { ip, transport }: Headers<Ipv4>| {
        transport[1].get() == report::PORT
            && ip.plain_protocol() == UDP
            && ip.addresses().1[3] == u32::MAX
    };
    frame.ethertype() == Ipv4::ETHERTYPE
        && frame.load(ETHERNET).is_some_and(is_report)
        && is_port(frame)
        && frame.set_ethernet(&Ethernet {
            dst: frame::words(LINK_LOCAL),
            ..frame.ethernet(ETHERNET)
        })
}
