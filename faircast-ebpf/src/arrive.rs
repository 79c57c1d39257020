//! A packet coming in from the mesh: undo what the hop before has done to it, and count it.

use faircast_common::carriage;
use faircast_common::control::NeighborKey;
use faircast_common::flow::Flow;
use faircast_common::header::Header;
use faircast_common::stamp::Stamp;

use crate::datagram::{self, Datagram};
use crate::frame::{self, Bare, ETHERNET, Frame, Skb};
use crate::maps::{self, NEIGHBORS};
use crate::{fragments, relay, table, window};
use faircast_common::done::{Done, done};

#[inline(always)]
pub fn shortcut<H: Header, const LINK: u32>(frame: Bare<LINK>) -> Option<bool> {
    let Datagram { id, tos, .. } = Datagram::plain::<H>(frame)?;
    let rx = &mut table::guess(id)?.rx;
    if rx.epoch != maps::control().epoch || rx.general != 0 || carriage::may_be_rewritten(tos) {
        return None;
    }
    rx.packets = rx.packets.wrapping_add(frame.segments());
    Some(true)
}

/// False for a duplicate.
#[inline(never)]
pub fn general<H: Header, const LINK: u32>(frame: Skb<LINK>) -> bool {
    frame.expose::<H>();
    let mut stamp = Stamp::default();
    take_stamp::<H, _>(frame, &mut stamp);
    let id = datagram::id::<H, _>(frame);
    if is_relayable::<H>(frame) && relay::is_duplicate::<H, LINK>(frame) {
        maps::count(|c| &mut c.duplicates);
        if let Some(flow) = table::find(id) {
            flow.rx.duplicates = flow.rx.duplicates.wrapping_add(1);
        }
        return false;
    }
    if let Some(flow) = table::find_or_create::<H, _>(frame, id) {
        count::<H, _>(frame, flow, &stamp);
        if flow.rx.window_cap != 0 && !fragments::is_fragment::<H>(frame) {
            window::cap::<H, LINK>(frame, flow.rx.window_cap);
        }
    } else {
        core::hint::black_box(restore::<H, _>(frame));
    }
    if fragments::is_fragment::<H>(frame) {
        fragments::arrive::<H, _>(frame, id);
    }
    // Tested again, because a flag kept from above would have the verifier walk all this twice.
    if is_relayable::<H>(frame) {
        relay::from_mesh::<H, LINK>(frame);
    }
    true
}

/// A VLAN's groups stay in their VLAN.
#[inline(always)]
fn is_relayable<H: Header>(frame: impl Frame) -> bool {
    let header = frame.peek::<H>(0).filter(|_| !frame.is_tagged());
    header.is_some_and(|header| header.is_routed_multicast() && header.is_sound())
}

#[inline(always)]
pub fn undo<H: Header>(frame: Bare<ETHERNET>) {
    if frame.peek(0).is_none_or(|h| H::may_hold_stamp(&h)) && !frame.is_overheard() {
        frame.expose::<H>();
        core::hint::black_box(strip::<H, _>(frame, &mut Stamp::default()));
    }
    if frame.peek(0).is_some_and(|h| carriage::may_be_rewritten(H::tos(&h))) {
        core::hint::black_box(restore::<H, _>(frame));
    }
}

/// Gives a packet that a neighbour has rewritten its own DSCP and ECN bits back. True if a queue had
/// marked it.
#[inline(never)]
fn restore<H: Header, F: Frame>(frame: F) -> bool {
    let Some(mut header) = frame.peek::<H>(0) else {
        return false;
    };
    let carried = header.tos();
    let Some(tos) = carriage::original(carried).filter(|_| !frame.is_tagged()) else {
        return false;
    };
    header.set_tos(tos);
    is_from_neighbor(frame) && frame.set_header(&header) && carriage::is_marked(carried)
}

/// Removes the packet's stamp, if it has one, and leaves it in `valid` if it is to be believed.
#[inline(never)]
pub fn take_stamp<H: Header, F: Frame>(frame: F, valid: &mut Stamp) -> Done {
    if strip::<H, F>(frame, valid) && !is_credible::<H, F>(frame, valid) {
        valid.version_run = 0;
        maps::count(|c| &mut c.disregarded);
    }
    done()
}

/// Moves the packet's stamp to `stamp`. False if it has none, or the stamp will not come off.
#[inline(never)]
pub fn strip<H: Header, F: Frame>(frame: F, stamp: &mut Stamp) -> bool {
    // One in a VLAN is for whoever runs on that.
    let header = frame.peek::<H>(0).filter(H::may_hold_stamp);
    let Some(mut header) = header.filter(|_| !frame.is_tagged()) else {
        return false;
    };
    let Some(found) = frame
        .load(H::LEN)
        .and_then(|carrier| header.remove_stamp(&carrier))
    else {
        return false;
    };
    if !frame.holds(header.packet_len() + H::STAMP_LEN) || !frame.remove(&header) {
        return false;
    }
    maps::count(|c| &mut c.stripped);
    *stamp = found;
    true
}

/// Whether a FairCast neighbour wrote the stamp. The TTL alone does not tell: a host can write the
/// one that its packet will have behind a plain router.
#[inline(never)]
fn is_credible<H: Header, F: Frame>(frame: F, stamp: &Stamp) -> bool {
    let ttl = frame.peek::<H>(0).map(|header| header.ttl());
    stamp.is_known() && Some(stamp.ttl) == ttl && is_from_neighbor(frame)
}

#[inline(never)]
fn is_from_neighbor<F: Frame>(frame: F) -> bool {
    let sender = NeighborKey {
        mac: frame::mac(frame.ethernet().src),
        port: maps::slot(frame.ifindex()).into(),
    };
    // A link without addresses has an entry with no room, which vouches for nobody.
    let is_neighbor = |mtu| F::LINK == ETHERNET || mtu > 1;
    maps::lookup(&NEIGHBORS, &sender).is_some_and(is_neighbor)
}

/// Counts a packet, unless it is a fragment, and hands the flow what [`take_stamp`] found in it.
#[inline(never)]
pub fn count<H: Header, F: Frame>(frame: F, flow: &mut Flow, stamp: &Stamp) -> Done {
    flow.rx.marked = (flow.rx.marked).wrapping_add(restore::<H, F>(frame).into());
    if !fragments::is_fragment::<H>(frame) {
        flow.rx.packets = flow.rx.packets.wrapping_add(frame.segments());
    }
    if flow.rx.epoch != maps::control().epoch {
        flow.rx.begin(maps::control().epoch);
        flow.rx.len =
            (frame.peek::<H>(0)).map_or(0, |h| datagram::len(frame, &h).min(0xffff) as u16);
        flow.rx.port = maps::slot(frame.ifindex()).wrapping_add(1);
        window::refresh::<H>(frame, flow);
        flow.rx.general = flow.tuple.multicast | u8::from(flow.rx.window_cap != 0);
    }
    if stamp.version_run != 0 {
        let from = frame::mac(frame.ethernet().src);
        flow.sample(*stamp, from, maps::nanos(), flow.rx.epoch);
    }
    done()
}
