//! One view of a frame for TC and XDP.
//!
//! Offsets count from the start of the frame. A rewrite either happens whole or leaves it alone.

mod skb;
mod xdp;

use core::ffi::c_void;
use core::hint::black_box;
use core::mem::MaybeUninit;

use faircast_common::Mac;
use faircast_common::flow::Offer;
use faircast_common::header::Header;
use faircast_common::stage::Stage;
use faircast_common::stamp::Be16;

pub use self::skb::Skb;
pub use self::xdp::Xdp;
use crate::maps;

pub const ETHERNET: u32 = 14;

/// What a program returns.
pub type Action = i32;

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

#[inline(always)]
pub fn is_same([a, b, c]: [u16; 3], [x, y, z]: [u16; 3]) -> bool {
    (a ^ x) | (b ^ y) | (c ^ z) == 0
}

/// Reads or writes a field of the program's context. Volatile, so that each access keeps the width
/// and the constant offset that the verifier demands.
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
use field;

/// `T` is always plain integers, for which any bytes are valid.
pub trait Frame: Copy {
    const PASS: Action;
    const DROP: Action;

    /// `None` in XDP.
    fn skb(self) -> Option<Skb>;
    fn context(self) -> *mut c_void;
    /// The start and end of the bytes that can be read in place.
    fn bounds(self) -> (usize, usize);
    fn len(self) -> u32;
    /// The interface that the program runs on.
    fn ifindex(self) -> u32;
    /// 0 for a frame whose VLAN tag is kept beside it.
    fn ethertype(self) -> u16;
    /// Copies from anywhere in the frame.
    /// Tests the helper's result by its sign. Linux 6.1 does not remember that a number is not 0, and
    /// would follow a failed read into a use of its bytes.
    fn read<T>(self, offset: u32, into: *mut T) -> bool;
    fn store<T>(self, offset: u32, value: &T) -> bool;
    /// Makes room for `carrier` after the header at `start`, and writes both.
    fn insert<H: Header>(self, start: u32, header: &H, carrier: &H::Carrier) -> bool;
    /// The inverse of [`Self::insert`].
    fn remove<H: Header>(self, start: u32, header: &H) -> bool;
    /// Returns only if the agent has gone, and its stages with it.
    fn jump(self, stage: Stage);

    /// How many packets this is on the wire.
    #[inline(always)]
    fn segments(self) -> u32 {
        self.skb().map_or(1, Skb::gso_segments)
    }

    /// The payload of each packet that an aggregate is to be cut into; else 0.
    #[inline(always)]
    fn segment_len(self) -> u32 {
        self.skb().map_or(0, Skb::gso_size)
    }

    #[inline(always)]
    fn is_aggregate(self) -> bool {
        self.segment_len() != 0
    }

    /// For an IP packet of `len` bytes.
    #[inline(always)]
    fn offer(self, len: u32) -> Offer {
        Offer::new(len, self.segments(), self.segment_len())
    }

    #[inline(always)]
    fn load<T: Copy>(self, offset: u32) -> Option<T> {
        let mut value = MaybeUninit::<T>::uninit();
        // SAFETY: the helper has filled every byte.
        (self.read(offset, value.as_mut_ptr())).then(|| unsafe { value.assume_init() })
    }

    /// A pointer into the frame, checked as the verifier demands.
    #[inline(always)]
    fn at<T>(self, offset: u32) -> Option<*mut T> {
        let (start, end) = self.bounds();
        let start = start + offset as usize;
        (start + size_of::<T>() <= end).then_some(start as *mut T)
    }

    /// Reads what follows a link header of `LINK` bytes: in place if it can. Where alignment is
    /// strict, the verifier takes every frame to start with an Ethernet header.
    #[inline(always)]
    fn peek<T: Copy, const LINK: u32>(self) -> Option<T> {
        match LINK {
            // SAFETY: in bounds, and the kernel aligns the IP header to 4 where the processor needs it.
            ETHERNET => self.at(LINK).map(|at| unsafe { *at }),
            _ => self.load(LINK),
        }
    }

    /// Reads what starts with the IP header. A helper's call costs more than all that most stages do.
    #[inline(always)]
    fn ip<T: Copy>(self, start: u32) -> Option<T> {
        let in_place = self.peek::<T, ETHERNET>().filter(|_| start == ETHERNET);
        in_place.or_else(|| self.load(start))
    }

    /// Writes both headers in place, if it can. A TC program that calls this has the kernel copy every
    /// cloned packet before it runs, which is all of local TCP.
    #[inline(always)]
    fn address<H: Header>(self, ethernet: &Ethernet, header: &H) -> bool {
        // IPv6 has no checksum that would make up for the hop limit in a driver's sum of the packet.
        let in_place = H::VERSION == 4 || self.skb().is_none();
        match maps::value(self.at::<H>(ETHERNET)) {
            Some(place) if in_place => *place = *header,
            _ if self.store(ETHERNET, header) => {}
            _ => return false,
        }
        maps::value(self.at(0))
            .map(|place| *place = *ethernet)
            .is_some()
    }

    /// All zero on a link that has no such header.
    #[inline(always)]
    fn ethernet(self, link: u32) -> Ethernet {
        match self.at(0) {
            // SAFETY: in bounds and aligned to 2.
            Some(at) if link == ETHERNET => unsafe { *at },
            _ => Ethernet::default(),
        }
    }

    /// Sends the frame out of an interface.
    #[inline(always)]
    fn redirect(self, ifindex: u32) -> Action {
        if let Some(counters) = maps::counters() {
            counters.fast_forwarded = counters.fast_forwarded.wrapping_add(self.segments());
        }
        // SAFETY: the helper checks its arguments.
        unsafe { aya_ebpf::helpers::generated::bpf_redirect(ifindex, 0) as Action }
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

/// `len`, but no more than the size of `T`; `None` for 0.
#[inline(always)]
fn bounded<T>(len: u32) -> Option<u32> {
    let size = size_of::<T>();
    let last = size.min(len as usize).checked_sub(1)?;
    // The verifier must see from the arithmetic that this is 1 to `size`: before Linux 6.8 it
    // learns nothing from a comparison with zero.
    Some((black_box(last) % size + 1) as u32)
}
