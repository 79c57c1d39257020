//! What goes into the package, and where.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail};
use faircast_tests::process;

use super::release::Release;
use super::tree::{self, Tree};
use super::{compile, manual, notices};
use crate::vm::debian::Arch;
use crate::workspace;

pub const PROGRAMS: [&str; 3] = ["faircastd", "faircastctl", "faircast"];
const DOC: &str = "usr/share/doc/faircast";
/// From the checkout, to the package.
const FILES: &[(&str, &str)] = &[
    ("packaging/faircastd.toml", "etc/faircast/faircastd.toml"),
    (
        "packaging/faircastd.service",
        "lib/systemd/system/faircastd.service",
    ),
    ("packaging/debian/conffiles", "DEBIAN/conffiles"),
    (
        "packaging/faircast.sysusers",
        "usr/lib/sysusers.d/faircast.conf",
    ),
    ("README.md", "usr/share/doc/faircast/README.md"),
    ("wireshark/faircast.lua", "usr/share/faircast/faircast.lua"),
];

/// Returns the package, which it leaves in `out`. `compressor` is one that `dpkg-deb -Z` takes.
pub fn build(programs: &Path, arch: Arch, out: &Path, compressor: &str) -> Result<PathBuf> {
    if out.exists() {
        fs::remove_dir_all(out)?;
    }
    let tree = Tree(out.join("root"));
    let release = Release::of_checkout()?;
    for name in PROGRAMS {
        tree.copy(programs.join(name), &format!("usr/bin/{name}"), 0o755)?;
    }
    for (from, to) in FILES {
        tree.copy(from, to, 0o644)?;
    }
    for script in ["postinst", "prerm", "postrm"] {
        let from = format!("packaging/debian/{script}");
        tree.copy(from, &format!("DEBIAN/{script}"), 0o755)?;
    }
    add_pages(&tree, "docs")?;
    tree.copy("CHANGELOG.md", &format!("{DOC}/CHANGELOG.md"), 0o644)?;
    let copyright = [
        tree::read("packaging/debian/copyright")?,
        tree::read("LICENSE-MIT")?,
    ];
    tree.write(&format!("{DOC}/copyright"), copyright.concat())?;
    manual::add(&tree, &release.date("+%F")?)?;
    tree.compress(
        &format!("{DOC}/crates"),
        notices::gather(compile::triples(arch)?.0)?,
    )?;
    tree.compress(&format!("{DOC}/changelog"), release.changelog()?)?;
    add_control(&tree, arch, &release)?;

    let package = out.join(format!("faircast_{}_{}.deb", release.version, arch.name()));
    let mut dpkg = Command::new("dpkg-deb");
    dpkg.env("SOURCE_DATE_EPOCH", release.time.to_string());
    dpkg.args(["--root-owner-group", "-Z", compressor, "--build"]);
    process::output(dpkg.arg(&tree.0).arg(&package))?;
    Ok(package)
}

/// `folder` is within the checkout, and keeps its layout, so that the pages' links hold.
fn add_pages(tree: &Tree, folder: &str) -> Result<()> {
    for entry in fs::read_dir(workspace::root().join(folder))? {
        let entry = entry?;
        let path = format!("{folder}/{}", entry.file_name().display());
        if entry.file_type()?.is_dir() {
            add_pages(tree, &path)?;
        } else {
            tree.copy(&path, &format!("{DOC}/{path}"), 0o644)?;
        }
    }
    Ok(())
}

fn add_control(tree: &Tree, arch: Arch, release: &Release) -> Result<()> {
    let sums = tree.sh("find lib usr -type f | LC_ALL=C sort | xargs md5sum")?;
    tree.write("DEBIAN/md5sums", sums)?;
    let size = tree.sh("du -k --apparent-size --summarize --exclude DEBIAN | cut -f1")?;
    let headers = tree.sh("LC_ALL=C readelf --dynamic --version-info usr/bin/*")?;
    let control = String::from_utf8(tree::read("packaging/debian/control")?)?
        .replace("${version}", &release.version)
        .replace("${arch}", arch.name())
        .replace("${maintainer}", &release.maintainer)
        .replace("${size}", size.trim())
        .replace("${libraries}", &libraries(&headers)?);
    tree.write("DEBIAN/control", control)
}

/// The packages that the programs need, from what `readelf` says of them. `dpkg-shlibdeps` would
/// want a source package, and for a cross-build the other architecture's libraries installed.
fn libraries(headers: &str) -> Result<String> {
    for needed in headers.lines().filter(|line| line.contains("(NEEDED)")) {
        let known = ["[libc.so", "[libm.so", "[ld-linux", "[libgcc_s.so"];
        if !known.iter().any(|name| needed.contains(name)) {
            bail!("no package is known for this library: {needed}");
        }
    }
    let glibc = headers.split("GLIBC_2.").skip(1).filter_map(|rest| {
        let minor = rest.split(|c: char| !c.is_ascii_digit()).next()?;
        minor.parse::<u32>().ok()
    });
    let glibc = glibc.max().context("the programs do not use glibc")?;
    Ok(format!("libc6 (>= 2.{glibc}), libgcc-s1"))
}
