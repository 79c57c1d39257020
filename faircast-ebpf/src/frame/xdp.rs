//! An Ethernet frame in XDP.

use core::ffi::c_void;
use core::ptr::from_ref;

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::bindings::xdp_md;
use aya_ebpf::helpers::generated as helpers;
use aya_ebpf::programs::XdpContext;
use faircast_common::header::Header;
use faircast_common::stage::Stage;

use super::{Action, ETHERNET, Frame, Skb, field, succeeded};
use crate::maps::XDP_STAGES;

#[derive(Clone, Copy)]
pub struct Xdp(*mut xdp_md);

impl Xdp {
    #[inline(always)]
    pub fn new(ctx: &XdpContext) -> Self {
        Self(ctx.ctx)
    }

    /// Moves the Ethernet header forward by `by` bytes, and writes `header` after it.
    #[inline(always)]
    fn shift<H: Header>(self, by: i32, header: &H) -> bool {
        let ethernet = self.ethernet(ETHERNET);
        // SAFETY: the helper checks its arguments.
        succeeded(unsafe { helpers::bpf_xdp_adjust_head(self.0, by) })
            && self.store(0, &ethernet)
            && self.store(ETHERNET, header)
    }
}

impl Frame for Xdp {
    const PASS: Action = XDP_PASS as Action;
    const DROP: Action = XDP_DROP as Action;

    #[inline(always)]
    fn skb(self) -> Option<Skb> {
        None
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
        let (start, end) = self.bounds();
        // In 64 bits first: the verifier refuses half of a pointer.
        core::hint::black_box(end - start) as u32
    }

    #[inline(always)]
    fn ifindex(self) -> u32 {
        field!(self.ingress_ifindex)
    }

    #[inline(always)]
    fn ethertype(self) -> u16 {
        self.ethernet(ETHERNET).ethertype.get()
    }

    #[inline(always)]
    fn read<T>(self, offset: u32, into: *mut T) -> bool {
        let len = size_of::<T>() as u32;
        // SAFETY: the verifier checks that `into` holds `len` bytes, and the helper the offset.
        unsafe { helpers::bpf_xdp_load_bytes(self.0, offset, into.cast(), len) >= 0 }
    }

    #[inline(always)]
    fn store<T>(self, offset: u32, value: &T) -> bool {
        let (from, len) = (from_ref(value).cast_mut().cast(), size_of::<T>() as u32);
        // SAFETY: `from` holds `len` bytes, which the helper only reads, and it checks the offset.
        succeeded(unsafe { helpers::bpf_xdp_store_bytes(self.0, offset, from, len) })
    }

    #[inline(always)]
    fn insert<H: Header>(self, start: u32, header: &H, carrier: &H::Carrier) -> bool {
        self.shift(-(H::STAMP_LEN as i32), header) && self.store(start + H::LEN, carrier)
    }

    #[inline(always)]
    fn remove<H: Header>(self, _: u32, header: &H) -> bool {
        self.shift(H::STAMP_LEN as i32, header)
    }

    #[inline(always)]
    fn jump(self, stage: Stage) {
        // SAFETY: no stage holds anything that would have to be dropped.
        unsafe { XDP_STAGES.tail_call(&XdpContext::new(self.0), stage as u32) }
    }
}
