//! Fragments: following them, as [`faircast_common::fragment`] describes, and making them.

use core::mem::MaybeUninit;

use aya_ebpf::bindings::BPF_NOEXIST;
use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;
use faircast_common::fragment::Assembly;
use faircast_common::header::{Fragment, Header};
use faircast_common::settle::settle;
use faircast_common::tuple::mix;

use crate::frame::{Frame, Skb};
use crate::maps::{self, ASSEMBLIES};
use crate::packet::Packet;
use crate::table;
use crate::zeroed::zeroed;

/// The most bytes of a datagram that go in a fragment made here, and the most such fragments.
const MAX_PIECE: u32 = 2048;
const MAX_PIECES: u32 = 64;

#[map]
static PIECE: PerCpuArray<[u8; MAX_PIECE as usize]> = PerCpuArray::with_max_entries(1, 0);

/// An arriving datagram's fragments may come by different ports.
#[inline(always)]
fn key(packet: &Packet) -> u64 {
    mix(
        packet.datagram,
        u64::from(packet.ifindex) * u64::from(packet.way.is_out()),
    )
}

/// Adds the fragment to its datagram.
#[inline(always)]
fn add(packet: &Packet) -> Option<&'static mut Assembly> {
    let key = key(packet);
    if ASSEMBLIES.get_ptr(key).is_none() {
        let mut empty = MaybeUninit::<Assembly>::uninit();
        // If another core has been quicker, its entry does as well.
        let _ = ASSEMBLIES.insert(key, zeroed(&mut empty), BPF_NOEXIST.into());
    }
    let assembly = maps::value(ASSEMBLIES.get_ptr_mut(key))?;
    assembly.add(&packet.fragment, maps::control().epoch);
    assembly.flow |= packet.key;
    settle(assembly);
    Some(assembly)
}

/// Counts a datagram as received, if this fragment completes it.
#[inline(always)]
pub fn arrive(packet: &Packet) {
    if let Some(assembly) = add(packet)
        && assembly.is_whole()
        && let Some(flow) = table::entry(table::find(assembly.flow))
    {
        flow.rx.packets = flow.rx.packets.wrapping_add(1);
    }
}

/// Gives the fragment the fate of the first, and counts the datagram as sent once it is complete.
#[inline(always)]
pub fn depart(packet: &mut Packet) {
    let Some(assembly) = add(packet) else {
        return;
    };
    assembly.dropped |= u8::from(packet.has(Packet::DROPPED));
    if assembly.dropped != 0 {
        packet.flags |= Packet::DROPPED;
    } else if assembly.is_whole()
        && let Some(flow) = table::entry(table::find(assembly.flow))
    {
        flow.tx.sent = flow.tx.sent.wrapping_add(1);
    }
}

/// Whether later fragments have left before this one, so that it is too late to drop the datagram.
#[inline(always)]
pub fn is_overtaken(packet: &Packet) -> bool {
    match maps::value(ASSEMBLIES.get_ptr_mut(key(packet))) {
        Some(assembly) => assembly.expects(&packet.fragment, maps::control().epoch),
        None => false,
    }
}

/// Sends a datagram with `total` bytes behind its header, in fragments of up to `size` such bytes. A
/// program cannot make a packet, only copy its own. So each fragment leaves as a copy of the whole,
/// for the egress program to [`cut`].
#[inline(always)]
pub fn send(frame: Skb, ifindex: u32, total: u32, size: u32) -> bool {
    let size = size.min(MAX_PIECE) & !7;
    if total == 0 || total > MAX_PIECES * size {
        return false;
    }
    let mut at = 0;
    for _ in 0..MAX_PIECES {
        frame.set_note(Some(at << 16 | size));
        at += size;
        if !frame.send_copy(ifindex) || at >= total {
            break;
        }
    }
    frame.set_note(None);
    true
}

/// Makes a copy from [`send`] the fragment that its `note` names. False if it is of no use now.
#[inline(always)]
pub fn cut<H: Header>(frame: Skb, packet: &Packet, note: u32, id: u32) -> bool {
    let start = packet.start;
    let (Some(mut header), Some(piece)) =
        (frame.load::<H>(start), maps::value(PIECE.get_ptr_mut(0)))
    else {
        return false;
    };
    let (offset, size) = (note >> 16, note & 0xffff);
    let rest = header.packet_len().saturating_sub(H::LEN + offset);
    let len = rest.min(size);
    let next = header.cut(&Fragment {
        id,
        offset,
        len,
        protocol: header.plain_protocol(),
        more: rest > size,
    });
    frame.load_up_to(start + H::LEN + offset, len, piece)
        && frame.set_len(start + header.packet_len())
        && frame.store(start, &header)
        && (H::FRAGMENT_LEN == 0 || frame.store(start + H::LEN, &next))
        && frame.store_up_to(start + H::LEN + H::FRAGMENT_LEN, len, piece)
}
