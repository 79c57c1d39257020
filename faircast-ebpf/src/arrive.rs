//! The stage that counts a packet from the mesh.

use faircast_common::flow::Flow;
use faircast_common::settle::settle;

use crate::frame::{self, Action, Frame};
use crate::packet::{Packet, Way};
use crate::{fast_path, fragments, frames, maps};

#[inline(always)]
pub fn stage<F: Frame>(frame: F, packet: &mut Packet) -> Action {
    if let Some(flow) = packet.flow() {
        count(frame, packet, flow);
    }
    settle(packet);
    if packet.has(Packet::PROBE) {
        return F::DROP;
    }
    if packet.has(Packet::FRAGMENT) {
        fragments::arrive(packet);
    }
    if packet.way == Way::THROUGH {
        fast_path::resume(frame, packet)
    } else {
        frames::begin(frame, packet)
    }
}

#[inline(always)]
fn count(frame: impl Frame, packet: &Packet, flow: &mut Flow) {
    let rx = &mut flow.rx;
    rx.marked = rx.marked.wrapping_add(packet.has(Packet::MARKED).into());
    if !packet.has(Packet::PROBE) {
        // A datagram has arrived once all its fragments have.
        let mut offer = frame.offer(packet.len);
        offer.packets *= u32::from(!packet.has(Packet::FRAGMENT));
        rx.count(offer);
    }
    settle(flow);
    if flow.rx.epoch != maps::control().epoch {
        flow.rx.begin(maps::control().epoch);
        flow.rx.port = packet.port.wrapping_add(1);
        flow.rx.general = flow.tuple.multicast;
        frames::refresh(packet, flow);
    }
    settle(flow);
    if packet.stamp.version_run != 0 {
        let from = frame::mac(packet.ethernet.src);
        flow.sample(packet.stamp, from, maps::nanos(), flow.rx.epoch);
    }
}
