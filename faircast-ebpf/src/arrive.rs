//! A packet coming in from the mesh: strip its stamp, and count it.

use faircast_common::control::Control;
use faircast_common::flow::Flow;
use faircast_common::header::Header;
use faircast_common::stamp::{self, Stamp};

use crate::datagram::{self, Datagram};
use crate::done::{Done, done};
use crate::frame::{self, Frame, Skb};
use crate::{maps, relay, window};

/// False for a duplicate.
#[inline(always)]
pub fn ingress<H: Header, const LINK: u32>(frame: Skb<LINK>) -> bool {
    !frame.is_for_us() || shortcut::<H, LINK>(frame).is_some() || general::<H, LINK>(frame)
}

#[inline(always)]
fn shortcut<H: Header, const LINK: u32>(frame: Skb<LINK>) -> Option<()> {
    let flow = datagram::find(Datagram::plain::<H>(frame)?.id)?;
    let rx = &mut flow.rx;
    if rx.epoch != maps::control()?.epoch || rx.general != 0 {
        return None;
    }
    rx.packets = rx.packets.wrapping_add(frame.segments());
    Some(())
}

#[inline(never)]
fn general<H: Header, const LINK: u32>(frame: Skb<LINK>) -> bool {
    frame.expose::<H>();
    let mut stamp = Stamp::default();
    strip::<H, _>(frame, &mut stamp);
    if is_relayable::<H>(frame) && relay::is_duplicate::<H, LINK>(frame) {
        maps::count(|c| &mut c.duplicates);
        if let Some(flow) = Datagram::plain::<H>(frame).and_then(|d| datagram::find(d.id)) {
            flow.rx.duplicates = flow.rx.duplicates.wrapping_add(1);
        }
        return false;
    }
    if let Some(datagram) = Datagram::plain::<H>(frame)
        && let Some(flow) = datagram::find_or_create::<H, _>(frame, datagram.id)
        && let Some(control) = maps::control()
    {
        count::<H, _>(frame, flow, control, &stamp);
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
pub fn strip<H: Header, F: Frame>(frame: F, valid: &mut Stamp) -> Done {
    let Some(mut header) = frame.peek::<H>(0).filter(H::may_hold_stamp) else {
        return done();
    };
    let Some(stamp) = frame
        .load(H::LEN)
        .and_then(|carrier| header.remove_stamp(&carrier))
    else {
        return done();
    };
    if !frame.holds(header.packet_len() + H::STAMP_LEN) || !frame.remove(&header) {
        return done();
    }
    maps::count(|c| &mut c.stripped);
    if stamp.version() == stamp::VERSION && stamp.ttl == header.ttl() {
        *valid = stamp;
    } else {
        maps::count(|c| &mut c.disregarded);
    }
    done()
}

/// Counts a packet, and hands the flow what [`strip`] found in it.
#[inline(never)]
pub fn count<H: Header, F: Frame>(
    frame: F,
    flow: &mut Flow,
    control: &Control,
    stamp: &Stamp,
) -> Done {
    flow.rx.packets = flow.rx.packets.wrapping_add(frame.segments());
    if flow.rx.epoch != control.epoch {
        flow.rx.begin(control.epoch);
        flow.rx.len = frame.peek::<H>(0).map_or(0, |h| h.packet_len() as u16);
        flow.rx.port = maps::slot(control, frame.ifindex()).wrapping_add(1);
        window::refresh::<H>(frame, flow);
        flow.rx.general = flow.tuple.multicast | u8::from(flow.rx.window_cap != 0);
    }
    if stamp.version_run != 0 {
        let from = frame::mac(frame.ethernet().src);
        flow.sample(*stamp, from, maps::nanos(), flow.rx.epoch);
    }
    done()
}
