//! One view of a packet for TC and XDP.
//!
//! Offsets count from the IP header, at [`Frame::start`]. A rewrite either happens whole or leaves the packet alone.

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

    /// Where in the frame the IP header starts.
    #[inline(always)]
    fn start(self) -> u32 {
        Self::LINK
    }

    /// Whether it belongs to a VLAN, to which the interface's neighbours may only be bridges.
    #[inline(always)]
    fn is_tagged(self) -> bool {
        false
    }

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
    /// XDP has no priority.
    #[inline(always)]
    fn set_priority(self, _: u32) {}
    /// Makes room for `carrier` after the header, and writes both.
    fn insert<H: Header>(self, header: &H, carrier: &H::Carrier) -> bool;
    /// The inverse of [`Self::insert`].
    fn remove<H: Header>(self, header: &H) -> bool;

    /// A pointer at an offset from the link header, checked as the verifier demands.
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
        self.at(self.start() + offset).map(|at| unsafe { *at })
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
pub struct Skb<const LINK: u32, const LOCATED: bool = true>(*mut __sk_buff);

/// A packet whose IP header, if [`Self::ethertype`] finds one, follows the link header at once.
pub type Bare<const LINK: u32> = Skb<LINK, false>;

/// Words of the packet's control block, which is the running program's, and is copied to clones.
/// The first has the bytes between the link header and IP, the others [`Skb::set_note`]'s.
const SHIM: usize = 0;
const NOTE: usize = 1;
const NOTE_CHECK: usize = 2;
/// Tells a note from what the stack has left in the control block.
const NOTE_MAGIC: u32 = 0xfa1c_a57e;

/// Reads a field of the program's context. Volatile, so that each access keeps the width and the
/// constant offset that the verifier demands.
macro_rules! field {
    ($frame:ident.$field:ident $([$index:expr])?) => {
        // SAFETY: the context is valid for the whole run.
        unsafe { (&raw const (*$frame.0).$field$([$index])?).read_volatile() }
    };
    ($frame:ident.$field:ident $([$index:expr])? = $value:expr) => {{
        let value = $value;
        // SAFETY: likewise, and the verifier knows which fields may be written.
        unsafe { (&raw mut (*$frame.0).$field$([$index])?).write_volatile(value) }
    }};
}

impl<const LINK: u32> Bare<LINK> {
    #[inline(always)]
    pub fn new(ctx: &TcContext) -> Self {
        Self(ctx.skb.skb)
    }

    /// 0 for a frame whose VLAN tag is kept beside it.
    #[inline(always)]
    pub fn ethertype(self) -> u16 {
        if field!(self.vlan_present) != 0 {
            return 0;
        }
        u16::from_be(field!(self.protocol) as u16)
    }

    /// Looks past VLAN tags, and gives the ethertype of what follows them. That is 0 if the VLAN's
    /// own device runs these programs, so that no packet is handled twice.
    #[inline(always)]
    pub fn locate(self) -> (Skb<LINK>, u16) {
        let ethertype = match LINK {
            ETHERNET => self.skip_tags(),
            _ => self.ethertype(),
        };
        (Skb(self.0), ethertype)
    }

    #[inline(never)]
    fn skip_tags(self) -> u16 {
        const TAG_LEN: u32 = 4;
        let mut outermost = (field!(self.vlan_present) != 0).then(|| field!(self.vlan_tci));
        let (mut ethertype, mut shim) = (u16::from_be(field!(self.protocol) as u16), 0);
        for _ in 0..2 {
            // 802.1Q and 802.1ad.
            if matches!(ethertype, 0x8100 | 0x88a8)
                && let Some([tag, next]) = self.load::<[Be16; 2]>(shim)
            {
                outermost = outermost.or(Some(tag.get().into()));
                (ethertype, shim) = (next.get(), shim + TAG_LEN);
            }
        }
        field!(self.cb[SHIM] = shim);
        let is_managed = |tag| maps::VLANS.get_ptr([self.ifindex(), tag & 0xfff]).is_some();
        core::hint::black_box(if outermost.is_some_and(is_managed) {
            0
        } else {
            ethertype
        })
    }

    /// Or the looped-back copy of this host's own multicast.
    #[inline(always)]
    pub fn is_overheard(self) -> bool {
        const PACKET_MULTICAST: u32 = 2;
        field!(self.pkt_type) > PACKET_MULTICAST
    }

    /// Marks the packet, in a field that lasts through qdiscs. False if it had that mark already.
    #[inline(always)]
    pub fn mark(self, mark: u16) -> bool {
        let is_new = field!(self.tc_index) != mark.into();
        field!(self.tc_index = mark.into());
        is_new
    }
}

