//! Forged reports and stamps, where there is no key to tell them by.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use faircast::plane::link_address;
use faircast_tests::capture::{self, Capture};
use faircast_tests::daemon::{Daemon, wait_until};
use faircast_tests::line::{self, Line};
use faircast_tests::netns::Netns;
use faircast_tests::packet::{Family, Stamp};
use faircast_tests::rig::{self, EAST, WEST};
use faircast_tests::traffic::Udp;
use socket2::{Domain, Socket, Type};

use crate::{Config, Forger, HOST, ROUTER, meanwhile, start};

/// Puts frames on a host's link, past any program there.
fn injector(host: &Netns) -> Result<Socket> {
    host.enter(|| {
        let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
        capture::set_option(&socket, libc::SOL_PACKET, libc::PACKET_QDISC_BYPASS, 1)?;
        socket.bind(&link_address(capture::ifindex("eth0")?, 0))?;
        Ok(socket)
    })
}

fn stamp(ttl: u8, survival: u8) -> Stamp {
    Stamp {
        version: 1,
        ttl,
        survival,
        ..Stamp::default()
    }
}

fn has_flow(daemon: &Daemon, wanted: impl Fn(&serde_json::Value) -> bool) -> Result<bool> {
    let flows = daemon.query("flows")?;
    Ok(flows["flows"].as_array().into_iter().flatten().any(wanted))
}

/// Sends `count` datagrams, and as many that are exempt. Returns the share of the first that is lost.
fn loss(flow: &Udp, exempt: &Udp, count: usize) -> Result<f64> {
    let mut arrived = 0;
    flow.drain()?;
    for _ in 0..count {
        flow.sender.send(&[0; 1000])?;
        exempt.deliver(1000)?;
        arrived += flow.drain()?;
        thread::sleep(Duration::from_millis(3));
    }
    Ok(1.0 - arrived as f64 / count as f64)
}

/// Two routers that each took their 0.3 would take 0.51.
fn two_routers_take_one_tolerance(goodbye: bool) -> Result<()> {
    let line = Line::new()?;
    let config = Config::new("tolerance = 0.3\n[[class]]\nsource = 'fd00::/8'\nexempt = true")?;
    let source = config.start(&line.source, HOST)?;
    let router = config.start(&line.router, ROUTER)?;
    source.wait_for_neighbors(1)?;
    router.wait_for_neighbors(1)?;
    let [flow, exempt] = Udp::both(&line)?;
    let ports = [flow.sender.local_addr()?, flow.sender.peer_addr()?].map(|end| end.port());
    // The flow's own packet, with a stamp that denies every drop. The sink's checksum test ends it.
    let denial = rig::arriving(Family::V4).with(|p| (p.ports, p.offloaded) = (ports, true));
    let denial = denial.stamped(stamp(denial.ttl, 255)).frame();
    let (wire, mut forger) = (injector(&line.source)?, Forger::new(&line.sink, "eth0")?);
    let impostor = Forger::new(&line.router, "west")?;
    let forge = || {
        wire.send(&denial)?;
        if goodbye {
            impostor.send(rig::mac(WEST), 0, &[])?;
        }
        forger.complain()
    };
    let lost = meanwhile(Duration::from_millis(50), forge, || {
        wait_until("the source yields", || {
            loss(&flow, &exempt, 100)?;
            Ok(source.counter("dropped")? > 200)
        })?;
        loss(&flow, &exempt, 1500)
    })?;
    assert!(lost > 0.1 && lost < 0.38, "{lost}");
    Ok(())
}

#[test]
fn forged_complaints_and_stamps_take_no_more_than_the_tolerance() -> Result<()> {
    two_routers_take_one_tolerance(false)
}

#[test]
fn nor_does_a_forged_goodbye_help() -> Result<()> {
    two_routers_take_one_tolerance(true)
}

