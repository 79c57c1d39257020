//! A packet coming in from the mesh: strip its stamp, and count it.

use faircast_common::control::Control;
use faircast_common::flow::Flow;
use faircast_common::header::Header;
use faircast_common::stamp::{self, Stamp};

use crate::datagram::{self, Datagram};
use crate::frame::{self, Frame, Skb};
use crate::{maps, relay, window};

/// False for a duplicate.
#[inline(always)]
pub fn ingress<H: Header, const LINK: u32>(frame: Skb<LINK>) -> bool {
    let Some(header) = frame.header::<H>().filter(|_| frame.is_for_us()) else {
        return true;
    };
    if header.may_hold_stamp() || header.is_routed_multicast() {
        return stamped_or_multicast::<H, LINK>(frame);
    }
    if let Some(flow) = count(frame, &header)
        && flow.rx.window_cap != 0
    {
        window::cap::<H, LINK>(frame, flow.rx.window_cap);
    }
    true
}

#[inline(always)]
fn count<H: Header, const LINK: u32>(frame: Skb<LINK>, header: &H) -> Option<&'static mut Flow> {
    let id = Datagram::parse(frame, header, 0)?.id;
    let flow = datagram::find_or_create::<H, _>(frame, id)?;
    flow.rx.packets = flow.rx.packets.wrapping_add(frame.segments());
    let control = maps::control()?;
    if flow.rx.epoch != control.epoch {
        refresh::<H, _>(frame, flow, control, frame.ifindex());
    }
    Some(flow)
}

#[inline(never)]
fn stamped_or_multicast<H: Header, const LINK: u32>(frame: Skb<LINK>) -> bool {
    let mut stamp = Stamp::default();
    strip::<H, _>(frame, &mut stamp);
    let Some(header) = frame.header::<H>() else {
        return true;
    };
    let relayable = header.is_routed_multicast() && header.is_sound();
    if relayable && relay::is_duplicate::<H, LINK>(frame) {
        maps::count(|c| &mut c.duplicates);
        if let Some(flow) = Datagram::parse(frame, &header, 0).and_then(|d| datagram::find(d.id)) {
            flow.rx.duplicates = flow.rx.duplicates.wrapping_add(1);
        }
        return false;
    }
    if let Some(flow) = count(frame, &header) {
        sample(frame, flow, &stamp);
    }
    if relayable {
        relay::from_mesh::<H, LINK>(frame);
    }
    true
}

/// Removes the packet's stamp, if it has one, and leaves it in `valid` if it is to be believed.
#[inline(never)]
pub fn strip<H: Header, F: Frame>(frame: F, valid: &mut Stamp) -> bool {
    let Some(mut header) = frame.peek::<H>(0).filter(H::may_hold_stamp) else {
        return false;
    };
    let Some(stamp) = frame
        .load(H::LEN)
        .and_then(|carrier| header.remove_stamp(&carrier))
    else {
        return false;
    };
    if header.packet_len() + H::STAMP_LEN > frame.len() || !frame.remove(&header) {
        return false;
    }
    maps::count(|c| &mut c.stripped);
    if stamp.version() == stamp::VERSION && stamp.ttl == header.ttl() {
        *valid = stamp;
    } else {
        maps::count(|c| &mut c.disregarded);
    }
    true
}

/// Hands what [`strip`] found to the flow, once the packet is counted.
#[inline(always)]
pub fn sample(frame: impl Frame, flow: &mut Flow, stamp: &Stamp) {
    if stamp.version_run != 0 {
        let from = frame::mac(frame.ethernet().src);
        flow.sample(*stamp, from, maps::nanos(), flow.rx.epoch);
    }
}

/// The arriving side's slow path, once an epoch.
#[inline(never)]
pub fn refresh<H: Header, F: Frame>(frame: F, flow: &mut Flow, control: &Control, ifindex: u32) {
    flow.rx.epoch = control.epoch;
    flow.rx.port = control.port(ifindex).map_or(0, |(slot, _)| slot + 1);
    window::refresh::<H>(frame, flow);
}
