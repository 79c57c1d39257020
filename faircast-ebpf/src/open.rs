//! The first stage: finds the IP packet in the frame, undoes what the hop before has done to it, and
//! names its flow.

use faircast_common::control::{NeighborKey, Peer};
use faircast_common::header::{ESP, Header, Ipv4, Ipv6, TCP, UDP};
use faircast_common::settle::settle;
use faircast_common::stage::Stage;
use faircast_common::stamp::{self, Be16, Trailer};
use faircast_common::tuple::{self, Tuple};
use faircast_common::{batman, marking};

use crate::frame::{self, Action, ETHERNET, Frame, Skb};
use crate::maps::{self, NEIGHBORS, VLANS};
use crate::packet::{Packet, Way, by_family};
use crate::shortcut::Headers;
use crate::table;

#[inline(always)]
pub fn stage(frame: impl Frame, packet: &mut Packet) -> Action {
    begin(frame, packet);
    let ethertype = match frame.skb() {
        Some(skb) if packet.link == ETHERNET => locate(skb, packet),
        _ => frame.ethertype(),
    };
    if !set_version(packet, ethertype) {
        return packet.pass(frame);
    }
    if packet.way != Way::LAN {
        by_family!(undo(frame, packet));
        settle(packet);
    }
    by_family!(describe(frame, packet));
    settle(packet);
    if let Some(skb) = frame.skb().filter(|_| packet.has(Packet::BATMAN)) {
        unwrap(skb, packet);
        settle(packet);
    }
    restore(frame, packet);
    settle(packet);
    if packet.has(Packet::STAMPED) {
        judge_stamp(packet);
    }
    if packet.has(Packet::GROUP | Packet::FLOODED) && packet.way != Way::RELAYED {
        packet.to(frame, Stage::Sift)
    } else if packet.has(Packet::GROUP) && !packet.is_copy() {
        packet.to(frame, Stage::Fan)
    } else if packet.way == Way::LAN {
        packet.pass(frame)
    } else {
        packet.to(frame, Stage::Find)
    }
}

/// For a hook whose stages have gone.
#[inline(always)]
pub fn undo_alone(frame: Skb, packet: &mut Packet) {
    begin(frame, packet);
    if set_version(packet, frame.ethertype()) {
        by_family!(undo(frame, packet));
        settle(packet);
        by_family!(describe(frame, packet));
        settle(packet);
        restore(frame, packet);
    }
}

#[inline(always)]
fn begin(frame: impl Frame, packet: &mut Packet) {
    (packet.flags, packet.copies, packet.key, packet.skipped) = (0, 0, 0, 0);
    (packet.start, packet.ifindex) = (packet.link, frame.ifindex());
    packet.stamp.version_run = 0;
    packet.ethernet = frame.ethernet(packet.link);
    packet.port = maps::slot(packet.ifindex);
    settle(packet);
}

/// False if it is not IP.
#[inline(always)]
fn set_version(packet: &mut Packet, ethertype: u16) -> bool {
    packet.version = match ethertype {
        Ipv4::ETHERTYPE => Ipv4::VERSION,
        Ipv6::ETHERTYPE => Ipv6::VERSION,
        _ => 0,
    };
    settle(packet);
    packet.version != 0
}

/// Looks past VLAN tags and batman-adv's header, and gives the ethertype of what follows them. That
/// is 0 if a VLAN's own device runs these programs, so that no packet is handled twice.
#[inline(always)]
fn locate(frame: Skb, packet: &mut Packet) -> u16 {
    packet.ethernet.ethertype = Be16::new(frame.protocol());
    let inner = skip_tag(frame, packet);
    if let Some(outermost) = frame.tag().or(inner) {
        if VLANS.get_ptr([packet.ifindex, outermost & 0xfff]).is_some() {
            return 0;
        }
        packet.flags = Packet::TAGGED;
        skip_tag(frame, packet);
    }
    settle(packet);
    if packet.ethernet.ethertype.get() == batman::ETHERTYPE
        && let Some(header) = frame.load::<batman::Header>(packet.start)
        && let Some(offset) = header.data_offset()
    {
        packet.flags |= Packet::BATMAN;
        packet.add(Packet::FLOODED, header.is_broadcast());
        (packet.ttl, packet.carrier) = (header.ttl(), header.name());
        packet.start += offset + ETHERNET;
        settle(packet);
        frame.read(packet.start - 2, &raw mut packet.ethernet.ethertype);
        skip_tag(frame, packet);
    }
    packet.ethernet.ethertype.get()
}

