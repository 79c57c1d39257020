//! A packet going out to the mesh: decide its fate, and stamp it when a stamp is due.

use faircast_common::Mac;
use faircast_common::control::{Control, Directive, NeighborKey};
use faircast_common::flow::{self, Flow, Offer, Route, Tx, Verdict};
use faircast_common::header::{Header, UDP};
use faircast_common::media::{self, Format, Unit};
use faircast_common::share::Share;

use crate::datagram::{self, Datagram};
use crate::frame::{self, Frame, Skb, UdpPayload};
use crate::maps::{self, CLASSES, DIRECTIVES, NEIGHBORS};
use crate::relay;

/// False to drop the packet.
#[inline(always)]
pub fn egress<H: Header, const LINK: u32>(frame: Skb<LINK>) -> bool {
    let attempt = || {
        let mut header = frame.header::<H>()?;
        let multicast = header.is_routed_multicast();
        if multicast {
            relay::from_host::<H, LINK>(frame);
            header = frame.peek(0)?;
        }
        let datagram = Datagram::parse(frame, &header, 0)?;
        let key = if multicast {
            flow::branch_key(datagram.id, frame.ifindex())
        } else {
            datagram.id
        };
        let flow = datagram::find_or_create::<H, _>(frame, key)?;
        let shape = || (frame.ifindex(), frame.is_aggregate());
        Some(send::<H, _>(
            frame,
            flow,
            maps::control()?,
            datagram,
            frame.segments(),
            shape,
        ))
    };
    attempt().unwrap_or(true)
}

/// For a packet that is ready for its next hop. `shape` gives the outgoing interface and whether
/// the packet is a GSO aggregate, which only the rarer paths ask. False to drop the packet.
#[inline(always)]
pub fn send<H: Header, F: Frame>(
    frame: F,
    flow: &mut Flow,
    control: &Control,
    datagram: Datagram,
    packets: u32,
    shape: impl Fn() -> (u32, bool),
) -> bool {
    let Datagram { len, tos, .. } = datagram;
    if flow.tx.epoch != control.epoch {
        refresh::<H, F>(frame, flow, control, shape().0);
    }
    let offer = Offer {
        packets,
        bytes: len,
        ecn_capable: tos & 3 != 0,
    };
    let verdict = if flow.tx.has(Tx::INSPECT) && !shape().1 {
        admit_by_content::<H, F>(frame, flow, control, len, tos)
    } else {
        flow.admit(offer, Unit::marked(tos >> 2), || is_leased(control))
    };
    match verdict {
        Verdict::Pass => {}
        Verdict::Mark => mark::<H, F>(frame),
        Verdict::Drop => return false,
    }
    if len <= flow.tx.stamp_room.into() && !shape().1 {
        stamp::<H, F>(frame, flow, control);
    }
    true
}

#[inline(always)]
fn is_leased(control: &Control) -> bool {
    control.is_leased(maps::coarse_nanos())
}

#[inline(never)]
fn admit_by_content<H: Header, F: Frame>(
    frame: F,
    flow: &mut Flow,
    control: &Control,
    len: u32,
    tos: u8,
) -> Verdict {
    let format = Format::from_byte(flow.tx.terms.format);
    let unit = flow
        .inspector
        .inspect(format, &UdpPayload::new::<H>(frame, len));
    let offer = Offer {
        packets: 1,
        bytes: len,
        ecn_capable: tos & 3 != 0,
    };
    flow.admit(offer, unit.unwrap_or(Unit::marked(tos >> 2)), || {
        is_leased(control)
    })
}

#[inline(never)]
fn mark<H: Header, F: Frame>(frame: F) {
    if let Some(mut header) = frame.peek::<H>(0) {
        header.mark_ce();
        frame.set_header(&header);
    }
}

/// The entry that counts a flow's arrivals: for multicast, not the one for a branch.
#[inline(always)]
fn arrivals(flow: &Flow) -> &Flow {
    if flow.tuple.multicast == 0 {
        return flow;
    }
    datagram::find(flow.tuple.id()).map_or(flow, |trunk| trunk)
}

#[inline(always)]
fn next_hop(frame: impl Frame) -> Mac {
    frame::mac(frame.ethernet().dst)
}

#[inline(never)]
fn stamp<H: Header, F: Frame>(frame: F, flow: &mut Flow, control: &Control) {
    // The route may have changed within the epoch, to a neighbour that would not strip the stamp.
    let same_hop = frame::words(next_hop(frame)) == frame::words(flow.tx.next_hop);
    if same_hop
        && is_leased(control)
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
}

/// The departing side's slow path, once an epoch.
#[inline(never)]
fn refresh<H: Header, F: Frame>(frame: F, flow: &mut Flow, control: &Control, ifindex: u32) {
    if flow.tx.generation != control.generation {
        classify(flow, control.generation);
    }
    recognise::<H, F>(frame, flow);
    let Some((slot, port)) = control.port(ifindex) else {
        flow.tx.drop = Share::NONE;
        flow.tx.stamp_room = 0;
        return;
    };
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
        (
            flow::branch_key(flow.tuple.id(), ifindex),
            port.multicast_mtu,
        )
    };
    let route = Route {
        epoch: control.epoch,
        port: slot,
        next_hop,
        peer_mtu,
        upstream: arrivals(flow).rx.survival(control.epoch),
        directive: maps::lookup(&DIRECTIVES, &key)
            .unwrap_or_else(|| Directive::standing(port.level, flow)),
    };
    flow.refresh(&route, H::STAMP_LEN as u16);
}

#[inline(never)]
fn classify(flow: &mut Flow, generation: u8) {
    if let Some(classes) = CLASSES.get(0) {
        flow.tx.terms = classes.terms(&flow.tuple);
        flow.tx.generation = generation;
    }
}

/// Learns from one packet what kind of flow this is.
#[inline(never)]
fn recognise<H: Header, F: Frame>(frame: F, flow: &mut Flow) {
    const HTTPS: u16 = 443;
    let Some(header) = frame.peek::<H>(0) else {
        return;
    };
    let Flow { tx, tuple, .. } = flow;
    tx.set(Tx::ECN, header.tos() & 3 != 0);
    if tuple.protocol != UDP {
        return;
    }
    let payload = UdpPayload::new::<H>(frame, header.packet_len());
    if tuple.src_port == HTTPS || tuple.dst_port == HTTPS || media::looks_like_quic(&payload) {
        tx.set(Tx::QUIC, true);
    }
    let inspect = match Format::from_byte(tx.terms.format) {
        Format::Auto => media::looks_like_ts(&payload),
        format => format != Format::Opaque,
    };
    tx.set(Tx::INSPECT, inspect);
}
