//! The stage that tells a group's packet from its copies, and picks the ports to relay it to.

use core::mem::MaybeUninit;

use aya_ebpf::bindings::BPF_NOEXIST;
use faircast_common::dedup::{self, Excerpt, MEMORY, Sighting};
use faircast_common::header::{Header, UDP};
use faircast_common::settle::settle;
use faircast_common::stage::Stage;

use crate::frame::{Action, ETHERNET, Frame, Skb};
use crate::maps::{self, GROUPS, SOURCES, TURNOVER};
use crate::packet::{Packet, Way, by_family};
use crate::zeroed::zeroed;
use crate::{flood, fragments, table};

#[inline(always)]
pub fn stage(frame: Skb, packet: &mut Packet) -> Action {
    if packet.has(Packet::FLOODED) {
        return flood::sift(frame, packet);
    }
    by_family!(survey(frame, packet));
    settle(packet);
    if packet.way == Way::IN {
        return from_mesh(frame, packet);
    }
    if packet.way == Way::CUT {
        remember(digest(packet), &sighting(packet, [0; 3]));
        return packet.to(frame, Stage::Find);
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
    // What has arrived on one of the ports is recorded already.
    let is_local = packet.way == Way::LAN || maps::slot(frame.ingress_ifindex()) == u8::MAX;
    if is_local && packet.has(Packet::CROSSES) {
        enter(frame, packet);
    }
    settle(packet);
    match packet.way {
        _ if packet.copies != 0 => packet.to(frame, Stage::Copy),
        Way::LAN => Skb::PASS,
        _ => packet.to(frame, Stage::Find),
    }
}

/// Notes all that depends on the family.
#[inline(always)]
fn survey<H: Header>(frame: Skb, packet: &mut Packet) {
    const UDP_CHECKSUM: u64 = u64::from_ne_bytes([0, 0, 0, 0, 0, 0, 0xff, 0xff]);
    let Some(header) = frame.load::<H>(packet.start) else {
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
    }
    packet.to(frame, Stage::Find)
}

/// Counts a packet with a new digest. While digests are forgotten too fast to trust, a stream is
/// taken only from its shortest path. Shortest paths hold no loop.
#[inline(always)]
fn is_detour(packet: &Packet, copy: &Sighting) -> bool {
    if !maps::value(TURNOVER.get_ptr_mut(0)).is_some_and(|t| t.is_overrun(copy.time)) {
        return false;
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
/// ports get copies.
#[inline(always)]
fn enter(frame: Skb, packet: &mut Packet) {
    let is_lan = packet.way == Way::LAN;
    let ports = ports_for(packet) | (maps::control().lan_default * u8::from(is_lan));
    // A stream that stays on its LAN must not push the mesh's digests out.
    let is_new = match is_lan && ports == 0 {
        true => maps::seen(digest(packet)).is_none_or(|set| set.get(digest(packet)).is_none()),
        false => originate(frame, packet),
    };
    if is_new {
        note_source(packet);
        packet.copies = ports & !(u8::from(packet.port != u8::MAX) << (packet.port & 7));
    }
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
fn note_source(packet: &Packet) {
    match maps::value(SOURCES.get_ptr_mut(packet.tuple.dst)) {
        Some(seen) => *seen = 1,
        // A full table has room again after this epoch.
        None => _ = SOURCES.insert(packet.tuple.dst, 1, BPF_NOEXIST.into()),
    }
}
