//! A packet going out to the mesh: decide its fate, and stamp it when a stamp is due.

use faircast_common::Mac;
use faircast_common::carriage::Carriage;
use faircast_common::class::Terms;
use faircast_common::control::{Directive, NeighborKey, Port};
use faircast_common::flow::{self, Flow, Offer, Route, Tx, Verdict};
use faircast_common::header::{Header, UDP};
use faircast_common::share::Share;
use faircast_common::stamp::Stamp;
use faircast_common::{media, tunnel};

use crate::datagram::{self, Datagram};
use crate::frame::{self, Bare, Frame, Skb, UdpPayload};
use crate::maps::{self, CLASSES, DIRECTIVES, NEIGHBORS};
use crate::{arrive, fragments, relay, table};
use faircast_common::done::{Done, done};

/// Whether the packet has been here before. A shaper on an ifb hands each one back to this hook.
#[inline(always)]
pub fn has_passed<const LINK: u32>(frame: Bare<LINK>) -> bool {
    let mark = maps::control().egress_mark;
    mark != 0 && !frame.mark((mark ^ frame.ifindex()) as u16 | 0x8000)
}

#[inline(always)]
pub fn shortcut<H: Header, const LINK: u32>(frame: Bare<LINK>) -> Option<bool> {
    // A multicast flow's own entry only counts arrivals, so it never offers the shortcut.
    let datagram = Datagram::plain::<H>(frame)?;
    let flow = table::guess(datagram.id)?;
    is_routine(frame, flow, datagram, frame.ifindex()).then(|| thin(frame, flow, datagram))
}

/// Whether [`thin`] is all that the packet needs.
#[inline(always)]
pub fn is_routine(frame: impl Frame, flow: &Flow, datagram: Datagram, ifindex: u32) -> bool {
    let tx = &flow.tx;
    is_current(frame, tx, ifindex)
        && tx.flags & (Tx::INSPECT | Tx::SIGNAL) | tx.carriage.0 == 0
        && datagram.len > tx.stamp_room.into()
}

/// Whether what [`refresh`] last found still holds.
#[inline(always)]
fn is_current(frame: impl Frame, tx: &Tx, ifindex: u32) -> bool {
    tx.epoch == maps::control().epoch && tx.route == flow::route_hash(ifindex, frame.ethernet().dst)
}

/// False to drop the packet.
#[inline(always)]
pub fn thin(frame: impl Frame, flow: &mut Flow, datagram: Datagram) -> bool {
    let offer = Offer {
        packets: frame.segments(),
        bytes: datagram.len,
        ecn_capable: false,
    };
    flow.admit_unread(offer, datagram.tos >> 2, maps::is_leased) != Verdict::Drop
}

/// False to drop the packet.
#[inline(never)]
pub fn general<H: Header, const LINK: u32>(frame: Skb<LINK>) -> bool {
    frame.expose::<H>();
    // The next hop would take a stamp that a host has put here for this router's own.
    if arrive::strip::<H, _>(frame, &mut Stamp::default()) {
        maps::count(|c| &mut c.disregarded);
    }
    let is_multicast = || frame.peek(0).is_some_and(|h| H::is_routed_multicast(&h));
    if is_multicast() && !frame.is_tagged() && !relay::leave::<H, LINK>(frame) {
        return false;
    }
    let mut key = datagram::id::<H, _>(frame);
    if is_multicast() && key != 0 {
        key = flow::branch_key(key, frame.ifindex());
    }
    let pass = table::find_or_create::<H, _>(frame, key)
        .is_none_or(|flow| send::<H, _>(frame, flow, frame.ifindex()));
    match fragments::is_fragment::<H>(frame) {
        true => fragments::depart::<H, _>(frame, key, pass),
        false => pass,
    }
}

/// For any packet or first fragment that is ready for its next hop, out of `ifindex`. False to
/// drop it.
#[inline(never)]
pub fn send<H: Header, F: Frame>(frame: F, flow: &mut Flow, ifindex: u32) -> bool {
    if !is_current(frame, &flow.tx, ifindex) {
        refresh::<H, F>(frame, flow, ifindex);
    }
    let Some((len, tos)) = frame
        .peek::<H>(0)
        .map(|h| (datagram::len(frame, &h), h.tos()))
    else {
        return true;
    };
    inspect::<H, F>(frame, flow, len, tos);
    match admit::<H, F>(frame, flow, len, tos) {
        Verdict::Drop => return false,
        verdict => drop(carry::<H, F>(frame, flow, verdict == Verdict::Mark)),
    }
    let is_fragment = fragments::is_fragment::<H>(frame);
    if is_fragment || frame.is_tagged() {
        flow.tx.set(Tx::WIDE, true);
        // A datagram is sent once all its fragments are.
        flow.tx.sent = flow.tx.sent.wrapping_sub(is_fragment.into());
    } else if flow.is_stamp_due(len) && !frame.is_aggregate() {
        stamp::<H, F>(frame, flow, ifindex);
    }
    true
}

#[inline(never)]
fn admit<H: Header, F: Frame>(frame: F, flow: &mut Flow, len: u32, tos: u8) -> Verdict {
    let offer = Offer {
        packets: frame.segments(),
        bytes: len,
        ecn_capable: tos & 3 != 0,
    };
    flow.admit(offer, || may_drop::<H, F>(frame))
}

#[inline(never)]
fn may_drop<H: Header, F: Frame>(frame: F) -> bool {
    maps::is_leased() && !fragments::is_overtaken::<H, F>(frame)
}

