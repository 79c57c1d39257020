//! Daemons that hang, die, meet their double, or are swamped.

use std::net::UdpSocket;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{panic, thread};

use anyhow::Result;
use faircast::plane::tcx_programs;
use faircast_tests::capture::ifindex;
use faircast_tests::daemon::{Daemon, wait_until};
use faircast_tests::line::{self, Line, sh};
use faircast_tests::packet::Family;
use faircast_tests::scratch::Scratch;
use faircast_tests::traffic::{Path, Udp};
use faircast_tests::{binaries, process};
use socket2::SockRef;

use crate::{
    HOST, NARROW, ROUTER, capture, stamps, start, start_last_hop, wait_for_drops, wait_for_stamp,
};

/// From a daemon's last sign of life to its last drop.
const LET_GO: Duration = Duration::from_secs(3);

/// Runs `fault` while routing traffic, which is never thinned, goes from the sink to the source one
/// datagram after the other. None may be lost.
fn while_forwarding(line: &Line, fault: impl FnOnce() -> Result<()>) -> Result<()> {
    let witness = Udp::open(Path::from(line).reversed(), Family::V4)?;
    SockRef::from(&witness.sender).set_tos_v4(48 << 2)?;
    thread::scope(|scope| {
        let (running, stopped) = mpsc::channel::<()>();
        let watch = scope.spawn(move || {
            let pause = || stopped.recv_timeout(Duration::from_millis(5));
            while pause() == Err(RecvTimeoutError::Timeout) {
                witness.deliver(100)?;
            }
            witness.deliver(100)
        });
        let result = fault();
        drop(running);
        result.and(watch.join().unwrap_or_else(|e| panic::resume_unwind(e)))
    })
}

fn has_tcx(daemon: &Daemon) -> Result<bool> {
    Ok(daemon.query("status")?["interfaces"][0]["hooks"][0] == "tcx")
}

fn filters_on_east(line: &Line) -> Result<usize> {
    let show = "tc filter show dev east ingress; tc filter show dev east egress";
    Ok(sh(&line.router, show)?.matches("name faircast_").count())
}

/// Overloads a slow link until FairCast thins the flow, then silences the router's daemon while the
/// load and the sink's complaints go on.
fn dropping_ends_after(line: &Line, router: &mut Daemon, signal: libc::c_int) -> Result<()> {
    let tc = |words: &str| sh(&line.router, &format!("tc qdisc {words}"));
    tc(&format!("add dev east root {NARROW}"))?;
    let udp = Udp::open(line, Family::V4)?;
    while_forwarding(line, || {
        wait_for_drops(&udp, router)?;
        router.process.signal(signal);
        let silenced = Instant::now();
        while silenced.elapsed() < LET_GO {
            udp.drain()?;
            udp.load()?;
            assert!(udp.drain()? > 0, "forwarding stopped");
        }
        tc("del dev east root")?;
        udp.drain()?;
        let wire = capture(&line.sink, "eth0")?;
        (1..500).try_for_each(|len| udp.deliver(len))?;
        assert_eq!(stamps(&wire), []);
        Ok(())
    })
}

#[test]
fn packets_pass_when_the_daemon_is_stopped() -> Result<()> {
    let line = Line::new()?;
    let [mut router, _sink] = start_last_hop(&line, true)?;
    dropping_ends_after(&line, &mut router, libc::SIGSTOP)?;

    router.process.signal(libc::SIGCONT);
    sh(
        &line.router,
        &format!("tc qdisc add dev east root {NARROW}"),
    )?;
    wait_for_drops(&Udp::open(&line, Family::V6)?, &router)
}

#[test]
fn packets_pass_when_the_daemon_is_killed() -> Result<()> {
    let line = Line::new()?;
    let [mut router, _sink] = start_last_hop(&line, true)?;
    let left_behind = if has_tcx(&router)? { 0 } else { 2 };
    dropping_ends_after(&line, &mut router, libc::SIGKILL)?;
    assert_eq!(filters_on_east(&line)?, left_behind);
    Ok(())
}

