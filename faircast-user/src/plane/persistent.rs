//! Attaches the ingress program so that it outlives a killed agent, and goes on stripping stamps.
//!
//! Neighbours cannot tell a dead agent from a quiet one, and a stamp that travels on may not fit the
//! next link or may be refused by a host. Classic filters outlive the agent anyway. TCX links do
//! not, so this program is attached without one.

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use anyhow::Result;
use aya::programs::{Program, ProgramFd, loaded_programs};

use super::{HOOKS, sys};

const BPF_PROG_ATTACH: libc::c_int = 8;
const BPF_PROG_DETACH: libc::c_int = 9;
/// With no other program named: first.
const BPF_F_BEFORE: u32 = 8;

/// Dropping it detaches the program.
pub struct PersistentProgram {
    ifindex: u32,
    program: ProgramFd,
}

impl PersistentProgram {
    /// Takes the place of what a killed agent has left. Telling that from another's program takes
    /// `CAP_SYS_ADMIN`. Without it the old one is kept and this gives `None`, so that crashes do
    /// not pile them up.
    pub fn attach(program: &Program, ifindex: u32) -> Result<Option<Self>> {
        let mut stale = Vec::new();
        for id in sys::tcx_programs_without_links(ifindex)? {
            match loaded_programs().flatten().find(|other| other.id() == id) {
                Some(other) if HOOKS.iter().any(|ours| ours.as_bytes() == other.name()) => {
                    stale.push(other.fd()?);
                }
                Some(_) => {}
                None => return Ok(None),
            }
        }
        let program = program.fd()?.try_clone()?;
        hook(BPF_PROG_ATTACH, ifindex, &program, BPF_F_BEFORE)?;
        stale
            .into_iter()
            .for_each(|program| drop(Self { ifindex, program }));
        Ok(Some(Self { ifindex, program }))
    }
}

impl Drop for PersistentProgram {
    fn drop(&mut self) {
        // The interface may have gone, and the program with it.
        _ = hook(BPF_PROG_DETACH, self.ifindex, &self.program, 0);
    }
}

fn hook(command: libc::c_int, ifindex: u32, program: &ProgramFd, flags: u32) -> io::Result<()> {
    let program = program.as_fd().as_raw_fd().cast_unsigned();
    // SAFETY: this is how both commands' arguments start, and it holds no address.
    unsafe {
        sys::bpf(
            command,
            &mut [ifindex, program, sys::BPF_TCX_INGRESS, flags],
        )
    }
    .map(drop)
}
