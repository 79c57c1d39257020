//! Many entries of the flow table in one system call.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use faircast_common::flow::Flow;

use super::sys;

const BPF_MAP_LOOKUP_BATCH: libc::c_int = 24;
const BPF_MAP_DELETE_BATCH: libc::c_int = 27;

/// Entries read at once: few enough to stay in the first-level cache.
const CHUNK: usize = 128;

#[repr(C)]
#[derive(Default)]
struct Batch {
    from: u64,
    next: u64,
    keys: u64,
    values: u64,
    count: u32,
    map: u32,
    flags: [u64; 2],
}

/// `map` must be the flow table.
pub(super) fn for_each(map: BorrowedFd<'_>, mut visit: impl FnMut(u64, &Flow)) -> io::Result<()> {
    let mut keys = [0_u64; CHUNK];
    let mut flows = [Flow::default(); CHUNK];
    let mut bucket = 0_u32;
    loop {
        let cursor = &raw mut bucket as u64;
        let mut batch = Batch {
            from: cursor,
            next: cursor,
            keys: keys.as_mut_ptr() as u64,
            values: flows.as_mut_ptr() as u64,
            count: CHUNK as u32,
            map: map.as_raw_fd() as u32,
            ..Batch::default()
        };
        // SAFETY: there is room for `count` entries, whose sizes aya has checked against the map,
        // and a hash map's cursor is a `u32`.
        let finished = match unsafe { sys::bpf(BPF_MAP_LOOKUP_BATCH, &mut batch) } {
            Ok(()) => false,
            Err(error) if error.raw_os_error() == Some(libc::ENOENT) => true,
            Err(error) => return Err(error),
        };
        for (key, flow) in keys.iter().zip(&flows).take(batch.count as usize) {
            // The kernel inserts a blank entry, and fills it in a moment later.
            if flow.tuple.protocol != 0 {
                visit(*key, flow);
            }
        }
        if finished {
            return Ok(());
        }
    }
}

pub(super) fn remove(map: BorrowedFd<'_>, mut keys: &[u64]) {
    while !keys.is_empty() {
        let mut batch = Batch {
            keys: keys.as_ptr() as u64,
            count: keys.len().min(CHUNK) as u32,
            map: map.as_raw_fd() as u32,
            ..Batch::default()
        };
        // SAFETY: `keys` holds at least `count`, and is only read.
        let stopped = unsafe { sys::bpf(BPF_MAP_DELETE_BATCH, &mut batch) }.is_err();
        // The kernel stops at a missing key, and says how many came before it.
        let done = batch.count as usize + usize::from(stopped);
        keys = keys.get(done..).unwrap_or_default();
    }
}
