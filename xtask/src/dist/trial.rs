//! Installs the package on a small Debian with a real systemd, in QEMU.

use std::path::Path;

use anyhow::Result;

use crate::vm::debian::{self, Arch};
use crate::vm::guest::Guest;
use crate::vm::kernel::SERIES;
use crate::workspace;

const PACKAGES: &str = "systemd base-files base-passwd coreutils dash diffutils dpkg findutils grep \
    init-system-helpers iproute2 libc-bin libgcc-s1 perl-base sed usr-is-merged util-linux";

/// systemd must be process 1, so it gets a process namespace. It ends with the script's status.
const BOOT: &str = r#"
    mkdir /debian
    mount -t tmpfs -o mode=755 tmpfs /debian
    cd /debian
    tar -xf /debian.tar
    cp /faircast.deb /trial.sh .
    cp usr/share/base-passwd/passwd.master etc/passwd
    cp usr/share/base-passwd/group.master etc/group
    ln -sf dash bin/sh
    : >etc/machine-id
    mount -t devtmpfs devtmpfs dev
    cat >etc/systemd/system/trial.service <<UNIT
[Unit]
SuccessAction=exit-force
FailureAction=exit-force
[Service]
RuntimeMaxSec=900
ExecStart=/bin/sh -e /trial.sh
StandardOutput=file:/dev/console
UNIT
    container=trial unshare -fmp chroot . /lib/systemd/systemd --unit=trial.service \
        --show-status=no --log-level=crit
"#;

pub fn run(package: &Path, arch: Arch) -> Result<()> {
    let guest = Guest::new(arch, SERIES[0])?;
    guest.add(debian::system(arch, PACKAGES)?, "/debian.tar")?;
    guest.add(package, "/faircast.deb")?;
    guest.add(workspace::root().join("packaging/trial.sh"), "/trial.sh")?;
    guest.run(BOOT)
}
