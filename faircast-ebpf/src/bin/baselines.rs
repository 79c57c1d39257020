//! What `cargo xtask bench` compares FairCast with, and the programs that drive and receive its
//! load. None of this is in the agent.

#![no_std]
#![no_main]

#[path = "../zeroed.rs"]
mod zeroed;

use core::ffi::c_void;
use core::mem::MaybeUninit;

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::bindings::{BPF_FIB_LKUP_RET_SUCCESS, TC_ACT_SHOT, TC_ACT_UNSPEC, bpf_fib_lookup};
use aya_ebpf::helpers::generated as helpers;
use aya_ebpf::macros::{classifier, map, xdp};
use aya_ebpf::maps::{Array, HashMap, PerCpuArray, ProgramArray};
use aya_ebpf::programs::{TcContext, XdpContext};
use faircast_common::Mac;
use faircast_common::fan::MAX_COPIES;
use faircast_common::header::{Header, Ipv4, UDP};

/// Offsets in a frame of UDP over IPv4.
const ETHERTYPE: usize = 12;
const IP: usize = 14;
const PORTS: usize = 34;

/// From a frame's four bytes at [`PORTS`] to its packets.
#[map]
static PACKETS: HashMap<u64, u64> = HashMap::with_max_entries(1, 0);

/// The program that [`scatter`] feeds.
#[map]
static TARGET: ProgramArray = ProgramArray::with_max_entries(1, 0);

/// The number of flows, and the last one used.
#[map]
static SCATTER: Array<[u32; 2]> = Array::with_max_entries(1, 0);

#[map]
static SUNK: PerCpuArray<u64> = PerCpuArray::with_max_entries(1, 0);

#[inline(always)]
fn at<'a, T>(start: usize, end: usize, offset: usize) -> Option<&'a mut T> {
    // SAFETY: in bounds, and `T` is always plain integers.
    (start + offset + size_of::<T>() <= end).then(|| unsafe { &mut *((start + offset) as *mut T) })
}

#[inline(always)]
fn value<'a, T>(pointer: Option<*mut T>) -> Option<&'a mut T> {
    // SAFETY: the memory of a preallocated map outlives the program.
    pointer.map(|pointer| unsafe { &mut *pointer })
}

#[classifier]
pub fn empty(_: TcContext) -> i32 {
    TC_ACT_UNSPEC
}

#[classifier]
pub fn discard(_: TcContext) -> i32 {
    TC_ACT_SHOT
}

/// One hash lookup and a counter. It parses nothing, and its counter is not atomic.
#[classifier]
pub fn lookup(ctx: TcContext) -> i32 {
    let ports = at::<u32>(ctx.data(), ctx.data_end(), PORTS);
    let Some(packets) = ports.and_then(|ports| value(PACKETS.get_ptr_mut(u64::from(*ports))))
    else {
        return TC_ACT_SHOT;
    };
    *packets += 1;
    TC_ACT_UNSPEC
}

/// Gives each run of a repeated test another flow's ports, so that the table is not all in cache.
#[classifier]
pub fn scatter(ctx: TcContext) -> i32 {
    /// A prime, which no prefetcher follows.
    const STRIDE: u32 = 7919;
    if let Some(ports) = at::<u32>(ctx.data(), ctx.data_end(), PORTS)
        && let Some([flows, last]) = value(SCATTER.get_ptr_mut(0))
        && *flows != 0
    {
        *last = (*last + STRIDE) % *flows;
        *ports = ((10_000 + *last) << 16 | 0x8000 | (*last * *last) & 0xffff).to_be();
        // SAFETY: the target is a program of the same type.
        unsafe { TARGET.tail_call(&ctx, 0) };
    }
    TC_ACT_SHOT
}

/// The least that routes IPv4 in XDP.
#[xdp]
pub fn forward(ctx: XdpContext) -> u32 {
    let frame = [ctx.data(), ctx.data_end()];
    route(ctx.ctx.cast(), frame, ctx.ingress_ifindex() as u32)
        .map_or(XDP_PASS, |action| action as u32)
}

/// The same in TC.
#[classifier]
pub fn forward_tc(ctx: TcContext) -> i32 {
    // SAFETY: the context is valid for the whole run.
    let ifindex = unsafe { (*ctx.skb.skb).ifindex };
    route(ctx.skb.skb.cast(), [ctx.data(), ctx.data_end()], ifindex).unwrap_or(TC_ACT_UNSPEC)
}

/// The least that relays: a copy goes back out of the same interface.
#[classifier]
pub fn copy(ctx: TcContext) -> i32 {
    send_back(&ctx);
    TC_ACT_UNSPEC
}

/// The least that serves the most children. The packet itself would be the last one's.
#[classifier]
pub fn copies(ctx: TcContext) -> i32 {
    (1..MAX_COPIES).for_each(|_| send_back(&ctx));
    TC_ACT_UNSPEC
}

#[inline(always)]
fn send_back(ctx: &TcContext) {
    // SAFETY: the context is valid for the whole run, and the helper checks its arguments.
    unsafe { helpers::bpf_clone_redirect(ctx.skb.skb, (*ctx.skb.skb).ifindex, 0) };
}

#[inline(always)]
fn route(context: *mut c_void, [start, end]: [usize; 2], ifindex: u32) -> Option<i32> {
    const AF_INET: u8 = 2;
    let (ip, macs) = (ipv4(start, end)?, at::<[Mac; 2]>(start, end, 0)?);
    let mut route = MaybeUninit::<bpf_fib_lookup>::uninit();
    let route = zeroed::zeroed(&mut route);
    route.family = AF_INET;
    route.l4_protocol = ip.protocol;
    route.ifindex = ifindex;
    route.__bindgen_anon_1.tot_len = ip.len.get();
    route.__bindgen_anon_2.tos = ip.tos;
    route.__bindgen_anon_3.ipv4_src = ip.src;
    route.__bindgen_anon_4.ipv4_dst = ip.dst;
    let size = size_of::<bpf_fib_lookup>() as i32;
    // SAFETY: `route` is initialised and of that size.
    let found = unsafe { helpers::bpf_fib_lookup(context, route, size, 0) };
    if ip.ttl <= 1 || found != BPF_FIB_LKUP_RET_SUCCESS.into() {
        return None;
    }
    ip.set_ttl(ip.ttl - 1);
    *macs = [route.dmac, route.smac];
    // SAFETY: the helper checks its arguments.
    Some(unsafe { helpers::bpf_redirect(route.ifindex, 0) as i32 })
}

/// Counts UDP over IPv4, and drops it.
#[xdp]
pub fn sink(ctx: XdpContext) -> u32 {
    match (ipv4(ctx.data(), ctx.data_end()), value(SUNK.get_ptr_mut(0))) {
        (Some(Ipv4 { protocol: UDP, .. }), Some(sunk)) => {
            *sunk += 1;
            XDP_DROP
        }
        _ => XDP_PASS,
    }
}

#[inline(always)]
fn ipv4<'a>(start: usize, end: usize) -> Option<&'a mut Ipv4> {
    let ethertype: &u16 = at(start, end, ETHERTYPE)?;
    at(start, end, IP).filter(|_| *ethertype == Ipv4::ETHERTYPE.to_be())
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";
