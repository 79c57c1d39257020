//! The multicast relay, which sends each packet on once.

use core::mem::MaybeUninit;

use aya_ebpf::bindings::{BPF_ANY, BPF_NOEXIST};
use faircast_common::control::Port;
use faircast_common::dedup::{self, Excerpt, MEMORY, Sighting};
use faircast_common::header::{Header, UDP};

use crate::fragments;
use crate::frame::{self, Bare, ETHERNET, Ethernet, Frame, Skb};
use crate::maps::{self, GROUPS, SEEN, SOURCES, TURNOVER};
use crate::zeroed::zeroed;
use faircast_common::done::{Done, done};

#[inline(never)]
fn digest<H: Header, const LINK: u32>(frame: Skb<LINK>) -> u64 {
    const UDP_CHECKSUM: u64 = u64::from_ne_bytes([0, 0, 0, 0, 0, 0, 0xff, 0xff]);
    let Some(header) = frame.peek::<H>(0) else {
        return 0;
    };
    let mut excerpt = MaybeUninit::<Excerpt>::uninit();
    let excerpt = zeroed(&mut excerpt);
    frame.load_up_to(H::LEN, header.packet_len().saturating_sub(H::LEN), excerpt);
    if header.plain_protocol() == UDP {
        excerpt[0] &= !UDP_CHECKSUM;
    }
    dedup::digest(&header, excerpt)
}

#[inline(always)]
fn sighting(from: [u16; 3], ttl: u8) -> Sighting {
    Sighting {
        time: dedup::clock(maps::coarse_nanos()),
        from,
        ttl: ttl.into(),
    }
}

/// The neighbour that a packet came from. A link without addresses stands for its far end.
#[inline(always)]
fn sender<const LINK: u32>(frame: Skb<LINK>) -> [u16; 3] {
    if LINK == ETHERNET {
        return frame.ethernet().src;
    }
    let ifindex = frame.ifindex();
    [0, (ifindex >> 16) as u16, ifindex as u16]
}

/// Remembers a packet, and returns the earlier one with the same digest if there is one. The
/// insertion is atomic, so of two copies on two cores only one is first.
#[inline(always)]
fn remember(digest: u64, sighting: &Sighting) -> Option<&'static mut Sighting> {
    SEEN.insert(digest, sighting, BPF_NOEXIST.into()).err()?;
    maps::value(SEEN.get_ptr_mut(digest))
}

#[inline(never)]
pub fn is_duplicate<H: Header, const LINK: u32>(frame: Skb<LINK>) -> bool {
    let digest = digest::<H, LINK>(frame);
    let Some(header) = frame.peek::<H>(0) else {
        return false;
    };
    let copy = sighting(sender(frame), header.ttl());
    if let Some(first) = remember(digest, &copy) {
        if first.is_copied_by(&copy, header.has_unique_identity()) {
            return true;
        }
        *first = copy;
    }
    is_detour::<H, LINK>(frame, &copy)
}

/// Counts a packet with a new digest. While digests are forgotten too fast to trust, a stream is
/// taken only from its shortest path. Shortest paths hold no loop.
#[inline(never)]
fn is_detour<H: Header, const LINK: u32>(frame: Skb<LINK>, copy: &Sighting) -> bool {
    let overrun = maps::value(TURNOVER.get_ptr_mut(0)).is_some_and(|t| t.is_overrun(copy.time));
    let (true, Some(header)) = (overrun, frame.peek::<H>(0)) else {
        return false;
    };
    // Two programs on one host may send to a group with different TTLs.
    let ports = (frame.peek::<[u16; 2]>(H::LEN)).filter(|_| header.plain_protocol() == UDP);
    let ports = ports.map_or(0, |[from, to]| u32::from(from) << 16 | u32::from(to));
    let stream = dedup::stream(&header, ports);
    let detour = maps::value(SEEN.get_ptr_mut(stream))
        .is_some_and(|best| copy.ttl < best.ttl && copy.time.wrapping_sub(best.time) < MEMORY);
    if !detour {
        // Without room the next packet counts as the shortest path, and the TTL still ends a loop.
        let _ = SEEN.insert(stream, copy, BPF_ANY.into());
    }
    detour
}

