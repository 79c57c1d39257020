//! Network namespaces that have no name. Only a descriptor holds one, so two runs cannot collide,
//! and the kernel removes it however its owner ends.

use std::ffi::{CStr, OsStr};
use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Arc;
use std::{panic, ptr, thread};

use anyhow::{Context, Result, ensure};

use crate::process;

pub struct Netns(Arc<File>);

impl Netns {
    /// A namespace with its loopback up, and no link to anywhere.
    pub fn new() -> Result<Self> {
        let file = on_own_thread(|| {
            unshare(libc::CLONE_NEWNET)?;
            File::open("/proc/thread-self/ns/net")
        });
        let file = file.context("cannot create a network namespace; run as root")?;
        let netns = Self(Arc::new(file));
        netns.ip("link set lo up")?;
        Ok(netns)
    }

    /// A path by which other processes can open the namespace, as `nsenter --net=` does.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }

    /// Runs `work` inside the namespace. Sockets that it opens stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        on_own_thread(|| {
            setns(&self.0).context("cannot enter a network namespace")?;
            work()
        })
    }

    /// A command that runs inside the namespace and, as under `ip netns exec`, sees its `/sys`.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        let netns = Arc::clone(&self.0);
        let enter = move || {
            setns(&netns)?;
            unshare(libc::CLONE_NEWNS)?;
            mount(c"none", c"/", libc::MS_SLAVE | libc::MS_REC)?;
            mount(c"sysfs", c"/sys", 0)
        };
        // SAFETY: between fork and exec the closure only makes system calls, and allocates nothing.
        unsafe { command.pre_exec(enter) };
        command
    }

    /// Runs `ip` commands, one to a line, without the leading `ip`.
    pub fn ip(&self, lines: &str) -> Result<()> {
        self.feed("ip", &["-batch", "-"], lines)
    }

    /// Loads an nftables ruleset.
    pub fn nft(&self, ruleset: &str) -> Result<()> {
        self.feed("nft", &["-f", "-"], ruleset)
    }

    /// Takes pairs such as `("net.ipv4.ip_forward", "1")`.
    pub fn sysctl(&self, settings: &[(&str, &str)]) -> Result<()> {
        self.enter(|| {
            settings.iter().try_for_each(|(key, value)| {
                ensure!(key.starts_with("net."), "{key} belongs to the whole host");
                fs::write(format!("/proc/sys/{}", key.replace('.', "/")), value)
                    .with_context(|| format!("cannot set {key}"))
            })
        })
    }

    /// Joins two namespaces with a veth pair, and brings both ends up.
    pub fn veth(&self, name: &str, peer: &Self, peer_name: &str) -> Result<()> {
        self.ip(&format!(
            "link add {name} up type veth peer name {peer_name} netns {}",
            peer.path()
        ))?;
        peer.ip(&format!("link set {peer_name} up"))
    }

    fn feed(&self, program: &str, arguments: &[&str], input: &str) -> Result<()> {
        let mut command = self.command(program);
        process::output_with_input(command.args(arguments), |to| Ok(writeln!(to, "{input}")?))?;
        Ok(())
    }
}

/// Namespaces belong to threads, and the caller's must stay where it is.
fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    let result = thread::scope(|scope| scope.spawn(work).join());
    result.unwrap_or_else(|payload| panic::resume_unwind(payload))
}

fn unshare(kind: libc::c_int) -> io::Result<()> {
    // SAFETY: takes no pointers.
    process::check(unsafe { libc::unshare(kind) })
}

fn setns(netns: &File) -> io::Result<()> {
    // SAFETY: takes no pointers, and the borrow keeps the descriptor open.
    process::check(unsafe { libc::setns(netns.as_raw_fd(), libc::CLONE_NEWNET) })
}

fn mount(kind: &CStr, target: &CStr, flags: libc::c_ulong) -> io::Result<()> {
    let (kind, target) = (kind.as_ptr(), target.as_ptr());
    // SAFETY: both strings are terminated and outlive the call, and `data` may be null.
    process::check(unsafe { libc::mount(kind, target, kind, flags, ptr::null()) })
}
