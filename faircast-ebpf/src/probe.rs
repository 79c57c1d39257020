//! Sends a [`Probe`] ahead of a packet that has no room for a stamp.
//!
//! A program cannot make a packet, only copy its own. So the copy comes back to the egress hook with a
//! note, and is cut there.

use faircast_common::header::Header;
use faircast_common::stage::Stage;
use faircast_common::stamp::Probe;

use crate::frame::{Action, Frame, Skb};
use crate::maps;
use crate::packet::{Packet, by_family};

/// Unlike any note on a fragment, whose size is a multiple of eight.
const NOTE: u32 = 0x7072_6f62;

/// For [`Packet::stamp`]. This overwrites the [`Packet`].
#[inline(always)]
pub fn send(frame: Skb, packet: &Packet) {
    frame.set_note(Some(NOTE));
    frame.send_copy(packet.ifindex);
    frame.set_note(None);
}

/// The fate of a copy from [`send`]; `None` for any other frame.
#[inline(always)]
pub fn intercept(frame: Skb) -> Option<Action> {
    frame.has_note(NOTE).then(|| {
        frame.jump(Stage::Probe);
        Skb::DROP
    })
}

#[inline(always)]
pub fn stage(frame: Skb, packet: &mut Packet) -> Action {
    frame.set_note(None);
    if frame.set_len(packet.payload + Probe::LEN)
        && frame.store(packet.payload, &Probe::new(packet.stamp))
        && (!packet.is_bare() || packet.has(Packet::FRAGMENT) || by_family!(shorten(frame, packet)))
        && let Some(flow) = packet.flow()
    {
        maps::count(|c| &mut c.stamped);
        flow.stamped();
        // A qdisc would charge this copy for the length that it set out with.
        frame.send_copy(packet.ifindex);
    }
    Skb::DROP
}

/// A bridge that filters drops packets which are shorter than they say. A fragment must stay so, or it
/// would be reassembled, and batman-adv's frames are not looked into.
#[inline(always)]
fn shorten<H: Header>(frame: Skb, packet: &Packet) -> bool {
    let Some(mut header) = frame.load::<H>(packet.start) else {
        return false;
    };
    header.set_packet_len(H::LEN + 8 + Probe::LEN);
    header.set_ttl(0);
    frame.store(packet.start, &header)
}