/// Records a packet that enters the mesh here, and renumbers it if it repeats an earlier one.
/// False if it is one that this router has already carried.
#[inline(never)]
fn originate<H: Header, const LINK: u32>(frame: Skb<LINK>) -> bool {
    let own = sighting([0; 3], frame.peek::<H>(0).map_or(0, |header| header.ttl()));
    if let Some(first) = remember(digest::<H, LINK>(frame), &own) {
        if first.is_copied_by(&own, false) {
            return false;
        }
        *first = own;
        if renumber::<H, LINK>(frame) {
            remember(digest::<H, LINK>(frame), &own);
        }
    }
    // This is the shortest path, so that in a flood its echoes count as detours.
    is_detour::<H, LINK>(frame, &own);
    true
}

#[inline(never)]
fn renumber<H: Header, const LINK: u32>(frame: Skb<LINK>) -> bool {
    let Some(mut header) = frame.peek::<H>(0).filter(|h| h.plain_protocol() == UDP) else {
        return false;
    };
    let Some(turnover) = maps::value(TURNOVER.get_ptr_mut(0)) else {
        return false;
    };
    turnover.serial = turnover.serial % 0xffff + 1;
    header.renumber(turnover.serial as u16);
    frame.set_header(&header)
}

/// For multicast on its way out. False to drop it.
#[inline(never)]
pub fn leave<H: Header, const LINK: u32>(frame: Skb<LINK>) -> bool {
    let Some(note) = frame.note() else {
        from_host::<H, LINK>(frame);
        return true;
    };
    frame.set_note(None);
    // Every relay gives the datagram the same id, so that their fragments are duplicates.
    let id = digest::<H, LINK>(frame) as u32;
    fragments::cut::<H, LINK>(frame, note, id) && {
        let own = sighting([0; 3], frame.peek::<H>(0).map_or(0, |header| header.ttl()));
        remember(digest::<H, LINK>(frame), &own);
        true
    }
}

/// A program sends on one interface, so the group's other ports get copies. What arrived on one of
/// the ports is recorded already.
#[inline(always)]
fn from_host<H: Header, const LINK: u32>(frame: Skb<LINK>) {
    let arrived = maps::slot(frame.ingress_ifindex()) != u8::MAX;
    if !arrived && may_cross::<H, LINK>(frame) && originate::<H, LINK>(frame) {
        note_source::<H, LINK>(frame);
        copy_to::<H, LINK, false>(frame, ports_for::<H, LINK>(frame), frame.ifindex());
    }
}

#[inline(always)]
pub fn from_mesh<H: Header, const LINK: u32>(frame: Skb<LINK>) {
    if may_cross::<H, LINK>(frame) {
        copy_to::<H, LINK, true>(frame, ports_for::<H, LINK>(frame), 0);
    }
}

/// Passes what [`from_lan`] has no use for.
#[inline(always)]
pub fn unicast<H: Header, const LINK: u32>(frame: Bare<LINK>) -> Option<bool> {
    (!frame.peek::<H>(0)?.is_routed_multicast()).then_some(true)
}

/// Carries a LAN host's multicast into the mesh. The packet itself always passes.
#[inline(always)]
pub fn from_lan<H: Header, const LINK: u32>(frame: Skb<LINK>) -> bool {
    frame.expose::<H>();
    if frame.peek(0).is_some_and(|h| H::is_routed_multicast(&h))
        && !frame.is_tagged()
        && may_cross::<H, LINK>(frame)
    {
        let ports = ports_for::<H, LINK>(frame) | maps::control().lan_default;
        // A stream that stays on its LAN must not push the mesh's digests out.
        let is_new = match ports {
            0 => SEEN.get_ptr(digest::<H, LINK>(frame)).is_none(),
            _ => originate::<H, LINK>(frame),
        };
        if is_new {
            note_source::<H, LINK>(frame);
            copy_to::<H, LINK, true>(frame, ports, frame.ifindex());
        }
    }
    true
}

