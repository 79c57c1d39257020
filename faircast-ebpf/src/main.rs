//! FairCast's data plane. It counts, stamps, thins and relays as the agent's maps say, and knows
//! nothing of the control law.
//!
//! The program on each hook is a `shortcut`, for a known flow with nothing due. Any other packet
//! goes on through [stages](faircast_common::stage), which share a [`Packet`].

#![no_std]
#![no_main]

mod arrive;
mod bridge;
mod depart;
mod fan;
mod fast_path;
mod finish;
mod flood;
mod fragments;
mod frame;
mod frames;
mod hold;
mod maps;
mod open;
mod packet;
mod probe;
mod relay;
mod shortcut;
mod sift;
mod table;
mod zeroed;

use aya_ebpf::macros::{classifier, xdp};
use aya_ebpf::programs::{TcContext, XdpContext};

use crate::frame::{ETHERNET, Frame, Skb, Xdp};
use crate::packet::Packet;

macro_rules! hook {
    ($name:ident, $run:expr) => {
        #[classifier]
        pub fn $name(ctx: TcContext) -> i32 {
            $run(Skb::new(&ctx))
        }
    };
}

hook!(faircast_in, shortcut::arrive::<ETHERNET>);
hook!(faircast_out, shortcut::depart::<ETHERNET, false>);
hook!(faircast_lan, shortcut::from_lan);
// WireGuard, PPP and tun have no link header.
hook!(faircast_ip_in, shortcut::arrive::<0>);
hook!(faircast_ip_out, shortcut::depart::<0, false>);

// With the fast path, in the place of `faircast_out`.
hook!(faircast_watch, shortcut::depart::<ETHERNET, true>);

/// In the place of `faircast_in`.
#[classifier]
pub fn faircast_fast(ctx: TcContext) -> i32 {
    let frame = Skb::new(&ctx);
    match fast_path::forward(frame) {
        Some(action) => action,
        None => shortcut::arrive::<ETHERNET>(frame),
    }
}

#[xdp]
pub fn faircast_xdp(ctx: XdpContext) -> u32 {
    fast_path::forward(Xdp::new(&ctx)).unwrap_or(Xdp::PASS) as u32
}

macro_rules! stage {
    ($run:path, $tc:ident $(, $xdp:ident)?) => {
        #[classifier]
        pub fn $tc(ctx: TcContext) -> i32 {
            match Packet::current() {
                Some(packet) => $run(Skb::new(&ctx), packet),
                None => Skb::PASS,
            }
        }

        $(#[xdp]
        pub fn $xdp(ctx: XdpContext) -> u32 {
            match Packet::current() {
                Some(packet) => $run(Xdp::new(&ctx), packet) as u32,
                None => Xdp::PASS as u32,
            }
        })?
    };
}

stage!(open::stage, faircast_open, faircastx_open);
stage!(table::stage, faircast_find, faircastx_find);
stage!(arrive::stage, faircast_count, faircastx_count);
stage!(depart::refresh, faircast_epoch, faircastx_epoch);
stage!(depart::inspect, faircast_media, faircastx_media);
stage!(depart::admit, faircast_admit, faircastx_admit);
stage!(finish::stage, faircast_finish, faircastx_finish);
stage!(sift::stage, faircast_sift);
stage!(hold::stage, faircast_hold);
stage!(relay::stage, faircast_copy);
stage!(fan::stage, faircast_fan);
stage!(probe::stage, faircast_probe);
stage!(frames::stage, faircast_frames);
stage!(finish::log, faircast_log);

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier rejects a program that can get here.
    loop {}
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";
