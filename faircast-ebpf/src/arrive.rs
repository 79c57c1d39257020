//! A packet coming in from the mesh: strip its stamp, and count it.

use faircast_common::control::NeighborKey;
use faircast_common::flow::Flow;
use faircast_common::header::Header;
use faircast_common::stamp::{self, Stamp};

use crate::datagram::Datagram;
use crate::frame::{self, Frame, Skb};
use crate::maps::{self, NEIGHBORS};
use crate::{relay, table, window};
use faircast_common::done::{Done, done};

/// False for a duplicate.
#[inline(always)]
pub fn ingress<H: Header, const LINK: u32>(frame: Skb<LINK>) -> bool {
    !frame.is_for_us() || shortcut::<H, LINK>(frame).is_some() || general::<H, LINK>(frame)
}

#[inline(always)]
fn shortcut<H: Header, const LINK: u32>(frame: Skb<LINK>) -> Option<()> {
    let flow = table::guess(Datagram::plain::<H>(frame)?.id)?;
    let rx = &mut flow.rx;
    if rx.epoch != maps::control().epoch || rx.general != 0 {
        return None;
    }
    rx.packets = rx.packets.wrapping_add(frame.segments());
    Some(())
}

#[inline(never)]
fn general<H: Header, const LINK: u32>(frame: Skb<LINK>) -> bool {
    frame.expose::<H>();
    let mut stamp = Stamp::default();
    take_stamp::<H, _>(frame, &mut stamp);
    if is_relayable::<H>(frame) && relay::is_duplicate::<H, LINK>(frame) {
        maps::count(|c| &mut c.duplicates);
        if let Some(flow) = Datagram::plain::<H>(frame).and_then(|d| table::find(d.id)) {
            flow.rx.duplicates = flow.rx.duplicates.wrapping_add(1);
        }
        return false;
    }
    if let Some(datagram) = Datagram::plain::<H>(frame)
        && let Some(flow) = table::find_or_create::<H, _>(frame, datagram.id)
    {
        count::<H, _>(frame, flow, &stamp);
        if flow.rx.window_cap != 0 {
            window::cap::<H, LINK>(frame, flow.rx.window_cap);
        }
    }
    // Tested again, because a flag kept from above would have the verifier walk all this twice.
    if is_relayable::<H>(frame) {
        relay::from_mesh::<H, LINK>(frame);
    }
    true
}

#[inline(always)]
fn is_relayable<H: Header>(frame: impl Frame) -> bool {
    let header = frame.peek::<H>(0);
    header.is_some_and(|header| header.is_routed_multicast() && header.is_sound())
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
    let Some(mut header) = frame.peek::<H>(0).filter(H::may_hold_stamp) else {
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
    let Some(header) = frame.peek::<H>(0) else {
        return false;
    };
    let sender = NeighborKey {
        mac: frame::mac(frame.ethernet().src),
        port: maps::slot(frame.ifindex()).into(),
    };
    stamp.version() == stamp::VERSION
        && stamp.ttl == header.ttl()
        && NEIGHBORS.get_ptr(sender).is_some()
}

/// Counts a packet, and hands the flow what [`take_stamp`] found in it.
#[inline(never)]
pub fn count<H: Header, F: Frame>(frame: F, flow: &mut Flow, stamp: &Stamp) -> Done {
    flow.rx.packets = flow.rx.packets.wrapping_add(frame.segments());
    if flow.rx.epoch != maps::control().epoch {
        flow.rx.begin(maps::control().epoch);
        flow.rx.len = frame.peek::<H>(0).map_or(0, |h| h.packet_len() as u16);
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
