//! Only the runs need root. Building as root would leave a `target` that its owner cannot clean.

use std::env;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use faircast_tests::process;

pub fn is_root() -> bool {
    // SAFETY: takes no arguments and cannot fail.
    unsafe { libc::geteuid() == 0 }
}

/// Replaces this process with itself under sudo, with `options` added. Returns only on failure.
pub fn become_root(options: &[(&str, &Path)]) -> anyhow::Error {
    let mut sudo = Command::new("sudo");
    sudo.arg("--preserve-env=CARGO_TARGET_DIR,RUST_LOG");
    match env::current_exe() {
        Ok(xtask) => sudo.arg(xtask).args(env::args_os().skip(1)),
        Err(error) => return error.into(),
    };
    for (name, path) in options {
        sudo.arg(name).arg(path);
    }
    anyhow::Error::new(sudo.exec())
        .context("the lab makes network namespaces, so run it as root or install sudo")
}

/// Gives a directory that was written under sudo to the user behind it.
pub fn hand_back(directory: &Path) -> Result<()> {
    if let (Ok(user), Ok(group)) = (env::var("SUDO_UID"), env::var("SUDO_GID")) {
        let owner = format!("{user}:{group}");
        process::output(Command::new("chown").args(["-R", &owner]).arg(directory))?;
    }
    Ok(())
}
