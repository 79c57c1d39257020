//! Reads the arrivals of the few flows that the agent names, and counts their video's frames.
//!
//! Such a flow ends at this router, so its inspector is free, and the stage that reads departures
//! serves for it too.

use aya_ebpf::bindings::BPF_F_NO_PREALLOC;
use aya_ebpf::macros::map;
use aya_ebpf::maps::HashMap;
use faircast_common::flow::{Flow, Tx};
use faircast_common::media::{Frames, MAX_READ};
use faircast_common::stage::Stage;

use crate::frame::{Action, Frame};
use crate::maps;
use crate::packet::{Packet, Way};

/// By the key of the flow's entry. The agent adds and removes them.
#[map]
static FRAMES: HashMap<u64, Frames> = HashMap::with_max_entries(MAX_READ, BPF_F_NO_PREALLOC);

/// In [`faircast_common::flow::Rx::general`].
const READ: u8 = 0x80;

/// Once an epoch, so that other flows keep their shortcut.
#[inline(always)]
pub fn refresh(packet: &Packet, flow: &mut Flow) {
    if flow.tx.port == 0 && FRAMES.get_ptr(packet.key).is_some() {
        flow.rx.general |= READ;
    }
}

/// For a packet that has been counted, and is not for the fast path.
#[inline(always)]
pub fn begin(frame: impl Frame, packet: &mut Packet) -> Action {
    let is_read = |flow: &&mut Flow| flow.rx.general & READ != 0 && packet.way == Way::IN;
    let Some(flow) = packet.flow().filter(is_read) else {
        return deliver(frame, packet);
    };
    if frame.is_aggregate() || packet.has(Packet::FRAGMENT) {
        if let Some(frames) = maps::value(FRAMES.get_ptr_mut(packet.key)) {
            frames.give_up();
        }
        return deliver(frame, packet);
    }
    // Each is read in full.
    flow.tx.set(Tx::INSPECT, true);
    flow.inspector.wake();
    packet.to(frame, Stage::Inspect)
}

#[inline(always)]
pub fn stage(frame: impl Frame, packet: &mut Packet) -> Action {
    if let Some(flow) = packet.flow()
        && let Some(frames) = maps::value(FRAMES.get_ptr_mut(packet.key))
    {
        frames.count(&flow.inspector, &packet.udp(frame), maps::control().epoch);
    }
    deliver(frame, packet)
}

/// To the stack, and first to the ports that a group is relayed to.
#[inline(always)]
fn deliver(frame: impl Frame, packet: &Packet) -> Action {
    match packet.copies {
        0 => packet.pass(frame),
        _ => packet.to(frame, Stage::Copy),
    }
}
