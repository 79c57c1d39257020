//! Debian's kernels, with the modules that a router might use.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use faircast_tests::process;

use super::big_endian;
use super::debian::{Apt, Arch};
use crate::workspace;

/// Those of Debian 12. The first is its default, and has no TCX.
pub const SERIES: [&str; 2] = ["6.1", "6.12"];

/// A tenth of the package, which matters because the guest holds them in memory.
const MODULES: &str = "*/modules.* */kernel/net/* */kernel/lib/* */kernel/crypto/* \
    */kernel/arch/*/crypto/* */mac80211_hwsim.ko* */wireguard.ko* */veth.ko* */tun.ko* */ifb.ko* \
    */dummy.ko* */drivers/virtio/*";

/// Leaves `vmlinuz` and `lib/modules` in the current directory.
const UNPACK: &str = r#"
    dpkg-deb --fsys-tarfile "$0" | tar --extract --wildcards './boot/vmlinu?-*' "$@"
    mv boot/vmlinu?-* vmlinuz
    find lib -name '*.ko.xz' -exec xz --decompress {} +
    PATH=$PATH:/usr/sbin depmod --basedir . "$(ls lib/modules)"
"#;

pub struct Kernel {
    pub image: PathBuf,
    /// What belongs in `/lib/modules`.
    pub modules: PathBuf,
}

impl Kernel {
    /// The newest of `series` at the time of the first call. Remove `target/kernel` to move on.
    pub fn fetch(arch: Arch, series: &str) -> Result<Self> {
        let tree = match arch {
            Arch::Mips => workspace::cached("kernel", (series, big_endian::KERNEL), |tree| {
                big_endian::build_kernel(series, tree)
            }),
            _ => workspace::cached("kernel", (arch, series, MODULES, UNPACK), |tree| {
                unpack(arch, series, tree)
            }),
        };
        let tree = tree.with_context(|| format!("cannot fetch Linux {series}"))?;
        Ok(Self {
            image: tree.join("vmlinuz"),
            modules: tree.join("lib/modules"),
        })
    }
}

fn unpack(arch: Arch, series: &str, tree: &Path) -> Result<()> {
    let flavour = match arch {
        Arch::Armhf => "armmp",
        Arch::Mipsel => "4kc-malta",
        _ => arch.name(),
    };
    let metapackage = if series == SERIES[0] {
        format!("linux-image-{flavour}")
    } else {
        format!("linux-image-{series}-{flavour}")
    };
    let apt = Apt::update(arch)?;
    let archive = apt.download(&apt.resolve(&metapackage)?)?;
    fs::create_dir(tree)?;
    let mut shell = Command::new("sh");
    shell.args(["-ec", UNPACK]).arg(&archive);
    process::output(shell.args(MODULES.split(' ')).current_dir(tree))?;
    Ok(fs::remove_file(archive)?)
}
