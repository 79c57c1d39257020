//! A feed for OpenWrt's SDK and for Gluon, which holds all that its packages are built from.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::dist::release::Release;
use crate::dist::tree::{self, Tree};
use crate::workspace;

/// `objects` are the eBPF objects, each with its name in the archive. Returns the archive.
pub fn build(objects: impl IntoIterator<Item = (PathBuf, String)>, out: &Path) -> Result<PathBuf> {
    if out.exists() {
        fs::remove_dir_all(out)?;
    }
    let (feed, release) = (Tree(out.to_owned()), Release::of_checkout()?);
    feed.copy_folder("packaging/openwrt/files", "faircast/files")?;
    feed.copy_folder("packaging/gluon", "gluon-faircast")?;

    // The SDK expects this folder in the archive, and caches archives by their names.
    let top = concat!("faircast-", env!("CARGO_PKG_VERSION"));
    let archive = format!("faircast-{}.tar.gz", release.version.replace('+', "-"));
    for (object, name) in objects {
        feed.copy(object, &format!("{top}/{name}"), 0o644)?;
    }
    let hash = feed.sh(&format!(
        "tar -C '{}' --exclude-vcs --exclude=target -cf - . | tar -C {top} -xf -
         {} faircast/{archive} {top}
         rm -r {top}
         sha256sum faircast/{archive} | head -c 64",
        workspace::root().display(),
        release.tar()
    ))?;
    let makefile = String::from_utf8(tree::read("packaging/openwrt/Makefile")?)?;
    let filled = format!("PKG_SOURCE:={archive}\nPKG_HASH:={hash}\n");
    let makefile = makefile.replace("PKG_SOURCE:=\nPKG_HASH:=\n", &filled);
    feed.write("faircast/Makefile", makefile)?;
    Ok(out.join("faircast").join(archive))
}
