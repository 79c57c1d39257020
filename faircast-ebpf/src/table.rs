//! From a key to its flow's entry. [`faircast_common::table`] describes the table.

use core::mem::MaybeUninit;

use aya_ebpf::Global;
use aya_ebpf::bindings::{BPF_F_MMAPABLE, BPF_NOEXIST};
use aya_ebpf::helpers::generated::bpf_get_prandom_u32;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, HashMap, Stack};
use aya_log_ebpf::warn;
use faircast_common::flow::Flow;
use faircast_common::header::Header;
use faircast_common::table::{self, Hints, Page};

use crate::frame::Frame;
use crate::zeroed::zeroed;
use crate::{datagram, maps};
use faircast_common::done::{Done, done};

/// The agent sizes all four maps. Nobody maps the arrays: the flag starts them on a cache line.
#[map]
static FLOWS: Array<Page> = Array::with_max_entries(1, BPF_F_MMAPABLE);

/// Not LRU: a full table must not push out the flows that it is serving.
#[map]
static SLOTS: HashMap<u64, u32> = HashMap::with_max_entries(1, 0);

#[map]
static FREE: Stack<u32> = Stack::with_max_entries(1, 0);

#[map]
static HINTS: Array<Hints> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[unsafe(no_mangle)]
static HINT_SETS: Global<u32> = Global::new(1);

#[inline(always)]
fn entry(slot: u32) -> Option<&'static mut Flow> {
    let page = maps::value(FLOWS.get_ptr_mut(slot / Page::FLOWS))?;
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

/// Calls nothing, but may miss an entry, or give one that the agent has removed. So use the result
/// only if it has been brought into the current epoch, which takes [`find`].
#[inline(always)]
pub fn guess(key: u64) -> Option<&'static mut Flow> {
    entry(hints(key)?.slot(key)?).filter(|flow| flow.check == table::check(key))
}

#[inline(never)]
pub fn find(key: u64) -> Option<&'static mut Flow> {
    let slot = maps::lookup(&SLOTS, &key)?;
    let hints = hints(key)?;
    // Other cores read this line.
    if hints.slot(key) != Some(slot) {
        hints.note(key, slot, random);
    }
    entry(slot)
}

/// `None` for a packet that has no flow, for control traffic, and when the table is full.
#[inline(always)]
pub fn find_or_create<H: Header, F: Frame>(frame: F, key: u64) -> Option<&'static mut Flow> {
    find(key).or_else(|| create::<H, F>(frame, key).then(|| find(key))?)
}

#[inline(never)]
fn create<H: Header, F: Frame>(frame: F, key: u64) -> bool {
    let Some((tuple, _)) = datagram::describe::<H>(frame) else {
        return false;
    };
    if tuple.is_control() {
        return false;
    }
    let Ok(Some(slot)) = FREE.pop() else {
        table_full();
        return false;
    };
    if let Some(flow) = entry(slot) {
        // SAFETY: `zeroed` writes nothing that is uninitialised.
        let flow = zeroed(unsafe { &mut *core::ptr::from_mut(flow).cast::<MaybeUninit<Flow>>() });
        flow.check = table::check(key);
        flow.tuple = tuple;
        flow.seed(random());
    }
    // This publishes the entry, unless another core has just made one.
    if SLOTS.insert(key, slot, BPF_NOEXIST.into()).is_err() {
        // There is room for every slot.
        let _ = FREE.push(slot, 0);
    }
    true
}

#[inline(never)]
fn table_full() -> Done {
    if maps::count(|c| &mut c.untracked) & 0xf_ffff == 1 {
        warn!(
            (),
            "the flow table is full, so new flows pass untouched; raise max_flows"
        );
    }
    done()
}
