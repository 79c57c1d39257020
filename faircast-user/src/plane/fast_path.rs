//! What the fast path must be told about Linux, and what it tells of the packets that it leaves.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;

use anyhow::{Context, Result};
use faircast_common::proof::Detour;

use super::Plane;

impl Plane {
    /// Packets that the fast path has left to Linux since it was loaded.
    pub fn detours(&self, detour: Detour) -> Result<u64> {
        let cpus = self.detours.get(&detour.0.into(), 0);
        Ok(cpus.context("cannot read counters")?.iter().sum())
    }

    /// Whether Linux may be checking TCP's windows. It would call a connection invalid for good
    /// once it had missed a window's worth, so no packet can be spent on finding out.
    pub fn tracks_tcp(&self) -> bool {
        self.fast_path && checks_windows(Path::new("/proc/sys/net"))
    }
}

fn checks_windows(sysctls: &Path) -> bool {
    let read = |name| fs::read_to_string(sysctls.join("netfilter").join(name));
    match read("nf_conntrack_count") {
        Ok(count) if count.trim() == "0" => false,
        Ok(_) => !read("nf_conntrack_tcp_be_liberal").is_ok_and(|it| it.trim() == "1"),
        // The module is not loaded, unless it is a jail that hides the file.
        Err(error) => error.kind() != ErrorKind::NotFound || !sysctls.join("ipv4").exists(),
    }
}
