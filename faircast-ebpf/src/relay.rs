//! The stage that relays a group's packet out of one port, and comes round again for the next.

use faircast_common::control::Port;
use faircast_common::header::Header;
use faircast_common::stage::Stage;

use crate::frame::{self, Action, ETHERNET, Ethernet, Frame, Skb};
use crate::packet::{Packet, Way, by_family};
use crate::{fragments, maps};

#[inline(always)]
pub fn stage(frame: Skb, packet: &mut Packet) -> Action {
    let Packet {
        way,
        link,
        version,
        port,
        copies,
        ..
    } = *packet;
    let rest = copies & copies.wrapping_sub(1);
    by_family!(copy(
        frame,
        packet,
        maps::port((copies ^ rest).wrapping_sub(1).count_ones() as u8)
    ));
    // The copy has been through the stages meanwhile.
    (packet.way, packet.link, packet.version) = (way, link, version);
    (packet.port, packet.copies) = (port, rest);
    if rest != 0 {
        packet.to(frame, Stage::Copy)
    } else if way.is_out() {
        packet.way = Way::RELAYED;
        packet.to(frame, Stage::Open)
    } else {
        Skb::PASS
    }
}

/// Sends a copy, one hop older, and puts the packet back as it was.
#[inline(always)]
fn copy<H: Header>(frame: Skb, packet: &Packet, to: &Port) {
    let (link, arrived) = (packet.link, frame.ethernet(packet.link));
    // The kernel can take an Ethernet header off a copy, but not make one.
    let is_possible = to.ifindex != 0 && (link == ETHERNET || !to.has(Port::ETHERNET));
    let Some(header) = frame.ip::<H>(link).filter(|_| is_possible) else {
        return;
    };
    let mut older = header;
    older.set_ttl(header.ttl().wrapping_sub(1));
    let leaving = Ethernet {
        // Not the frame's own: an access point may have turned it into unicast.
        dst: frame::words(header.group_mac()),
        src: frame::words(to.mac),
        ..arrived
    };
    if write(frame, link, &leaving, &older) {
        send(frame, packet, &older, to);
    }
    write(frame, link, &arrived, &header);
}

#[inline(always)]
fn write<H: Header>(frame: Skb, link: u32, ethernet: &Ethernet, header: &H) -> bool {
    match link {
        ETHERNET => frame.address(ethernet, header),
        _ => frame.store(link, header),
    }
}

#[inline(always)]
fn send<H: Header>(frame: Skb, packet: &Packet, header: &H, to: &Port) {
    let len = match frame.segment_len() {
        0 => header.packet_len(),
        payload => H::LEN + 8 + payload,
    };
    if len <= to.mtu {
        if frame.send_copy(to.ifindex) {
            maps::count(|c| &mut c.relayed);
        }
        return;
    }
    // A datagram too long for the link that it came by was put together here, as a bridge does for
    // connection tracking. It leaves in fragments again, if the port has the egress program.
    let mtu = maps::port(packet.port).mtu;
    let was_cut =
        !packet.way.is_out() && len > mtu && !frame.is_aggregate() && !header.is_fragment();
    let size = mtu.min(to.mtu).saturating_sub(H::LEN + H::FRAGMENT_LEN);
    if was_cut && to.has(Port::MESH) && fragments::send(frame, to.ifindex, len - H::LEN, size) {
        maps::count(|c| &mut c.relayed);
    } else {
        maps::count(|c| &mut c.too_big);
    }
}