/// Whether a packet for a routed group may cross a router.
#[inline(never)]
fn may_cross<H: Header, const LINK: u32>(frame: Skb<LINK>) -> bool {
    let Some(header) = frame.peek::<H>(0) else {
        return false;
    };
    let (src, _) = header.addresses();
    let link_local_source = if H::VERSION == 4 {
        u32::from_be(src[3]) >> 16 == 0xa9fe
    } else {
        u32::from_be(src[0]) >> 22 == 0xfe80 >> 6
    };
    header.ttl() > 1 && !link_local_source && header.is_sound() && frame.holds(header.packet_len())
}

#[inline(never)]
fn ports_for<H: Header, const LINK: u32>(frame: Skb<LINK>) -> u8 {
    let group = frame.peek::<H>(0).map(|header| header.addresses().1);
    group.and_then(|g| maps::lookup(&GROUPS, &g)).unwrap_or(0)
}

/// Tells the agent that the group enters the mesh here. The flow table cannot: it has no entry for a
/// LAN's stream that nobody has asked for yet.
#[inline(never)]
fn note_source<H: Header, const LINK: u32>(frame: Skb<LINK>) -> Done {
    if let Some((_, group)) = frame.peek::<H>(0).map(|header| header.addresses()) {
        match maps::value(SOURCES.get_ptr_mut(group)) {
            Some(seen) => *seen = 1,
            // A full table has room again after this epoch.
            None => _ = SOURCES.insert(group, 1, BPF_NOEXIST.into()),
        }
    }
    done()
}

/// Sends a copy, one hop older, out of each of `ports` but the interface `except`, and puts the
/// packet back as it was.
#[inline(never)]
fn copy_to<H: Header, const LINK: u32, const ARRIVING: bool>(
    frame: Skb<LINK>,
    ports: u8,
    except: u32,
) -> Done {
    let (1.., Some(mut header)) = (ports, frame.peek::<H>(0)) else {
        return done();
    };
    let (arrived, ttl) = (frame.ethernet(), header.ttl());
    let mut leaving = Ethernet {
        // Not the frame's own: an access point may have turned it into unicast.
        dst: frame::words(header.group_mac()),
        ..arrived
    };
    header.set_ttl(ttl.wrapping_sub(1));
    if !frame.set_header(&header) {
        return done();
    }
    for (slot, port) in maps::control().ports.iter().enumerate() {
        if ports >> slot & 1 == 1 && port.ifindex != except {
            copy::<H, LINK, ARRIVING>(frame, port, &mut leaving);
        }
    }
    header.set_ttl(ttl);
    frame.set_header(&header);
    frame.set_ethernet(&arrived);
    done()
}

#[inline(never)]
fn copy<H: Header, const LINK: u32, const ARRIVING: bool>(
    frame: Skb<LINK>,
    port: &Port,
    ethernet: &mut Ethernet,
) -> Done {
    ethernet.src = frame::words(port.mac);
    // The kernel can take an Ethernet header off a copy, but not make one.
    if LINK != ETHERNET && port.has(Port::ETHERNET) || !frame.set_ethernet(ethernet) {
        return done();
    }
    let len = match frame.segment_len() {
        0 => frame.peek::<H>(0).map_or(0, |header| header.packet_len()),
        payload => H::LEN + 8 + payload,
    };
    if len <= port.mtu {
        if frame.send_copy(port.ifindex) {
            maps::count(|c| &mut c.relayed);
        }
    } else if ARRIVING && refragment::<H, LINK>(frame, port, len) {
        maps::count(|c| &mut c.relayed);
    } else {
        maps::count(|c| &mut c.too_big);
    }
    done()
}

/// A datagram too long for the link that it came by was put together here, as a bridge does for
/// connection tracking. It leaves in fragments again.
#[inline(never)]
fn refragment<H: Header, const LINK: u32>(frame: Skb<LINK>, to: &Port, len: u32) -> bool {
    let mtu = maps::port(maps::slot(frame.ifindex())).mtu;
    // Only a mesh port has the egress program.
    to.has(Port::MESH)
        && len > mtu
        && !frame.is_aggregate()
        && fragments::send::<H, LINK>(frame, to.ifindex, mtu.min(to.mtu))
}