#[inline(always)]
fn skip_tag(frame: Skb, packet: &mut Packet) -> Option<u32> {
    // 802.1Q and 802.1ad.
    if !matches!(packet.ethernet.ethertype.get(), 0x8100 | 0x88a8) {
        return None;
    }
    let [tag, next] = frame.load::<[Be16; 2]>(packet.start)?;
    (packet.ethernet.ethertype, packet.start) = (next, packet.start + 4);
    Some(tag.get().into())
}

/// Takes a stamp out of the header, even on the way out: the next hop would take one that a host
/// has put there for this router's own. One in a VLAN is for whoever runs on that.
#[inline(always)]
fn undo<H: Header>(frame: impl Frame, packet: &mut Packet) {
    let Some(mut header) = frame.ip::<H>(packet.start).filter(|_| packet.is_bare()) else {
        return;
    };
    if header.may_hold_stamp()
        && let Some(carrier) = frame.load(packet.start + H::LEN)
        && let Some(stamp) = header.remove_stamp(&carrier)
        && packet.start + header.packet_len() + H::STAMP_LEN <= frame.len()
    {
        packet.stamp = stamp;
        let is_removed = frame.remove(packet.start, &header);
        packet.add(Packet::STAMPED, is_removed);
        packet.stamp.version_run *= u8::from(is_removed);
    }
}

/// Gives a packet its own DSCP and ECN bits back, if they make it one of a flow that is known here, or
/// its stamp says so. Any other packet with those bits has had them from its sender.
#[inline(always)]
fn restore(frame: impl Frame, packet: &mut Packet) {
    let is_whole = packet.key != 0 && packet.is_bare() && !packet.has(Packet::FRAGMENT);
    let Some(tos) = marking::original(packet.tos).filter(|_| is_whole && packet.way == Way::IN)
    else {
        return;
    };
    if sender(packet).rewrites == 0 {
        return;
    }
    let dscp = core::mem::replace(&mut packet.tuple.dscp, tuple::dscp_class(tos >> 2));
    let key = packet.tuple.id();
    if packet.stamp.version() == stamp::VERSION_REWRITTEN || table::has(key) {
        packet.add(Packet::MARKED, marking::is_marked(packet.tos));
        (packet.key, packet.tos) = (key, tos);
        settle(packet);
        packet.write_tos(frame);
    } else {
        packet.tuple.dscp = dscp;
    }
}

#[inline(always)]
fn sender(packet: &Packet) -> Peer {
    let key = NeighborKey {
        mac: frame::mac(packet.ethernet.src),
        port: packet.port.into(),
    };
    maps::lookup(&NEIGHBORS, &key).unwrap_or_default()
}

#[inline(always)]
fn is_from_neighbor(packet: &Packet) -> bool {
    // A link without addresses has an entry with no room, which vouches for nobody.
    sender(packet).mtu > u16::from(packet.link != ETHERNET)
}

/// Keeps the stamp only if a FairCast neighbour wrote it. The TTL alone does not tell: a host can
/// write the one that its packet will have behind a plain router.
#[inline(always)]
fn judge_stamp(packet: &mut Packet) {
    maps::count(|c| &mut c.stripped);
    let is_plausible = packet.stamp.is_known() && packet.stamp.ttl == packet.ttl;
    if packet.way.is_out() || !is_plausible || !is_from_neighbor(packet) {
        packet.stamp.version_run = 0;
        maps::count(|c| &mut c.disregarded);
    }
}

