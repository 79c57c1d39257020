//! The last stage on the way out: marks and stamps a packet, and has its other parts and copies
//! share its fate.

use aya_log_ebpf::warn;
use faircast_common::flow::{Flow, Tx};
use faircast_common::header::Header;
use faircast_common::marking::Marking;
use faircast_common::settle::settle;
use faircast_common::stage::Stage;
use faircast_common::stamp::Trailer;

use crate::frame::{self, Action, Frame, Skb};
use crate::packet::{Packet, by_family};
use crate::{depart, flood, fragments, maps, probe};

#[inline(always)]
pub fn stage<F: Frame>(frame: F, packet: &mut Packet) -> Action {
    if packet.has(Packet::FRAGMENT) {
        fragments::depart(packet);
    }
    settle(packet);
    if packet.has(Packet::FLOODED) {
        flood::remember_fate(packet);
    }
    if packet.has(Packet::DROPPED) {
        return F::DROP;
    }
    let Some(flow) = packet.flow() else {
        return packet.pass(frame);
    };
    if packet.has(Packet::FRAGMENT | Packet::TAGGED) {
        flow.tx.set(Tx::WIDE, true);
    }
    choose_stamp(frame, packet, flow);
    settle(packet);
    mark(frame, packet, &flow.tx);
    settle(flow);
    let rx = &depart::arrivals(flow).rx;
    if packet.has(Packet::PROBE) {
        packet.stamp = flow.probe(rx, packet.ttl, maps::nanos(), frame.segments());
    } else if packet.has(Packet::STAMPED) {
        packet.stamp = flow.stamp(rx, packet.ttl, maps::nanos());
    }
    // A datagram is sent once all its fragments are.
    flow.tx.sent = (flow.tx.sent).wrapping_sub(packet.has(Packet::FRAGMENT).into());
    settle(packet);
    if let Some(frame) = frame.skb().filter(|_| packet.has(Packet::PROBE)) {
        probe::send(frame, packet);
        return Skb::PASS;
    }
    if packet.has(Packet::STAMPED) && !stamp(frame, packet, flow) {
        return packet.to(frame, Stage::Log);
    }
    packet.pass(frame)
}

/// Two routes may have one hash, and a neighbour without FairCast would undo nothing.
#[inline(always)]
fn is_on_route(packet: &Packet, tx: &Tx) -> bool {
    frame::is_same(packet.ethernet.dst, frame::words(tx.next_hop))
}

/// Flags the packet as one that takes the epoch's stamp, or a probe, or neither. Each gets one try.
#[inline(always)]
fn choose_stamp(frame: impl Frame, packet: &mut Packet, flow: &mut Flow) {
    packet.flags &= !(Packet::STAMPED | Packet::PROBE);
    let is_single = !frame.is_aggregate() && !packet.has(Packet::FRAGMENT);
    let fits = flow.is_stamp_due(packet.len) && is_single;
    // A short aggregate has no room either.
    let len = packet.len | (0xffff * u32::from(frame.is_aggregate()));
    let is_probed = flow.tx.is_probe_due(len);
    if !fits && !is_probed {
        return;
    }
    flow.tx.forgo_stamp();
    settle(flow);
    let is_padded = packet.start + packet.len != frame.len();
    if maps::port(flow.tx.port.wrapping_sub(1)).ifindex == packet.ifindex
        && is_on_route(packet, &flow.tx)
        && maps::is_leased()
        && !packet.has(Packet::TAGGED)
        && !(fits && packet.has(Packet::BATMAN) && is_padded)
    {
        packet.flags |= if fits { Packet::STAMPED } else { Packet::PROBE };
    }
}

/// Sets CE if that has been decided, and readies the packet for the radio's queue that the agent has
/// chosen.
#[inline(always)]
fn mark(frame: impl Frame, packet: &mut Packet, tx: &Tx) {
    let before = packet.tos;
    packet.tos |= 3 * u8::from(packet.has(Packet::MARKED));
    if tx.marking != Marking::NONE && maps::is_leased() {
        if let Some((frame, priority)) = frame.skb().zip(tx.marking.priority()) {
            frame.set_priority(priority);
        }
        if packet.is_bare() && is_on_route(packet, tx) {
            packet.tos = tx.rewrite(packet.tos);
        }
    }
    settle(packet);
    if packet.tos != before {
        packet.write_tos(frame);
    }
}

/// False if the kernel has refused.
#[inline(always)]
fn stamp(frame: impl Frame, packet: &Packet, flow: &mut Flow) -> bool {
    let is_stamped = match frame.skb() {
        Some(frame) if packet.has(Packet::BATMAN) => append(frame, packet),
        _ => by_family!(insert(frame, packet)),
    };
    if is_stamped {
        maps::count(|c| &mut c.stamped);
        flow.stamped();
    }
    is_stamped
}

#[inline(always)]
fn insert<H: Header>(frame: impl Frame, packet: &Packet) -> bool {
    let Some(mut header) = frame.load::<H>(packet.start) else {
        return false;
    };
    let carrier = header.add_stamp(packet.stamp);
    frame.insert(packet.start, &header, &carrier)
}

#[inline(always)]
fn append(frame: Skb, packet: &Packet) -> bool {
    let end = frame.len();
    frame.set_len(end + Trailer::LEN) && frame.store(end, &Trailer::new(packet.stamp))
}

/// The first refusal, and ever fewer of the later ones.
#[inline(always)]
pub fn log(_: Skb, _: &mut Packet) -> Action {
    let errors = maps::counters().map_or(0, |counters| counters.errors);
    if errors & errors.wrapping_sub(1) == 0 {
        warn!(
            (),
            "a packet passed unchanged: the kernel refused room for a stamp"
        );
    }
    Skb::PASS
}
