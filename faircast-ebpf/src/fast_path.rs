//! Forwarding between mesh ports past the stack: in XDP, and in TC for what XDP leaves.
//!
//! Every reason to leave a packet to the stack is checked before it is counted or changed.

use core::mem::MaybeUninit;

use aya_ebpf::bindings::{BPF_FIB_LKUP_RET_SUCCESS, bpf_fib_lookup};
use aya_ebpf::helpers::generated as helpers;
use faircast_common::control::Port;
use faircast_common::flow::{Flow, Shortcut};
use faircast_common::header::{self, ESP, Header, Ipv4, Ipv6, TCP};
use faircast_common::marking;
use faircast_common::stage::Stage;
use faircast_common::stamp::Be16;

use crate::frame::{self, Action, ETHERNET, Ethernet, Frame};
use crate::packet::{Packet, Way, by_family};
use crate::shortcut::{self, Headers};
use crate::zeroed::zeroed;
use crate::{depart, maps, table};

/// `None` leaves the packet to the stack.
#[inline(always)]
pub fn forward(frame: impl Frame) -> Option<Action> {
    match frame.ethertype() {
        Ipv4::ETHERTYPE => forward_as::<Ipv4, _>(frame),
        Ipv6::ETHERTYPE => forward_as::<Ipv6, _>(frame),
        _ => None,
    }
}

#[inline(always)]
fn forward_as<H: Header, F: Frame>(frame: F) -> Option<Action> {
    let headers = frame.peek::<Headers<H>, ETHERNET>()?;
    if is_forwardable(frame, &headers, 0)
        && let Some((_, flow)) = table::guess(headers.id())
        && shortcut::only_counts(flow, headers.ip.tos())
        && holds_for(&flow.shortcut, frame, &headers)
    {
        return at_once(frame, headers, flow);
    }
    by_stages(frame, as_it_was::<H>(frame)?)
}

/// For a packet that arrives with nothing due, on a known route.
#[inline(always)]
fn at_once<H: Header, F: Frame>(
    frame: F,
    mut headers: Headers<H>,
    flow: &mut Flow,
) -> Option<Action> {
    let (len, tos) = (headers.ip.packet_len(), headers.ip.tos());
    let route = &flow.shortcut;
    if !can_take(frame, route) {
        return None;
    }
    // In TC the egress hook does the rest.
    let leaves_here = frame.skb().is_none();
    if leaves_here
        && !(depart::is_current(&flow.tx, route.to, route.macs[0])
            && shortcut::is_routine(&flow.tx, len))
    {
        return hand_over(frame, route);
    }
    flow.rx.count(frame.segments(), len);
    if leaves_here && !shortcut::thin(frame, flow, len, tos) {
        return Some(F::DROP);
    }
    headers.ip.set_ttl(headers.ip.ttl() - 1);
    address(frame, &headers.ip, &flow.shortcut);
    Some(frame.redirect(flow.shortcut.to))
}

/// The headers as the first stage will leave them, and the bytes that it will take out.
#[inline(always)]
fn as_it_was<H: Header>(frame: impl Frame) -> Option<(Headers<H>, u32)> {
    let mut ip = frame.load::<H>(ETHERNET)?;
    let stamp_len = match ip.may_hold_stamp() {
        true => ip
            .remove_stamp(&frame.load(ETHERNET + H::LEN)?)
            .map(|_| H::STAMP_LEN)?,
        false => 0,
    };
    // Only its flow's entry tells whether this is the packet's own DSCP.
    if marking::original(ip.tos()).is_some() {
        return None;
    }
    let transport = frame.load(ETHERNET + H::LEN + stamp_len)?;
    Some((Headers { ip, transport }, stamp_len))
}

/// For a packet with something due, or whose route is not known.
#[inline(always)]
fn by_stages<H: Header>(
    frame: impl Frame,
    (headers, stamp_len): (Headers<H>, u32),
) -> Option<Action> {
    if !is_forwardable(frame, &headers, stamp_len) {
        return None;
    }
    // The stack forwards a flow's first packet, and so all control traffic, which has no entry.
    let flow = table::entry(table::find(headers.id())).filter(|flow| flow.rx.general == 0)?;
    if !holds_for(&flow.shortcut, frame, &headers) {
        look_up(frame, &headers, &mut flow.shortcut);
    }
    let route = &flow.shortcut;
    can_take(frame, route).then(|| hand_over(frame, route))?
}

#[inline(always)]
fn hand_over(frame: impl Frame, route: &Shortcut) -> Option<Action> {
    let packet = Packet::current()?;
    (packet.way, packet.link, packet.shortcut) = (Way::THROUGH, ETHERNET, *route);
    frame.jump(Stage::Open);
    None
}

/// Sends on a packet that the stages have counted.
#[inline(always)]
pub fn resume<F: Frame>(frame: F, packet: &mut Packet) -> Action {
    #[inline(always)]
    fn readdress<H: Header>(frame: impl Frame, packet: &Packet) -> bool {
        let Some(mut header) = frame.load::<H>(ETHERNET) else {
            return false;
        };
        header.set_ttl(packet.ttl);
        address(frame, &header, &packet.shortcut);
        true
    }
    packet.ttl = packet.ttl.wrapping_sub(1);
    if !by_family!(readdress(frame, packet)) {
        return F::PASS;
    }
    if frame.skb().is_some() {
        return frame.redirect(packet.shortcut.to);
    }
    (packet.way, packet.ifindex) = (Way::OUT, packet.shortcut.to);
    (packet.port, packet.ethernet.dst) = (maps::slot(packet.ifindex), packet.shortcut.macs[0]);
    depart::begin(frame, packet)
}

