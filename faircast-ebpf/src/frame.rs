//! One view of a packet for TC and XDP.
//!
//! Offsets count from the IP header. A rewrite either happens whole or leaves the packet alone.

use core::mem::MaybeUninit;

use aya_ebpf::bindings::bpf_adj_room_mode::BPF_ADJ_ROOM_NET;
use aya_ebpf::bindings::{__sk_buff, BPF_F_ADJ_ROOM_NO_CSUM_RESET, BPF_F_RECOMPUTE_CSUM, xdp_md};
use aya_ebpf::helpers::generated as helpers;
use aya_ebpf::programs::{TcContext, XdpContext};
use aya_log_ebpf::warn;
use faircast_common::Mac;
use faircast_common::header::Header;
use faircast_common::media::Payload;
use faircast_common::stamp::Be16;

use crate::maps;
use faircast_common::done::{Done, done};

pub const ETHERNET: u32 = 14;

/// In 16-bit words, which is as far as a frame is aligned.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct Ethernet {
    pub dst: [u16; 3],
    pub src: [u16; 3],
    pub ethertype: Be16,
}

#[inline(always)]
pub fn mac(words: [u16; 3]) -> Mac {
    let [[a, b], [c, d], [e, f]] = words.map(u16::to_ne_bytes);
    [a, b, c, d, e, f]
}

#[inline(always)]
pub fn words([a, b, c, d, e, f]: Mac) -> [u16; 3] {
    [[a, b], [c, d], [e, f]].map(u16::from_ne_bytes)
}

/// `T` is always plain integers, for which any bytes are valid.
pub trait Frame: Copy {
    /// The length of the link header.
    const LINK: u32;

    /// The start and end of the bytes that can be read in place.
    fn bounds(self) -> (usize, usize);
    /// Whether there are `len` bytes from the IP header on.
    fn holds(self, len: u32) -> bool;
    /// The interface that the program runs on.
    fn ifindex(self) -> u32;
    /// How many packets this is on the wire.
    fn segments(self) -> u32;
    /// Whether it is still to be cut into packets, by GSO.
    fn is_aggregate(self) -> bool;
    /// Copies from anywhere in the packet.
    fn load<T: Copy>(self, offset: u32) -> Option<T>;
    fn set_header<H: Header>(self, header: &H) -> bool;
    /// Makes room for `carrier` after the header, and writes both.
    fn insert<H: Header>(self, header: &H, carrier: &H::Carrier) -> bool;
    /// The inverse of [`Self::insert`].
    fn remove<H: Header>(self, header: &H) -> bool;

    /// A pointer at a constant offset from the link header, checked as the verifier demands.
    #[inline(always)]
    fn at<T>(self, offset: u32) -> Option<*mut T> {
        let (start, end) = self.bounds();
        let start = start + offset as usize;
        (start + size_of::<T>() <= end).then_some(start as *mut T)
    }

    /// Reads in place, at a constant offset.
    #[inline(always)]
    fn peek<T: Copy>(self, offset: u32) -> Option<T> {
        // SAFETY: in bounds, and the kernel aligns the IP header to 4 where the processor needs it.
        self.at(Self::LINK + offset).map(|at| unsafe { *at })
    }

    /// Reads two things that follow each other, behind one check.
    #[inline(always)]
    fn peek_two<A: Copy, B: Copy>(self, offset: u32) -> Option<(A, B)> {
        #[repr(C)]
        #[derive(Clone, Copy)]
        struct Two<A, B>(A, B);
        self.peek(offset).map(|Two(a, b)| (a, b))
    }

    /// All zero on a link that has no such header.
    #[inline(always)]
    fn ethernet(self) -> Ethernet {
        match self.at(0) {
            // SAFETY: in bounds and aligned to 2.
            Some(at) if Self::LINK == ETHERNET => unsafe { *at },
            _ => Ethernet::default(),
        }
    }
}

