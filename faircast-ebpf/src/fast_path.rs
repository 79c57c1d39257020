//! Forwarding in XDP, between mesh ports.
//!
//! Every reason to hand a packet to the stack is checked before it is counted or changed; TC then
//! treats it like any other.

use core::mem::MaybeUninit;

use aya_ebpf::bindings::xdp_action::XDP_DROP;
use aya_ebpf::bindings::{BPF_FIB_LKUP_RET_SUCCESS, bpf_fib_lookup};
use aya_ebpf::helpers::generated as helpers;
use faircast_common::carriage;
use faircast_common::control::Port;
use faircast_common::flow::Flow;
use faircast_common::header::{self, ESP, Header, TCP};
use faircast_common::stamp::{Be16, Stamp};

use crate::datagram::Datagram;
use crate::frame::{self, Ethernet, Frame, Xdp};
use crate::zeroed::zeroed;
use crate::{arrive, depart, maps, table};

/// `None` leaves the packet to the stack.
#[inline(always)]
pub fn forward<H: Header>(frame: Xdp) -> Option<u32> {
    let mut route = MaybeUninit::uninit();
    let route = zeroed(&mut route);
    let mut header = frame.peek::<H>(0)?;
    let datagram = if header.may_hold_stamp() {
        header.remove_stamp(&frame.peek(H::LEN)?)?;
        examine(frame, &header, H::STAMP_LEN, route)?
    } else {
        examine(frame, &header, 0, route)?
    };
    // TC makes a flow's entry, so control traffic, which never has one, never comes this way.
    let flow = table::guess(datagram.id)
        .filter(|flow| flow.rx.epoch == maps::control().epoch)
        .or_else(|| table::find(datagram.id))
        .filter(|flow| flow.rx.general == 0)?;
    look_up(frame, route)?;

    let is_as_sent = !is_stamped::<H>(frame) && !carriage::may_be_rewritten(datagram.tos);
    if flow.rx.epoch == maps::control().epoch && is_as_sent {
        flow.rx.packets = flow.rx.packets.wrapping_add(1);
    } else if !take_in::<H>(frame, flow) {
        return None;
    }

    let ethernet = Ethernet {
        dst: frame::words(route.dmac),
        src: frame::words(route.smac),
        ethertype: Be16::new(H::ETHERTYPE),
    };
    frame.store(0, &ethernet);
    if let Some(header) = maps::value(frame.at::<H>(Xdp::LINK)) {
        header.set_ttl(header.ttl().wrapping_sub(1));
    }
    let pass = if is_as_sent && depart::is_routine(frame, flow, datagram, route.ifindex) {
        depart::thin(frame, flow, datagram)
    } else {
        depart::send::<H, _>(frame, flow, route.ifindex)
    };
    if !pass {
        return Some(XDP_DROP);
    }
    maps::count(|c| &mut c.fast_forwarded);
    // SAFETY: the helper checks its arguments.
    Some(unsafe { helpers::bpf_redirect(route.ifindex, 0) } as u32)
}

#[inline(always)]
fn is_stamped<H: Header>(frame: Xdp) -> bool {
    frame.peek(0).is_some_and(|h| H::may_hold_stamp(&h))
}

/// Strips and counts. False, with neither done, if the stamp will not come off.
#[inline(never)]
fn take_in<H: Header>(frame: Xdp, flow: &mut Flow) -> bool {
    let mut stamp = Stamp::default();
    arrive::take_stamp::<H, _>(frame, &mut stamp);
    if is_stamped::<H>(frame) {
        return false;
    }
    arrive::count::<H, _>(frame, flow, &stamp);
    true
}

/// Checks that the packet needs nothing from the stack, and describes it in `route`.
#[inline(always)]
fn examine<H: Header>(
    frame: Xdp,
    header: &H,
    stamp_len: u32,
    route: &mut bpf_fib_lookup,
) -> Option<Datagram> {
    const AF_INET: u8 = 2;
    const AF_INET6: u8 = 10;
    if header.ttl() <= 1 || header.is_routed_multicast() || !header.is_sound() {
        return None;
    }
    let transport = H::LEN + stamp_len;
    let datagram = Datagram::new(header, frame.peek(transport)?)
        .filter(|datagram| frame.holds(datagram.len + stamp_len))?;
    let protocol = header.plain_protocol();
    if protocol == ESP {
        return None;
    }
    let checksum: Be16 = if protocol == TCP {
        frame.peek(transport + 16)?
    } else {
        frame.peek(transport + 6)?
    };
    // A sender on the same machine leaves the checksum for the hardware to finish, and XDP would
    // lose the note that says so.
    if checksum.get() == header::pseudo_sum(header) {
        return None;
    }

    let (src, dst) = header.addresses();
    [route.sport, route.dport] = frame.peek(transport)?;
    route.l4_protocol = protocol;
    route.ifindex = frame.ifindex();
    route.__bindgen_anon_1.tot_len = datagram.len as u16;
    if H::VERSION == 4 {
        route.family = AF_INET;
        route.__bindgen_anon_2.tos = datagram.tos;
        route.__bindgen_anon_3.ipv4_src = src[3];
        route.__bindgen_anon_4.ipv4_dst = dst[3];
    } else {
        route.family = AF_INET6;
        route.__bindgen_anon_2.flowinfo = frame.peek::<u32>(0)? & 0x0fff_ffff_u32.to_be();
        route.__bindgen_anon_3.ipv6_src = src;
        route.__bindgen_anon_4.ipv6_dst = dst;
    }
    Some(datagram)
}

/// Completes `route`, if the frame is addressed to this router and a redirect can deliver it.
#[inline(always)]
fn look_up(frame: Xdp, route: &mut bpf_fib_lookup) -> Option<()> {
    let (_, from) = maps::control().port(frame.ifindex())?;
    let ([a, b, c], [x, y, z]) = (frame.ethernet().dst, frame::words(from.mac));
    if (a ^ x) | (b ^ y) | (c ^ z) != 0 {
        return None;
    }
    let generic = from.has(Port::XDP_GENERIC);
    let size = size_of::<bpf_fib_lookup>() as i32;
    // SAFETY: `route` is initialised and of that size.
    let found = unsafe { helpers::bpf_fib_lookup(frame.context().cast(), route, size, 0) };
    if found != BPF_FIB_LKUP_RET_SUCCESS.into() {
        return None;
    }
    let (_, to) = maps::control().port(route.ifindex)?;
    // A redirect to a driver that cannot take it fails after the program has returned.
    let reachable = generic || to.has(Port::XDP_TRANSMIT);
    (reachable && to.has(Port::MESH) && to.has(Port::ETHERNET)).then_some(())
}
