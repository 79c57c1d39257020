//! A frame in TC. Only the programs that forward or copy a frame write it in place, for the reason that
//! [`Frame::address`] gives.

use core::ffi::c_void;
use core::ptr::from_ref;

use aya_ebpf::bindings::bpf_adj_room_mode::BPF_ADJ_ROOM_NET;
use aya_ebpf::bindings::{
    __sk_buff, BPF_F_ADJ_ROOM_NO_CSUM_RESET, BPF_F_RECOMPUTE_CSUM, TC_ACT_SHOT, TC_ACT_UNSPEC,
};
use aya_ebpf::helpers::generated as helpers;
use aya_ebpf::programs::TcContext;
use faircast_common::Mac;
use faircast_common::header::Header;
use faircast_common::stage::Stage;

use super::{Action, Ethernet, Frame, bounded, field, succeeded, words};
use crate::maps::{self, TC_STAGES};

/// Words of the packet's control block, which is the running program's, and is copied to clones.
const NOTE: usize = 1;
const NOTE_CHECK: usize = 2;
/// Tells a note from what the stack has left in the control block.
const NOTE_MAGIC: u32 = 0xfa1c_a57e;

#[derive(Clone, Copy)]
pub struct Skb(*mut __sk_buff);

impl Skb {
    #[inline(always)]
    pub fn new(ctx: &TcContext) -> Self {
        Self(ctx.skb.skb)
    }

    /// What follows the link header, whether or not a tag is kept beside the frame.
    #[inline(always)]
    pub fn protocol(self) -> u16 {
        u16::from_be(field!(self.protocol) as u16)
    }

    /// The VLAN tag that is kept beside the frame.
    #[inline(always)]
    pub fn tag(self) -> Option<u32> {
        (field!(self.vlan_present) != 0).then(|| field!(self.vlan_tci))
    }

    /// Or the looped-back copy of this host's own multicast.
    #[inline(always)]
    pub fn is_overheard(self) -> bool {
        const PACKET_MULTICAST: u32 = 2;
        field!(self.pkt_type) > PACKET_MULTICAST
    }

    #[inline(always)]
    pub fn is_for_another_host(self) -> bool {
        const PACKET_OTHERHOST: u32 = 3;
        field!(self.pkt_type) == PACKET_OTHERHOST
    }

    /// Whether the frame is addressed to the interface alone.
    #[inline(always)]
    pub fn is_for_this_host(self) -> bool {
        field!(self.pkt_type) == 0
    }

    /// Marks the packet, in a field that lasts through qdiscs. False if it had that mark already.
    #[inline(always)]
    pub fn mark(self, mark: u16) -> bool {
        self.swap_mark(mark.into()) != mark.into()
    }

    #[inline(always)]
    pub fn swap_mark(self, mark: u32) -> u32 {
        let old = field!(self.tc_index);
        field!(self.tc_index = mark);
        old
    }

    /// Leaves a word for the egress program that a copy goes through.
    #[inline(always)]
    pub fn set_note(self, note: Option<u32>) {
        field!(self.cb[NOTE] = note.unwrap_or(0));
        field!(self.cb[NOTE_CHECK] = note.map_or(0, |note| note ^ NOTE_MAGIC));
    }

    #[inline(always)]
    pub fn note(self) -> Option<u32> {
        Some(field!(self.cb[NOTE])).filter(|note| note ^ NOTE_MAGIC == field!(self.cb[NOTE_CHECK]))
    }

    /// Costs other frames one load.
    #[inline(always)]
    pub fn has_note(self, note: u32) -> bool {
        field!(self.cb[NOTE]) == note && field!(self.cb[NOTE_CHECK]) == note ^ NOTE_MAGIC
    }

    /// Fixes the hash by which fq_codel will pick the packet's queue, from its headers as they are.
    #[inline(always)]
    fn hash(self) -> u32 {
        // SAFETY: the helper takes only the context.
        unsafe { helpers::bpf_get_hash_recalc(self.0) }
    }

    /// Forgets a hash that was taken of the present headers, as packet steering takes one. Any other
    /// has come with the packet, and is that of its whole flow.
    #[inline(always)]
    fn forget_own_hash(self) {
        let given = field!(self.hash);
        // SAFETY: the helpers take only the context and a number.
        unsafe {
            helpers::bpf_set_hash_invalid(self.0);
            if given == 0 || given == self.hash() {
                helpers::bpf_set_hash_invalid(self.0);
            } else {
                helpers::bpf_set_hash(self.0, given);
            }
        }
    }

    #[inline(always)]
    pub(super) fn gso_segments(self) -> u32 {
        field!(self.gso_segs).max(1)
    }

    #[inline(always)]
    pub(super) fn gso_size(self) -> u32 {
        field!(self.gso_size)
    }

    /// 0 for a packet that started here.
    #[inline(always)]
    pub fn ingress_ifindex(self) -> u32 {
        field!(self.ingress_ifindex)
    }

    #[inline(always)]
    pub fn has_firewall_mark(self) -> bool {
        field!(self.mark) != 0
    }

    #[inline(always)]
    pub fn priority(self) -> u32 {
        field!(self.priority)
    }

    #[inline(always)]
    pub fn set_priority(self, priority: u32) {
        field!(self.priority = priority);
    }

