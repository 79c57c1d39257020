//! OpenWrt's packages, laid out as `packaging/openwrt/Makefile` has the SDK do it.

pub mod feed;
#[cfg(test)]
mod tests;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use super::release::Release;
use super::tree::Tree;
use super::{musl, notices};
use crate::vm::debian::Arch;

/// In bytes, of the router's package. It is gzip, and the file systems on flash pack about as well.
const LARGEST: u64 = 1_500_000;

struct Package {
    /// Also that of its folder of files.
    name: &'static str,
    /// A package without one suits every processor, and is no service.
    program: Option<&'static str>,
    link: Option<&'static str>,
    concerns_rpcd: bool,
    /// The fields of its control file that are its own.
    control: &'static str,
}

const PACKAGES: [Package; 3] = [
    Package {
        name: "faircast",
        program: Some("faircastd"),
        link: Some("faircastctl"),
        concerns_rpcd: true,
        // One file serves every release, and only a kernel without TCX needs the modules.
        control: "Section: net\nRecommends: kmod-sched-core, kmod-sched-bpf\n\
                  Require-User: faircast:faircast\nDescription: Fair streaming over Wi-Fi meshes",
    },
    Package {
        name: "faircast-streams",
        program: Some("faircast"),
        link: None,
        concerns_rpcd: false,
        control: "Section: net\nDescription: Rate-controlled streams and an RTP gateway",
    },
    Package {
        name: "luci-app-faircast",
        program: None,
        link: None,
        concerns_rpcd: true,
        control: "Section: luci\nDepends: luci-base, faircast\nDescription: FairCast's pages for LuCI",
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
    let tar = release.tar();
    let mut built = Vec::new();
    for package in &PACKAGES {
        let Package { name, control, .. } = package;
        let tree = Tree(out.join(name).with_extension("tree"));
        package.lay_out(programs, &tree)?;
        tree.sh(&format!("{tar} data.tar.gz -C data ."))?;
        let size = fs::metadata(tree.0.join("data.tar.gz"))?.len();
        for processor in package.program.map_or(&["all"][..], |_| processors(arch)) {
            let Release {
                version,
                maintainer,
                ..
            } = &release;
            let control = format!(
                "Package: {name}\nVersion: {version}\nLicense: {}\n\
                 Maintainer: {maintainer}\nArchitecture: {processor}\nInstalled-Size: {size}\n\
                 {control}\n",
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
        let name = self.name;
        tree.write("debian-binary", "2.0\n")?;
        tree.copy_folder(&format!("packaging/openwrt/files/{name}"), "data")?;
        if let Some(program) = self.program {
            let path = format!("data/usr/bin/{program}");
            tree.copy(programs.join(program), &path, 0o755)?;
            if let Some(link) = self.link {
                std::os::unix::fs::symlink(program, tree.0.join("data/usr/bin").join(link))?;
            }
            tree.sh(&format!(
                "mkdir -m 755 data/etc/faircast; chmod 600 data/etc/config/{name}"
            ))?;
            tree.write("control/conffiles", format!("/etc/config/{name}\n"))?;
        }
        let mut scripts = vec![("postinst", "postinst"), ("prerm", "prerm")];
        if self.concerns_rpcd {
            scripts.extend([("reload-rpcd", "postinst-pkg"), ("reload-rpcd", "postrm")]);
        }
        for (from, to) in scripts {
            let from = format!("packaging/openwrt/{from}");
            tree.copy(from, &format!("control/{to}"), 0o755)?;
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
