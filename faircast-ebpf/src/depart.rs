//! The stages that decide the fate of a packet on its way to the mesh.

use faircast_common::control::{NeighborKey, Peer};
use faircast_common::flow::{self, Flow, Tx, Verdict};
use faircast_common::header::{Header, Ipv4, UDP};
use faircast_common::marking::Marking;
use faircast_common::settle::settle;
use faircast_common::share::Share;
use faircast_common::stage::Stage;
use faircast_common::{fan, media, tunnel};

use crate::frame::{self, Action, Frame};
use crate::maps::{self, CLASSES, DIRECTIVES, NEIGHBORS};
use crate::packet::{Packet, Way};
use crate::{fragments, table};

/// Datagrams of an aggregate that are read in turn, ahead of its last. Each takes a tail call, and a
/// packet has 32.
const MAX_READS: u32 = 16;

/// Whether what [`refresh`] last found still holds.
#[inline(always)]
pub fn is_current(tx: &Tx, ifindex: u32, next_hop: [u16; 3]) -> bool {
    tx.epoch == maps::control().epoch && tx.route == flow::route_hash(ifindex, next_hop)
}

/// For a packet whose flow has been looked for.
#[inline(always)]
pub fn begin(frame: impl Frame, packet: &mut Packet) -> Action {
    match packet.flow() {
        Some(flow) if is_current(&flow.tx, packet.ifindex, packet.ethernet.dst) => {
            read(frame, packet, flow)
        }
        Some(_) => packet.to(frame, Stage::Refresh),
        None if packet.has(Packet::FRAGMENT | Packet::FLOODED) => packet.to(frame, Stage::Finish),
        None => packet.pass(frame),
    }
}

/// For one whose flow is current.
#[inline(always)]
pub fn read(frame: impl Frame, packet: &mut Packet, flow: &mut Flow) -> Action {
    if flow.tx.has(Tx::INSPECT) {
        return packet.to(frame, Stage::Inspect);
    }
    flow.inspector.skip(packet.tos >> 2);
    packet.unit = flow.inspector.unit;
    packet.to(frame, Stage::Admit)
}

/// Reads one datagram, and comes round again for the next of an aggregate.
#[inline(always)]
pub fn inspect(frame: impl Frame, packet: &mut Packet) -> Action {
    let Some(flow) = packet.flow() else {
        return packet.pass(frame);
    };
    let unread = packet.size;
    if frame.is_aggregate() {
        packet.size = unread.min(frame.segment_len());
    }
    packet.unread = unread - packet.size;
    settle(packet);
    flow.inspect(packet.tos >> 2, &packet.udp(frame));
    settle(flow);
    if packet.way == Way::IN {
        return packet.to(frame, Stage::Frames);
    }
    packet.unit = match packet.skipped {
        0 => flow.inspector.unit,
        _ => packet.unit.join(flow.inspector.unit),
    };
    settle(packet);
    if packet.unread == 0 || !flow.tx.has(Tx::INSPECT) {
        return packet.to(frame, Stage::Admit);
    }
    let size = packet.size.max(1);
    let between = match packet.skipped < MAX_READS * size {
        true => 0,
        false => (packet.unread - 1) / size * size,
    };
    packet.skipped += size + between;
    packet.size = packet.unread - between;
    packet.to(frame, Stage::Inspect)
}

#[inline(always)]
pub fn admit<F: Frame>(frame: F, packet: &mut Packet) -> Action {
    let Some(flow) = packet.flow() else {
        return packet.pass(frame);
    };
    let is_late = packet.has(Packet::FRAGMENT) && fragments::is_overtaken(packet);
    packet.add(Packet::DROPPABLE, !is_late && maps::is_leased());
    settle(packet);
    let offer = frame.offer(packet.len);
    let verdict = match flow.tx.has(Tx::POLICED) && packet.has(Packet::DROPPABLE) {
        true => flow.police(offer, packet.tos & 3 != 0, maps::coarse_nanos()),
        false => flow.admit_as(&packet.unit, offer, || packet.has(Packet::DROPPABLE)),
    };
    packet.flags &= !Packet::MARKED;
    packet.add(Packet::MARKED, verdict == Verdict::Mark);
    packet.add(Packet::DROPPED, verdict == Verdict::Drop);
    settle(packet);
    if packet.has(Packet::FRAGMENT | Packet::FLOODED) {
        packet.to(frame, Stage::Finish)
    } else if packet.has(Packet::DROPPED) {
        F::DROP
    } else if packet.has(Packet::MARKED | Packet::TAGGED)
        || flow.tx.marking != Marking::NONE
        || flow.tx.is_probe_due(packet.len)
        || flow.is_stamp_due(packet.len)
    {
        packet.to(frame, Stage::Finish)
    } else {
        packet.pass(frame)
    }
}

