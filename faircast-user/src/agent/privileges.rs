//! Gives up the capabilities that only starting needs.

use std::fs::OpenOptions;
use std::io::ErrorKind;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use caps::Capability::{
    CAP_BPF, CAP_DAC_OVERRIDE, CAP_DAC_READ_SEARCH, CAP_NET_ADMIN, CAP_NET_BIND_SERVICE,
    CAP_NET_RAW, CAP_SETPCAP, CAP_SYS_ADMIN,
};
use caps::{CapSet, CapsHashSet};

#[derive(Clone)]
pub struct Confinement {
    /// Those that a reload reads.
    pub files: Vec<PathBuf>,
    /// Whether it may have to listen below 1024.
    pub low_ports: bool,
}

impl Confinement {
    /// Capabilities belong to a thread and pass to those that it starts. So each thread that is
    /// started with all of them must call this, before it starts another.
    pub fn apply(&self) {
        confine(&self.files, self.low_ports).unwrap_or_else(complain);
    }
}

/// For a thread that needs none.
pub fn renounce() {
    keep_only(&CapsHashSet::new()).unwrap_or_else(complain);
}

fn complain(error: anyhow::Error) {
    log::warn!("cannot give up capabilities, and so keeps them: {error:#}");
}

fn confine(files: &[PathBuf], low_ports: bool) -> Result<()> {
    let held = caps::read(None, CapSet::Effective)?;
    // The second of each pair includes the first, and some containers grant only that.
    let least = |pair: [_; 2]| pair.into_iter().find(|cap| held.contains(cap));
    let mut kept = CapsHashSet::from([CAP_NET_ADMIN, CAP_NET_RAW]);
    kept.extend(least([CAP_BPF, CAP_SYS_ADMIN]));
    kept.extend(low_ports.then_some(CAP_NET_BIND_SERVICE));
    kept.retain(|cap| held.contains(cap));

    // As under sudo, with a config in somebody's home.
    caps::set(None, CapSet::Effective, &kept)?;
    if files.iter().any(|file| is_forbidden(file)) {
        kept.extend(least([CAP_DAC_READ_SEARCH, CAP_DAC_OVERRIDE]));
    }
    caps::set(None, CapSet::Effective, &held)?;
    keep_only(&kept)
}

fn keep_only(kept: &CapsHashSet) -> Result<()> {
    // Without the right to shrink the bounding set, this alone keeps `exec` from gaining any.
    nix::sys::prctl::set_no_new_privs()?;
    if caps::has_cap(None, CapSet::Effective, CAP_SETPCAP)? {
        for &cap in caps::read(None, CapSet::Bounding)?.difference(kept) {
            caps::drop(None, CapSet::Bounding, cap)?;
        }
    }
    // The ambient set goes with it.
    caps::clear(None, CapSet::Inheritable)?;
    caps::set(None, CapSet::Effective, kept)?;
    Ok(caps::set(None, CapSet::Permitted, kept)?)
}

fn is_forbidden(path: &Path) -> bool {
    let mut options = OpenOptions::new();
    let opened = options.read(true).custom_flags(libc::O_NONBLOCK).open(path);
    opened.is_err_and(|error| error.kind() == ErrorKind::PermissionDenied)
}
