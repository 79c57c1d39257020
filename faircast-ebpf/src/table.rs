//! From a key to its flow's entry. [`faircast_common::table`] describes the table.

use core::mem::MaybeUninit;
use core::ptr::from_mut;

use aya_ebpf::Global;
use aya_ebpf::bindings::{BPF_F_MMAPABLE, BPF_F_NO_PREALLOC, BPF_NOEXIST};
use aya_ebpf::helpers::generated::{bpf_get_prandom_u32, bpf_map_lookup_elem};
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, HashMap, Stack};
use faircast_common::fan;
use faircast_common::flow::Flow;
use faircast_common::settle::settle;
use faircast_common::stage::Stage;
use faircast_common::table::{self, CHUNK, Hints, Page};

use crate::frame::{self, Action, Frame};
use crate::packet::Packet;
use crate::zeroed::zeroed;
use crate::{depart, maps};

/// A slot that has no entry.
const NONE: u32 = u32::MAX;

/// The agent puts an array of arrays of [`Page`]s in its place, and sizes the other three maps.
#[map]
static CHUNKS: Array<u32> = Array::with_max_entries(1, 0);

/// Not LRU: a full table must not push out the flows that it is serving.
#[map]
static SLOTS: HashMap<u64, u32> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

#[map]
static FREE: Stack<u32> = Stack::with_max_entries(1, 0);

/// Nobody maps it: the flag starts it on a cache line.
#[map]
static HINTS: Array<Hints> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[unsafe(no_mangle)]
static HINT_SETS: Global<u32> = Global::new(1);

#[inline(always)]
pub fn entry(slot: u32) -> Option<&'static mut Flow> {
    let (chunk, page) = (
        CHUNKS.get_ptr_mut(slot / CHUNK)?,
        slot % CHUNK / Page::FLOWS,
    );
    // SAFETY: a lookup in an array of maps gives a map, and this one's values are pages.
    let page = unsafe {
        bpf_map_lookup_elem(chunk.cast(), (&raw const page).cast())
            .cast::<Page>()
            .as_mut()
    }?;
    Some(&mut page.flows[(slot % Page::FLOWS) as usize])
}

#[inline(always)]
fn hints(key: u64) -> Option<&'static mut Hints> {
    maps::value(HINTS.get_ptr_mut(Hints::set(key, HINT_SETS.load())))
}

#[inline(always)]
fn random() -> u32 {
    // SAFETY: the helper takes no arguments.
    unsafe { bpf_get_prandom_u32() }
}

/// A slot and its entry, from loads alone. It may miss an entry, or give one that the agent has
/// removed. So use the result only if it has been brought into the current epoch, which takes the
/// [`stage`].
#[inline(always)]
pub fn guess(key: u64) -> Option<(u32, &'static mut Flow)> {
    let slot = hints(key)?.slot(key)?;
    Some((
        slot,
        entry(slot).filter(|flow| flow.check == table::check(key))?,
    ))
}

#[inline(always)]
pub fn find(key: u64) -> u32 {
    maps::lookup(&SLOTS, &key).unwrap_or(NONE)
}

#[inline(always)]
pub fn has(key: u64) -> bool {
    find(key) != NONE
}

#[inline(always)]
pub fn count_duplicate(key: u64) {
    if let Some(flow) = entry(find(key)) {
        flow.rx.duplicates = flow.rx.duplicates.wrapping_add(1);
    }
}

/// Finds no entry for a packet that has no flow, for control traffic, and when the table is full.
#[inline(always)]
pub fn stage(frame: impl Frame, packet: &mut Packet) -> Action {
    packet.slot = NONE;
    if packet.key != 0 {
        if packet.way.is_out() && packet.tuple.multicast != 0 {
            packet.key =
                fan::branch_key(packet.key, packet.ifindex, frame::mac(packet.ethernet.dst));
        }
        settle(packet);
        find_or_create(packet);
    }
    settle(packet);
    match packet.way.is_out() {
        true => depart::begin(frame, packet),
        false => packet.to(frame, Stage::Count),
    }
}

#[inline(always)]
fn find_or_create(packet: &mut Packet) {
    let epoch = maps::control().epoch;
    if let Some((slot, flow)) = guess(packet.key)
        && (flow.rx.epoch == epoch || flow.tx.epoch == epoch)
    {
        packet.slot = slot;
        return;
    }
    packet.slot = find(packet.key);
    settle(packet);
    if packet.slot == NONE && !packet.tuple.is_control() {
        create(packet);
        packet.slot = find(packet.key);
    }
    settle(packet);
    // Other cores read this line.
    if let Some(hints) = hints(packet.key)
        && packet.slot != NONE
        && hints.slot(packet.key) != Some(packet.slot)
    {
        settle(hints);
        hints.note(packet.key, packet.slot, random);
    }
}

#[inline(always)]
fn create(packet: &Packet) {
    let Ok(Some(slot)) = FREE.pop() else {
        maps::count(|c| &mut c.untracked);
        return;
    };
    if let Some(flow) = entry(slot) {
        // SAFETY: `zeroed` writes nothing that is uninitialised.
        let flow = zeroed(unsafe { &mut *from_mut(flow).cast::<MaybeUninit<Flow>>() });
        (flow.check, flow.tuple) = (table::check(packet.key), packet.tuple);
        flow.seed(random());
    }
    // This publishes the entry, unless another core has just made one.
    if SLOTS.insert(packet.key, slot, BPF_NOEXIST.into()).is_err() {
        // There is room for every slot.
        let _ = FREE.push(slot, 0);
    }
}