    /// Makes the first `len` bytes private and linear, after which storing to them cannot fail.
    #[inline(always)]
    fn pull(self, len: u32) -> bool {
        // SAFETY: the helper checks its arguments.
        succeeded(unsafe { helpers::bpf_skb_pull_data(self.0, len) })
    }

    #[inline(always)]
    fn store_with<T>(self, offset: u32, value: &T, len: u32, flags: u32) -> bool {
        let from = from_ref(value).cast();
        // SAFETY: callers give no more than the size of `T`, and the helper checks the offset.
        succeeded(unsafe { helpers::bpf_skb_store_bytes(self.0, offset, from, len, flags.into()) })
    }

    #[inline(always)]
    pub fn set_ethernet(self, ethernet: &Ethernet) -> bool {
        self.store_with(0, ethernet, super::ETHERNET, 0)
    }

    /// In place.
    #[inline(always)]
    pub fn set_destination(self, mac: Mac) {
        if let Some(place) = maps::value(self.at(0)) {
            *place = words(mac);
        }
    }

    /// Copies up to `into`'s size, and leaves the rest as it is.
    #[inline(always)]
    pub fn load_up_to<T>(self, offset: u32, len: u32, into: &mut T) -> bool {
        let into = core::ptr::from_mut(into).cast();
        // SAFETY: `into` holds at least `len` bytes.
        let load = |len| unsafe { helpers::bpf_skb_load_bytes(self.0.cast(), offset, into, len) };
        bounded::<T>(len).map(load) == Some(0)
    }

    /// The inverse of [`Self::load_up_to`].
    #[inline(always)]
    pub fn store_up_to<T>(self, offset: u32, len: u32, from: &T) -> bool {
        match bounded::<T>(len) {
            Some(len) => self.store_with(offset, from, len, BPF_F_RECOMPUTE_CSUM),
            None => false,
        }
    }

    #[inline(always)]
    pub fn set_len(self, len: u32) -> bool {
        // SAFETY: the helper checks its arguments.
        succeeded(unsafe { helpers::bpf_skb_change_tail(self.0, len, 0) })
    }

    /// Sends a copy out of another interface. Its egress hook runs before this returns, and
    /// overwrites the [`crate::packet::Packet`].
    #[inline(always)]
    pub fn send_copy(self, ifindex: u32) -> bool {
        // SAFETY: the helper checks its arguments.
        unsafe { helpers::bpf_clone_redirect(self.0, ifindex, 0) == 0 }
    }

    #[inline(always)]
    fn resize(self, by: i32) -> bool {
        let flags = BPF_F_ADJ_ROOM_NO_CSUM_RESET.into();
        // SAFETY: the helper checks its arguments.
        succeeded(unsafe { helpers::bpf_skb_adjust_room(self.0, by, BPF_ADJ_ROOM_NET, flags) })
    }
}

impl Frame for Skb {
    /// Not `TC_ACT_OK`, which would skip other filters on the interface.
    const PASS: Action = TC_ACT_UNSPEC;
    const DROP: Action = TC_ACT_SHOT;

    #[inline(always)]
    fn skb(self) -> Option<Skb> {
        Some(self)
    }

    #[inline(always)]
    fn context(self) -> *mut c_void {
        self.0.cast()
    }

    #[inline(always)]
    fn bounds(self) -> (usize, usize) {
        (field!(self.data) as usize, field!(self.data_end) as usize)
    }

    #[inline(always)]
    fn len(self) -> u32 {
        field!(self.len)
    }

    #[inline(always)]
    fn ifindex(self) -> u32 {
        field!(self.ifindex)
    }

    #[inline(always)]
    fn ethertype(self) -> u16 {
        if field!(self.vlan_present) != 0 {
            return 0;
        }
        self.protocol()
    }

    #[inline(always)]
    fn read<T>(self, offset: u32, into: *mut T) -> bool {
        let len = size_of::<T>() as u32;
        // SAFETY: the verifier checks that `into` holds `len` bytes, and the helper the offset.
        unsafe { helpers::bpf_skb_load_bytes(self.0.cast(), offset, into.cast(), len) >= 0 }
    }

    /// Keeps up the sum that some drivers take over the whole packet.
    #[inline(always)]
    fn store<T>(self, offset: u32, value: &T) -> bool {
        self.store_with(offset, value, size_of::<T>() as u32, BPF_F_RECOMPUTE_CSUM)
    }

    #[inline(always)]
    fn insert<H: Header>(self, start: u32, header: &H, carrier: &H::Carrier) -> bool {
        // Beside a flow label, the hash covers IPv6's next header, which a stamp changes.
        if H::VERSION == 6 {
            self.hash();
        }
        self.pull(start + H::LEN)
            && self.resize(H::STAMP_LEN as i32)
            && self.store(start, header)
            && self.store(start + H::LEN, carrier)
    }

    #[inline(always)]
    fn remove<H: Header>(self, start: u32, header: &H) -> bool {
        if H::VERSION == 6 {
            self.forget_own_hash();
        }
        self.pull(start + H::LEN + H::STAMP_LEN)
            && self.resize(-(H::STAMP_LEN as i32))
            && self.store(start, header)
    }

    #[inline(always)]
    fn jump(self, stage: Stage) {
        // SAFETY: no stage holds anything that would have to be dropped.
        unsafe { TC_STAGES.tail_call(&TcContext::new(self.0), stage as u32) }
    }
}
