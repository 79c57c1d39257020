//! The stage that turns a group's broadcast into a copy for each child.

use faircast_common::fan::{self, FanKey, MAX_COPIES};
use faircast_common::settle::settle;
use faircast_common::stage::Stage;

use crate::frame::{self, Action, Frame, Skb};
use crate::maps::{self, FANS};
use crate::packet::{Packet, Way};
use crate::sift;

/// Each copy goes through the egress hook by itself, and the packet becomes the last of them. Without
/// a lease the children may have changed, and it stays a broadcast.
#[inline(always)]
pub fn stage(frame: Skb, packet: &mut Packet) -> Action {
    let key = FanKey {
        group: packet.tuple.dst,
        port: packet.port.into(),
    };
    let Some(children) = maps::value(FANS.get_ptr_mut(key)) else {
        return packet.to(frame, Stage::Find);
    };
    // The children have asked for the streams that were announced, which takes a TTL above 1.
    let is_announced = packet.ttl > 1 || frame.ingress_ifindex() != 0;
    if packet.is_copy() || !is_announced || !maps::is_leased() {
        return packet.to(frame, Stage::Find);
    }
    packet.ethernet.src = sift::sender(packet);
    settle(packet);
    let (from, ifindex, link) = (frame::mac(packet.ethernet.src), packet.ifindex, packet.link);
    let mark = frame.swap_mark(0);
    let mut is_addressed = false;
    for index in 0..MAX_COPIES {
        let child = children.0[index];
        if fan::is_due(child, from) {
            if is_addressed {
                frame.send_copy(ifindex);
            }
            frame.set_destination(child);
            is_addressed = true;
        }
    }
    frame.swap_mark(mark);
    if !is_addressed {
        return Skb::DROP;
    }
    // The copies have been through the stages meanwhile.
    (packet.way, packet.link) = (Way::RELAYED, link);
    packet.to(frame, Stage::Open)
}
