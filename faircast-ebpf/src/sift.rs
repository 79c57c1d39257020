//! The stage that tells a group's packet from its copies, and picks the ports to relay it to.

use core::mem::MaybeUninit;

use aya_ebpf::bindings::BPF_NOEXIST;
use faircast_common::control::{ENTERED, LIFTED_TTL, STUCK};
use faircast_common::dedup::{self, Excerpt, MEMORY, Set, Sighting};
use faircast_common::header::{Header, UDP};
use faircast_common::settle::settle;
use faircast_common::stage::Stage;

use crate::frame::{Action, ETHERNET, Frame, Skb};
use crate::maps::{self, GROUPS, LIFTED, SOURCES, TURNOVER};
use crate::packet::{Packet, Way, by_family};
use crate::zeroed::zeroed;
use crate::{flood, fragments, table};

#[inline(always)]
pub fn stage(frame: Skb, packet: &mut Packet) -> Action {
    if packet.has(Packet::FLOODED) {
        return flood::sift(frame, packet);
    }
    if packet.ttl == 1 && is_local(frame, packet) {
        by_family!(lift(frame, packet));
    }
    settle(packet);
    by_family!(survey(frame, packet));
    settle(packet);
    if packet.way == Way::IN {
        return from_mesh(frame, packet);
    }
    if packet.way.is_out() && packet.is_copy() {
        return packet.to(frame, Stage::Find);
    }
    if packet.way == Way::CUT {
        remember_own(packet);
        return packet.to(frame, Stage::Fan);
    }
    if let Some(note) = frame.note().filter(|_| packet.way == Way::OUT) {
        frame.set_note(None);
        packet.way = Way::CUT;
        // Every relay gives the datagram the same id, so that their fragments are duplicates.
        return match by_family!(fragments::cut(frame, packet, note, digest(packet) as u32)) {
            true => packet.to(frame, Stage::Open),
            false => Skb::DROP,
        };
    }
    if is_local(frame, packet) && packet.has(Packet::CROSSES) && enter(frame, packet) {
        return packet.to(frame, Stage::Hold);
    }
    settle(packet);
    onward(frame, packet)
}

/// For a packet that has been sifted.
#[inline(always)]
pub fn onward(frame: Skb, packet: &Packet) -> Action {
    match packet.way {
        Way::IN => packet.to(frame, Stage::Find),
        _ if packet.copies != 0 => packet.to(frame, Stage::Copy),
        Way::LAN => Skb::PASS,
        _ => packet.to(frame, Stage::Fan),
    }
}

/// Whether it enters the mesh here. What has arrived on one of the ports is recorded already.
#[inline(always)]
fn is_local(frame: Skb, packet: &Packet) -> bool {
    let is_own = packet.way == Way::OUT && !packet.is_copy();
    packet.way == Way::LAN || is_own && maps::slot(frame.ingress_ifindex()) == u8::MAX
}

/// For a packet with a TTL of 1, as a device sends it that cannot be configured.
#[inline(always)]
fn lift<H: Header>(frame: Skb, packet: &mut Packet) {
    if LIFTED.get_ptr(packet.tuple.dst).is_none() {
        return note_source(packet, STUCK);
    }
    if let Some(mut header) = frame.load::<H>(packet.start) {
        header.set_ttl(LIFTED_TTL);
        if frame.store(packet.start, &header) {
            packet.ttl = LIFTED_TTL;
        }
    }
}

/// Notes all that depends on the family.
#[inline(always)]
fn survey<H: Header>(frame: Skb, packet: &mut Packet) {
    const UDP_CHECKSUM: u64 = u64::from_ne_bytes([0, 0, 0, 0, 0, 0, 0xff, 0xff]);
    let Some(header) = frame.ip::<H>(packet.start) else {
        return;
    };
    let mut excerpt = MaybeUninit::<Excerpt>::uninit();
    let excerpt = zeroed(&mut excerpt);
    let len = header.packet_len();
    frame.load_up_to(packet.start + H::LEN, len.saturating_sub(H::LEN), excerpt);
    let is_udp = u64::from(header.plain_protocol() == UDP);
    excerpt[0] &= !(UDP_CHECKSUM * is_udp);
    (packet.content, packet.identity) = (dedup::content(&header, excerpt), header.identity());
    // Two programs on one host may send to a group with different TTLs.
    let ports = u32::from(packet.tuple.src_port) << 16 | u32::from(packet.tuple.dst_port);
    packet.stream = dedup::stream(&header, ports * is_udp as u32);
    settle(packet);
    let is_link_local = match H::VERSION {
        4 => u32::from_be(packet.tuple.src[3]) >> 16 == 0xa9fe,
        _ => u32::from_be(packet.tuple.src[0]) >> 22 == 0xfe80 >> 6,
    };
    let is_whole = packet.start + len <= frame.len();
    packet.add(
        Packet::CROSSES,
        packet.ttl > 1 && !is_link_local && is_whole,
    );
    packet.add(Packet::UNIQUE, header.has_unique_identity());
}

#[inline(always)]
fn digest(packet: &Packet) -> u64 {
    dedup::digest(packet.content, packet.identity)
}

#[inline(always)]
fn sighting(packet: &Packet, from: [u16; 3]) -> Sighting {
    Sighting {
        time: dedup::clock(maps::coarse_nanos()),
        from,
        ttl: packet.ttl.into(),
    }
}

/// The neighbour that a departing packet came from; else zeroes.
#[inline(always)]
pub fn sender(packet: &Packet) -> [u16; 3] {
    let first = maps::seen(digest(packet)).and_then(|set| set.get(digest(packet)));
    first.map_or([0; 3], |first| first.from)
}

