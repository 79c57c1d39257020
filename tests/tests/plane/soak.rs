//! Real daemons that restart and stall while a route flaps, on links with room to spare.
//! `cargo sim model n-ladder --faults` is the long form.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use faircast_tests::binaries;
use faircast_tests::daemon::{Daemon, start};
use faircast_tests::line::Line;
use faircast_tests::packet::Family;
use faircast_tests::traffic::Udp;

use crate::{HOST, ROUTER};

const ROUNDS: u32 = 12;
/// Longer than two epochs, so that the agent misses one.
const STALL: Duration = Duration::from_millis(700);

#[test]
fn no_fault_makes_a_healthy_mesh_drop_a_packet() -> Result<()> {
    let line = Line::new()?;
    // A second way from the source to the sink, past the router.
    line.source.ip(&format!(
        "link add past up type veth peer name past netns {}
         address add 10.0.3.1/24 dev past",
        line.sink.path()
    ))?;
    line.sink
        .ip("address add 10.0.3.2/24 dev past\nlink set past up")?;
    line.sink.sysctl(&[
        ("net.ipv4.conf.all.rp_filter", "0"),
        ("net.ipv4.conf.past.rp_filter", "0"),
    ])?;
    let (faircastd, both) = (binaries::path("faircastd")?, format!("{HOST} --iface past"));
    let mut command = line.router.command(&faircastd);
    let mut router = Daemon::launch(&faircastd, command.args(ROUTER.split(' ')))?;
    let mut ends = [start(&line.source, &both)?, start(&line.sink, &both)?];
    router.wait_for_neighbors(2)?;

    // Each delivery fails if its packet is lost. Those of the longer size get tallies.
    let (stamped, tallied) = (Udp::both(&line)?, Udp::both(&line)?);
    let mut flaps = 0;
    let mut traffic = |time: Duration| {
        let end = Instant::now() + time;
        while Instant::now() < end {
            flaps += 1;
            let via = ["10.0.0.1", "10.0.3.2"][flaps % 2];
            line.source
                .ip(&format!("route replace 10.0.1.2 via {via} src 10.0.0.2"))?;
            for _ in 0..20 {
                stamped.iter().try_for_each(|flow| flow.deliver(500))?;
                tallied.iter().try_for_each(|flow| flow.deliver(1450))?;
                sleep(Duration::from_millis(5));
            }
        }
        anyhow::Ok(())
    };
    for round in 0..ROUNDS {
        let mut delivered = Ok(());
        if round % 3 == 2 {
            router.kill()?;
            router.restart(&mut command)?;
        } else {
            let stalled = if round % 3 == 0 {
                &mut router
            } else {
                &mut ends[1]
            };
            stalled.process.signal(libc::SIGSTOP);
            delivered = traffic(STALL);
            stalled.process.signal(libc::SIGCONT);
        }
        delivered.and_then(|()| traffic(STALL)).with_context(|| {
            let daemons = ends.iter().chain([&router]);
            let dropped = Vec::from_iter(daemons.map(|daemon| daemon.counter("dropped").ok()));
            format!("in round {round}; the source, sink and router have dropped {dropped:?}")
        })?;
    }
    for daemon in ends.iter().chain([&router]) {
        assert_eq!(daemon.counter("dropped")?, 0);
    }
    assert!(ends[1].counter("stripped")? > 0);
    Ok(())
}

#[test]
fn an_agent_that_keeps_stalling_invents_no_queue() -> Result<()> {
    let line = Line::new()?;
    let source = start(&line.source, HOST)?;
    let mut router = start(&line.router, ROUTER)?;
    router.wait_for_neighbors(1)?;

    // It has no room for a stamp, so the router's agent times its tallies.
    let flow = Udp::open(&line, Family::V4)?;
    let traffic = |time: Duration| {
        let end = Instant::now() + time;
        while Instant::now() < end {
            flow.deliver(1472)?;
            sleep(Duration::from_millis(2));
        }
        anyhow::Ok(())
    };
    traffic(Duration::from_secs(4))?;
    for _ in 0..ROUNDS {
        router.process.signal(libc::SIGSTOP);
        let delivered = traffic(Duration::from_millis(500));
        router.process.signal(libc::SIGCONT);
        delivered?;
        traffic(Duration::from_millis(400))?;
    }
    assert_eq!(source.counter("dropped")? + router.counter("dropped")?, 0);
    Ok(())
}