/// Counts a rewrite that the kernel refused.
#[inline(always)]
fn succeeded(result: i64) -> bool {
    if result != 0 {
        maps::count(|c| &mut c.errors);
    }
    result == 0
}

/// The same for a change of length. Only growth logs, which can fail for more reasons than memory:
/// the verifier walks thousands of instructions each time that it reaches a place that does.
#[inline(always)]
fn resized(grows: bool, result: i64) -> bool {
    if grows && result != 0 {
        log_refusal(result);
        return false;
    }
    succeeded(result)
}

#[inline(never)]
fn log_refusal(error: i64) -> Done {
    let errors = maps::count(|c| &mut c.errors);
    if errors & errors.wrapping_sub(1) == 0 {
        warn!(
            (),
            "a packet passed unchanged: the kernel refused room for a stamp, with {}", error
        );
    }
    done()
}

/// A packet in TC. It is never written in place: one such write anywhere makes the kernel copy
/// every cloned packet, which is all of local TCP, before the program runs.
#[derive(Clone, Copy)]
pub struct Skb<const LINK: u32>(*mut __sk_buff);

/// Reads a field of the program's context. Volatile, so that each access keeps the width and the
/// constant offset that the verifier demands.
macro_rules! field {
    ($frame:ident.$field:ident) => {
        // SAFETY: the context is valid for the whole run.
        unsafe { (&raw const (*$frame.0).$field).read_volatile() }
    };
}

impl<const LINK: u32> Skb<LINK> {
    #[inline(always)]
    pub fn new(ctx: &TcContext) -> Self {
        Self(ctx.skb.skb)
    }

    /// 0 for a frame with an offloaded VLAN tag, which belongs to another interface.
    #[inline(always)]
    pub fn ethertype(self) -> u16 {
        if field!(self.vlan_present) != 0 {
            return 0;
        }
        u16::from_be(field!(self.protocol) as u16)
    }

    /// 0 for a packet that started here.
    #[inline(always)]
    pub fn ingress_ifindex(self) -> u32 {
        field!(self.ingress_ifindex)
    }

    /// Neither overheard, nor the looped-back copy of this host's own multicast.
    #[inline(always)]
    pub fn is_for_us(self) -> bool {
        const PACKET_MULTICAST: u32 = 2;
        field!(self.pkt_type) <= PACKET_MULTICAST
    }

    /// Makes the IP header and the ports readable in place, where a driver has left them in a page.
    #[inline(always)]
    pub fn expose<H: Header>(self) {
        const TRANSPORT: u32 = 8;
        if self.at::<u8>(LINK + H::LEN + TRANSPORT - 1).is_none() {
            self.pull(H::LEN + TRANSPORT);
        }
    }

    /// Makes the first `len` bytes private and linear, after which storing to them cannot fail.
    #[inline(always)]
    pub fn pull(self, len: u32) -> i64 {
        // SAFETY: the helper checks its arguments.
        unsafe { helpers::bpf_skb_pull_data(self.0, LINK + len) }
    }

    #[inline(always)]
    fn store_at<T>(self, offset: u32, value: &T, flags: u32) -> bool {
        let (from, len) = (core::ptr::from_ref(value).cast(), size_of::<T>() as u32);
        // SAFETY: `from` holds `len` bytes, and the helper checks the offset.
        succeeded(unsafe { helpers::bpf_skb_store_bytes(self.0, offset, from, len, flags.into()) })
    }

    /// Keeps up the sum that some drivers take over the whole packet.
    #[inline(always)]
    fn store<T>(self, offset: u32, value: &T) -> bool {
        self.store_at(LINK + offset, value, BPF_F_RECOMPUTE_CSUM)
    }

    #[inline(always)]
    pub fn set_ethernet(self, ethernet: &Ethernet) -> bool {
        LINK != ETHERNET || self.store_at(0, ethernet, 0)
    }

