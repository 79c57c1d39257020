//! What the daemon keeps after it has started, and that it is enough.

use std::fs;
use std::os::unix::fs::{PermissionsExt, chown};
use std::process::Command;

use anyhow::{Context, Result};
use faircast_tests::daemon::{Daemon, wait_until};
use faircast_tests::line::Line;
use faircast_tests::netns::Netns;
use faircast_tests::{binaries, process};

use crate::{Config, HOST, lone_router, start};

const DAC_READ_SEARCH: u64 = 1 << 2;
const NET_BIND_SERVICE: u64 = 1 << 10;
/// `CAP_NET_ADMIN`, `CAP_NET_RAW` and `CAP_BPF`.
const NEEDED: u64 = 1 << 12 | 1 << 13 | 1 << 39;
const NOBODY: u32 = 65534;

/// A field of `/proc/PID/status`, for each thread but the log's.
fn field(daemon: &Daemon, name: &str) -> Result<Vec<u64>> {
    field_of(daemon, name, false)
}

fn field_of(daemon: &Daemon, name: &str, log: bool) -> Result<Vec<u64>> {
    daemon.ctl("status")?;
    let threads = fs::read_dir(format!("/proc/{}/task", daemon.process.id()))?;
    let read = |status: String| {
        let value = status.lines().find_map(|line| line.strip_prefix(name));
        Ok(u64::from_str_radix(
            value.context("no such field")?.trim(),
            16,
        )?)
    };
    // A thread may end meanwhile.
    let statuses =
        threads.filter_map(|thread| fs::read_to_string(thread.ok()?.path().join("status")).ok());
    let wanted = |status: &String| status.starts_with("Name:\tlog\n") == log;
    statuses.filter(wanted).map(read).collect()
}

fn assert_holds(daemon: &Daemon, kept: u64) -> Result<()> {
    let expected = [
        ("CapEff:", kept),
        ("CapPrm:", kept),
        ("CapInh:", 0),
        ("CapAmb:", 0),
        ("NoNewPrivs:", 1),
    ];
    for (name, expected) in expected {
        let values = field(daemon, name)?;
        assert!(
            values.iter().all(|&value| value == expected),
            "{name} {values:x?}"
        );
    }
    assert_eq!(field_of(daemon, "CapPrm:", true)?, [0]);
    Ok(())
}

/// The daemon runs on `east`, and has a config file.
fn reattaches_and_reloads(line: &Line, daemon: &Daemon, config: &Config) -> Result<()> {
    line.router.ip("link del east")?;
    line.join_east()?;
    let sink = start(&line.sink, HOST)?;
    sink.wait_for_neighbors(1)?;
    daemon.wait_for_neighbors(1)?;
    config.set("mode = 'observe'")?;
    daemon.ctl("reload")?;
    assert_eq!(daemon.query("status")?["mode"], "observe");
    Ok(())
}

#[test]
fn root_keeps_three_capabilities_in_every_thread() -> Result<()> {
    // Looking the name up starts a third thread.
    let config = Config::new("[[send]]\nfrom = 'udp://127.0.0.1:5000'\nto = 'localhost:7000'")?;
    let line = Line::new()?;
    let daemon = config.start(&line.router, "--iface east")?;
    wait_until("there are three threads", || {
        Ok(field(&daemon, "CapBnd:")?.len() > 2)
    })?;
    assert!(field(&daemon, "CapBnd:")?.iter().all(|&set| set == NEEDED));
    assert_holds(&daemon, NEEDED)?;
    reattaches_and_reloads(&line, &daemon, &config)
}

#[test]
fn another_user_needs_only_the_documented_capabilities() -> Result<()> {
    let (line, config) = (Line::new()?, Config::new("")?);
    let faircastd = binaries::path("faircastd")?;
    // Where that user can reach it. By `cp`, so that no child inherits it open for writing.
    let copy = config.directory.join("faircastd");
    process::output(Command::new("cp").arg(&faircastd).arg(&copy))?;
    let script = r#"
        caps=+bpf,+net_admin,+net_raw,+perfmon
        for socket; do :; done
        chown 65534 "${socket%/*}"
        exec setpriv --reuid 65534 --regid 65534 --clear-groups --pdeathsig keep \
            --inh-caps $caps --ambient-caps $caps "$0" --iface east --config "$@""#;
    let mut command = line.router.command("sh");
    command.args(["-ec", script]).arg(copy).arg(&config.path);
    let daemon = Daemon::launch(&faircastd, &mut command)?;
    assert_holds(&daemon, NEEDED)?;
    reattaches_and_reloads(&line, &daemon, &config)
}

#[test]
fn interfaces_of_any_kind_may_still_come_later() -> Result<()> {
    let (netns, config) = (Netns::new()?, Config::new("multicast.lan = ['lan']")?);
    let daemon = config.start(&netns, "--iface wlan0 --iface tun0 --fast-path --wait")?;
    assert_holds(&daemon, NEEDED)?;
    netns.veth("wlan0", &netns, "lan")?;
    netns.ip("tuntap add tun0 mode tun\nlink set tun0 up")?;
    wait_until("all are attached", || {
        let interfaces = &daemon.query("status")?["interfaces"];
        Ok((0..3).all(|slot| interfaces[slot]["state"] == "up")
            && interfaces[0]["hooks"][1].is_string())
    })
}

#[test]
fn a_low_port_and_a_config_in_somebodys_home_keep_what_a_reload_needs() -> Result<()> {
    let (netns, config) = (lone_router()?, Config::new("metrics = '127.0.0.1:80'")?);
    let home = config.path.parent().context("no directory")?;
    chown(home, Some(NOBODY), Some(NOBODY))?;
    fs::set_permissions(home, fs::Permissions::from_mode(0o700))?;
    let daemon = config.start(&netns, "--iface wlan0")?;
    assert_holds(&daemon, NEEDED | NET_BIND_SERVICE | DAC_READ_SEARCH)?;
    config.set("metrics = '127.0.0.1:81'")?;
    daemon.ctl("reload").map(drop)
}
