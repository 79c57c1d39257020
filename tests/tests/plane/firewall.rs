//! Whatever Linux is told to do with a flow, the outcome is the same with and without the fast path.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use faircast_tests::capture::Capture;
use faircast_tests::daemon::{Daemon, wait_until};
use faircast_tests::line::{self, Line, sh};
use faircast_tests::packet::{ETHERNET_LEN, Family, Packet};
use faircast_tests::process::side_by_side;
use faircast_tests::rig;
use faircast_tests::traffic::Udp;

use crate::{ROUTER, capture, start_in_mode};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Forwarder {
    Linux,
    Tc,
    Xdp,
}

impl Forwarder {
    /// Linux comes first.
    const ALL: [Self; 3] = [Self::Linux, Self::Tc, Self::Xdp];

    fn start(self) -> Result<(Line, Daemon)> {
        let line = Line::new()?;
        sh(&line.source, "ethtool -K eth0 tx off")?;
        // A veth takes XDP's redirects only if its peer has GRO.
        if self == Self::Xdp {
            sh(&line.sink, "ethtool -K eth0 gro on")?;
        }
        let arguments = match self {
            Self::Linux => ROUTER.to_owned(),
            _ => format!("{ROUTER} --fast-path"),
        };
        let daemon = start_in_mode(&line.router, &arguments, false)?;
        Ok((line, daemon))
    }

    /// Repeats `send` until so many packets have gone fast, if any can.
    fn warm(
        self,
        daemon: &Daemon,
        packets: u64,
        mut send: impl FnMut() -> Result<()>,
    ) -> Result<()> {
        wait_until("packets go fast", || {
            send()?;
            Ok(self == Self::Linux || daemon.counter("fast_forwarded")? >= packets)
        })
    }
}

