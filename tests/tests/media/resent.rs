//! Real senders that retransmit, in real time. Each has a link of its own that carries 0.8 of it.

use std::net::UdpSocket;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use faircast::plane::Role;
use faircast_common::control::EPOCH_MILLIS;
use faircast_tests::daemon::wait_until;
use faircast_tests::line::{Line, sh};
use faircast_tests::netns::Netns;
use faircast_tests::process::Process;
use faircast_tests::rig::Rig;
use faircast_tests::scratch::Scratch;
use serde_json::Value;

use crate::record::{Datagram, drain, listen, record, replay};
use crate::stream::{LEVEL, LIVE, RTP, Stream, ffmpeg};
use crate::viewer::{Packing, TS};

/// In their commands, `PORT` stands for all but the last digit of a port. The stream is fed in at
/// 8, crosses the link to 0, and comes out at 9.
struct Programs {
    name: &'static str,
    sender: String,
    receiver: String,
    carries_rtp: bool,
    readable: bool,
    /// Its retransmissions look like any other packet.
    hides_copies: bool,
}

fn srt(name: &'static str, secret: &str) -> Programs {
    let program = "srt-live-transmit -q";
    Programs {
        name,
        sender: format!("{program} udp://127.0.0.1:PORT8 srt://10.0.1.2:PORT0{secret}"),
        receiver: format!("{program} srt://:PORT0{secret} udp://127.0.0.1:PORT9"),
        carries_rtp: false,
        readable: secret.is_empty(),
        hides_copies: false,
    }
}

fn rist(name: &'static str, options: &str) -> Programs {
    Programs {
        name,
        sender: format!("ristsender {options} -i udp://127.0.0.1:PORT8 -o rist://10.0.1.2:PORT0"),
        receiver: format!(
            "ristreceiver {options} -i rist://@10.0.1.2:PORT0 -o udp://127.0.0.1:PORT9"
        ),
        carries_rtp: false,
        readable: !options.contains("--secret"),
        hides_copies: options.contains("--secret"),
    }
}

/// WebRTC's way: NACKs (RFC 4585), and copies in a stream of their own (RFC 4588).
fn rtx() -> Programs {
    let launch = "gst-launch-1.0 -q rtpsession name=s rtp-profile=avpf";
    let caps = "caps=application/x-rtp,media=video,clock-rate=90000,encoding-name=H264,payload=96,\
                rtcp-fb-nack=true";
    let map = "payload-type-map=application/x-rtp-pt-map,96=(uint)97";
    let to = |host, port| format!("udpsink sync=false async=false host={host} port=PORT{port}");
    Programs {
        name: "RTP with RTX",
        sender: format!(
            "{launch} udpsrc port=PORT8 {caps} ! rtprtxsend {map} ! s.send_rtp_sink \
             s.send_rtp_src ! {} s.send_rtcp_src ! {} udpsrc port=PORT1 ! s.recv_rtcp_sink",
            to("10.0.1.2", 0),
            to("10.0.1.2", 1),
        ),
        receiver: format!(
            "{launch} udpsrc port=PORT0 {caps} ! s.recv_rtp_sink s.recv_rtp_src ! rtprtxreceive {map} \
             ! rtpssrcdemux ! application/x-rtp ! rtpjitterbuffer do-retransmission=true latency=500 ! {} \
             s.send_rtcp_src ! {} udpsrc port=PORT1 ! s.recv_rtcp_sink",
            to("127.0.0.1", 9),
            to("10.0.0.2", 1),
        ),
        carries_rtp: true,
        readable: true,
        hides_copies: false,
    }
}

struct Trial<'a> {
    programs: &'a Programs,
    stream: &'a Stream,
    /// All but the last digit.
    port: usize,
}

#[derive(Debug)]
struct Figures {
    /// Bytes that were handed to the link, and that crossed it, for each that the encoder made.
    load: f64,
    air: f64,
    shown: f64,
}

fn start(netns: &Netns, line: &str, port: usize, scratch: &Scratch) -> Result<Process> {
    let line = line.replace("PORT", &port.to_string());
    let mut words = line.split_whitespace();
    let mut command = netns.command(words.next().context("no program")?);
    let log = scratch.join(format!("{port}-{}", line.len()));
    Process::spawn(command.args(words), &log)
}

fn wait_for_port(netns: &Netns, port: String) -> Result<()> {
    wait_until(&format!("a program listens on {port}"), || {
        Ok(!sh(netns, &format!("ss -Hnua sport = {port}"))?.is_empty())
    })
}

/// With the headers of Ethernet, IP, UDP and SRT.
fn wire_bytes(stream: &Stream) -> usize {
    stream.sent.iter().map(|datagram| datagram.len() + 58).sum()
}

/// The queue holds half a second.
fn narrow(router: &Netns, trial: &Trial) -> Result<()> {
    let bytes = wire_bytes(trial.stream) / trial.stream.seconds * 8 / 10;
    let (port, queue) = (trial.port, bytes / 2);
    let script = format!(
        "tc class add dev east parent 1: classid 1:{port} htb rate {bytes}bps quantum 1500
         tc qdisc add dev east parent 1:{port} handle {port}: bfifo limit {queue}
         tc filter add dev east parent 1: protocol ip u32 match ip dport {port}0 0xffff flowid 1:{port}"
    );
    sh(router, &script).map(drop)
}

