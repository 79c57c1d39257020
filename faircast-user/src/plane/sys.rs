//! The system calls that aya and std do not offer.

use std::sync::LazyLock;
use std::time::Duration;
use std::{fs, io};

use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit, setrlimit};
use nix::time::{ClockId, clock_gettime};

/// The clock of the programs: `CLOCK_MONOTONIC` outside any time namespace.
pub fn monotonic_nanos() -> u64 {
    static OFFSET: LazyLock<i64> = LazyLock::new(|| time_namespace_offset().unwrap_or(0));
    let now = clock_gettime(ClockId::CLOCK_MONOTONIC).expect("Linux always has this clock");
    (Duration::from(now).as_nanos() as u64).wrapping_sub_signed(*OFFSET)
}

/// In nanoseconds. A kernel without time namespaces lacks the file.
fn time_namespace_offset() -> Option<i64> {
    let offsets = fs::read_to_string("/proc/self/timens_offsets").ok()?;
    // The first line is `monotonic SECONDS NANOSECONDS`.
    let mut numbers = offsets.split_whitespace().skip(1).map(str::parse::<i64>);
    Some(numbers.next()?.ok()? * 1_000_000_000 + numbers.next()?.ok()?)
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
pub unsafe fn bpf<T>(command: libc::c_int, attr: &mut T) -> io::Result<libc::c_int> {
    let attr = std::ptr::from_mut(attr);
    // SAFETY: the caller's promise.
    let result = unsafe { libc::syscall(libc::SYS_bpf, command, attr, size_of::<T>()) };
    Ok(nix::errno::Errno::result(result)? as libc::c_int)
}

pub const BPF_TCX_INGRESS: u32 = 46;

/// The ids of the programs on one of an interface's TCX hooks, in the order that they run.
pub fn tcx_programs(ifindex: u32, egress: bool) -> io::Result<Vec<u32>> {
    Ok(tcx(ifindex, egress)?.map(|(program, _)| program).collect())
}

/// Those at ingress that no process holds in place.
pub fn tcx_programs_without_links(ifindex: u32) -> io::Result<Vec<u32>> {
    let programs = tcx(ifindex, false)?.filter(|(_, link)| *link == 0);
    Ok(programs.map(|(program, _)| program).collect())
}

/// The id of each program, and of its link.
fn tcx(ifindex: u32, egress: bool) -> io::Result<impl Iterator<Item = (u32, u32)>> {
    const BPF_PROG_QUERY: libc::c_int = 16;
    const BPF_MPROG_MAX: usize = 64;

    #[repr(C)]
    #[derive(Default)]
    struct Query {
        ifindex: u32,
        attach_type: u32,
        flags: [u32; 2],
        ids: u64,
        count: u32,
        unused: [u32; 3],
        links: u64,
        /// Ends with the revision, which the kernel writes whatever size it is given.
        rest: [u64; 2],
    }

    let (mut ids, mut links) = ([0; BPF_MPROG_MAX], [0; BPF_MPROG_MAX]);
    let mut query = Query {
        ifindex,
        attach_type: BPF_TCX_INGRESS + u32::from(egress),
        ids: ids.as_mut_ptr() as u64,
        count: BPF_MPROG_MAX as u32,
        links: links.as_mut_ptr() as u64,
        ..Query::default()
    };
    // SAFETY: `ids` and `links` have room for `count`.
    unsafe { bpf(BPF_PROG_QUERY, &mut query) }?;
    Ok(ids.into_iter().zip(links).take(query.count as usize))
}