/// The entry that counts a flow's arrivals: for multicast, not the one for a branch.
#[inline(always)]
pub fn arrivals(flow: &Flow) -> &Flow {
    if flow.tuple.multicast == 0 {
        return flow;
    }
    table::entry(table::find(flow.tuple.id())).map_or(flow, |trunk| trunk)
}

/// Once an epoch, and at each change of route.
#[inline(always)]
pub fn refresh(frame: impl Frame, packet: &mut Packet) -> Action {
    let Some(flow) = packet.flow() else {
        return packet.pass(frame);
    };
    let generation = maps::control().generation;
    if let Some(classes) = CLASSES.get(0)
        && (flow.tx.generation != generation || flow.tx.terms.is_tunnel())
    {
        (flow.tx.terms, flow.tx.generation) = (classes.terms(&flow.tuple), generation);
    }
    settle(flow);
    recognise(frame, packet, flow);
    settle(flow);
    flow.tx.route = flow::route_hash(packet.ifindex, packet.ethernet.dst);
    if packet.port == u8::MAX {
        flow.tx.drop = Share::NONE;
        flow.tx.set(Tx::POLICED, false);
        flow.tx.forgo_stamp();
    } else {
        take_orders(frame, packet, flow);
    }
    settle(flow);
    read(frame, packet, flow)
}

#[inline(always)]
fn take_orders(frame: impl Frame, packet: &mut Packet, flow: &mut Flow) {
    let neighbor = NeighborKey {
        mac: frame::mac(packet.ethernet.dst),
        port: packet.port.into(),
    };
    let route = &mut packet.route;
    route.upstream = arrivals(flow).rx.survival(maps::control().epoch);
    (route.epoch, route.port, route.next_hop) = (maps::control().epoch, packet.port, neighbor.mac);
    settle(route);
    let peer = maps::lookup(&NEIGHBORS, &neighbor).unwrap_or_default();
    route.peer = match flow.tuple.multicast {
        0 => peer,
        _ if fan::is_copy(neighbor.mac) => Peer::plain(peer.mtu),
        _ => Peer::plain(maps::port(packet.port).multicast_mtu),
    };
    // XDP cannot copy a packet.
    route.peer.probes *= u8::from(frame.skb().is_some());
    settle(route);
    route.directive = match maps::lookup(&DIRECTIVES, &packet.key) {
        Some(directive) => directive,
        None => flow.fallback(maps::port(packet.port).level),
    };
    settle(route);
    // A stamp is as long in every form. batman-adv's header counts against the MTU too.
    let overhead = Ipv4::STAMP_LEN + packet.start - packet.link;
    flow.refresh(route, overhead as u16);
}

/// Learns from one packet whether the flow is a tunnel, or has congestion control.
#[inline(always)]
fn recognise(frame: impl Frame, packet: &Packet, flow: &mut Flow) {
    const HTTPS: u16 = 443;
    let (Flow { tx, tuple, .. }, payload) = (flow, packet.udp(frame));
    tx.set(Tx::ECN, packet.tos & 3 != 0);
    if tx.terms.number == 0 && tunnel::is_tunnel(tuple, &payload) {
        tx.terms = tx.terms.for_tunnel();
    }
    if tuple.protocol == UDP
        && (tuple.src_port == HTTPS || tuple.dst_port == HTTPS || media::looks_like_quic(&payload))
    {
        tx.set(Tx::QUIC, true);
    }
}
