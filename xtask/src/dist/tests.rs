//! The package, made from the programs of this build and installed in a scratch root.

use std::fs::{self, File};
use std::process::Command;

use anyhow::Result;
use faircast_tests::{binaries, process};

use super::tree::Tree;
use super::*;

#[test]
fn the_package_installs_upgrades_and_purges() -> Result<()> {
    let out = workspace::target().join("tmp/package");
    let programs = binaries::path("faircastd")?.with_file_name("");
    let package = deb::build(&programs, Arch::host()?, &out, "none")?;
    let root = Tree(out.join("installed"));
    root.write("var/lib/dpkg/status", "")?;
    let dpkg = |action: &str| {
        root.sh(&format!(
            "PATH=$PATH:/usr/sbin:/sbin dpkg --root=\"$PWD\" --log=/dev/null --force-depends \
             --force-script-chrootless {action}"
        ))
    };
    let install = format!("--install '{}'", package.display());
    dpkg(&install)?;

    let depends = dpkg("--status faircast | grep ^Depends")?;
    assert!(depends.starts_with("Depends: libc6 (>= 2."), "{depends}");
    assert_eq!(root.sh("find etc -name '*.service'")?, "", "it is enabled");
    for (file, words) in [
        ("man/man8/faircastd.8.gz", "iface"),
        ("man/man8/faircastctl-reload.8.gz", "json"),
        ("man/man1/faircast-send.1.gz", "udp://"),
        ("man/man5/faircastd.toml.5.gz", "max_flows"),
        ("bash-completion/completions/faircastctl", "neighbors"),
        ("zsh/vendor-completions/_faircastd", "--iface"),
        ("fish/vendor_completions.d/faircast.fish", "perf"),
        ("faircast/faircast.lua", "Proto"),
        ("doc/faircast/docs/guide/install.md", "# Install"),
        ("doc/faircast/copyright", "Permission is hereby granted"),
        ("doc/faircast/crates.gz", "\naya v"),
    ] {
        let text = root.sh(&format!("zcat --force usr/share/{file}"))?;
        assert!(text.contains(words), "{file} lacks {words:?}");
    }

    // The unit's own command lines, which must be ones that the programs take.
    let unit = fs::read_to_string(root.0.join("lib/systemd/system/faircastd.service"))?;
    for (key, command) in [
        ("ExecStart=", faircast::agent::command()),
        ("ExecReload=", faircast::ctl::command()),
    ] {
        let line = unit.lines().find_map(|line| line.strip_prefix(key));
        command.try_get_matches_from(line.expect(key).split(' '))?;
    }

    let config = "etc/faircast/faircastd.toml";
    root.sh(&format!(r"sed -i '/^#key_file/!s/^#\([^ ]\)/\1/' {config}"))?;
    dpkg(&install)?;
    let mut check = Command::new(root.0.join("usr/bin/faircastctl"));
    let understood = process::output(check.arg("check").arg(root.0.join(config)))?;
    assert!(understood.contains("cameras"), "{understood}");

    dpkg("--purge faircast")?;
    assert_eq!(root.sh("find . -name '*faircast*'")?, "");
    Ok(fs::remove_dir_all(out)?)
}

#[test]
fn a_daemon_one_byte_too_large_is_refused() -> Result<()> {
    let path = std::env::temp_dir().join(format!("faircast-size-{}", std::process::id()));
    let file = File::create(&path)?;
    let verdicts = [5_300_000, 5_300_001].map(|size| {
        file.set_len(size).expect("a sparse file");
        ensure_small(&path).is_ok()
    });
    fs::remove_file(&path)?;
    assert_eq!(verdicts, [true, false]);
    Ok(())
}
