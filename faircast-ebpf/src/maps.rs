//! The maps other than the flow table, and the clock.

use aya_ebpf::Global;
use aya_ebpf::bindings::BPF_F_NO_PREALLOC;
use aya_ebpf::helpers::generated::{bpf_jiffies64, bpf_ktime_get_coarse_ns, bpf_ktime_get_ns};
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, HashMap, LruHashMap, PerCpuArray, ProgramArray};
use faircast_common::class::Classes;
use faircast_common::control::{self, Control, Counters, Directive, NeighborKey, Peer, Port};
use faircast_common::dedup::{self, Set, Turnover};
use faircast_common::fan::{Fan, FanKey};
use faircast_common::fragment::{self, Assembly};
use faircast_common::stage::Stage;

/// The kernel empties both when the agent dies.
#[map]
pub static TC_STAGES: ProgramArray = ProgramArray::with_max_entries(Stage::TC.len() as u32, 0);

#[map]
pub static XDP_STAGES: ProgramArray = ProgramArray::with_max_entries(Stage::XDP.len() as u32, 0);

#[map]
pub static DIRECTIVES: HashMap<u64, Directive> =
    HashMap::with_max_entries(control::MAX_DIRECTIVES, BPF_F_NO_PREALLOC);

#[map]
pub static NEIGHBORS: HashMap<NeighborKey, Peer> = HashMap::with_max_entries(
    control::MAX_NEIGHBORS + control::MAX_HOSTS + control::MAX_PORTS as u32,
    BPF_F_NO_PREALLOC,
);

/// From a group's address to the set of ports that its packets are copied to.
#[map]
pub static GROUPS: HashMap<[u32; 4], u8> =
    HashMap::with_max_entries(control::MAX_GROUPS, BPF_F_NO_PREALLOC);

#[map]
pub static FANS: HashMap<FanKey, Fan> =
    HashMap::with_max_entries(control::MAX_GROUPS, BPF_F_NO_PREALLOC);

/// The groups that cross the mesh even with a TTL of 1.
#[map]
pub static LIFTED: HashMap<[u32; 4], u8> =
    HashMap::with_max_entries(control::MAX_GROUPS, BPF_F_NO_PREALLOC);

/// [`control::ENTERED`] and [`control::STUCK`], for each group since the agent last looked.
#[map]
pub static SOURCES: HashMap<[u32; 4], u8> =
    HashMap::with_max_entries(control::MAX_SOURCES, BPF_F_NO_PREALLOC);

/// The interface and id of each VLAN whose own device runs these programs.
#[map]
pub static VLANS: HashMap<[u32; 2], u8> =
    HashMap::with_max_entries(control::MAX_VLANS, BPF_F_NO_PREALLOC);

#[map]
pub static ASSEMBLIES: LruHashMap<u64, Assembly> =
    LruHashMap::with_max_entries(fragment::CAPACITY, 0);

#[map]
static SEEN: Array<Set> = Array::with_max_entries(dedup::SETS, 0);

#[map]
static PATHS: Array<Set> = Array::with_max_entries(dedup::PATH_SETS, 0);

#[map]
static RESERVE: Array<Set> = Array::with_max_entries(dedup::RESERVE_SETS, 0);

/// Of the digests, of those in the reserve, and then of each stream.
#[map]
pub static TURNOVER: Array<Turnover> = Array::with_max_entries(2 + dedup::RATES, 0);

#[map]
pub static CLASSES: Array<Classes> = Array::with_max_entries(1, 0);

/// A section becomes a map of one entry, which needs no lookup: its address is a constant.
#[unsafe(link_section = ".data.control")]
#[unsafe(no_mangle)]
// SAFETY: it is plain integers.
static mut CONTROL: Control = unsafe { core::mem::zeroed() };

#[map]
static COUNTERS: PerCpuArray<Counters> = PerCpuArray::with_max_entries(1, 0);

/// Set at load time from Linux 5.11 on. The verifier removes the branch not taken.
#[unsafe(no_mangle)]
static COARSE_CLOCK: Global<u8> = Global::new(0);

/// Borrows a map value for writing.
#[inline(always)]
pub fn value<'a, T>(pointer: Option<*mut T>) -> Option<&'a mut T> {
    // SAFETY: a map frees no value while a program runs. Another core may write the
    // same value, but all are plain integers, and no bound or pointer is derived from a second read.
    pointer.map(|pointer| unsafe { &mut *pointer })
}

/// Copies a value out of a hash map.
#[inline(always)]
pub fn lookup<K, V: Copy>(map: &HashMap<K, V>, key: &K) -> Option<V> {
    value(map.get_ptr_mut(key)).copied()
}

/// Where a digest is remembered, if it is.
#[inline(always)]
pub fn seen(digest: u64) -> Option<&'static mut Set> {
    value(SEEN.get_ptr_mut(Set::of(digest, dedup::SETS)))
}

/// The same in the reserve.
#[inline(always)]
pub fn reserved(digest: u64) -> Option<&'static mut Set> {
    value(RESERVE.get_ptr_mut(Set::of(digest, dedup::RESERVE_SETS)))
}

/// The same for a stream's shortest path.
#[inline(always)]
pub fn paths(stream: u64) -> Option<&'static mut Set> {
    value(PATHS.get_ptr_mut(Set::of(stream, dedup::PATH_SETS)))
}

#[inline(always)]
pub fn control() -> &'static Control {
    // SAFETY: as for `value`.
    unsafe { &*core::ptr::addr_of!(CONTROL) }
}

/// The count of timer ticks, which the verifier turns into a plain load.
#[inline(always)]
pub fn tick() -> u32 {
    // SAFETY: the helper takes no arguments.
    unsafe { bpf_jiffies64() as u32 }
}

/// Reads the clock once in a timer tick.
#[inline(always)]
pub fn is_leased() -> bool {
    let (control, tick) = (control(), tick());
    if tick == control.leased_at {
        return true;
    }
    let leased = control.is_leased(coarse_nanos());
    if leased {
        // SAFETY: as for `value`.
        unsafe { CONTROL.leased_at = tick };
    }
    leased
}

/// The slot of an interface in [`Control::ports`], or 255.
#[inline(always)]
pub fn slot(ifindex: u32) -> u8 {
    control().port(ifindex).map_or(u8::MAX, |(slot, _)| slot)
}

/// The port in a slot. The mask is for the verifier, which may not see a comparison's effect.
#[inline(always)]
pub fn port(slot: u8) -> &'static Port {
    &control().ports[core::hint::black_box(usize::from(slot)) % control::MAX_PORTS]
}

#[inline(always)]
pub fn counters() -> Option<&'static mut Counters> {
    value(COUNTERS.get_ptr_mut(0))
}

#[inline(always)]
pub fn count(counter: impl FnOnce(&mut Counters) -> &mut u32) {
    if let Some(count) = counters().map(counter) {
        *count = count.wrapping_add(1);
    }
}

#[inline(always)]
pub fn nanos() -> u64 {
    // SAFETY: the helper takes no arguments.
    unsafe { bpf_ktime_get_ns() }
}

/// The time at the last timer tick, which costs a load and not a read of the hardware.
#[inline(always)]
pub fn coarse_nanos() -> u64 {
    if COARSE_CLOCK.load() == 0 {
        return nanos();
    }
    // SAFETY: the helper takes no arguments.
    unsafe { bpf_ktime_get_coarse_ns() }
}