#[inline(always)]
fn address<H: Header>(frame: impl Frame, header: &H, route: &Shortcut) {
    let [dst, src] = route.macs;
    let ethertype = Be16::new(H::ETHERTYPE);
    // IPv6 has no checksum that would make up for the hop limit in a driver's sum of the packet.
    let in_place = H::VERSION == 4 || frame.skb().is_none();
    match maps::value(frame.at::<H>(ETHERNET)) {
        Some(place) if in_place => *place = *header,
        _ => _ = frame.store(ETHERNET, header),
    }
    if let Some(place) = maps::value(frame.at(0)) {
        *place = Ethernet {
            dst,
            src,
            ethertype,
        };
    }
}

/// Whether the packet needs nothing from the stack.
#[inline(always)]
fn is_forwardable<H: Header>(frame: impl Frame, headers: &Headers<H>, stamp_len: u32) -> bool {
    let (ip, protocol) = (&headers.ip, headers.ip.plain_protocol());
    let is_sound = headers.are_whole()
        && ip.is_sound()
        && ETHERNET + ip.packet_len() + stamp_len <= frame.len();
    if !is_sound || ip.ttl() <= 1 || protocol == ESP {
        return false;
    }
    if let Some(skb) = frame.skb() {
        return skb.is_for_this_host();
    }
    let checksum = match protocol {
        TCP => frame
            .load(ETHERNET + H::LEN + stamp_len + 16)
            .unwrap_or_default(),
        _ => headers.transport[3],
    };
    // A sender on the same machine leaves the checksum for the hardware to finish, and XDP would
    // lose the note that says so.
    checksum.get() != header::pseudo_sum(ip)
}

/// The IP bytes of each packet on the wire, or a little more.
#[inline(always)]
fn wire_len<H: Header>(frame: impl Frame, headers: &Headers<H>) -> u32 {
    match frame.segment_len() {
        0 => headers.ip.packet_len(),
        // The length of TCP's header is not at hand, and this is the one with timestamps.
        payload if headers.ip.plain_protocol() == TCP => H::LEN + 32 + payload,
        payload => H::LEN + 8 + payload,
    }
}

#[inline(always)]
fn holds_for<H: Header>(route: &Shortcut, frame: impl Frame, headers: &Headers<H>) -> bool {
    route.routes == maps::control().routes
        && route.from == frame.ifindex()
        && route.tos == headers.ip.tos()
        && wire_len(frame, headers) <= route.len.into()
}

/// Only a live agent says when routes change. And an XDP redirect to a driver that cannot take it
/// fails after the program has returned.
#[inline(always)]
fn can_take(frame: impl Frame, route: &Shortcut) -> bool {
    let mut needed = Port::MESH | Port::ETHERNET;
    if frame.skb().is_none() {
        needed |= Port::XDP_TRANSMIT;
        if !frame::is_same(frame.ethernet(ETHERNET).dst, route.own) {
            return false;
        }
    }
    u16::from(route.flags) & needed == needed && maps::is_leased()
}

#[inline(always)]
fn look_up<H: Header>(frame: impl Frame, headers: &Headers<H>, route: &mut Shortcut) {
    const AF_INET: u8 = 2;
    const AF_INET6: u8 = 10;
    let mut query = MaybeUninit::<bpf_fib_lookup>::uninit();
    let query = zeroed(&mut query);
    let (ip, (src, dst)) = (&headers.ip, headers.ip.addresses());
    // Read first, so that a change during the lookup is not missed.
    let routes = maps::control().routes;
    (route.routes, route.flags, route.from) = (0, 0, frame.ifindex());
    (route.len, route.tos) = (wire_len(frame, headers) as u16, ip.tos());
    let [source, destination, ..] = headers.transport;
    (query.sport, query.dport) = (source.get().to_be(), destination.get().to_be());
    (query.l4_protocol, query.ifindex) = (ip.plain_protocol(), route.from);
    query.__bindgen_anon_1.tot_len = route.len;
    if H::VERSION == 4 {
        query.family = AF_INET;
        query.__bindgen_anon_2.tos = ip.tos();
        query.__bindgen_anon_3.ipv4_src = src[3];
        query.__bindgen_anon_4.ipv4_dst = dst[3];
    } else {
        query.family = AF_INET6;
        let first = frame.load::<u32>(ETHERNET).unwrap_or(0);
        query.__bindgen_anon_2.flowinfo =
            first & 0x000f_ffff_u32.to_be() | (u32::from(ip.tos()) << 20).to_be();
        query.__bindgen_anon_3.ipv6_src = src;
        query.__bindgen_anon_4.ipv6_dst = dst;
    }
    let size = size_of::<bpf_fib_lookup>() as i32;
    // SAFETY: `query` is initialised and of that size.
    let found = unsafe { helpers::bpf_fib_lookup(frame.context(), query, size, 0) };
    if found == BPF_FIB_LKUP_RET_SUCCESS.into() {
        (route.to, route.macs) = (query.ifindex, [query.dmac, query.smac].map(frame::words));
        route.own = frame::words(maps::port(maps::slot(route.from)).mac);
        let slot = maps::slot(route.to);
        route.flags = maps::port(slot).flags as u8 * u8::from(slot != u8::MAX);
    }
    // What the stack has to send is remembered too, but not its length: a shorter packet may fit.
    if found != aya_ebpf::bindings::BPF_FIB_LKUP_RET_FRAG_NEEDED.into() {
        route.routes = routes;
    }
}
