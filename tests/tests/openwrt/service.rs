//! `/etc/init.d/faircast`.

use anyhow::{Context, Result};
use faircast_common::report::PORT;
use faircast_tests::daemon::wait_until;

use crate::router::{Router, assert_has};

pub const LEAST: &str = "config faircast\nlist interface 'mesh0'\n";
pub const CONFIG: &str = "/tmp/etc/faircastd.toml";
const FIREWALL: &str = "/tmp/procd/faircast/instance1/data";
/// As in the manual.
const MAKE_KEY: &str =
    "(umask 077; head -c 32 /dev/urandom | sha256sum | head -c 64 >/etc/faircast/mesh.key)";

#[test]
fn one_interface_is_enough_and_none_starts_nothing() -> Result<()> {
    let router = Router::without_daemon()?;
    let shipped = router.read("/etc/config/faircast")?;
    for idle in [shipped, format!("{LEAST}option enabled 0")] {
        router.apply(LEAST)?;
        assert!(router.daemon().is_some());
        let port = format!("dest_port {PORT}\n");
        assert_has(&router.read(FIREWALL)?, &["device mesh0\n", &port]);
        assert_eq!(
            router.read(CONFIG)?,
            "interfaces = [\"mesh0\"]\nwait = true\n"
        );

        router.apply(&idle)?;
        assert_eq!(router.daemon(), None);
        assert_has(
            &router.read("/tmp/triggers.faircast")?,
            &["config faircast"],
        );
    }
    assert_eq!(router.read("/tmp/changed")?, "firewall\n".repeat(4));
    Ok(())
}

