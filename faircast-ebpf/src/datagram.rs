//! From a packet to its flow's entry.

use aya_ebpf::bindings::BPF_NOEXIST;
use aya_ebpf::helpers::generated::bpf_get_prandom_u32;
use aya_log_ebpf::warn;
use faircast_common::flow::Flow;
use faircast_common::header::{Header, TCP, UDP};
use faircast_common::stamp::Be16;
use faircast_common::tuple::Tuple;

use crate::done::{Done, done};
use crate::frame::Frame;
use crate::maps::{self, FLOWS};

/// What the common path needs of a whole, well-formed UDP datagram or TCP segment.
#[derive(Clone, Copy)]
pub struct Datagram {
    pub id: u64,
    /// IP bytes, without a stamp.
    pub len: u32,
    pub tos: u8,
}

impl Datagram {
    /// Of a packet that holds no stamp.
    #[inline(always)]
    pub fn plain<H: Header>(frame: impl Frame) -> Option<Self> {
        let (header, transport): (H, _) = frame.peek_two(0)?;
        Self::new(&header, transport).filter(|datagram| frame.holds(datagram.len))
    }

    /// `transport` is what follows the header.
    #[inline(always)]
    pub fn new<H: Header>(header: &H, transport: [Be16; 4]) -> Option<Self> {
        let [src_port, dst_port, udp_len, _] = transport;
        let len = header.packet_len();
        let whole = match header.plain_protocol() {
            UDP => u32::from(udp_len.get()) + H::LEN == len && len >= H::LEN + 8,
            TCP => len >= H::LEN + 20,
            _ => false,
        };
        whole.then(|| Self {
            id: Tuple::new(header, [src_port, dst_port]).id(),
            len,
            tos: header.tos(),
        })
    }
}

#[inline(always)]
pub fn find(key: u64) -> Option<&'static mut Flow> {
    maps::value(FLOWS.get_ptr_mut(key))
}

/// `None` for control traffic, and when the table is full.
#[inline(always)]
pub fn find_or_create<H: Header, F: Frame>(frame: F, key: u64) -> Option<&'static mut Flow> {
    find(key).or_else(|| {
        if create::<H, F>(frame, key) {
            find(key)
        } else {
            None
        }
    })
}

/// Copied from read-only memory, because an entry would take a third of the stack.
// SAFETY: an entry is plain integers.
static BLANK: Flow = unsafe { core::mem::zeroed() };

#[inline(never)]
fn create<H: Header, F: Frame>(frame: F, key: u64) -> bool {
    let (Some(header), Some(ports)) = (frame.peek::<H>(0), frame.peek(H::LEN)) else {
        return false;
    };
    let tuple = Tuple::new(&header, ports);
    if tuple.is_control() {
        return false;
    }
    // Failure needs no check here: the table is full, or another core has just made the entry.
    #[expect(
        clippy::needless_borrows_for_generic_args,
        reason = "a copy would be on the stack"
    )]
    let _ = FLOWS.insert(key, &BLANK, BPF_NOEXIST.into());
    let Some(flow) = find(key) else {
        table_full();
        return false;
    };
    flow.tuple = tuple;
    // SAFETY: the helper takes no arguments.
    flow.seed(unsafe { bpf_get_prandom_u32() });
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