/// Leaves what the packet is in the flow's inspector.
#[inline(never)]
fn inspect<H: Header, F: Frame>(frame: F, flow: &mut Flow, len: u32, tos: u8) -> Done {
    if frame.is_aggregate() {
        flow.inspector.skip(tos >> 2);
    } else {
        flow.inspect(tos >> 2, &UdpPayload::new::<H>(frame, len));
    }
    done()
}

/// Marks the packet if asked to, and readies it for the radio's queue that the agent has chosen.
#[inline(never)]
fn carry<H: Header, F: Frame>(frame: F, flow: &Flow, mark: bool) -> Done {
    let Some(mut header) = frame.peek::<H>(0) else {
        return done();
    };
    let (carriage, mut tos) = (flow.tx.carriage, header.tos() | (3 * u8::from(mark)));
    if carriage != Carriage::PLAIN && maps::is_leased() {
        if carriage.has(Carriage::VOICE) {
            frame.set_priority(Carriage::VOICE_PRIORITY);
        }
        if !frame.is_tagged() && is_on_route(frame, &flow.tx) {
            tos = carriage.rewrite(tos);
        }
    }
    if tos != header.tos() {
        header.set_tos(tos);
        frame.set_header(&header);
    }
    done()
}

/// Two routes may have one hash, and a neighbour without FairCast would undo nothing.
#[inline(always)]
fn is_on_route(frame: impl Frame, tx: &Tx) -> bool {
    let ([a, b, c], [x, y, z]) = (frame.ethernet().dst, frame::words(tx.next_hop));
    (a ^ x) | (b ^ y) | (c ^ z) == 0
}

/// The entry that counts a flow's arrivals: for multicast, not the one for a branch.
#[inline(always)]
fn arrivals(flow: &Flow) -> &Flow {
    if flow.tuple.multicast == 0 {
        return flow;
    }
    table::find(flow.tuple.id()).map_or(flow, |trunk| trunk)
}

#[inline(always)]
fn next_hop(frame: impl Frame) -> Mac {
    frame::mac(frame.ethernet().dst)
}

#[inline(never)]
fn stamp<H: Header, F: Frame>(frame: F, flow: &mut Flow, ifindex: u32) -> Done {
    if maps::port(flow.tx.port.wrapping_sub(1)).ifindex == ifindex
        && is_on_route(frame, &flow.tx)
        && maps::is_leased()
        && let Some(mut header) = frame.peek::<H>(0)
    {
        let stamp = flow.stamp(&arrivals(flow).rx, header.ttl(), maps::nanos());
        let carrier = header.add_stamp(stamp);
        if frame.insert(&header, &carrier) {
            maps::count(|c| &mut c.stamped);
            flow.stamped();
        }
    }
    flow.tx.stamp_room = 0;
    done()
}

/// The departing side's slow path, once an epoch and at each change of route.
#[inline(never)]
fn refresh<H: Header, F: Frame>(frame: F, flow: &mut Flow, ifindex: u32) -> Done {
    if flow.tx.generation != maps::control().generation || flow.tx.terms.is_tunnel() {
        classify(flow, maps::control().generation);
    }
    recognise::<H, F>(frame, flow);
    flow.tx.route = flow::route_hash(ifindex, frame.ethernet().dst);
    let slot = maps::slot(ifindex);
    if slot == u8::MAX {
        flow.tx.drop = Share::NONE;
        flow.tx.stamp_room = 0;
        return done();
    }
    let Port {
        level,
        multicast_mtu,
        ..
    } = *maps::port(slot);
    let next_hop = next_hop(frame);
    let (key, peer_mtu) = if flow.tuple.multicast == 0 {
        let neighbor = NeighborKey {
            mac: next_hop,
            port: slot.into(),
        };
        (
            flow.tuple.id(),
            maps::lookup(&NEIGHBORS, &neighbor).unwrap_or(0),
        )
    } else {
        (flow::branch_key(flow.tuple.id(), ifindex), multicast_mtu)
    };
    let route = Route {
        epoch: maps::control().epoch,
        port: slot,
        next_hop,
        peer_mtu,
        upstream: arrivals(flow).rx.survival(maps::control().epoch),
        directive: maps::lookup(&DIRECTIVES, &key)
            .unwrap_or_else(|| Directive::fallback(level, flow)),
    };
    flow.refresh(&route, H::STAMP_LEN as u16);
    done()
}

#[inline(never)]
fn classify(flow: &mut Flow, generation: u8) -> Done {
    if let Some(classes) = CLASSES.get(0) {
        flow.tx.terms = classes.terms(&flow.tuple);
        flow.tx.generation = generation;
    }
    done()
}

/// Learns from one packet whether the flow is a tunnel, or has congestion control.
#[inline(never)]
fn recognise<H: Header, F: Frame>(frame: F, flow: &mut Flow) -> Done {
    const HTTPS: u16 = 443;
    let Some(header) = frame.peek::<H>(0) else {
        return done();
    };
    let Flow { tx, tuple, .. } = flow;
    tx.set(Tx::ECN, header.tos() & 3 != 0);
    let payload = UdpPayload::new::<H>(frame, datagram::len(frame, &header));
    if tx.terms.number == 0 && tunnel::is_tunnel(tuple, &payload) {
        tx.terms = Terms::TUNNEL;
    }
    if tuple.protocol == UDP
        && (tuple.src_port == HTTPS || tuple.dst_port == HTTPS || media::looks_like_quic(&payload))
    {
        tx.set(Tx::QUIC, true);
    }
    done()
}
