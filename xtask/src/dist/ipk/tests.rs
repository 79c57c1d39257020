//! The packages' layout, and their scripts under BusyBox's `ash` with stand-ins for OpenWrt.

use std::process::Command;

use faircast_tests::daemon::Daemon;
use faircast_tests::netns::Netns;
use faircast_tests::scratch::Scratch;
use faircast_tests::{binaries, process};
use serde_json::Value;

use super::*;

/// The files of a package, on a router with nothing but BusyBox and `faircastctl`.
struct Router {
    root: Scratch,
    package: &'static str,
}

impl Router {
    fn new(package: &'static str) -> Result<Self> {
        let root = Scratch::new()?;
        let tree = Tree(root.to_owned());
        let files = workspace::root()
            .join("packaging/openwrt/files")
            .join(package);
        let ctl = format!(
            "#!/bin/sh\necho $1 >>asked\nexec '{}' --socket socket \"$@\"\n",
            binaries::path("faircastctl")?.display()
        );
        tree.put("bin/faircastctl", ctl.as_bytes(), 0o755)?;
        tree.write("openwrt.sh", include_str!("openwrt.sh"))?;
        tree.sh(&format!(
            "cp -a '{}/.' . && busybox --install -s bin
             sed -i 's|=/var/etc/|=./var/etc/|; s|/lib/functions/network.sh|/dev/null|' etc/init.d/*",
            files.display()
        ))?;
        Ok(Self { root, package })
    }

    fn ash(&self, script: &str) -> Result<String> {
        let mut ash = Command::new(self.root.join("bin/ash"));
        ash.env("PATH", self.root.join("bin"))
            .current_dir(&*self.root);
        process::output(ash.args(["-c", script]))
    }

    /// What the service asks of procd after a change to `uci`, and its status.
    fn reload(&self, uci: &str) -> Result<String> {
        fs::write(self.root.join("etc/config").join(self.package), uci)?;
        self.ash(&format!(
            "reload_service() {{ rc_procd start_service; }}
             . ./openwrt.sh; . etc/init.d/{}; : >asked; reload_service; echo status $?",
            self.package
        ))
    }

    fn read(&self, path: &str) -> Result<String> {
        Ok(fs::read_to_string(self.root.join(path))?)
    }

    /// The example, with its settings in force.
    fn example(&self) -> Result<String> {
        self.ash(&format!(
            r"sed 's/^#\(config\|\t\)/\1/' etc/config/{}",
            self.package
        ))
    }
}

const LEAST: &str = "config faircast\nlist interface 'mesh0'\n";
const CONFIG: &str = "var/etc/faircastd.toml";
const RUNS: &str = "procd_set_param command /usr/bin/faircastd --config ./var/etc/faircastd.toml\n";

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part:?} in:\n{text}");
    }
}

#[test]
fn one_interface_is_enough_and_none_starts_nothing() -> Result<()> {
    let router = Router::new("faircast")?;
    let watching = "procd_add_reload_trigger faircast\n";
    for uci in [
        router.read("etc/config/faircast")?,
        format!("{LEAST}option enabled 0"),
    ] {
        let said = router.reload(&uci)?;
        assert_has(&said, &[watching, "status 0"]);
        assert!(!said.contains("procd_open_instance"), "{said}");
    }
    let port = format!("dest_port {}\n", faircast_common::report::PORT);
    assert_has(
        &router.reload(LEAST)?,
        &[
            RUNS,
            watching,
            "device mesh0\n",
            &port,
            "changed firewall",
            "status 0",
        ],
    );
    assert_eq!(
        router.read(CONFIG)?,
        "interfaces = [\"mesh0\"]\nwait = true\n"
    );
    Ok(())
}

#[test]
fn every_option_reaches_the_daemon() -> Result<()> {
    let router = Router::new("faircast")?;
    router.ash(r#"umask 077; head -c 32 /dev/urandom | base64 >key; printf '[[class]]\nname = "more"' >more"#)?;
    let said = router.reload(
        r#"config faircast main
        list interface mesh
        list interface eth0.5
        list lan br-lan
        list relay 239.1.2.3
        list key_file key
        option include more
        option mode observe
        option law paper
        option metrics '[::1]:9797'
        option tolerance 0.5
        option max_flows 2000
        option fast_path 1
        option on_demand yes
        option accept_unsigned off
        config class
        option name 'a "b" \ $(c)'
        option exempt 1
        option priority urgent
        list dscp EF
        list dscp 8
        config class cameras
        option source 10.0.9.0/24
        option destination 10.0.0.1
        option protocol udp
        option payload h264
        option max_delay 100ms
        option tolerance 0.25
        option weight 2
        list port 5004-5010
        list port 6000"#,
    )?;
    assert_has(
        &said,
        &[
            "device phy0-mesh0\n",
            "device eth0.5\n",
            "interface_trigger mesh\n",
            "status 0",
        ],
    );
    let expected = r#"
        interfaces = ["phy0-mesh0", "eth0.5"]
        multicast = { lan = ["br-lan"], relay = ["239.1.2.3"], on_demand = true }
        key_file = ["key"]
        mode = "observe"
        law = "paper"
        metrics = "[::1]:9797"
        tolerance = 0.5
        max_flows = 2000
        fast_path = true
        accept_unsigned = false
        wait = true
        class = [
            { name = "more" },
            { name = 'a "b" \ $(c)', exempt = true, priority = "urgent", dscp = ["EF", "8"] },
            { name = "cameras", source = "10.0.9.0/24", destination = "10.0.0.1", protocol = "udp", payload = "h264", max_delay = "100ms", tolerance = 0.25, weight = 2, port = ["5004-5010", "6000"] },
        ]"#;
    assert_eq!(
        router.read(CONFIG)?.parse::<toml::Table>()?,
        expected.parse()?
    );
    Ok(())
}

#[test]
fn a_bad_config_leaves_the_last_good_one_in_force() -> Result<()> {
    let router = Router::new("faircast")?;
    let example = router.example()?.replace("list key_file", "#");
    let bad = |line| format!("{LEAST}list interface mesh1\n{line}");
    let said = router.reload(&bad("option mode enforced"))?;
    assert_has(&said, &["did you mean `enforce`", "status 1"]);
    assert!(!said.contains(RUNS), "{said}");

    assert_has(&router.reload(&example)?, &[RUNS, "status 0"]);
    let good = router.read(CONFIG)?;
    for (line, cause) in [
        ("option tolerance 50%", "tolerance"),
        ("option fast_path maybe", "true or false"),
        ("option include missing.toml", "missing.toml"),
    ] {
        let said = router.reload(&bad(line))?;
        assert_has(&said, &[RUNS, cause, "status 1"]);
        assert!(
            !said.contains("device mesh1") && router.read(CONFIG)? == good,
            "{said}"
        );
    }
    Ok(())
}

#[test]
fn a_running_daemon_reloads_and_answers_rpcd() -> Result<()> {
    let router = Router::new("faircast")?;
    let rpcd = |words: &str| -> Result<Value> {
        let answer = router.ash(&format!("ash usr/libexec/rpcd/faircast {words}"))?;
        Ok(serde_json::from_str(&answer)?)
    };
    assert!(rpcd("call status")?["error"].is_string());
    assert!(rpcd("call reload").is_err());

    router.reload(LEAST)?;
    let netns = Netns::new()?;
    let arguments = format!("--config {}", router.root.join(CONFIG).display());
    let daemon = Daemon::start(&binaries::path("faircastd")?, &netns, &arguments)?;
    std::os::unix::fs::symlink(daemon.socket(), router.root.join("socket"))?;
    let fixed = router.read("var/etc/faircastd.fixed")?;
    assert_has(
        &router.reload(&format!("{LEAST}option mode observe"))?,
        &["status 0"],
    );
    assert_eq!(rpcd("call status")?["mode"], "observe");
    assert_eq!(router.read("var/etc/faircastd.fixed")?, fixed);

    let allowed: Value = serde_json::from_str(&router.read("usr/share/rpcd/acl.d/faircast.json")?)?;
    let allowed = allowed["faircast"]["read"]["ubus"]["faircast"]
        .as_array()
        .unwrap();
    for method in rpcd("list")?.as_object().unwrap().keys() {
        assert_eq!(rpcd(&format!("call {method}"))?["error"], Value::Null);
        assert!(allowed.contains(&method.as_str().into()), "{method}");
    }

    // This one is for procd, which restarts the daemon.
    assert_has(
        &router.reload(&format!("{LEAST}option max_flows 9"))?,
        &["status 0"],
    );
    assert_ne!(router.read("var/etc/faircastd.fixed")?, fixed);
    assert_eq!(router.read("asked")?, "check\n");
    Ok(())
}

#[test]
fn each_stream_is_a_command_that_the_tool_takes() -> Result<()> {
    let router = Router::new("faircast-streams")?;
    let more = "config recv in\noption listen '[::]:9000'\noption to udp://127.0.0.1:5004
        config rtp_client player\noption listen 0.0.0.0:5004\noption to udp://127.0.0.1:6000
        config send off\noption enabled 0";
    let said = router.reload(&(router.example()? + more))?;
    let instances = said.split("procd_open_instance").skip(1);
    let lines = Vec::from_iter(instances.map(|instance| {
        let parts = instance
            .lines()
            .filter_map(|line| line.split_once("_param command "));
        Vec::from_iter(parts.map(|(_, words)| words)).join(" ")
    }));
    assert_eq!(lines.len(), 4, "{said}");
    assert_has(
        &lines.join("\n"),
        &["--max-bps 2.5M", "--to 10.0.0.20:5004 --to 10.0.0.21:5004"],
    );
    for line in lines {
        faircast::tool::command().try_get_matches_from(line.split(' '))?;
    }
    Ok(())
}

/// As much of the SDK as it takes to run the Makefile's steps.
const RULES: &str = "
INCLUDE_DIR=$(TOPDIR)
PKG_INSTALL_DIR=$(TOPDIR)
INSTALL_DIR=install -d
INSTALL_BIN=install
CP=cp -fpR
LN=ln -sf
Build/Compile/Cargo=echo $(CARGO_PKG_VARS) $(RUST_PKG_FEATURES) $(PKG_VERSION) $(1)
define BuildPackage
$(1):
\t$(call Build/Compile)
\t$(call Package/$(1)/install,$(TOPDIR)/sdk/$(1))
endef
";

#[test]
fn the_packages_are_laid_out_as_the_feed_would() -> Result<()> {
    let scratch = Scratch::new()?;
    let tree = Tree(scratch.to_owned());
    for (path, text) in [
        ("bin/faircastd", "daemon"),
        ("bin/faircast", "tool"),
        ("rules.mk", RULES),
        ("package.mk", ""),
        ("feeds/packages/lang/rust/rust-package.mk", ""),
        (
            "lib/functions.sh",
            "default_postinst() { echo in $1; }; default_prerm() { echo out $1; }",
        ),
    ] {
        tree.write(path, text)?;
    }
    let packages = build(&scratch.join("bin"), Arch::Mips, &scratch.join("out"))?;
    assert_eq!(packages.len(), PACKAGES.len());
    for (file, Package { name, .. }) in packages.iter().zip(PACKAGES) {
        ensure_small(file)?;
        let members = tree.sh(&format!("busybox tar -xzvf '{}'", file.display()))?;
        assert_eq!(
            members,
            "./debian-binary\n./data.tar.gz\n./control.tar.gz\n"
        );
        let unpacked = tree.sh(&format!(
            "mkdir {name}; busybox tar -xzf data.tar.gz -C {name}; busybox tar -xzf control.tar.gz
             test -x {name}/etc/init.d/{name}; test -f {name}$(cat conffiles)
             export IPKG_INSTROOT=$PWD; busybox ash postinst; busybox ash prerm; cat control"
        ))?;
        let title = format!("in postinst\nout prerm\nPackage: {name}\n");
        assert_has(&unpacked, &[&title, "\nArchitecture: mips_24kc\n"]);

        let feed = workspace::root().join("packaging/openwrt");
        let made = tree.sh(&format!(
            "make -sC '{}' TOPDIR=$PWD CONFIG_BIG_ENDIAN=y {name}
             diff -r --no-dereference {name} sdk/{name} >&2
             [ \"$(cd {name}; find -executable | sort)\" = \"$(cd sdk/{name}; find -executable | sort)\" ]",
            feed.display()
        ))?;
        let object = musl::object(Arch::Mips).1;
        let version = env!("CARGO_PKG_VERSION");
        assert_has(
            &made,
            &[&format!(
                "/target/dist/openwrt/{object} router {version} faircast-user"
            )],
        );
    }
    assert_eq!(tree.sh("cat faircast/usr/bin/faircastctl")?, "daemon");
    Ok(())
}
