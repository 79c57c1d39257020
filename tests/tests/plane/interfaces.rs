//! Interfaces that go, come back and change their names, and other people's filters on them.

use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result};
use faircast_tests::daemon::{Daemon, wait_until};
use faircast_tests::line::{Line, sh};
use faircast_tests::packet::Family;
use faircast_tests::traffic::Udp;

use crate::{ROUTER, capture, stamps, start_all, start_last_hop, wait_for_stamp};

fn wait_for_stamps_to_the_sink(line: &Line) -> Result<()> {
    wait_for_stamp(&Udp::open(line, Family::V4)?, &capture(&line.sink, "eth0")?)
}

fn recreate_east(line: &Line) -> Result<()> {
    line.router.ip("link del east")?;
    line.join_east()
}

/// The `index`th word of a line of `/proc`, as a number.
fn field(line: &str, index: usize) -> Result<u64> {
    let word = line.split_whitespace().nth(index);
    Ok(word.context("too few fields")?.parse()?)
}

/// In clock ticks, which are hundredths of a second.
fn cpu_time(daemon: &Daemon) -> Result<u64> {
    let stat = fs::read_to_string(format!("/proc/{}/stat", daemon.process.id()))?;
    Ok(field(&stat, 13)? + field(&stat, 14)?)
}

#[test]
fn a_recreated_interface_is_taken_up_again() -> Result<()> {
    let line = Line::new()?;
    let _daemons = start_last_hop(&line, false)?;
    for _ in 0..2 {
        recreate_east(&line)?;
        wait_for_stamps_to_the_sink(&line)?;
    }
    Ok(())
}

#[test]
fn a_renamed_interface_is_let_go_until_it_has_its_name_back() -> Result<()> {
    let line = Line::new()?;
    let [router, _sink] = start_last_hop(&line, false)?;
    let rename = |from, to, state: &str| {
        (line.router).ip(&format!(
            "link set {from} down\nlink set {from} name {to} up"
        ))?;
        wait_until(&format!("east is {state}"), || {
            Ok(router.query("status")?["interfaces"][1]["state"] == state)
        })
    };
    rename("east", "uplink", "missing")?;
    let (udp, wire) = (Udp::open(&line, Family::V4)?, capture(&line.sink, "eth0")?);
    for _ in 0..4 {
        udp.deliver(100)?;
        thread::sleep(faircast_mesh::EPOCH);
    }
    assert_eq!(stamps(&wire), []);
    assert_eq!(sh(&line.router, "tc filter show dev uplink egress")?, "");

    rename("uplink", "east", "up")?;
    wait_for_stamps_to_the_sink(&line)
}

#[test]
fn a_change_that_rtnetlink_had_no_room_to_report_is_followed() -> Result<()> {
    let line = Line::new()?;
    let [mut router, _sink] = start_last_hop(&line, false)?;
    router.process.signal(libc::SIGSTOP);
    let chatter = "link set lo mtu 9000\nlink set lo mtu 9001\n".repeat(100);
    wait_until("the daemon's socket overflows", || {
        line.router.ip(&chatter)?;
        let sockets = sh(&line.router, "cat /proc/net/netlink")?;
        let has_drops = |socket| field(socket, 8).is_ok_and(|drops| drops > 0);
        Ok(sockets.lines().any(has_drops))
    })?;
    recreate_east(&line)?;
    router.process.signal(libc::SIGCONT);
    wait_for_stamps_to_the_sink(&line)?;

    // A socket with an error that nobody collects is always ready, and would make the daemon spin.
    let before = cpu_time(&router)?;
    thread::sleep(Duration::from_secs(2));
    assert!(cpu_time(&router)? - before < 50);
    recreate_east(&line)?;
    wait_for_stamps_to_the_sink(&line)
}

/// Without TCX the qdisc takes the programs with it, as when SQM restarts.
#[test]
fn stamps_go_on_after_the_qdisc_is_deleted() -> Result<()> {
    let line = Line::new()?;
    sh(&line.router, "tc qdisc add dev east clsact")?;
    let _daemons = start_last_hop(&line, false)?;
    sh(&line.router, "tc qdisc del dev east clsact")?;
    wait_for_stamps_to_the_sink(&line)
}

#[test]
fn other_filters_keep_working() -> Result<()> {
    let line = Line::new()?;
    // Classic BPF that answers TC_ACT_SHOT to a frame of over 1000 bytes, and TC_ACT_OK to the rest.
    let filter = "bpf da bytecode '4,128 0 0 0,37 0 1 1000,6 0 0 2,6 0 0 0'";
    let show = "tc filter show dev west ingress; tc filter show dev east egress";
    sh(
        &line.router,
        "tc qdisc add dev west clsact; tc qdisc add dev east clsact",
    )?;
    let [_source, mut router, _sink] = start_all(&line, ROUTER, false)?;
    let udp = Udp::open(&line, Family::V4)?;
    let wire = capture(&line.sink, "eth0")?;
    for hook in ["west ingress", "east egress"] {
        sh(&line.router, "tc filter del dev west ingress")?;
        sh(&line.router, &format!("tc filter add dev {hook} {filter}"))?;
        // Had this arrived, the next delivery would find it in the place of its own.
        udp.sender.send(&[0; 1200])?;
        wire.frames();
        (0..2).try_for_each(|_| wait_for_stamp(&udp, &wire))?;
    }
    assert!(router.counter("stripped")? > 0);
    assert!(router.process.stop()?.success());
    assert!(sh(&line.router, show)?.contains("bytecode"));
    Ok(())
}
