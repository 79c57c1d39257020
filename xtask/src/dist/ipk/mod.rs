//! OpenWrt's packages, laid out as `packaging/openwrt/Makefile` has the SDK do it.

#[cfg(test)]
mod tests;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use super::release::Release;
use super::tree::Tree;
use super::{musl, notices};
use crate::vm::debian::Arch;
use crate::workspace;

/// In bytes, of the router's package. It is gzip, and the file systems on flash pack about as well.
const LARGEST: u64 = 1_500_000;

struct Package {
    /// Also that of its folder of files.
    name: &'static str,
    program: &'static str,
    link: Option<&'static str>,
    description: &'static str,
}

const PACKAGES: [Package; 2] = [
    Package {
        name: "faircast",
        program: "faircastd",
        link: Some("faircastctl"),
        description: "Fair streaming over Wi-Fi meshes",
    },
    Package {
        name: "faircast-streams",
        program: "faircast",
        link: None,
        description: "Rate-controlled streams and an RTP gateway",
    },
];

/// opkg takes only a package that names the router's own kind of processor.
fn processors(arch: Arch) -> &'static [&'static str] {
    match arch {
        Arch::Amd64 => &["x86_64"],
        Arch::Arm64 => &[
            "aarch64_generic",
            "aarch64_cortex-a53",
            "aarch64_cortex-a72",
        ],
        Arch::Armhf => &[
            "arm_cortex-a7",
            "arm_cortex-a7_neon-vfpv4",
            "arm_cortex-a9",
            "arm_cortex-a9_vfpv3-d16",
            "arm_cortex-a15_neon-vfpv4",
        ],
        Arch::Mipsel => &["mipsel_24kc", "mipsel_74kc"],
        Arch::Mips => &["mips_24kc"],
    }
}

/// Returns the packages, which it leaves in `out`. The router's come first.
pub fn build(programs: &Path, arch: Arch, out: &Path) -> Result<Vec<PathBuf>> {
    if out.exists() {
        fs::remove_dir_all(out)?;
    }
    let release = Release::of_checkout()?;
    let tar = format!(
        "tar --format=gnu --sort=name --numeric-owner --owner=0 --group=0 --mtime=@{} \
         --use-compress-program='gzip -9n' -cf",
        release.time
    );
    let mut built = Vec::new();
    for package in &PACKAGES {
        let Package {
            name, description, ..
        } = package;
        let tree = Tree(out.join(name).with_extension("tree"));
        package.lay_out(programs, &tree)?;
        tree.sh(&format!("{tar} data.tar.gz -C data ."))?;
        let size = fs::metadata(tree.0.join("data.tar.gz"))?.len();
        for processor in processors(arch) {
            let Release {
                version,
                maintainer,
                ..
            } = &release;
            let control = format!(
                "Package: {name}\nVersion: {version}\nLicense: {}\nSection: net\n\
                 Maintainer: {maintainer}\nArchitecture: {processor}\nInstalled-Size: {size}\n\
                 Description: {description}\n",
                env!("CARGO_PKG_LICENSE")
            );
            tree.write("control/control", control)?;
            let file = format!("{name}_{version}_{processor}.ipk");
            tree.sh(&format!(
                "{tar} control.tar.gz -C control .
                 {tar} ../{file} ./debian-binary ./data.tar.gz ./control.tar.gz"
            ))?;
            built.push(out.join(file));
        }
        fs::remove_dir_all(tree.0)?;
    }
    // Beside the packages and not in them, where it would take flash.
    fs::write(
        out.join("crates.txt"),
        notices::gather(musl::triples(arch).0)?,
    )?;
    Ok(built)
}

impl Package {
    fn lay_out(&self, programs: &Path, tree: &Tree) -> Result<()> {
        let Self { name, program, .. } = self;
        tree.write("debian-binary", "2.0\n")?;
        tree.copy(
            programs.join(program),
            &format!("data/usr/bin/{program}"),
            0o755,
        )?;
        if let Some(link) = self.link {
            std::os::unix::fs::symlink(program, tree.0.join("data/usr/bin").join(link))?;
        }
        let files = Tree(workspace::root().join("packaging/openwrt/files").join(name));
        for file in files.sh("find * -type f")?.lines() {
            let is_script = fs::read(files.0.join(file))?.starts_with(b"#!");
            let mode = if is_script { 0o755 } else { 0o644 };
            tree.copy(files.0.join(file), &format!("data/{file}"), mode)?;
        }
        tree.write("control/conffiles", format!("/etc/config/{name}\n"))?;
        for script in ["postinst", "prerm"] {
            let from = format!("packaging/openwrt/{script}");
            tree.copy(from, &format!("control/{script}"), 0o755)?;
        }
        Ok(())
    }
}

pub fn ensure_small(package: &Path) -> Result<()> {
    let size = fs::metadata(package)?.len();
    ensure!(
        size <= LARGEST,
        "{} has {size} bytes, and may have {LARGEST}",
        package.display()
    );
    Ok(())
}