enum Rule {
    /// A chain, and what follows the match on the flow's port.
    Nft(&'static str, &'static str),
    /// A command of `ip` for each family, with `ANY` for all addresses and `PORT` for the flow's.
    Ip(&'static str),
}

/// What a flow sends at a time. Every second packet may differ.
const BURST: usize = 8;
const FIRST_PORT: u16 = 7000;

/// A kind of rule, how every second packet differs, and how many of a burst Linux lets through.
type Case = (&'static str, Rule, fn(&mut Packet), usize);

#[rustfmt::skip]
const CASES: [Case; 17] = {
    use Rule::{Ip, Nft};
    [
        ("accepting", Nft("passing", "ct state new,established accept"), |_| {}, BURST),
        ("dropping", Nft("passing", "drop"), |_| {}, 0),
        ("dropping before routing", Nft("arriving", "drop"), |_| {}, 0),
        ("dropping long packets", Nft("passing", "meta length > 1000 drop"), |p| *p = p.sized(1200), BURST / 2),
        ("dropping short packets", Nft("passing", "meta length < 200 drop"), |p| *p = p.sized(100), BURST / 2),
        ("dropping by sender", Nft("arriving", "ether saddr 02:00:00:00:00:09 drop"), |p| p.macs[0][5] = 9, BURST / 2),
        ("dropping by TTL", Nft("passing", "jump spent"), |p| p.ttl = 5, BURST / 2),
        ("masquerading", Nft("source", "masquerade"), |_| {}, BURST),
        ("forwarding a port", Nft("destination", "jump elsewhere"), |_| {}, BURST),
        ("setting the DSCP", Nft("passing", "jump class"), |_| {}, BURST),
        ("setting the TTL", Nft("passing", "jump renew"), |_| {}, BURST),
        ("routing by fwmark", Nft("arriving", "meta mark set 1"), |_| {}, BURST),
        ("routing by port", Ip("rule add ipproto udp dport PORT table 9"), |_| {}, BURST),
        ("a black hole", Ip("rule add ipproto udp dport PORT blackhole"), |_| {}, 0),
        ("IPsec on the way out", Ip("xfrm policy add src ANY dst ANY proto udp dport PORT dir out tmpl proto esp"), |_| {}, 0),
        ("IPsec on the way in", Ip("xfrm policy add src ANY dst ANY proto udp dport PORT dir fwd tmpl proto esp"), |_| {}, 0),
        ("a blocking policy", Ip("xfrm policy add src ANY dst ANY proto udp dport PORT dir fwd action block"), |_| {}, 0),
    ]
};

const CHAINS: &str = "table inet wall {
    chain arriving { type filter hook prerouting priority -150; }
    chain destination { type nat hook prerouting priority -100; }
    chain passing { type filter hook forward priority 0; }
    chain source { type nat hook postrouting priority 100; }
    chain spent { ip ttl < 10 drop; ip6 hoplimit < 10 drop; }
    chain class { ip dscp set cs1; ip6 dscp set cs1; }
    chain renew { ip ttl set 99; ip6 hoplimit set 99; }
    chain elsewhere { dnat ip to 10.0.1.3; dnat ip6 to fd00:1::3; }
}";

/// Table 9 leads to a second neighbour.
const DETOUR: &str = "neighbor add 10.0.1.3 lladdr 02:00:00:00:01:03 dev east
    neighbor add fd00:1::3 lladdr 02:00:00:00:01:03 dev east
    route add default via 10.0.1.3 table 9
    route add ::/0 via fd00:1::3 table 9";

fn apply_rules(line: &Line) -> Result<()> {
    let (mut nft, mut ip) = (
        CHAINS.to_owned(),
        vec!["rule add fwmark 1 table 9".to_owned()],
    );
    for ((_, rule, ..), port) in CASES.iter().zip(FIRST_PORT..) {
        match rule {
            Rule::Nft(chain, rest) => {
                nft += &format!("\nadd rule inet wall {chain} udp dport {port} {rest}");
            }
            Rule::Ip(command) => ip.push(command.replace("PORT", &port.to_string())),
        }
    }
    line.router.nft(&nft)?;
    for (version, any) in [(4, "0.0.0.0/0"), (6, "::/0")] {
        let script = ip
            .iter()
            .map(|command| format!("ip -{version} {command}\n"));
        sh(&line.router, &String::from_iter(script).replace("ANY", any))?;
    }
    Ok(())
}

/// A burst of each case's flow in each family. Returns the frames that came out, by case, once
/// `expected` of each burst have.
fn exchange(
    [near, far]: &[Capture; 2],
    source_port: u16,
    varies: bool,
    expected: fn(&Case) -> usize,
) -> Result<Vec<Vec<Vec<u8>>>> {
    for ((.., vary, _), port) in CASES.iter().zip(FIRST_PORT..) {
        for family in Family::BOTH {
            let packet = rig::arriving(family).with(|p| p.ports = [source_port, port]);
            let other = if varies {
                packet.with(vary)
            } else {
                packet.clone()
            };
            for packet in [packet, other].iter().cycle().take(BURST) {
                near.send(&packet.frame())?;
            }
        }
    }
    let mut frames = vec![Vec::new(); CASES.len()];
    wait_until("the bursts have arrived", || {
        for frame in far.frames() {
            let ip_len = if frame[ETHERNET_LEN] == 0x45 { 20 } else { 40 };
            let port = frame
                .get(ETHERNET_LEN + ip_len + 2..)
                .and_then(<[u8]>::first_chunk);
            let port = port.copied().map_or(0, u16::from_be_bytes);
            if let Some(case) = frames.get_mut(usize::from(port.wrapping_sub(FIRST_PORT))) {
                case.push(frame);
            }
        }
        Ok((frames.iter().zip(&CASES)).all(|(frames, case)| frames.len() >= 2 * expected(case)))
    })?;
    frames.iter_mut().for_each(|frames| frames.sort());
    Ok(frames)
}

#[test]
fn each_kind_of_rule_has_the_same_outcome() -> Result<()> {
    const RUNNING: u16 = 40000;
    const NEW: u16 = 40001;
    let outcomes = side_by_side(Forwarder::ALL, |forwarder| {
        let (line, daemon) = forwarder.start()?;
        line.router.ip(DETOUR)?;
        let wires = [capture(&line.source, "eth0")?, capture(&line.sink, "eth0")?];
        let unruled = exchange(&wires, RUNNING, false, |_| BURST)?;
        let warm = || exchange(&wires, RUNNING, false, |_| BURST).map(drop);
        forwarder.warm(&daemon, (CASES.len() * BURST) as u64, warm)?;

        apply_rules(&line)?;
        // The daemon has read the news once it has answered twice.
        daemon.query("status")?;
        let before = daemon.counter("fast_forwarded")?;
        let ruled = [RUNNING, NEW].map(|port| exchange(&wires, port, true, |case| case.3));
        if forwarder != Forwarder::Linux {
            wait_until("status accounts for the packets", || {
                exchange(&wires, NEW, true, |case| case.3)?;
                let status = daemon.query("status")?;
                let has = |reason| status["slow_path"][reason].as_u64() > Some(0);
                Ok(["proving", "diverted", "altered"].into_iter().all(has)
                    && status["counters"]["fast_forwarded"].as_u64() > Some(before))
            })?;
            let shown = daemon.ctl("status")?;
            ensure!(
                shown.contains("Fast path: ") && shown.contains("slow: dropped"),
                "{shown}"
            );
        }
        let [running, new] = ruled;
        Ok([unruled, running?, new?])
    })?;

    let [unruled, ruled, _] = &outcomes[0];
    for (index, (what, .., passing)) in CASES.iter().enumerate() {
        assert_eq!(ruled[index].len(), 2 * passing, "{what}");
        assert_eq!(ruled[index] == unruled[index], index == 0, "{what}");
        for (forwarder, outcome) in Forwarder::ALL.iter().zip(&outcomes) {
            for (phase, flow) in ["no rule", "a running flow", "a new flow"]
                .iter()
                .enumerate()
            {
                let is_same = outcome[phase][index] == outcomes[0][phase][index];
                assert!(is_same, "{what}, with {flow}, in {forwarder:?}");
            }
        }
    }
    Ok(())
}

#[test]
fn a_one_way_stream_finds_its_next_hop_again() -> Result<()> {
    side_by_side(Forwarder::ALL, |forwarder| {
        let (line, daemon) = forwarder.start()?;
        line.router.sysctl(&[
            ("net.ipv4.neigh.east.base_reachable_time_ms", "500"),
            ("net.ipv4.neigh.east.delay_first_probe_time", "1"),
            ("net.ipv4.neigh.east.retrans_time_ms", "100"),
        ])?;
        line.router.ip("neighbor del 10.0.1.2 dev east")?;
        let flow = Udp::open(&line, Family::V4)?;
        forwarder.warm(&daemon, 50, || (0..20).try_for_each(|_| flow.deliver(100)))?;
        line.sink.ip("link set eth0 address 02:00:00:00:01:09")?;
        wait_until("the stream arrives again", || {
            flow.sender.send(&[0; 100])?;
            Ok(flow.drain()? > 0)
        })
    })
    .map(drop)
}

const DROP_INVALID: &str = "add table inet wall
    add chain inet wall passing { type filter hook forward priority 0; }
    add rule inet wall passing ct state invalid drop";

#[derive(Clone, Copy, PartialEq)]
enum Tracking {
    Strict,
    /// It does not check windows.
    Liberal,
    /// It begins once the connection has gone fast.
    Late,
}

#[test]
fn tracked_tcp_outlives_the_daemon() -> Result<()> {
    // More than a window, which is all that tracking may miss.
    const PIECES: usize = 200;
    let cases = [
        (Forwarder::Linux, Tracking::Strict),
        (Forwarder::Tc, Tracking::Strict),
        (Forwarder::Tc, Tracking::Late),
        (Forwarder::Xdp, Tracking::Liberal),
    ];
    side_by_side(cases, |(forwarder, tracking)| {
        let (line, mut daemon) = forwarder.start()?;
        if tracking != Tracking::Late {
            line.router.nft(DROP_INVALID)?;
        }
        if tracking == Tracking::Liberal {
            (line.router).sysctl(&[("net.netfilter.nf_conntrack_tcp_be_liberal", "1")])?;
        }
        let address = (line::sink(Family::V4), FIRST_PORT);
        let listener = line.sink.enter(|| Ok(TcpListener::bind(address)?))?;
        let mut sender = line.source.enter(|| Ok(TcpStream::connect(address)?))?;
        let (mut receiver, _) = listener.accept()?;
        sender.set_nodelay(true)?;
        receiver.set_read_timeout(Some(Duration::from_secs(10)))?;
        let mut carry = || {
            (0..PIECES).try_for_each(|_| {
                sender.write_all(&[0; 8000])?;
                (receiver.read_exact(&mut [0; 8000])).context("the connection has stalled")
            })
        };
        if forwarder == Forwarder::Linux || tracking != Tracking::Strict {
            forwarder.warm(&daemon, 1000, &mut carry)?;
        } else {
            // For as long as a connection that is not tracked takes to go fast.
            for _ in 0..4 {
                carry()?;
                std::thread::sleep(faircast_mesh::EPOCH);
            }
            let status = daemon.query("status")?;
            ensure!(status["slow_path"]["tracked_tcp"].as_u64() > Some(0));
            ensure!(status["counters"]["fast_forwarded"] == 0);
        }
        if tracking == Tracking::Late {
            line.router.nft(DROP_INVALID)?;
            carry()?;
        }
        daemon.kill()?;
        carry()
    })
    .map(drop)
}