#[test]
fn every_option_reaches_the_daemon() -> Result<()> {
    let router = Router::without_daemon()?;
    router.sh(&format!("{MAKE_KEY}; echo phy0-mesh0 >/tmp/up.mesh"))?;
    router.write("/etc/more", "[[class]]\nname = \"more\"")?;
    router.apply(
        r#"config faircast main
        list interface mesh
        list interface phy0-mesh0
        list interface eth0.5
        list lan br-lan
        list relay 239.1.2.3
        list key_file /etc/faircast/mesh.key
        option include /etc/more
        option history /etc/faircast/history
        option allow_trials 0
        option mode observe
        option law paper
        option metrics '[::1]:9797'
        option tolerance 0.5
        option max_flows 2000
        option fast_path 1
        option on_demand yes
        option mcast_rate 24000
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
        &router.sh("find /etc -user faircast")?,
        &["faircast/history"],
    );
    let command = router.read("/tmp/procd/faircast/instance1/command")?;
    assert!(!command.contains("--history"), "{command}");
    let rules = router.read(FIREWALL)?;
    assert_has(&rules, &["device phy0-mesh0\n", "device eth0.5\n"]);
    let expected = r#"
        interfaces = ["phy0-mesh0", "eth0.5"]
        multicast = { lan = ["br-lan"], relay = ["239.1.2.3"], on_demand = true, mcast_rate = 24000 }
        key_file = ["/etc/faircast/mesh.key"]
        history = "/etc/faircast/history"
        allow_trials = false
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
fn an_included_table_of_multicast_joins_the_options() -> Result<()> {
    let router = Router::without_daemon()?;
    let uci = format!("{LEAST}option include /etc/more\nlist relay 239.1.2.3");
    let expected = "interfaces = ['mesh0']\nwait = true\nlaw = 'paper'
        multicast = { relay = ['239.1.2.3'], on_demand = true }";
    for included in [
        "law = 'paper'\r\n [ multicast ] # groups\r\non_demand = true",
        "law = 'paper'\nmulticast.on_demand = true",
    ] {
        router.write("/etc/more", included)?;
        router.apply(&uci)?;
        let config = router.read(CONFIG)?.parse::<toml::Table>()?;
        assert_eq!(config, expected.parse()?);
    }
    Ok(())
}

#[test]
fn interfaces_come_and_go_without_a_restart() -> Result<()> {
    const LONG: &str = "lm_net_wlan1_mesh_batadv_if";
    let mut router = Router::without_daemon()?;
    let network = format!("config interface mesh\nconfig interface {LONG}");
    router.write("/etc/config/network", &network)?;
    let event = |router: &Router, change: &str| {
        router.sh(&format!("cd /tmp; {change}; /etc/init.d/faircast reload"))?;
        router.daemon().context("there is no daemon")
    };

    router.apply(&format!("config faircast\nlist interface {LONG}"))?;
    assert_eq!(router.daemon(), None);
    assert_has(&router.read("/tmp/triggers.faircast")?, &[LONG]);
    router.apply(&format!(
        "config faircast\nlist interface mesh\nlist interface {LONG}"
    ))?;
    event(&router, "echo phy0-mesh0 >up.mesh")?;
    assert_has(&router.read(CONFIG)?, &[r#"["phy0-mesh0"]"#]);

    let both_up = format!("echo phy0-mesh0 >up.mesh; echo wlan1-mesh_29 >up.{LONG}");
    let daemon = event(&router, &both_up)?;
    let written = || router.sh("ls -i /etc/faircast/state; cat /tmp/changed");
    let before = written()?;
    for change in ["rm up.mesh", "rm up.*", &both_up] {
        assert_eq!(event(&router, change)?, daemon, "{change}");
    }
    assert_eq!(written()?, before);

    router.reboot()?;
    let daemon = event(&router, ":")?;
    assert_has(&router.read(CONFIG)?, &[r#""phy0-mesh0", "wlan1-mesh_29""#]);
    assert_eq!(event(&router, &both_up)?, daemon);
    assert_ne!(event(&router, "echo other0 >up.mesh")?, daemon);
    Ok(())
}

#[test]
fn a_bad_config_leaves_the_last_good_one_in_force_even_after_a_reboot() -> Result<()> {
    let mut router = Router::without_daemon()?;
    let example = router.example("faircast")?;
    let bad = |line| format!("{LEAST}list interface mesh1\n{line}");
    let said = router.configure("faircast", &bad("option mode enforced"))?;
    assert_has(&said, &["did you mean `enforce`", "status 1"]);
    assert_eq!(router.daemon(), None);

    router.sh(MAKE_KEY)?;
    router.apply(&example)?;
    let (good, daemon) = (router.read(CONFIG)?, router.daemon());
    for (line, cause) in [
        ("option tolerance 50%", "tolerance"),
        ("option mode 'observe", "Parse error"),
        ("list interface no_such_long_interface", "no_such_long"),
        ("option include missing.toml", "missing.toml"),
        ("option fast_path maybe", "true or false"),
    ] {
        let said = router.configure("faircast", &bad(line))?;
        assert_has(&said, &[cause, "status 1"]);
        assert_has(&router.ask("config")?["error"].to_string(), &[cause]);
        assert_eq!((&router.read(CONFIG)?, &router.daemon()), (&good, &daemon));
        assert!(!router.read(FIREWALL)?.contains("mesh1"));
    }

    router.reboot()?;
    let said = router.service("faircast", "start")?;
    assert_has(&said, &["true or false", "status 1"]);
    assert!(router.daemon().is_some() && router.read(CONFIG)? == good);
    router.apply(LEAST)?;
    assert_eq!(router.ask("config")?["applied"], true);
    Ok(())
}

#[test]
fn the_daemon_is_its_own_user_and_misses_no_reload() -> Result<()> {
    let router = Router::new()?;
    router.netns.ip("link add mesh0 up type veth")?;
    router.sh(MAKE_KEY)?;
    let keyed = format!("{LEAST}list key_file /etc/faircast/mesh.key\n");
    router.apply(&keyed)?;
    let daemon = router.daemon().context("there is no daemon")?;

    // It has read its config by the time that it leaves its mark.
    router.sh(&format!(
        "timeout 60 sh -c 'until ls /run/faircast/* 2>&1 | grep -q sock; do sleep 0.01; done'
         kill -STOP {daemon}"
    ))?;
    router.apply(&format!("{keyed}option mode observe"))?;
    router.sh(&format!("kill -CONT {daemon}"))?;
    router.wait_for_mode("observe")?;
    router.apply(&keyed)?;
    let status = router.ask("status")?;
    assert!(
        status["mode"] == "enforce" && status["keys"] == 1,
        "{status}"
    );

    let (net_admin, net_raw, bpf) = (1u64 << 12, 1 << 13, 1 << 39);
    let capabilities = format!("CapPrm:\t{:016x}", net_admin | net_raw | bpf);
    let process = router.sh(&format!("cat /proc/{daemon}/status"))?;
    assert_has(&process, &["Uid:\t32768\t32768", &capabilities]);

    wait_until("the log tells of it", || {
        Ok(router.read("/tmp/messages")?.contains("reloaded"))
    })?;
    let log = router.read("/tmp/messages")? + &router.read("/tmp/stderr")?;
    assert_has(&log, &["daemon.info faircastd", "attached to mesh0"]);
    assert!(
        !log.contains(".err") && !log.contains("faircastd:"),
        "{log}"
    );

    assert_has(&router.service("faircast", "stop")?, &["status 0"]);
    router.sh("test -s /run/faircast/history")?;
    assert_eq!(router.sh("find /run/ -name 'faircastd*'")?, "");
    Ok(())
}

#[test]
fn without_ujail_the_daemon_stays_root() -> Result<()> {
    let router = Router::without_daemon()?;
    router.sh("rm /sbin/ujail")?;
    router.apply(LEAST)?;
    assert!(router.daemon().is_some());
    assert!(router.read("/tmp/procd/faircast/instance1/user").is_err());
    Ok(())
}