/// Only a whole datagram and a first fragment name their flow.
#[inline(always)]
fn describe<H: Header>(frame: impl Frame, packet: &mut Packet) {
    let Some(ip) = frame.ip::<H>(packet.start) else {
        return;
    };
    (packet.tos, packet.len) = (ip.tos(), ip.packet_len());
    packet.tuple = Tuple::new(&ip, ip.plain_protocol(), Default::default());
    if !packet.has(Packet::BATMAN) {
        packet.ttl = ip.ttl();
    }
    settle(packet);
    if packet.tuple.multicast != 0 && packet.is_bare() && ip.is_sound() {
        packet.flags |= Packet::GROUP;
    }
    settle(packet);
    packet.payload = packet.start + H::LEN + 8;
    // The rest of a datagram may be less than a transport header.
    let headers = frame.ip::<Headers<H>>(packet.start);
    let mut transport = headers.map(|it| it.transport).unwrap_or_default();
    let is_spent = packet.is_bare() && ip.ttl() == 0;
    if (is_spent || packet.start + packet.len > frame.len()) && !read_probe(frame, packet) {
        return;
    } else if let Some(fragment) = ip.fragment(transport) {
        packet.flags |= Packet::FRAGMENT;
        (packet.fragment, packet.datagram) = (fragment, fragment.key(&ip));
        packet.payload += H::FRAGMENT_LEN;
        if fragment.offset != 0
            || fragment.len < 8
            || !frame.read(packet.payload - 8, &raw mut transport)
        {
            return;
        }
        // Only UDP tells its length. The others are cut only by a few bytes too many.
        let udp_len = u32::from(transport[2].get());
        packet.len = match fragment.protocol {
            UDP if udp_len >= fragment.len => H::LEN + udp_len,
            TCP | ESP => H::LEN + fragment.len,
            _ => return,
        };
        packet.tuple.protocol = fragment.protocol;
    } else if is_spent {
        packet.ttl = packet.stamp.ttl;
    } else if !(Headers { ip, transport }).are_whole() {
        return;
    }
    (packet.tuple.src_port, packet.tuple.dst_port) = (transport[0].get(), transport[1].get());
    settle(packet);
    packet.size = packet.len.wrapping_sub(H::LEN + 8);
    // batman-adv sends a small group's packets to each listener, as so many unicast flows.
    if packet.tuple.multicast != 0
        && packet.flags & (Packet::BATMAN | Packet::FLOODED) == Packet::BATMAN
    {
        (packet.tuple.multicast, packet.tuple.listener) = (0, packet.carrier as u32 | 1);
    }
    packet.key = packet.tuple.id();
}

/// For a packet whose TTL is 0, or that is longer than its frame.
#[inline(always)]
fn read_probe(frame: impl Frame, packet: &mut Packet) -> bool {
    let is_possible = packet.way == Way::IN && !packet.has(Packet::GROUP | Packet::TAGGED);
    let trailer = frame.load::<Trailer>(frame.len().wrapping_sub(Trailer::LEN));
    if let Some(stamp) = trailer.and_then(|it| it.stamp()).filter(|_| is_possible) {
        packet.stamp = stamp;
        packet.flags |= Packet::STAMPED | Packet::PROBE;
    }
    settle(packet);
    packet.has(Packet::PROBE)
}

/// Takes the stamp off the end of batman-adv's frame.
#[inline(always)]
fn unwrap(frame: Skb, packet: &mut Packet) {
    let end = packet.start + packet.len;
    if packet.key != 0
        && !packet.has(Packet::TAGGED | Packet::FRAGMENT)
        && frame.len() == end + Trailer::LEN
        && let Some(stamp) = frame
            .load::<Trailer>(end)
            .and_then(|trailer| trailer.stamp())
        && frame.set_len(end)
    {
        packet.stamp = stamp;
        packet.flags |= Packet::STAMPED;
    }
}
