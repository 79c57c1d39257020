//! Small routers and containers: little lockable memory, no BTF, 32-bit processors, a shifted clock
//! and a stalled logger.

use std::fs;

use anyhow::{Context, Result};
use faircast_tests::binaries;
use faircast_tests::daemon::{Daemon, wait_until};
use faircast_tests::line::Line;
use faircast_tests::packet::Family;
use faircast_tests::traffic::Udp;
use object::{Object, ObjectSection, SectionKind};

use crate::{HOST, ROUTER, capture, start, wait_for_stamp};

/// Starts the router's daemon at the end of a line of shell.
fn launch(line: &Line, start: &str) -> Result<Daemon> {
    let (mut shell, faircastd) = (line.router.command("sh"), binaries::path("faircastd")?);
    shell.args(["-ec", &format!("{start} \"$0\" \"$@\"")]);
    Daemon::launch(&faircastd, shell.arg(&faircastd).args(ROUTER.split(' ')))
}

/// Starts the router's daemon after a line of shell, and waits until it counts a flow.
fn works_after(preparation: &str) -> Result<Daemon> {
    let line = Line::new()?;
    let daemon = launch(&line, &format!("{preparation}; exec"))?;
    let udp = Udp::open(&line, Family::V4)?;
    wait_until("a flow is counted", || {
        udp.deliver(100)?;
        Ok(daemon.query("flows")?["flows"][0]["sent"].as_u64() > Some(0))
    })?;
    Ok(daemon)
}

/// Only kernels before 5.11 enforce the limit, so this reads it.
#[test]
fn the_limit_on_locked_memory_is_raised_as_far_as_allowed() -> Result<()> {
    let daemon = works_after("ulimit -S -l 0")?;
    let limits = fs::read_to_string(format!("/proc/{}/limits", daemon.process.id()))?;
    let limit = (limits.lines()).find_map(|line| line.strip_prefix("Max locked memory"));
    let limit: Vec<_> = limit.context("no limit")?.split_whitespace().collect();
    assert_eq!(limit[0], limit[1], "the soft limit and the hard one");
    Ok(())
}

/// The mount is private to the daemon.
#[test]
fn the_kernels_btf_is_not_needed() -> Result<()> {
    works_after("mount -t tmpfs none /sys/kernel; test ! -e /sys/kernel/btf/vmlinux").map(drop)
}

/// A stamp takes a lease, which the daemon writes by its clock and the programs read by theirs.
fn stamps_behind(start_of_line: &str) -> Result<()> {
    let line = Line::new()?;
    let _daemons = [launch(&line, start_of_line)?, start(&line.sink, HOST)?];
    wait_for_stamp(
        &Udp::open(&line, Family::V4)?,
        &capture(&line.sink, "eth0")?,
    )
}

#[test]
fn the_daemon_works_in_a_time_namespace() -> Result<()> {
    let unshare = |seconds| format!("exec unshare --time --kill-child --monotonic={seconds}");
    stamps_behind(&unshare(86400))?;
    stamps_behind(&unshare(-5))
}

#[test]
fn the_daemon_works_while_nobody_reads_its_log() -> Result<()> {
    stamps_behind(
        r#"for socket; do :; done
        mkfifo "$socket.log"
        exec 2<>"$socket.log"
        ! dd if=/dev/zero of="$socket.log" bs=4096 oflag=nonblock 2>/dev/null
        exec"#,
    )
}

/// The compilers of 32-bit kernels refuse a program that has one.
#[test]
fn no_program_has_a_64_bit_atomic_instruction() -> Result<()> {
    /// `BPF_STX | BPF_ATOMIC | BPF_DW`. An instruction starts with its opcode in either byte order.
    const ATOMIC_64: u8 = 0xdb;
    const EXIT: u8 = 0x95;
    let object = object::File::parse(faircast::plane::OBJECT)?;
    let mut opcodes: Vec<u8> = Vec::new();
    for section in object.sections().filter(|s| s.kind() == SectionKind::Text) {
        opcodes.extend(section.data()?.iter().step_by(8));
    }
    let count = |opcode| opcodes.iter().filter(|found| **found == opcode).count();
    assert!(count(EXIT) >= faircast::plane::PROGRAMS.len());
    assert_eq!(count(ATOMIC_64), 0);
    Ok(())
}
