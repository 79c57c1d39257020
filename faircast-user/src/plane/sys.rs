//! The system calls that aya and std do not offer.

use std::io;
use std::time::Duration;

use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit, setrlimit};
use nix::time::{ClockId, clock_gettime};

/// The clock of the programs, `CLOCK_MONOTONIC`.
pub fn monotonic_nanos() -> u64 {
    let now = clock_gettime(ClockId::CLOCK_MONOTONIC).expect("Linux always has this clock");
    Duration::from(now).as_nanos() as u64
}

/// Before Linux 5.11 maps count against this limit. If it stays too low, creating them says so.
pub fn raise_memlock() {
    let set = |bytes| setrlimit(Resource::RLIMIT_MEMLOCK, bytes, bytes);
    // Without `CAP_SYS_RESOURCE`, the hard limit is as far as it goes.
    _ = set(RLIM_INFINITY).or_else(|_| set(getrlimit(Resource::RLIMIT_MEMLOCK)?.1));
}

/// Other C libraries give memory back unasked.
pub fn release_free_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call has no preconditions.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// # Safety
///
/// `attr` must be the start of `union bpf_attr` as `command` reads it, and each address in it must
/// point to as much memory as the kernel will use.
pub unsafe fn bpf<T>(command: libc::c_int, attr: &mut T) -> io::Result<()> {
    let attr = std::ptr::from_mut(attr);
    // SAFETY: the caller's promise.
    if unsafe { libc::syscall(libc::SYS_bpf, command, attr, size_of::<T>()) } < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(())
}

/// The ids of the programs on one of an interface's TCX hooks, in the order that they run.
pub fn tcx_programs(ifindex: u32, egress: bool) -> io::Result<Vec<u32>> {
    const BPF_PROG_QUERY: libc::c_int = 16;
    const BPF_TCX_INGRESS: u32 = 46;
    const BPF_MPROG_MAX: usize = 64;

    #[repr(C)]
    #[derive(Default)]
    struct Query {
        ifindex: u32,
        attach_type: u32,
        flags: [u32; 2],
        ids: u64,
        count: u32,
        /// Ends with the revision, which the kernel writes whatever size it is given.
        rest: [u32; 9],
    }

    let mut ids = vec![0; BPF_MPROG_MAX];
    let mut query = Query {
        ifindex,
        attach_type: BPF_TCX_INGRESS + u32::from(egress),
        ids: ids.as_mut_ptr() as u64,
        count: BPF_MPROG_MAX as u32,
        ..Query::default()
    };
    // SAFETY: `ids` has room for `count`.
    unsafe { bpf(BPF_PROG_QUERY, &mut query) }?;
    ids.truncate(query.count as usize);
    Ok(ids)
}
