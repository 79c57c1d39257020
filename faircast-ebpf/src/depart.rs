//! A packet going out to the mesh: decide its fate, and stamp it when a stamp is due.

use faircast_common::Mac;
use faircast_common::control::{Directive, NeighborKey, Port};
use faircast_common::flow::{self, Flow, Offer, Route, Tx, Verdict};
use faircast_common::header::{Header, UDP};
use faircast_common::media;
use faircast_common::share::Share;
use faircast_common::stamp::Stamp;

use crate::datagram::Datagram;
use crate::frame::{self, Frame, Skb, UdpPayload};
use crate::maps::{self, CLASSES, DIRECTIVES, NEIGHBORS};
use crate::{arrive, relay, table};
use faircast_common::done::{Done, done};

/// False to drop the packet.
#[inline(always)]
pub fn egress<H: Header, const LINK: u32>(frame: Skb<LINK>) -> bool {
    // A multicast flow's own entry only counts arrivals, so it never offers the shortcut.
    if let Some(datagram) = Datagram::plain::<H>(frame)
        && let Some(flow) = table::guess(datagram.id)
        && is_routine(flow, datagram)
    {
        return thin(frame, flow, datagram);
    }
    general::<H, LINK>(frame)
}

/// Whether [`thin`] is all that the packet needs.
#[inline(always)]
pub fn is_routine(flow: &Flow, datagram: Datagram) -> bool {
    let tx = &flow.tx;
    tx.epoch == maps::control().epoch
        && !tx.has(Tx::INSPECT | Tx::SIGNAL)
        && datagram.len > tx.stamp_room.into()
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

#[inline(never)]
fn general<H: Header, const LINK: u32>(frame: Skb<LINK>) -> bool {
    frame.expose::<H>();
    // The next hop would take a stamp that a host has put here for this router's own.
    if arrive::strip::<H, _>(frame, &mut Stamp::default()) {
        maps::count(|c| &mut c.disregarded);
    }
    let is_multicast = || frame.peek(0).is_some_and(|h| H::is_routed_multicast(&h));
    if is_multicast() {
        relay::from_host::<H, LINK>(frame);
    }
    let Some(Datagram { mut id, .. }) = Datagram::plain::<H>(frame) else {
        return true;
    };
    if is_multicast() {
        id = flow::branch_key(id, frame.ifindex());
    }
    table::find_or_create::<H, _>(frame, id)
        .is_none_or(|flow| send::<H, _>(frame, flow, frame.ifindex()))
}

/// For any packet that is ready for its next hop, out of `ifindex`. False to drop it.
#[inline(never)]
pub fn send<H: Header, F: Frame>(frame: F, flow: &mut Flow, ifindex: u32) -> bool {
    if flow.tx.epoch != maps::control().epoch {
        refresh::<H, F>(frame, flow, ifindex);
    }
    let Some((len, tos)) = frame.peek::<H>(0).map(|h| (h.packet_len(), h.tos())) else {
        return true;
    };
    inspect::<H, F>(frame, flow, len, tos);
    match admit(frame, flow, len, tos) {
        Verdict::Pass => {}
        Verdict::Mark => drop(mark::<H, F>(frame)),
        Verdict::Drop => return false,
    }
    if len <= flow.tx.stamp_room.into() && !frame.is_aggregate() {
        stamp::<H, F>(frame, flow, ifindex);
    }
    true
}

#[inline(never)]
fn admit(frame: impl Frame, flow: &mut Flow, len: u32, tos: u8) -> Verdict {
    let offer = Offer {
        packets: frame.segments(),
        bytes: len,
        ecn_capable: tos & 3 != 0,
    };
    flow.admit(offer, maps::is_leased)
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

#[inline(never)]
fn mark<H: Header, F: Frame>(frame: F) -> Done {
    if let Some(mut header) = frame.peek::<H>(0) {
        header.mark_ce();
        frame.set_header(&header);
    }
    done()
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
    // The route may have changed within the epoch, to a neighbour that would not strip the stamp.
    let ([a, b, c], [x, y, z]) = (frame.ethernet().dst, frame::words(flow.tx.next_hop));
    if maps::port(flow.tx.port.wrapping_sub(1)).ifindex == ifindex
        && (a ^ x) | (b ^ y) | (c ^ z) == 0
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

/// The departing side's slow path, once an epoch.
#[inline(never)]
fn refresh<H: Header, F: Frame>(frame: F, flow: &mut Flow, ifindex: u32) -> Done {
    if flow.tx.generation != maps::control().generation {
        classify(flow, maps::control().generation);
    }
    recognise::<H, F>(frame, flow);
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

/// Learns from one packet whether the flow has congestion control.
#[inline(never)]
fn recognise<H: Header, F: Frame>(frame: F, flow: &mut Flow) -> Done {
    const HTTPS: u16 = 443;
    let Some(header) = frame.peek::<H>(0) else {
        return done();
    };
    let Flow { tx, tuple, .. } = flow;
    tx.set(Tx::ECN, header.tos() & 3 != 0);
    if tuple.protocol != UDP {
        return done();
    }
    let payload = UdpPayload::new::<H>(frame, header.packet_len());
    if tuple.src_port == HTTPS || tuple.dst_port == HTTPS || media::looks_like_quic(&payload) {
        tx.set(Tx::QUIC, true);
    }
    done()
}