    /// Replaces a 16-bit field that the transport checksum at `checksum` covers.
    #[inline(always)]
    pub fn replace(self, field: u32, checksum: u32, old: u16, new: u16) {
        let (old, new) = (old.to_be(), new.to_be());
        if succeeded(self.pull(checksum + 2)) && self.store_at(LINK + field, &new, 0) {
            // SAFETY: the helper checks the offset.
            unsafe {
                helpers::bpf_l4_csum_replace(self.0, LINK + checksum, old.into(), new.into(), 2);
            }
        }
    }

    /// Copies up to `into`'s size, and leaves the rest as it is.
    #[inline(always)]
    pub fn load_up_to<T>(self, offset: u32, len: u32, into: &mut T) -> bool {
        let size = size_of::<T>();
        let Some(last) = size.min(len as usize).checked_sub(1) else {
            return false;
        };
        // The verifier must see from the arithmetic that this is 1 to `size`: before Linux 6.8 it
        // learns nothing from a comparison with zero.
        let len = core::hint::black_box(last) % size + 1;
        let into = core::ptr::from_mut(into).cast();
        // SAFETY: `into` holds at least `len` bytes.
        unsafe { helpers::bpf_skb_load_bytes(self.0.cast(), LINK + offset, into, len as u32) == 0 }
    }

    /// Sends a copy out of another interface, through its egress hook.
    #[inline(always)]
    pub fn send_copy(self, ifindex: u32) -> bool {
        // SAFETY: the helper checks its arguments.
        unsafe { helpers::bpf_clone_redirect(self.0, ifindex, 0) == 0 }
    }

    #[inline(always)]
    fn resize(self, by: i32) -> bool {
        let flags = BPF_F_ADJ_ROOM_NO_CSUM_RESET.into();
        // SAFETY: the helper checks its arguments.
        let result = unsafe { helpers::bpf_skb_adjust_room(self.0, by, BPF_ADJ_ROOM_NET, flags) };
        resized(by > 0, result)
    }
}

#[inline(always)]
fn load_with<T>(helper: impl FnOnce(*mut core::ffi::c_void, u32) -> i64) -> Option<T> {
    let mut value = MaybeUninit::<T>::uninit();
    let loaded = helper(value.as_mut_ptr().cast(), size_of::<T>() as u32) == 0;
    // SAFETY: the helper has filled every byte.
    loaded.then(|| unsafe { value.assume_init() })
}

impl<const LINK: u32> Frame for Skb<LINK> {
    const LINK: u32 = LINK;

    #[inline(always)]
    fn bounds(self) -> (usize, usize) {
        (field!(self.data) as usize, field!(self.data_end) as usize)
    }

    #[inline(always)]
    fn holds(self, len: u32) -> bool {
        LINK + len <= field!(self.len)
    }

    #[inline(always)]
    fn ifindex(self) -> u32 {
        field!(self.ifindex)
    }

    #[inline(always)]
    fn segments(self) -> u32 {
        field!(self.gso_segs).max(1)
    }

    #[inline(always)]
    fn is_aggregate(self) -> bool {
        field!(self.gso_size) != 0
    }

    #[inline(always)]
    fn load<T: Copy>(self, offset: u32) -> Option<T> {
        // SAFETY: `to` holds `len` bytes, and the helper checks the offset.
        load_with(|to, len| unsafe {
            helpers::bpf_skb_load_bytes(self.0.cast(), LINK + offset, to, len)
        })
    }

    #[inline(always)]
    fn set_header<H: Header>(self, header: &H) -> bool {
        self.store(0, header)
    }

    #[inline(always)]
    fn insert<H: Header>(self, header: &H, carrier: &H::Carrier) -> bool {
        succeeded(self.pull(H::LEN))
            && self.resize(H::STAMP_LEN as i32)
            && self.store(0, header)
            && self.store(H::LEN, carrier)
    }

    #[inline(always)]
    fn remove<H: Header>(self, header: &H) -> bool {
        succeeded(self.pull(H::LEN + H::STAMP_LEN))
            && self.resize(-(H::STAMP_LEN as i32))
            && self.store(0, header)
    }
}