#[test]
fn a_new_daemon_takes_over_the_socket_and_the_filters_of_a_killed_one() -> Result<()> {
    let line = Line::new()?;
    let faircastd = binaries::path("faircastd")?;
    let mut command = line.router.command(&faircastd);
    command.args(ROUTER.split(' ')).args(["--mode", "observe"]);
    let mut router = Daemon::launch(&faircastd, &mut command)?;
    let _source = start(&line.source, &format!("{HOST} --mode observe"))?;
    let filters = filters_on_east(&line)?;
    let (flows, wire) = (Udp::both(&line)?, capture(&line.router, "west")?);
    wait_for_stamp(&flows[0], &wire)?;

    while_forwarding(&line, || {
        router.kill()?;
        assert!(router.socket().exists());
        // The source does not know, and its stamps must go no further.
        let beyond = capture(&line.sink, "eth0")?;
        for flow in &flows {
            wire.frames();
            wait_for_stamp(flow, &wire)?;
        }
        assert_eq!(stamps(&beyond), []);
        router.restart(&mut command)?;
        wait_until("the new daemon strips stamps", || {
            flows[0].deliver(100)?;
            Ok(router.counter("stripped")? > 0)
        })?;
        assert_eq!(filters_on_east(&line)?, filters);
        assert!(router.process.stop()?.success());
        Ok(())
    })?;
    assert_eq!(filters_on_east(&line)?, 0);
    let left = line
        .router
        .enter(|| Ok(tcx_programs(ifindex("west")?, false).unwrap_or_default()))?;
    assert_eq!(left, [0; 0]);
    Ok(())
}

#[test]
fn a_second_daemon_is_refused_and_leaves_the_first_alone() -> Result<()> {
    let line = Line::new()?;
    let [router, _sink] = start_last_hop(&line, false)?;
    let (filters, files) = (filters_on_east(&line)?, Scratch::new()?);
    let mut second = line.router.command(binaries::path("faircastd")?);
    second.args(["--iface", "east", "--socket"]);
    let refusal = process::output(second.arg(files.join("socket"))).unwrap_err();
    let expected = "another faircastd is running on east";
    assert!(refusal.to_string().contains(expected), "{refusal}");
    assert!(!files.join("socket").exists());

    assert_eq!(filters_on_east(&line)?, filters);
    wait_for_stamp(
        &Udp::open(&line, Family::V4)?,
        &capture(&line.sink, "eth0")?,
    )?;
    assert_eq!(router.log()?.matches("attached to east").count(), 1);
    Ok(())
}

#[test]
fn a_flood_of_new_flows_passes_and_is_forgotten() -> Result<()> {
    /// With as many senders, 16,384 flows: more than the table holds by default.
    const PORTS: usize = 128;
    let line = Line::new()?;
    let [router, _sink] = start_last_hop(&line, false)?;
    let old = Udp::open(&line, Family::V4)?;
    let bind = |address| {
        move || {
            (0..PORTS)
                .map(|_| Ok(UdpSocket::bind((address, 0))?))
                .collect()
        }
    };
    let senders: Vec<_> = line.source.enter(bind(line::source(Family::V4)))?;
    let receivers: Vec<_> = line.sink.enter(bind(line::sink(Family::V4)))?;
    for receiver in &receivers {
        receiver.set_read_timeout(Some(Duration::from_secs(10)))?;
        for sender in &senders {
            sender.send_to(b"flood", receiver.local_addr()?)?;
            assert_eq!(receiver.recv(&mut [0; 8])?, 5);
        }
        old.deliver(100)?;
    }
    wait_until("the overflow is counted", || {
        old.deliver(100)?;
        Ok(router.counter("untracked")? > 0)
    })?;
    // A flow that had its place keeps it, and once the flood has ebbed there is room for new ones.
    wait_for_stamp(&old, &capture(&line.sink, "eth0")?)?;
    wait_until("the flood is forgotten", || {
        Ok(router.query("status")?["flow_count"].as_u64() < Some(10))
    })?;
    wait_for_stamp(
        &Udp::open(&line, Family::V6)?,
        &capture(&line.sink, "eth0")?,
    )
}