/// The queue counts its drops in packets, which are taken to be of the stream's mean size.
fn load_and_air(router: &Netns, trial: &Trial) -> Result<(f64, f64)> {
    let show = format!("tc -s -j qdisc show dev east parent 1:{}", trial.port);
    let queue = &serde_json::from_str::<Value>(&sh(router, &show)?)?[0];
    let count = |name: &str| queue[name].as_f64().context("no counter");
    let air = count("bytes")? / wire_bytes(trial.stream) as f64;
    Ok((air + count("drops")? / trial.stream.sent.len() as f64, air))
}

/// Under plain Linux if `level` is `None`.
fn run(trials: &[Trial], level: Option<u16>) -> Result<Vec<Figures>> {
    let (line, scratch) = (Line::new()?, Scratch::new()?);
    sh(&line.router, "tc qdisc add dev east root handle 1: htb")?;
    let attach = |level| {
        line.router.enter(|| {
            let mut rig = Rig::here(64, false)?;
            rig.level(level)?;
            Ok((rig.plane.attach("east", Role::Ethernet)?, rig))
        })
    };
    let mut plane = level.map(attach).transpose()?;
    let (mut processes, mut screens) = (Vec::new(), Vec::new());
    for trial @ &Trial { programs, port, .. } in trials {
        narrow(&line.router, trial)?;
        screens.push(listen(&line.sink, &format!("127.0.0.1:{port}9"))?);
        processes.push(start(&line.sink, &programs.receiver, port, &scratch)?);
        wait_for_port(&line.sink, format!("{port}0"))?;
        processes.push(start(&line.source, &programs.sender, port, &scratch)?);
        wait_for_port(&line.source, format!("{port}8"))?;
    }
    // For the handshakes.
    thread::sleep(Duration::from_secs(1));
    let socket = &line.source.enter(|| Ok(UdpSocket::bind("127.0.0.1:0")?))?;
    thread::scope(|scope| {
        let feeds = Vec::from_iter(trials.iter().map(|&Trial { stream, port, .. }| {
            let to = ("127.0.0.1", 10 * port as u16 + 8);
            scope.spawn(move || replay(socket, to, &stream.sent, stream.seconds, || true))
        }));
        while !feeds.iter().all(|feed| feed.is_finished()) {
            thread::sleep(Duration::from_millis(EPOCH_MILLIS));
            plane.iter_mut().try_for_each(|(_, rig)| rig.next_epoch())?;
        }
        feeds
            .into_iter()
            .try_for_each(|feed| feed.join().expect("no panic"))
    })?;
    // For the queue, and RIST's buffer.
    thread::sleep(Duration::from_millis(1500));
    let figures = |(trial, screen): (&Trial, &UdpSocket)| {
        let arrived: Vec<Datagram> = drain(screen);
        let (load, air) = load_and_air(&line.router, trial)?;
        let shown = trial.stream.viewer.share(&arrived)?;
        Ok(Figures { load, air, shown })
    };
    trials.iter().zip(&screens).map(figures).collect()
}

fn compare(all: &[Programs], seconds: usize) -> Result<()> {
    let film = |packing, output| {
        let script = ffmpeg(
            seconds,
            &format!("{LIVE} -g 25 -s 256x144 -b:v 1M {output}"),
        );
        Stream::new(packing, seconds, record(&script)?)
    };
    let ts = film(TS, "-f mpegts udp://127.0.0.1:5004?pkt_size=1316")?;
    let rtp = film(Packing::H264, RTP)?;
    let trials = Vec::from_iter(all.iter().zip(600..).map(|(programs, port)| Trial {
        stream: if programs.carries_rtp { &rtp } else { &ts },
        programs,
        port,
    }));
    let (plain, thinned) = thread::scope(|scope| {
        let plain = scope.spawn(|| run(&trials, None));
        let thinned = run(&trials, Some(LEVEL));
        (plain.join().expect("no panic"), thinned)
    });
    let rows = Vec::from_iter(all.iter().zip(plain?).zip(thinned?));
    for ((programs, plain), thinned) in &rows {
        println!(
            "{}: plain {plain:.2?}, thinned {thinned:.2?}",
            programs.name
        );
    }
    for ((programs, plain), thinned) in &rows {
        assert!(thinned.air < plain.air, "{}", programs.name);
        let relieved = thinned.load < plain.load;
        assert!(relieved || programs.hides_copies, "{}", programs.name);
        assert!(thinned.shown >= plain.shown, "{}", programs.name);
        // Nothing goes until two key frames have been seen, which costs a short run dearly.
        let helped = thinned.load < 0.95 && thinned.shown > 0.3;
        assert!(helped || !programs.readable, "{}", programs.name);
    }
    Ok(())
}

#[test]
fn srt_rist_and_rtx_use_less_air_and_show_more() -> Result<()> {
    compare(&[srt("SRT", ""), rist("RIST", "--profile 1"), rtx()], 10)
}

#[test]
#[ignore = "takes a minute, and prints the table in docs/design/dropping.md"]
fn so_do_their_other_forms() -> Result<()> {
    let all = [
        srt("SRT", ""),
        srt("SRT, encrypted", "?passphrase=0123456789"),
        rist("RIST, simple profile", "--profile 0"),
        rist("RIST, main profile", "--profile 1"),
        rist(
            "RIST, encrypted",
            "--secret 0123456789 --encryption-type 128",
        ),
        rtx(),
    ];
    compare(&all, 48)
}