impl<const LINK: u32, const LOCATED: bool> Skb<LINK, LOCATED> {
    /// The mask bounds it for the verifier, and keeps the IP header aligned.
    #[inline(always)]
    fn shim(self) -> u32 {
        match LOCATED && LINK == ETHERNET {
            true => field!(self.cb[SHIM]) & 0x7c,
            false => 0,
        }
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

    /// The payload of each packet that an aggregate is to be cut into; else 0.
    #[inline(always)]
    pub fn segment_len(self) -> u32 {
        field!(self.gso_size)
    }

    /// 0 for a packet that started here.
    #[inline(always)]
    pub fn ingress_ifindex(self) -> u32 {
        field!(self.ingress_ifindex)
    }

    /// Makes the IP header and the ports readable in place, where a driver has left them in a page.
    #[inline(always)]
    pub fn expose<H: Header>(self) {
        const TRANSPORT: u32 = 8;
        if self
            .at::<u8>(self.start() + H::LEN + TRANSPORT - 1)
            .is_none()
        {
            self.pull(H::LEN + TRANSPORT);
        }
    }

    /// Makes the first `len` bytes private and linear, after which storing to them cannot fail.
    #[inline(always)]
    pub fn pull(self, len: u32) -> i64 {
        // SAFETY: the helper checks its arguments.
        unsafe { helpers::bpf_skb_pull_data(self.0, self.start() + len) }
    }

    #[inline(always)]
    fn store_at<T>(self, offset: u32, value: &T, flags: u32) -> bool {
        let (from, len) = (core::ptr::from_ref(value).cast(), size_of::<T>() as u32);
        // SAFETY: `from` holds `len` bytes, and the helper checks the offset.
        succeeded(unsafe { helpers::bpf_skb_store_bytes(self.0, offset, from, len, flags.into()) })
    }

    /// Keeps up the sum that some drivers take over the whole packet.
    #[inline(always)]
    pub fn store<T>(self, offset: u32, value: &T) -> bool {
        self.store_at(self.start() + offset, value, BPF_F_RECOMPUTE_CSUM)
    }

    #[inline(always)]
    pub fn set_ethernet(self, ethernet: &Ethernet) -> bool {
        LINK != ETHERNET || self.store_at(0, ethernet, 0)
    }

    /// Replaces a 16-bit field that the transport checksum at `checksum` covers.
    #[inline(always)]
    pub fn replace(self, field: u32, checksum: u32, old: u16, new: u16) {
        let (old, new, start) = (old.to_be(), new.to_be(), self.start());
        if succeeded(self.pull(checksum + 2)) && self.store_at(start + field, &new, 0) {
            // SAFETY: the helper checks the offset.
            unsafe {
                helpers::bpf_l4_csum_replace(self.0, start + checksum, old.into(), new.into(), 2);
            }
        }
    }

    /// Copies up to `into`'s size, and leaves the rest as it is.
    #[inline(always)]
    pub fn load_up_to<T>(self, offset: u32, len: u32, into: &mut T) -> bool {
        let Some(len) = bounded::<T>(len) else {
            return false;
        };
        let (at, into) = (self.start() + offset, core::ptr::from_mut(into).cast());
        // SAFETY: `into` holds at least `len` bytes.
        unsafe { helpers::bpf_skb_load_bytes(self.0.cast(), at, into, len) == 0 }
    }

    /// The inverse of [`Self::load_up_to`].
    #[inline(always)]
    pub fn store_up_to<T>(self, offset: u32, len: u32, from: &T) -> bool {
        let Some(len) = bounded::<T>(len) else {
            return false;
        };
        let (at, from) = (self.start() + offset, core::ptr::from_ref(from).cast());
        let flags = BPF_F_RECOMPUTE_CSUM.into();
        // SAFETY: `from` holds at least `len` bytes.
        succeeded(unsafe { helpers::bpf_skb_store_bytes(self.0, at, from, len, flags) })
    }

    /// Ends the frame `len` bytes after the start of its IP header.
    #[inline(always)]
    pub fn set_len(self, len: u32) -> bool {
        // SAFETY: the helper checks its arguments.
        succeeded(unsafe { helpers::bpf_skb_change_tail(self.0, self.start() + len, 0) })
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

/// `len`, but no more than the size of `T`; `None` for 0.
#[inline(always)]
fn bounded<T>(len: u32) -> Option<u32> {
    let size = size_of::<T>();
    let last = size.min(len as usize).checked_sub(1)?;
    // The verifier must see from the arithmetic that this is 1 to `size`: before Linux 6.8 it
    // learns nothing from a comparison with zero.
    Some((core::hint::black_box(last) % size + 1) as u32)
}

#[inline(always)]
fn load_with<T>(helper: impl FnOnce(*mut core::ffi::c_void, u32) -> i64) -> Option<T> {
    let mut value = MaybeUninit::<T>::uninit();
    let loaded = helper(value.as_mut_ptr().cast(), size_of::<T>() as u32) == 0;
    // SAFETY: the helper has filled every byte.
    loaded.then(|| unsafe { value.assume_init() })
}

impl<const LINK: u32, const LOCATED: bool> Frame for Skb<LINK, LOCATED> {
    const LINK: u32 = LINK;

    #[inline(always)]
    fn start(self) -> u32 {
        LINK + self.shim()
    }

    #[inline(always)]
    fn is_tagged(self) -> bool {
        LOCATED && self.shim() | field!(self.vlan_present) != 0
    }

    #[inline(always)]
    fn bounds(self) -> (usize, usize) {
        (field!(self.data) as usize, field!(self.data_end) as usize)
    }

    #[inline(always)]
    fn holds(self, len: u32) -> bool {
        self.start() + len <= field!(self.len)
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
        self.segment_len() != 0
    }

    #[inline(always)]
    fn load<T: Copy>(self, offset: u32) -> Option<T> {
        // SAFETY: `to` holds `len` bytes, and the helper checks the offset.
        load_with(|to, len| unsafe {
            helpers::bpf_skb_load_bytes(self.0.cast(), self.start() + offset, to, len)
        })
    }

    #[inline(always)]
    fn set_header<H: Header>(self, header: &H) -> bool {
        self.store(0, header)
    }

    #[inline(always)]
    fn set_priority(self, priority: u32) {
        field!(self.priority = priority);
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
    /// `len` is the whole datagram's. What is in later fragments reads as zeroes.
    #[inline(always)]
    pub fn new<H: Header>(frame: F, len: u32) -> Self {
        let is_fragment = frame.peek(0).is_some_and(|h| H::is_fragment(&h));
        let start = H::LEN + H::FRAGMENT_LEN * u32::from(is_fragment) + 8;
        let size = len.saturating_sub(H::LEN + 8);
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