#[inline(always)]
pub fn remember_own(packet: &Packet) {
    remember(digest(packet), &sighting(packet, [0; 3]));
}

/// Remembers a packet, and returns the earlier one with the same digest if there is one.
#[inline(always)]
fn remember(digest: u64, sighting: &Sighting) -> Option<&'static mut Sighting> {
    let first = maps::seen(digest)?.get(digest);
    if first.is_none() {
        maps::seen(digest)?.add(digest, sighting);
    }
    first
}

#[inline(always)]
fn ports_for(packet: &Packet) -> u8 {
    maps::lookup(&GROUPS, &packet.tuple.dst).unwrap_or(0)
}

#[inline(always)]
fn from_mesh(frame: Skb, packet: &mut Packet) -> Action {
    // A link without addresses stands for its far end.
    let from = match packet.link {
        ETHERNET => packet.ethernet.src,
        _ => [0, (packet.ifindex >> 16) as u16, packet.ifindex as u16],
    };
    let copy = sighting(packet, from);
    let mut is_copy = false;
    if let Some(first) = remember(digest(packet), &copy) {
        is_copy = first.is_copied_by(&copy, packet.has(Packet::UNIQUE));
        if !is_copy {
            *first = copy;
        }
    }
    if is_copy || is_detour(packet, &copy) {
        maps::count(|c| &mut c.duplicates);
        table::count_duplicate(packet.key);
        return Skb::DROP;
    }
    if packet.has(Packet::CROSSES) {
        packet.copies = ports_for(packet);
        return packet.to(frame, Stage::Hold);
    }
    packet.to(frame, Stage::Find)
}

#[inline(always)]
fn is_overrun(index: u32, time: u32, capacity: u32) -> bool {
    maps::value(TURNOVER.get_ptr_mut(index)).is_some_and(|it| it.is_overrun(time, capacity))
}

/// Counts a packet with a new digest. While digests are forgotten too fast to trust, a light stream
/// keeps its own in the reserve, and a heavy one is taken only from its shortest path. Shortest paths
/// hold no loop.
#[inline(always)]
fn is_detour(packet: &Packet, copy: &Sighting) -> bool {
    if !is_overrun(0, copy.time, dedup::CAPACITY) {
        return false;
    }
    let rate = 2 + Set::of(packet.stream, dedup::RATES);
    if !is_overrun(rate, copy.time, dedup::LIGHT)
        && !is_overrun(1, copy.time, dedup::RESERVE)
        && let Some(set) = maps::reserved(digest(packet))
    {
        let is_copy = (set.get(digest(packet)))
            .is_some_and(|first| first.is_copied_by(copy, packet.has(Packet::UNIQUE)));
        if !is_copy {
            settle(set);
            set.put(digest(packet), copy);
        }
        return is_copy;
    }
    let Some(set) = maps::paths(packet.stream) else {
        return false;
    };
    let detour = (set.get(packet.stream))
        .is_some_and(|best| copy.ttl < best.ttl && copy.time.wrapping_sub(best.time) < MEMORY);
    if !detour {
        settle(set);
        set.put(packet.stream, copy);
    }
    detour
}

/// For a packet from this host or its LAN. A program sends on one interface, so the group's other
/// ports get copies. False if the router has carried it already.
#[inline(always)]
fn enter(frame: Skb, packet: &mut Packet) -> bool {
    let is_lan = packet.way == Way::LAN;
    let ports = ports_for(packet) | (maps::control().lan_default * u8::from(is_lan));
    // A stream that stays on its LAN must not push the mesh's digests out.
    let is_new = match is_lan && ports == 0 {
        true => (maps::seen(digest(packet)).and_then(|set| set.get(digest(packet))))
            .is_none_or(|first| !first.is_copied_by(&sighting(packet, [0; 3]), false)),
        false => originate(frame, packet),
    };
    if is_new {
        note_source(packet, ENTERED);
        packet.copies = ports & !(u8::from(packet.port != u8::MAX) << (packet.port & 7));
    }
    is_new
}

/// Records a packet that enters the mesh here, and renumbers it if it repeats an earlier one.
/// False if it is one that this router has already carried.
#[inline(always)]
fn originate(frame: Skb, packet: &mut Packet) -> bool {
    let own = sighting(packet, [0; 3]);
    if let Some(first) = remember(digest(packet), &own) {
        if first.is_copied_by(&own, false) {
            return false;
        }
        *first = own;
        by_family!(renumber(frame, packet));
        remember(digest(packet), &own);
    }
    // This is the shortest path, so that in a flood its echoes count as detours.
    is_detour(packet, &own);
    true
}

#[inline(always)]
fn renumber<H: Header>(frame: Skb, packet: &mut Packet) {
    if let Some(mut header) = frame.load::<H>(packet.start)
        && header.plain_protocol() == UDP
        && let Some(turnover) = maps::value(TURNOVER.get_ptr_mut(0))
    {
        turnover.serial = turnover.serial % 0xffff + 1;
        header.renumber(turnover.serial as u16);
        if frame.store(packet.start, &header) {
            packet.identity = header.identity();
        }
    }
}

/// Tells the agent that the group enters the mesh here. The flow table cannot: it has no entry for a
/// LAN's stream that nobody has asked for yet.
#[inline(always)]
fn note_source(packet: &Packet, how: u8) {
    match maps::value(SOURCES.get_ptr_mut(packet.tuple.dst)) {
        Some(seen) => *seen |= how,
        // A full table has room again after this epoch.
        None => _ = SOURCES.insert(packet.tuple.dst, how, BPF_NOEXIST.into()),
    }
}
