//! Slows TCP without dropping it, by lowering the window that its receiver advertises.

use faircast_common::flow::Flow;
use faircast_common::header::{Header, TCP};
use faircast_common::stamp::Be16;

use crate::frame::{Frame, Skb};
use crate::maps::{self, DIRECTIVES};
use faircast_common::done::{Done, done};

const OFFSET_AND_FLAGS: u32 = 12;
const WINDOW: u32 = 14;
const CHECKSUM: u32 = 16;
const OPTIONS: u32 = 20;

/// Shows the agent the current window, and fetches its cap.
#[inline(always)]
pub fn refresh<H: Header>(frame: impl Frame, flow: &mut Flow) {
    if flow.tuple.protocol == TCP {
        flow.rx.window = frame.load(H::LEN + WINDOW).map_or(0, Be16::get);
        flow.rx.window_cap = maps::lookup(&DIRECTIVES, &flow.tuple.id()).map_or(0, |d| d.window);
    }
}

#[inline(never)]
pub fn cap<H: Header, const LINK: u32>(frame: Skb<LINK>, cap: u16) -> Done {
    const FIN_SYN_RST_ACK: u16 = 0x17;
    const ACK: u16 = 0x10;
    let Some([flags, window]) = frame.load::<[Be16; 2]>(H::LEN + OFFSET_AND_FLAGS) else {
        return done();
    };
    if window.get() > cap
        && flags.get() & FIN_SYN_RST_ACK == ACK
        && is_unsigned::<H>(frame, flags.get() >> 12)
        && maps::is_leased()
    {
        frame.replace(H::LEN + WINDOW, H::LEN + CHECKSUM, window.get(), cap);
    }
    done()
}

/// Whether the options are known to hold no TCP-MD5 or TCP-AO signature, which covers the window:
/// they are too short for one, or are the usual timestamps and selective acknowledgements.
#[inline(always)]
fn is_unsigned<H: Header>(frame: impl Frame, header_words: u16) -> bool {
    const TIMESTAMPS: u32 = 0x0101_080a;
    const SACK: u32 = 0x0101_0500;
    if header_words <= 8 {
        return true;
    }
    let word = |offset| frame.load(H::LEN + offset).map_or(0, u32::from_be_bytes);
    let at = if word(OPTIONS) == TIMESTAMPS {
        OPTIONS + 12
    } else {
        OPTIONS
    };
    let sack_to_the_end = (4 * u32::from(header_words)).wrapping_sub(at + 2);
    word(at) == SACK | sack_to_the_end
}