#[test]
fn tcp_is_slowed_no_further_than_its_tolerance() -> Result<()> {
    let line = Line::new()?;
    line::sh(
        &line.source,
        "tc qdisc add dev eth0 root tbf rate 8mbit burst 5000 latency 50ms",
    )?;
    let router = Config::new("tolerance = 0.5")?;
    let router = router.start(&line.router, ROUTER)?;
    let listener = line
        .sink
        .enter(|| Ok(TcpListener::bind((line::sink(Family::V4), 0))?))?;
    let mut sender = line
        .source
        .enter(|| Ok(TcpStream::connect(listener.local_addr()?)?))?;
    let (mut receiver, _) = listener.accept()?;
    thread::spawn(move || (0..100_000).try_for_each(|_| sender.write_all(&[0; 1000])));
    receiver.set_read_timeout(Some(Duration::from_secs(60)))?;
    let mut rate = |seconds: u64| {
        let (start, mut bytes) = (Instant::now(), 0);
        while start.elapsed().as_secs() < seconds {
            bytes += receiver.read(&mut [0; 65536])?;
        }
        anyhow::Ok(bytes as f64 / start.elapsed().as_secs_f64())
    };
    let free = rate(3)?;
    let mut forger = Forger::new(&line.sink, "eth0")?;
    let held = meanwhile(
        Duration::from_millis(200),
        || forger.complain(),
        || {
            wait_until("the flow is slowed", || {
                rate(1)?;
                has_flow(&router, |flow| flow["state"] == "slowed")
            })?;
            rate(4)?;
            rate(6)
        },
    )?;
    // What the complaint asks for is a two-hundredth. The margin is for a busy machine.
    println!("TCP kept {:.2} of its rate", held / free);
    assert!(held > 0.15 * free, "{held} of {free}");
    Ok(())
}

/// From the source, with the TTL that the packet has now and the one it will have at the sink.
fn send_foreign_stamps(wire: &Socket) -> Result<()> {
    for packet in Family::BOTH.map(rig::arriving) {
        for ttl in [packet.ttl, packet.ttl - 1] {
            wire.send(&packet.stamped(stamp(ttl, 51)).frame())?;
        }
    }
    Ok(())
}

fn believes_a_stamp(daemon: &Daemon) -> Result<bool> {
    has_flow(daemon, |flow| flow["yielded"] != 0.0)
}

fn disregards_foreign_stamps(daemon: &Daemon, wire: &Socket) -> Result<()> {
    wait_until("stamps are disregarded", || {
        send_foreign_stamps(wire)?;
        Ok(daemon.counter("disregarded")? >= 40)
    })?;
    ensure!(!believes_a_stamp(daemon)?, "a foreign stamp is believed");
    Ok(())
}

#[test]
fn a_stamp_from_the_lan_or_the_wan_does_not_enter_the_mesh() -> Result<()> {
    for config in ["", "multicast.lan = ['west']"] {
        let (line, config) = (Line::new()?, Config::new(config)?);
        let edge = config.start(&line.router, "--iface east --mode observe")?;
        let sink = start(&line.sink, "--iface eth0 --mode observe")?;
        sink.wait_for_neighbors(1)?;
        let mesh = line.sink.enter(|| Capture::open("eth0"))?;
        disregards_foreign_stamps(&edge, &injector(&line.source)?)?;
        let frames = mesh.frames();
        let mut stamps = frames.iter().filter_map(|frame| Stamp::find(frame));
        assert!(frames.len() >= 40 && stamps.all(|stamp| stamp.survival == 255));
        assert!(!believes_a_stamp(&sink)?);
    }
    Ok(())
}

#[test]
fn a_stamp_that_a_plain_router_carried_is_not_believed() -> Result<()> {
    let line = Line::new()?;
    let (sink, wire) = (start(&line.sink, HOST)?, injector(&line.source)?);
    disregards_foreign_stamps(&sink, &wire)?;
    // The same stamps count once the router passes for a FairCast one.
    let router = Forger::new(&line.router, "east")?;
    wait_until("a neighbour's stamp is believed", || {
        router.send(rig::mac(EAST), 1500, &[])?;
        send_foreign_stamps(&wire)?;
        believes_a_stamp(&sink)
    })
}

#[test]
fn epochs_go_on_through_a_flood_of_reports() -> Result<()> {
    let line = Line::new()?;
    let router = start(&line.router, ROUTER)?;
    let (forger, mut count) = (Forger::new(&line.sink, "eth0")?, 0_u16);
    let flood = || {
        (0..100).try_for_each(|_| {
            count = count.wrapping_add(1);
            let [high, low] = count.to_be_bytes();
            forger.send([6, 0, 0, 0, high, low], 1500, &[5, 0])
        })
    };
    let refused = || {
        anyhow::Ok(router.counter("reports_over_limit")? + router.counter("reports_without_room")?)
    };
    let (udp, start) = (Udp::open(&line, Family::V4)?, Instant::now());
    meanwhile(Duration::from_millis(5), flood, || {
        wait_until("the flood is felt", || Ok(refused()? > 3000))?;
        // Only an epoch brings a flow's count up to date.
        (1..=4).try_for_each(|sent| {
            udp.deliver(100)?;
            wait_until("an epoch has run", || {
                has_flow(&router, |flow| flow["sent"] == sent)
            })
        })
    })?;
    router.wait_for_neighbors(256)?;
    let read = router.counter("reports_received")? + refused()?;
    assert!(read <= 2000 * (start.elapsed().as_secs() + 2), "{read}");
    Ok(())
}
