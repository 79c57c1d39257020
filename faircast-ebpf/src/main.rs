//! FairCast's data plane. It counts, stamps, thins and relays as the agent's maps say, and knows
//! nothing of the control law.
//!
//! Each TC program has a general path that handles any packet, and before it a shortcut for a known
//! flow with nothing due. The shortcut calls no function, and changes nothing unless it can
//! finish. The general path starts afresh in a function of its own, so it takes no registers from
//! the shortcut, and the verifier walks it once.

#![no_std]
#![no_main]

mod arrive;
mod datagram;
mod depart;
mod fast_path;
mod frame;
mod maps;
mod relay;
mod table;
mod window;
mod zeroed;

use aya_ebpf::bindings::{TC_ACT_SHOT, TC_ACT_UNSPEC, xdp_action::XDP_PASS};
use aya_ebpf::macros::{classifier, xdp};
use aya_ebpf::programs::{TcContext, XdpContext};
use faircast_common::header::{Header, Ipv4, Ipv6};

use crate::frame::{ETHERNET, Skb, Xdp};

/// Defines a TC program that runs `$handler` on IP, and drops the packet if it returns false.
macro_rules! tc_program {
    ($name:ident, $link:expr, $($handler:ident)::+) => {
        #[classifier]
        pub fn $name(ctx: TcContext) -> i32 {
            let frame = Skb::<$link>::new(&ctx);
            let pass = match frame.ethertype() {
                Ipv4::ETHERTYPE => $($handler)::+::<Ipv4, $link>(frame),
                Ipv6::ETHERTYPE => $($handler)::+::<Ipv6, $link>(frame),
                _ => true,
            };
            // Not `TC_ACT_OK`, which would skip other filters on the interface.
            if pass { TC_ACT_UNSPEC } else { TC_ACT_SHOT }
        }
    };
}

tc_program!(faircast_in, ETHERNET, arrive::ingress);
tc_program!(faircast_out, ETHERNET, depart::egress);
tc_program!(faircast_lan, ETHERNET, relay::from_lan);
// WireGuard, PPP and tun have no link header.
tc_program!(faircast_ip_in, 0, arrive::ingress);
tc_program!(faircast_ip_out, 0, depart::egress);

#[xdp]
pub fn faircast_xdp(ctx: XdpContext) -> u32 {
    let frame = Xdp::new(&ctx);
    let action = match frame.ethertype() {
        Ipv4::ETHERTYPE => fast_path::forward::<Ipv4>(frame),
        Ipv6::ETHERTYPE => fast_path::forward::<Ipv6>(frame),
        _ => None,
    };
    action.unwrap_or(XDP_PASS)
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier rejects a program that can get here.
    loop {}
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";
