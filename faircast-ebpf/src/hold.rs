//! The stage that hands a new packet of a sparse stream to the agent, as [`faircast_common::held`]
//! describes.

use aya_ebpf::bindings::{BPF_F_NO_PREALLOC, BPF_NOEXIST, BPF_RB_NO_WAKEUP};
use aya_ebpf::macros::map;
use aya_ebpf::maps::{HashMap, RingBuf};
use faircast_common::held::{BURST, Held, MAX_STREAMS, RING_BYTES};
use faircast_common::settle::settle;

use crate::frame::{Action, Frame, Skb};
use crate::packet::{Packet, Way};
use crate::{maps, sift};

#[map]
static HELD: RingBuf = RingBuf::with_byte_size(RING_BYTES, 0);

/// Each stream's packets since the agent last looked.
#[map]
static STREAMS: HashMap<u64, u32> = HashMap::with_max_entries(MAX_STREAMS, BPF_F_NO_PREALLOC);

#[inline(always)]
pub fn stage(frame: Skb, packet: &mut Packet) -> Action {
    if is_sparse(packet) && !frame.is_aggregate() {
        hand_over(frame, packet);
        if packet.way == Way::LAN {
            sift::remember_own(packet);
        }
    }
    settle(packet);
    sift::onward(frame, packet)
}

#[inline(always)]
fn is_sparse(packet: &Packet) -> bool {
    let Some(count) = maps::value(STREAMS.get_ptr_mut(packet.stream)) else {
        return STREAMS.insert(packet.stream, 1, BPF_NOEXIST.into()).is_ok();
    };
    *count = count.wrapping_add(1);
    *count <= BURST
}

#[inline(always)]
fn hand_over(frame: Skb, packet: &Packet) {
    let Some(mut entry) = HELD.reserve::<Held>(0) else {
        return;
    };
    // SAFETY: it is plain integers, in memory that the kernel has initialised.
    let held = unsafe { entry.assume_init_mut() };
    let (len, is_own) = (frame.len().wrapping_sub(packet.start), packet.way.is_out());
    held.len = len as u16 * u16::from(frame.load_up_to(packet.start, len, &mut held.bytes));
    held.sent = packet.copies | u8::from(is_own) << (packet.port & 7);
    held.hops = (!is_own).into();
    entry.submit(BPF_RB_NO_WAKEUP.into());
}
