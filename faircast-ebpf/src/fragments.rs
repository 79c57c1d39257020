//! Fragments: following them, as [`faircast_common::fragment`] describes, and making them.

use core::mem::MaybeUninit;

use aya_ebpf::bindings::BPF_NOEXIST;
use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;
use faircast_common::done::{Done, done};
use faircast_common::fragment::{Assembly, Fragment};
use faircast_common::header::Header;

use crate::frame::{Frame, Skb};
use crate::maps::{self, ASSEMBLIES};
use crate::table;
use crate::zeroed::zeroed;

/// The place of every arriving datagram. Its fragments may come by different ports.
const ARRIVING: u32 = 0;
/// The most bytes of a datagram that go in a fragment made here, and the most such fragments.
const MAX_PIECE: u32 = 2048;
const MAX_PIECES: u32 = 64;

#[map]
static PIECE: PerCpuArray<[u8; MAX_PIECE as usize]> = PerCpuArray::with_max_entries(1, 0);

#[inline(always)]
pub fn is_fragment<H: Header>(frame: impl Frame) -> bool {
    frame.peek(0).is_some_and(|h| H::is_fragment(&h))
}

/// `None` too if it is malformed.
#[inline(always)]
pub fn read<H: Header>(frame: impl Frame) -> Option<Fragment> {
    let header = frame.peek::<H>(0).filter(|h| frame.holds(h.packet_len()))?;
    header.fragment(match H::FRAGMENT_LEN {
        0 => Default::default(),
        _ => frame.peek(H::LEN)?,
    })
}

/// Adds the fragment to its datagram. A first fragment gives its `flow`, and the others 0.
#[inline(never)]
fn add<H: Header, F: Frame>(frame: F, place: u32, flow: u64) -> Option<&'static mut Assembly> {
    let fragment = read::<H>(frame)?;
    let key = fragment.key(&frame.peek::<H>(0)?, place);
    if ASSEMBLIES.get_ptr(key).is_none() {
        let mut empty = MaybeUninit::<Assembly>::uninit();
        let empty = zeroed(&mut empty);
        // If another core has been quicker, its entry does as well.
        let _ = ASSEMBLIES.insert(key, empty, BPF_NOEXIST.into());
    }
    let assembly = maps::value(ASSEMBLIES.get_ptr_mut(key))?;
    assembly.add(&fragment, maps::control().epoch);
    assembly.flow |= flow;
    Some(assembly)
}

/// Counts a datagram as received, if this fragment completes it.
#[inline(never)]
pub fn arrive<H: Header, F: Frame>(frame: F, flow: u64) -> Done {
    if let Some(assembly) = add::<H, F>(frame, ARRIVING, flow)
        && assembly.is_whole()
        && let Some(flow) = table::find(assembly.flow)
    {
        flow.rx.packets = flow.rx.packets.wrapping_add(1);
    }
    done()
}

/// Gives the fragment the fate of the first, which says whether to `pass`, and counts the datagram
/// as sent once it is complete. False to drop it.
#[inline(never)]
pub fn depart<H: Header, F: Frame>(frame: F, flow: u64, pass: bool) -> bool {
    let Some(assembly) = add::<H, F>(frame, frame.ifindex(), flow) else {
        return pass;
    };
    assembly.dropped |= u8::from(!pass);
    if assembly.dropped != 0 {
        return false;
    }
    if assembly.is_whole()
        && let Some(flow) = table::find(assembly.flow)
    {
        flow.tx.sent = flow.tx.sent.wrapping_add(1);
    }
    true
}

/// Whether later fragments have left before this one, so that it is too late to drop the datagram.
#[inline(never)]
pub fn is_overtaken<H: Header, F: Frame>(frame: F) -> bool {
    let (Some(fragment), Some(header)) = (read::<H>(frame), frame.peek::<H>(0)) else {
        return false;
    };
    let assembly = ASSEMBLIES.get_ptr_mut(fragment.key(&header, frame.ifindex()));
    maps::value(assembly).is_some_and(|a| a.expects(&fragment, maps::control().epoch))
}

/// Sends a datagram in fragments of up to `mtu` bytes. A program cannot make a packet, only copy
/// its own. So each fragment leaves as a copy of the whole, for the egress program to [`cut`].
#[inline(never)]
pub fn send<H: Header, const LINK: u32>(frame: Skb<LINK>, ifindex: u32, mtu: u32) -> bool {
    let whole = frame.peek::<H>(0).filter(|header| !header.is_fragment());
    let total = whole.map_or(0, |header| header.packet_len().saturating_sub(H::LEN));
    let size = mtu.saturating_sub(H::LEN + H::FRAGMENT_LEN).min(MAX_PIECE) & !7;
    if total == 0 || total > MAX_PIECES * size {
        return false;
    }
    for number in 0..MAX_PIECES {
        if !send_piece(frame, ifindex, number * size, size, total) {
            break;
        }
    }
    frame.set_note(None);
    true
}

/// False after the last.
#[inline(always)]
fn send_piece<const LINK: u32>(frame: Skb<LINK>, to: u32, at: u32, size: u32, total: u32) -> bool {
    frame.set_note(Some(at << 16 | size));
    frame.send_copy(to) && at + size < total
}

/// Makes a copy from [`send`] the fragment that its `note` names. False if it is of no use now.
#[inline(never)]
pub fn cut<H: Header, const LINK: u32>(frame: Skb<LINK>, note: u32, id: u32) -> bool {
    let (Some(mut header), Some(piece)) = (frame.peek::<H>(0), maps::value(PIECE.get_ptr_mut(0)))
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
    frame.load_up_to(H::LEN + offset, len, piece)
        && frame.set_len(header.packet_len())
        && frame.set_header(&header)
        && (H::FRAGMENT_LEN == 0 || frame.store(H::LEN, &next))
        && frame.store_up_to(H::LEN + H::FRAGMENT_LEN, len, piece)
}
