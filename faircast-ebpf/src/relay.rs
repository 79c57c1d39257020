//! The multicast relay, which sends each packet on once.

use aya_ebpf::bindings::{BPF_ANY, BPF_NOEXIST};
use faircast_common::control::{Control, Port};
use faircast_common::dedup::{self, Excerpt, Sighting};
use faircast_common::header::{Header, UDP};

use crate::frame::{self, ETHERNET, Ethernet, Frame, Skb};
use crate::maps::{self, GROUPS, SEEN, TURNOVER};

#[inline(never)]
fn digest<H: Header, const LINK: u32>(frame: Skb<LINK>) -> u64 {
    const UDP_CHECKSUM: u64 = u64::from_ne_bytes([0, 0, 0, 0, 0, 0, 0xff, 0xff]);
    let Some(header) = frame.peek::<H>(0) else {
        return 0;
    };
    let mut excerpt = Excerpt::default();
    frame.load_up_to(
        H::LEN,
        header.packet_len().saturating_sub(H::LEN),
        &mut excerpt,
    );
    if header.plain_protocol() == UDP {
        excerpt[0] &= !UDP_CHECKSUM;
    }
    dedup::digest(&header, &excerpt)
}

#[inline(always)]
fn sighting(from: [u16; 3], ttl: u8) -> Sighting {
    Sighting {
        time: Control::clock(maps::coarse_nanos()),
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
    let overrun = maps::value(TURNOVER.get_ptr_mut(0)).is_some_and(|t| t.is_overrun(copy.time));
    overrun && is_detour(dedup::stream(&header), &copy)
}

/// While digests are forgotten too fast to trust, a stream is taken only from its shortest path.
/// Shortest paths hold no loop.
#[inline(always)]
fn is_detour(stream: u64, copy: &Sighting) -> bool {
    const FRESH: u32 = 1000;
    let detour = maps::value(SEEN.get_ptr_mut(stream))
        .is_some_and(|best| copy.ttl < best.ttl && copy.time.wrapping_sub(best.time) < FRESH);
    if !detour {
        // Without room the next packet counts as the shortest path, and the TTL still ends a loop.
        let _ = SEEN.insert(stream, copy, BPF_ANY.into());
    }
    detour
}

/// Records a packet that enters the mesh here, and renumbers it if it repeats an earlier one.
/// False if it is one that this router has already carried.
#[inline(never)]
fn originate<H: Header, const LINK: u32>(frame: Skb<LINK>, ttl: u8) -> bool {
    let own = sighting([0; 3], ttl);
    let Some(first) = remember(digest::<H, LINK>(frame), &own) else {
        return true;
    };
    if first.is_copied_by(&own, false) {
        return false;
    }
    *first = own;
    if renumber::<H, LINK>(frame) {
        remember(digest::<H, LINK>(frame), &own);
    }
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

/// For multicast on its way out. What arrived on one of the ports is recorded already.
#[inline(never)]
pub fn from_host<H: Header, const LINK: u32>(frame: Skb<LINK>) {
    let arrived =
        maps::control().is_some_and(|c| maps::slot(c, frame.ingress_ifindex()) != u8::MAX);
    if !arrived
        && let Some(header) = frame.peek::<H>(0)
        && header.ttl() > 1
        && header.is_sound()
    {
        originate::<H, LINK>(frame, header.ttl());
    }
}

/// The ports of the packet's group and `also`; none if it may not cross a router.
#[inline(never)]
fn ports_for<H: Header, const LINK: u32>(frame: Skb<LINK>, also: u8) -> u8 {
    let Some(header) = frame.peek::<H>(0) else {
        return 0;
    };
    let (src, group) = header.addresses();
    let link_local_source = if H::VERSION == 4 {
        u32::from_be(src[3]) >> 16 == 0xa9fe
    } else {
        u32::from_be(src[0]) >> 22 == 0xfe80 >> 6
    };
    if header.ttl() <= 1 || !frame.holds(header.packet_len()) || link_local_source {
        return 0;
    }
    maps::lookup(&GROUPS, &group).unwrap_or(0) | also
}

#[inline(always)]
pub fn from_mesh<H: Header, const LINK: u32>(frame: Skb<LINK>) {
    let ports = ports_for::<H, LINK>(frame, 0);
    if ports != 0 {
        copy_to::<H, LINK>(frame, ports, 0);
    }
}

/// Carries a LAN host's multicast into the mesh. The packet itself always passes.
#[inline(always)]
pub fn from_lan<H: Header, const LINK: u32>(frame: Skb<LINK>) -> bool {
    frame.expose::<H>();
    if let Some(header) = frame.peek::<H>(0)
        && header.is_routed_multicast()
        && header.is_sound()
        && frame.is_for_us()
        && let Some(control) = maps::control()
        && let ports @ 1.. = ports_for::<H, LINK>(frame, control.lan_default)
        && originate::<H, LINK>(frame, header.ttl())
    {
        copy_to::<H, LINK>(frame, ports, frame.ifindex());
    }
    true
}

/// Sends a copy, one hop older, out of each of `ports` but the interface `except`, and puts the
/// packet back as it was.
#[inline(never)]
fn copy_to<H: Header, const LINK: u32>(frame: Skb<LINK>, ports: u8, except: u32) {
    let (Some(mut header), Some(control)) = (frame.peek::<H>(0), maps::control()) else {
        return;
    };
    let (arrived, ttl) = (frame.ethernet(), header.ttl());
    let mut leaving = Ethernet {
        // Not the frame's own: an access point may have turned it into unicast.
        dst: frame::words(header.group_mac()),
        ..arrived
    };
    header.set_ttl(ttl.wrapping_sub(1));
    if !frame.set_header(&header) {
        return;
    }
    for (slot, port) in control.ports.iter().enumerate() {
        if ports >> slot & 1 == 1 && port.ifindex != except {
            copy(frame, port, &mut leaving);
        }
    }
    header.set_ttl(ttl);
    frame.set_header(&header);
    frame.set_ethernet(&arrived);
}

#[inline(never)]
fn copy<const LINK: u32>(frame: Skb<LINK>, port: &Port, ethernet: &mut Ethernet) {
    // The kernel can take an Ethernet header off a copy, but not make one.
    let fits = LINK == ETHERNET || !port.has(Port::ETHERNET);
    ethernet.src = frame::words(port.mac);
    if fits && frame.set_ethernet(ethernet) && frame.send_copy(port.ifindex) {
        maps::count(|c| &mut c.relayed);
    }
}
