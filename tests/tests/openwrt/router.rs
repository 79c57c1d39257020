//! A router of BusyBox, the packages' files and the real programs, with the stand-ins of `root` for the
//! rest of OpenWrt. It has its own root, processes and network.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use faircast_tests::daemon::wait_until;
use faircast_tests::netns::Netns;
use faircast_tests::process::{self, Process};
use faircast_tests::{binaries, scratch::Scratch};
use serde_json::Value;

/// `$1` is the checkout. OpenWrt's BusyBox lacks the programs that are removed.
const INSTALL: &str = r#"
mkdir -p bin dev proc sys tmp host/usr host/programs etc/faircast etc/config
cp -R "$1"/tests/tests/openwrt/root/. "$1"/packaging/openwrt/files/*/. .
cp "$(command -v busybox)" bin/
for program in $(busybox --list); do [ -e bin/$program ] || ln -s busybox bin/$program; done
rm bin/base64 bin/od bin/stat bin/diff
for program in faircast faircastd faircastctl; do ln -s /host/programs/$program usr/bin/; done
for libraries in /usr/lib/*-linux-gnu /usr/lib/ld-*; do ln -s "/host$libraries" lib/; done
ln -s /host/usr/lib64 lib64
ln -s tmp var
ln -s /bin/true sbin/ujail
: >dev/null; : >dev/urandom; : >etc/config/network
printf 'root:x:0:0::/:/bin/sh\nfaircast:x:32768:32768::/:/bin/false\n' >etc/passwd
printf 'root:x:0:\nfaircast:x:32768:faircast\n' >etc/group
chmod -R a+rX ."#;

/// `$1` is the folder of the programs.
const BOOT: &str = r#"
mount -o bind,ro /usr host/usr
mount -o bind,ro "$1" host/programs
mount --bind /dev/null dev/null
mount --bind /dev/urandom dev/urandom
mount -t proc proc proc
mount -t sysfs sysfs sys
exec chroot . /sbin/init"#;

const PATH: &str = "/usr/sbin:/usr/bin:/sbin:/bin";

pub struct Router {
    init: Process,
    pub netns: Netns,
    root: Scratch,
}

pub fn checkout() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

#[track_caller]
pub fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part:?} in:\n{text}");
    }
}

impl Router {
    pub fn new() -> Result<Self> {
        let (root, netns) = (Scratch::new()?, Netns::new()?);
        let mut install = Command::new("sh");
        install.args(["-ec", INSTALL, "sh"]).arg(checkout());
        process::output(install.current_dir(&*root))?;
        let init = Self::boot(&root, &netns)?;
        Ok(Self { init, netns, root })
    }

    /// One whose daemon is a stand-in that loads nothing, and so takes no time.
    pub fn without_daemon() -> Result<Self> {
        let router = Self::new()?;
        router.sh(r#"cd /usr/bin; rm faircastd
            printf '#!/bin/sh\ntrap "" HUP\nexec sleep 600\n' >faircastd; chmod 755 faircastd"#)?;
        Ok(router)
    }

    fn boot(root: &Path, netns: &Netns) -> Result<Process> {
        let mut command = netns.command("unshare");
        command.args(["--pid", "--kill-child", "sh", "-ec", BOOT, "sh"]);
        command.arg(binaries::path("")?).env("PATH", PATH);
        let mut init = Process::spawn(command.current_dir(root), &root.join("boot.log"))?;
        wait_until("the router is up", || {
            init.ensure_running()?;
            Ok(root.join("tmp/messages").exists())
        })?;
        Ok(init)
    }

    /// Ends every process, and keeps only what is on flash. No service is started.
    pub fn reboot(&mut self) -> Result<()> {
        self.init.signal(libc::SIGKILL);
        self.init.stop()?;
        fs::remove_dir_all(self.root.join("tmp"))?;
        self.init = Self::boot(&self.root, &self.netns)?;
        Ok(())
    }

    pub fn sh(&self, script: &str) -> Result<String> {
        let namespaces = format!("/proc/{}/ns", self.init.id());
        let mut command = Command::new("nsenter");
        command.args([
            format!("--pid={namespaces}/pid_for_children"),
            format!("--mount={namespaces}/mnt"),
            format!("--net={namespaces}/net"),
        ]);
        command.arg("chroot").arg(&*self.root);
        command.env_clear().env("PATH", PATH);
        process::output(command.args(["/bin/sh", "-ec", script])).context(script.to_owned())
    }

    pub fn write(&self, path: &str, text: &str) -> Result<()> {
        Ok(fs::write(self.root.join(&path[1..]), text)?)
    }

    pub fn read(&self, path: &str) -> Result<String> {
        fs::read_to_string(self.root.join(&path[1..])).context(path.to_owned())
    }

    /// What an action of a service says, and then its status, as `status 0`.
    pub fn service(&self, name: &str, action: &str) -> Result<String> {
        self.sh(&format!(
            "set +e; umask 077; /etc/init.d/{name} {action} 2>&1; echo status $?"
        ))
    }

    /// The same for a reload with this config.
    pub fn configure(&self, name: &str, uci: &str) -> Result<String> {
        self.write(&format!("/etc/config/{name}"), uci)?;
        self.service(name, "reload")
    }

    /// Fails unless `faircast` takes this config.
    pub fn apply(&self, uci: &str) -> Result<()> {
        assert_has(&self.configure("faircast", uci)?, &["status 0"]);
        Ok(())
    }

    /// A service's shipped config, with its examples in force.
    pub fn example(&self, name: &str) -> Result<String> {
        self.sh(&format!(r"sed 's/^#\(config\|\t\)/\1/' /etc/config/{name}"))
    }

    /// The process of an instance such as `faircast/instance1`, if it runs.
    pub fn process(&self, instance: &str) -> Option<String> {
        let script = format!("pid=$(cat /tmp/procd/{instance}.pid); kill -0 $pid; printf $pid");
        self.sh(&script).ok()
    }

    pub fn daemon(&self) -> Option<String> {
        self.process("faircast/instance1")
    }

    pub fn ubus(&self, method: &str, request: &Value) -> Result<Value> {
        self.write("/tmp/request", &request.to_string())?;
        let call = format!("/usr/libexec/rpcd/faircast call {method} </tmp/request");
        Ok(serde_json::from_str(&self.sh(&call)?)?)
    }

    pub fn ask(&self, method: &str) -> Result<Value> {
        self.ubus(method, &serde_json::json!({}))
    }

    pub fn wait_for_mode(&self, mode: &str) -> Result<()> {
        wait_until(mode, || Ok(self.ask("status")?["mode"] == mode))
            .with_context(|| self.read("/tmp/stderr").unwrap_or_default())
    }
}

impl Drop for Router {
    /// The first process of a namespace ignores SIGTERM.
    fn drop(&mut self) {
        self.init.signal(libc::SIGKILL);
    }
}
