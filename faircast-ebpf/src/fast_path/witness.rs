//! The egress hook's part: it sees what Linux has done with a packet that was asked about.

use core::mem::MaybeUninit;

use aya_ebpf::bindings::{BPF_FIB_LKUP_RET_SUCCESS, bpf_fib_lookup};
use aya_ebpf::helpers::generated as helpers;
use faircast_common::flow::Flow;
use faircast_common::header::Header;
use faircast_common::proof::{Detour, Exit};
use faircast_common::settle::settle;

use super::subject::Subject;
use crate::frame::{self, ETHERNET, Frame, Skb};
use crate::maps;
use crate::zeroed::zeroed;

/// For a packet that FairCast has not yet changed on its way out.
#[inline(always)]
pub fn watch<H: Header>(frame: Skb, flow: &mut Flow) {
    if flow.proof.is_asked() {
        answer::<H>(frame, flow);
        settle(flow);
    }
}

#[inline(always)]
fn answer<H: Header>(frame: Skb, flow: &mut Flow) {
    let Some(subject) = Subject::<H>::peek(frame).filter(|it| it.belongs_to(flow)) else {
        return;
    };
    let (proof, ip) = (&mut flow.proof, &subject.headers.ip);
    // Linux takes packets in batches, so others of the flow may come out first.
    if !proof.is_about(subject.digest())
        || maps::port(proof.likeness.port).ifindex != frame.ingress_ifindex()
    {
        return;
    }
    let (ethernet, slot) = (frame.ethernet(ETHERNET), maps::slot(frame.ifindex()));
    let is_plain = ip.handling() == proof.likeness.handling
        && ip.ttl().wrapping_add(1) == proof.likeness.ttl
        && !frame.has_firewall_mark()
        && slot != u8::MAX
        && frame::is_same(ethernet.src, frame::words(maps::port(slot).mac))
        && is_on_plain_route(frame, &subject, ethernet.dst);
    if !is_plain {
        return proof.refuse(Detour::ALTERED);
    }
    let exit = Exit {
        priority: frame.priority(),
        next_hop: ethernet.dst,
        port: slot.into(),
    };
    proof.confirm(exit, subject.wire_len(frame) as u16);
}

/// Else this may be a copy that a rule has made, or the work of a bridge or a stacked device.
#[inline(always)]
fn is_on_plain_route<H: Header>(frame: Skb, subject: &Subject<H>, next_hop: [u16; 3]) -> bool {
    const AF_INET: u8 = 2;
    const AF_INET6: u8 = 10;
    let mut query = MaybeUninit::<bpf_fib_lookup>::uninit();
    let query = zeroed(&mut query);
    let ip = &subject.headers.ip;
    let ((src, dst), [source, destination, ..]) = (ip.addresses(), subject.headers.transport);
    (query.sport, query.dport) = (source.get().to_be(), destination.get().to_be());
    (query.l4_protocol, query.ifindex) = (ip.plain_protocol(), frame.ingress_ifindex());
    query.__bindgen_anon_1.tot_len = subject.wire_len(frame) as u16;
    if H::VERSION == 4 {
        query.family = AF_INET;
        query.__bindgen_anon_2.tos = ip.tos();
        query.__bindgen_anon_3.ipv4_src = src[3];
        query.__bindgen_anon_4.ipv4_dst = dst[3];
    } else {
        query.family = AF_INET6;
        query.__bindgen_anon_2.flowinfo = ip.handling().to_be();
        query.__bindgen_anon_3.ipv6_src = src;
        query.__bindgen_anon_4.ipv6_dst = dst;
    }
    let size = size_of::<bpf_fib_lookup>() as i32;
    // SAFETY: `query` is initialised and of that size.
    let found = unsafe { helpers::bpf_fib_lookup(frame.context(), query, size, 0) };
    found == BPF_FIB_LKUP_RET_SUCCESS.into()
        && query.ifindex == frame.ifindex()
        && frame::is_same(frame::words(query.dmac), next_hop)
}
