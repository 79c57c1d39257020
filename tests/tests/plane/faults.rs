//! Daemons that die, interfaces that go, and other people's filters.

use std::thread;
use std::time::Duration;

use anyhow::Result;
use faircast_tests::daemon::wait_until;
use faircast_tests::line::{Line, sh};
use faircast_tests::packet::Family;
use faircast_tests::traffic::Udp;

use crate::{ROUTER, capture, stamps, start, start_all, wait_for_stamp};

/// Overloads a slow link until FairCast thins the flow, then silences every daemon.
fn dropping_ends_after(signal: libc::c_int) -> Result<()> {
    let line = Line::new()?;
    sh(
        &line.router,
        "tc qdisc add dev east root tbf rate 400kbit burst 3000 latency 300ms",
    )?;
    let mut daemons = start_all(&line, ROUTER, true)?;
    let udp = Udp::open(&line, Family::V4)?;
    wait_until("FairCast drops", || {
        for _ in 0..100 {
            udp.sender.send(&[0; 500])?;
            thread::sleep(Duration::from_millis(3));
        }
        Ok(daemons[0].counter("dropped")? > 50)
    })?;
    for daemon in &mut daemons {
        daemon.process.signal(signal);
    }
    sh(&line.router, "tc qdisc del dev east root")?;

    // Longer than the lease.
    thread::sleep(Duration::from_secs(3));
    udp.drain()?;
    let wire = capture(&line.router, "west")?;
    (1..500).try_for_each(|len| udp.deliver(len))?;
    assert_eq!(stamps(&wire), []);
    Ok(())
}

#[test]
fn packets_pass_when_the_daemon_is_stopped() -> Result<()> {
    dropping_ends_after(libc::SIGSTOP)
}

#[test]
fn packets_pass_when_the_daemon_is_killed() -> Result<()> {
    dropping_ends_after(libc::SIGKILL)
}

#[test]
fn stamps_for_a_killed_daemon_do_no_harm_and_a_new_one_takes_over() -> Result<()> {
    let line = Line::new()?;
    let [_source, mut router, _sink] = start_all(&line, ROUTER, false)?;
    router.process.signal(libc::SIGKILL);
    router.process.wait(Duration::from_secs(10))?;
    let flows = Udp::both(&line)?;
    let wire = capture(&line.sink, "eth0")?;
    // The router is plain Linux now, and carries the source's stamps on.
    flows
        .iter()
        .try_for_each(|flow| wait_for_stamp(flow, &wire))?;

    let router = start(&line.router, ROUTER)?;
    wait_until("the new daemon strips and stamps", || {
        flows[0].deliver(100)?;
        Ok(router.counter("stripped")? > 0 && router.counter("stamped")? > 0)
    })
}

#[test]
fn a_recreated_interface_is_taken_up_again() -> Result<()> {
    let line = Line::new()?;
    let mut daemons = start_all(&line, ROUTER, false)?;
    for _ in 0..2 {
        line.router.ip("link del east")?;
        line.join_east()?;
        wait_for_stamp(
            &Udp::open(&line, Family::V4)?,
            &capture(&line.sink, "eth0")?,
        )?;
    }
    daemons
        .iter_mut()
        .try_for_each(|daemon| daemon.process.ensure_running())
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
