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
mod fragments;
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

use crate::frame::{Bare, ETHERNET, Xdp};

/// Defines a TC program. It passes what `$skips`, and then tries `$shortcut` before `$general`.
/// Either gives false to drop the packet.
macro_rules! tc_program {
    ($name:ident, $link:expr, $skips:expr, $module:ident::{$shortcut:ident, $general:ident}) => {
        #[classifier]
        pub fn $name(ctx: TcContext) -> i32 {
            let bare = Bare::<$link>::new(&ctx);
            let quick = match bare.ethertype() {
                _ if $skips(bare) => Some(true),
                Ipv4::ETHERTYPE => $module::$shortcut::<Ipv4, $link>(bare),
                Ipv6::ETHERTYPE => $module::$shortcut::<Ipv6, $link>(bare),
                _ => None,
            };
            let pass = quick.unwrap_or_else(|| match bare.locate() {
                (frame, Ipv4::ETHERTYPE) => $module::$general::<Ipv4, $link>(frame),
                (frame, Ipv6::ETHERTYPE) => $module::$general::<Ipv6, $link>(frame),
                _ => true,
            });
            // Not `TC_ACT_OK`, which would skip other filters on the interface.
            if pass { TC_ACT_UNSPEC } else { TC_ACT_SHOT }
        }
    };
}

tc_program!(faircast_in, ETHERNET, Bare::is_overheard, arrive::{shortcut, general});
tc_program!(faircast_out, ETHERNET, depart::has_passed, depart::{shortcut, general});
tc_program!(faircast_lan, ETHERNET, Bare::is_overheard, relay::{unicast, from_lan});
// WireGuard, PPP and tun have no link header.
tc_program!(faircast_ip_in, 0, Bare::is_overheard, arrive::{shortcut, general});
tc_program!(faircast_ip_out, 0, depart::has_passed, depart::{shortcut, general});

/// Runs after `faircast_in`, and outlives a killed agent, whose neighbours go on stamping a while.
#[classifier]
pub fn faircast_strip(ctx: TcContext) -> i32 {
    let frame = Bare::<ETHERNET>::new(&ctx);
    match frame.ethertype() {
        Ipv4::ETHERTYPE => arrive::undo::<Ipv4>(frame),
        Ipv6::ETHERTYPE => arrive::undo::<Ipv6>(frame),
        _ => {}
    }
    TC_ACT_UNSPEC
}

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
