//! A virtual machine with no disk and no link to the outside, which runs from its initramfs.

use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result};
use faircast_tests::netns::Netns;
use faircast_tests::process;

use super::big_endian;
use super::console::{Console, Shell};
use super::debian::{self, Arch};
use super::kernel::Kernel;
use crate::workspace;

/// Any complaint of the kernel's is a panic, and a panic ends QEMU. The rest saves time.
const KERNEL_OPTIONS: &str = "quiet panic=-1 oops=panic panic_on_warn=1 softlockup_panic=1 \
    mitigations=off cryptomgr.notests init_on_alloc=0";

pub struct Guest {
    arch: Arch,
    kernel: Kernel,
    /// Not by default on MIPS, where a wait then takes minutes.
    pub counts_instructions: bool,
    /// Holds `root`, a tree of links to what the guest is given, and the archive of that.
    directory: PathBuf,
}

impl Guest {
    /// With BusyBox, whose applets give way to the programs in `/usr/bin`.
    pub fn new(arch: Arch, series: &str) -> Result<Self> {
        let name = format!("{series}-{}-{}", arch.name(), std::process::id());
        let guest = Self {
            arch,
            kernel: Kernel::fetch(arch, series)?,
            counts_instructions: !matches!(arch, Arch::Mipsel | Arch::Mips),
            directory: workspace::target().join("vm").join(name),
        };
        let busybox = match arch {
            Arch::Mips => big_endian::tools()?,
            _ => debian::unpack(arch, &["busybox-static"])?,
        };
        guest.add(busybox.join("bin/busybox"), "/busybox")?;
        guest.add(&guest.kernel.modules, "/lib/modules")?;
        guest.write_script("/init", include_str!("init.sh"))?;
        Ok(guest)
    }

    /// A file or a whole tree, unless the guest has something at `to` already.
    pub fn add(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) -> Result<()> {
        let from = from.as_ref();
        let from = fs::canonicalize(from).with_context(|| format!("no {}", from.display()))?;
        let to = self.place(to.as_ref())?;
        if !to.exists() {
            symlink(from, to)?;
        }
        Ok(())
    }

    /// One of this machine's programs, by path or by name, with its libraries. It goes in `/usr/bin`.
    pub fn add_program(&self, program: impl AsRef<Path>) -> Result<()> {
        let program = find(program.as_ref())?;
        let name = program.file_name().context("a program has a name")?;
        self.add(&program, Path::new("/usr/bin").join(name))?;
        let libraries = process::output(Command::new("ldd").arg(&program))?;
        let mut paths = libraries.split_whitespace().filter(|w| w.starts_with('/'));
        paths.try_for_each(|path| self.add(path, path))
    }

    /// Runs `script` under `sh -e`, and passes on all that the guest prints.
    pub fn run(self, script: &str) -> Result<()> {
        let console = Console::start(&mut self.qemu(script, Command::new)?)?;
        console.wait(|line| println!("{line}"))
    }

    /// Boots with an Ethernet card for each of `taps`, which come to be in `netns`.
    pub fn shell(&self, netns: &Netns, taps: [&str; 2]) -> Result<Shell> {
        let mut qemu = self.qemu(Shell::JOB, |program| netns.command(program))?;
        // Malta gives slots 18 and 19 one interrupt, which triggers on an edge. Two cards that shared it
        // would sooner or later hold it up between them, and never be heard again.
        for (tap, slot) in taps.iter().zip([18, 20]) {
            // Without offloads, so that each side checks the other's checksums.
            let plain = "script=no,downscript=no,vnet_hdr=off";
            let card = format!("virtio-net-pci,netdev={tap},addr={slot:x},romfile=");
            qemu.args(["-netdev", &format!("tap,id={tap},ifname={tap},{plain}")])
                .args(["-device", &card]);
        }
        Shell::on(Console::start(&mut qemu)?)
    }

    fn qemu(&self, job: &str, command: impl FnOnce(PathBuf) -> Command) -> Result<Command> {
        self.write_script("/job", job)?;
        let pack = "find -L . | cpio --create --format=newc --dereference --owner=0:0 >../initrd";
        let root = self.directory.join("root");
        process::output(Command::new("sh").args(["-ec", pack]).current_dir(root))?;

        let (program, machine, console) = match self.arch {
            Arch::Amd64 => ("qemu-system-x86_64", "-machine pc -m 2G", "ttyS0"),
            Arch::Arm64 => (
                "qemu-system-aarch64",
                "-machine virt -cpu cortex-a72 -m 2G",
                "ttyAMA0",
            ),
            Arch::Armhf => (
                "qemu-system-arm",
                "-machine virt,highmem=off -cpu cortex-a7 -m 512M",
                "ttyAMA0",
            ),
            Arch::Mipsel => (
                "qemu-system-mipsel",
                "-machine malta -cpu 24Kc -m 512M",
                "ttyS0",
            ),
            Arch::Mips => (
                "qemu-system-mips",
                "-machine malta -cpu 24Kc -m 256M",
                "ttyS0",
            ),
        };
        let mut qemu = command(find(Path::new(program))?);
        qemu.args(machine.split(' '))
            .args("-accel tcg -nodefaults -nic none -display none".split(' '))
            .args(["-serial", "stdio", "-no-reboot"])
            .args(["-append", &format!("console={console} {KERNEL_OPTIONS}")])
            .arg("-kernel")
            .arg(&self.kernel.image)
            .arg("-initrd")
            .arg(self.directory.join("initrd"));
        // The guest's clock counts instructions, one a nanosecond, and skips idle time. So it is a
        // steady 1 GHz router however busy the host is, and waiting costs nothing. Linux on the
        // Malta board measures its timer against the real-time clock, so that must follow.
        if self.counts_instructions {
            qemu.args(["-icount", "shift=0,sleep=off", "-rtc", "clock=vm"]);
        }
        process::die_with_parent(&mut qemu);
        Ok(qemu)
    }

    fn write_script(&self, path: &str, text: &str) -> Result<()> {
        let path = self.place(Path::new(path))?;
        fs::write(&path, text)?;
        Ok(fs::set_permissions(path, PermissionsExt::from_mode(0o755))?)
    }

    /// Where one of the guest's paths is on the host, with the directories that lead to it.
    fn place(&self, path: &Path) -> Result<PathBuf> {
        let path = self.directory.join("root").join(path.strip_prefix("/")?);
        fs::create_dir_all(path.parent().expect("it is inside the root"))?;
        Ok(path)
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.directory);
    }
}

/// Users other than root do not have `/usr/sbin` on their path.
pub fn find(program: &Path) -> Result<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    let directories = env::split_paths(&path).chain(["/usr/sbin".into()]);
    let mut candidates = directories.map(|directory| directory.join(program));
    let found = candidates.find(|candidate| candidate.is_file());
    found.with_context(|| {
        format!(
            "no {}; scripts/setup --routers installs it",
            program.display()
        )
    })
}