/// An Ethernet frame in XDP.
#[derive(Clone, Copy)]
pub struct Xdp(*mut xdp_md);

impl Xdp {
    #[inline(always)]
    pub fn new(ctx: &XdpContext) -> Self {
        Self(ctx.ctx)
    }

    #[inline(always)]
    pub fn context(self) -> *mut xdp_md {
        self.0
    }

    #[inline(always)]
    pub fn ethertype(self) -> u16 {
        self.ethernet().ethertype.get()
    }

    #[inline(always)]
    pub fn store<T: Copy>(self, offset: u32, value: &T) -> bool {
        // SAFETY: in bounds, and aligned as in `peek`.
        self.at::<T>(offset)
            .map(|at| unsafe { *at = *value })
            .is_some()
    }

    /// Moves the Ethernet header forward by `by` bytes, and writes `header` after it.
    #[inline(always)]
    fn shift<H: Header>(self, by: i32, header: &H) -> bool {
        let ethernet = self.ethernet();
        // SAFETY: the helper checks its arguments.
        resized(by < 0, unsafe { helpers::bpf_xdp_adjust_head(self.0, by) })
            && self.store(0, &ethernet)
            && self.set_header(header)
    }
}

impl Frame for Xdp {
    const LINK: u32 = ETHERNET;

    #[inline(always)]
    fn bounds(self) -> (usize, usize) {
        (field!(self.data) as usize, field!(self.data_end) as usize)
    }

    #[inline(always)]
    fn holds(self, len: u32) -> bool {
        // In 64 bits throughout: the verifier refuses half of a pointer.
        let (start, end) = self.bounds();
        (ETHERNET + len) as usize <= end - start
    }

    #[inline(always)]
    fn ifindex(self) -> u32 {
        field!(self.ingress_ifindex)
    }

    #[inline(always)]
    fn segments(self) -> u32 {
        1
    }

    #[inline(always)]
    fn is_aggregate(self) -> bool {
        false
    }

    #[inline(always)]
    fn load<T: Copy>(self, offset: u32) -> Option<T> {
        // SAFETY: `to` holds `len` bytes, and the helper checks the offset.
        load_with(|to, len| unsafe {
            helpers::bpf_xdp_load_bytes(self.0, ETHERNET + offset, to, len)
        })
    }

    #[inline(always)]
    fn set_header<H: Header>(self, header: &H) -> bool {
        self.store(ETHERNET, header)
    }

    #[inline(always)]
    fn insert<H: Header>(self, header: &H, carrier: &H::Carrier) -> bool {
        self.shift(-(H::STAMP_LEN as i32), header) && self.store(ETHERNET + H::LEN, carrier)
    }

    #[inline(always)]
    fn remove<H: Header>(self, header: &H) -> bool {
        self.shift(H::STAMP_LEN as i32, header)
    }
}

/// The payload of a UDP datagram whose headers end at `start`.
pub struct UdpPayload<F> {
    frame: F,
    start: u32,
    size: u32,
}

impl<F: Frame> UdpPayload<F> {
    #[inline(always)]
    pub fn new<H: Header>(frame: F, packet_len: u32) -> Self {
        let start = H::LEN + 8;
        let size = packet_len.saturating_sub(start);
        Self { frame, start, size }
    }
}

impl<F: Frame> Payload for UdpPayload<F> {
    #[inline(always)]
    fn size(&self) -> u32 {
        self.size
    }

    #[inline(never)]
    fn word(&self, offset: u32) -> u64 {
        if offset >= self.size {
            return 0;
        }
        // Near the end the copy starts earlier, if need be in the UDP header.
        let beyond = (offset + 8).saturating_sub(self.size);
        let bytes = self.frame.load(self.start + offset - beyond);
        bytes.map_or(0, u64::from_be) << (8 * (beyond & 7))
    }
}
