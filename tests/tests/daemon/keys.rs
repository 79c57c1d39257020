//! The mesh key between real daemons.

use anyhow::Result;
use faircast_tests::daemon::{Daemon, wait_until};
use faircast_tests::line::Line;

use crate::{Config, Forger, HOST, ROUTER, level, lone_router, start, write};

const SECRETS: [&str; 2] = [
    "Zmlyc3Qga2V5IG9mIHRoZSBtZXNo",
    "c2Vjb25kIGtleSBvZiB0aGUgbWVzaA",
];

fn wait_for_shared_keys(daemon: &Daemon, count: u64) -> Result<()> {
    wait_until("the neighbour is authenticated", || {
        Ok(daemon.query("neighbors")?["neighbors"][0]["shared_keys"] == count)
    })
}

#[test]
fn only_a_sealed_complaint_counts() -> Result<()> {
    let (line, config) = (Line::new()?, Config::new("")?);
    let key = config.key("key", SECRETS[0])?;
    let arguments = format!("{HOST} --key-file {}", key.trim_matches('\''));
    let sink = start(&line.sink, &arguments)?;
    let mut beside = Forger::new(&line.router, "east")?;
    wait_until("forgeries are refused", || {
        beside.complain()?;
        Ok(sink.counter("reports_unauthenticated")? >= 5)
    })?;
    assert_eq!((level(&sink)?, sink.counter("reports_received")?), (0.0, 0));

    // A router that has the key, and believes anyone, passes the same complaint on under its seal.
    config.set(&format!("key_file = {key}\naccept_unsigned = true"))?;
    let router = config.start(&line.router, ROUTER)?;
    assert!(router.log()?.contains("protects nothing yet"));
    // It travels on only in the air that it came by, and the sink does not hear its own broadcasts.
    let mut behind = Forger::new(&line.sink, "eth0")?;
    wait_until("the sealed complaint counts", || {
        behind.complain()?;
        Ok(level(&sink)? == 1.0)
    })
}

#[test]
fn a_key_is_brought_in_and_changed_node_by_node() -> Result<()> {
    let (line, configs) = (Line::new()?, [Config::new("")?, Config::new("")?]);
    let (old, new) = (
        configs[0].key("old", SECRETS[0])?,
        configs[0].key("new", SECRETS[1])?,
    );
    let daemons = [
        configs[0].start(&line.router, "--iface east")?,
        configs[1].start(&line.sink, HOST)?,
    ];
    let steps = [
        (format!("key_file = {old}\naccept_unsigned = true"), 1),
        (format!("key_file = {old}"), 1),
        (format!("key_file = [{old}, {new}]"), 2),
        (format!("key_file = {new}"), 1),
    ];
    for (text, shared) in steps {
        for (config, daemon) in configs.iter().zip(&daemons) {
            config.set(&text)?;
            daemon.ctl("reload")?;
        }
        daemons
            .iter()
            .try_for_each(|daemon| wait_for_shared_keys(daemon, shared))?;
    }
    for daemon in &daemons {
        assert_eq!(daemon.counter("reports_unauthenticated")?, 0);
        let check = format!("check {}", configs[0].path.display());
        let said = [
            daemon.log()?,
            daemon.ctl("status --json")?,
            daemon.ctl(&check)?,
        ]
        .concat();
        assert!(
            !SECRETS.iter().any(|secret| said.contains(secret)),
            "{said}"
        );
    }

    // Neither end has stored anything, and they find each other again.
    let [router, mut sink] = daemons;
    sink.kill()?;
    wait_for_shared_keys(&configs[1].start(&line.sink, HOST)?, 1)?;
    assert!(
        router.counter("reports_unauthenticated")? > 0,
        "the new run was challenged"
    );
    Ok(())
}

#[test]
fn a_key_that_others_can_read_is_refused_or_warned_of() -> Result<()> {
    let (netns, config) = (lone_router()?, Config::new("")?);
    let daemon = config.start(&netns, "--iface wlan0")?;
    let key = config.key("key", SECRETS[0])?;
    write(&config.directory.join("key"), 0o644, SECRETS[0])?;
    config.set(&format!("key_file = {key}"))?;
    let refusal = daemon.ctl("reload").unwrap_err().to_string();
    assert!(
        refusal.contains("line 1, `key_file`") && refusal.contains("chmod o="),
        "{refusal}"
    );

    // Streams took such files before there was a mesh key.
    config.set(&format!(
        "[[recv]]\nlisten = '[::1]:7000'\nto = 'udp://[::1]:7001'\nkey_file = {key}"
    ))?;
    daemon.ctl("reload")?;
    assert!(daemon.log()?.contains("open to every user"));
    Ok(())
}
