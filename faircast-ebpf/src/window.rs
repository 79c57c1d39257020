//! Slows TCP without dropping it, by lowering the window that its receiver advertises.

use faircast_common::flow::Flow;
use faircast_common::header::TCP;
use faircast_common::stamp::Be16;

use crate::frame::{Frame, Skb};
use crate::maps::{self, DIRECTIVES};
use crate::packet::Packet;

const OFFSET_AND_FLAGS: u32 = 12;
const WINDOW: u32 = 14;
const CHECKSUM: u32 = 16;
const OPTIONS: u32 = 20;

/// Where the TCP header starts.
#[inline(always)]
fn tcp(packet: &Packet) -> u32 {
    packet.payload.wrapping_sub(8)
}

/// Shows the agent the current window, and fetches its cap.
#[inline(always)]
pub fn refresh(frame: impl Frame, packet: &Packet, flow: &mut Flow) {
    if flow.tuple.protocol == TCP {
        flow.rx.window = frame.load(tcp(packet) + WINDOW).map_or(0, Be16::get);
        flow.rx.window_cap = maps::lookup(&DIRECTIVES, &packet.key).map_or(0, |d| d.window);
    }
}

#[inline(always)]
pub fn cap(frame: Skb, packet: &Packet, cap: u16) {
    const FIN_SYN_RST_ACK: u16 = 0x17;
    const ACK: u16 = 0x10;
    let tcp = tcp(packet);
    let Some([flags, window]) = frame.load::<[Be16; 2]>(tcp + OFFSET_AND_FLAGS) else {
        return;
    };
    if window.get() > cap
        && flags.get() & FIN_SYN_RST_ACK == ACK
        && is_unsigned(frame, tcp, flags.get() >> 12)
        && maps::is_leased()
    {
        frame.replace(tcp + WINDOW, tcp + CHECKSUM, window.get(), cap);
    }
}

/// Whether the options are known to hold no TCP-MD5 or TCP-AO signature, which covers the window:
/// they are too short for one, or are the usual timestamps and selective acknowledgements.
#[inline(always)]
fn is_unsigned(frame: Skb, tcp: u32, header_words: u16) -> bool {
    const TIMESTAMPS: u32 = 0x0101_080a;
    const SACK: u32 = 0x0101_0500;
    if header_words <= 8 {
        return true;
    }
    let word = |offset| frame.load(tcp + offset).map_or(0, u32::from_be_bytes);
    let at = if word(OPTIONS) == TIMESTAMPS {
        OPTIONS + 12
    } else {
        OPTIONS
    };
    let sack_to_the_end = (4 * u32::from(header_words)).wrapping_sub(at + 2);
    word(at) == SACK | sack_to_the_end
}
