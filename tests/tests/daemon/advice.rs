//! Advice, from a real daemon to a real encoder.

use std::fs;
use std::io::{self, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::process::Stdio;
use std::sync::Mutex;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use faircast_net::advice::Adviser;
use faircast_net::clock;
use faircast_tests::daemon::wait_until;
use faircast_tests::line::Line;
use faircast_tests::netns::Netns;
use faircast_tests::process::Process;
use faircast_tests::scratch::Scratch;
use faircast_tests::{binaries, process};

use crate::{Forger, HOST, PACE, meanwhile, start, write};

const EXAMPLE: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/../faircast-user/examples/advised_x264.py"
);
const ONVIF: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/../faircast-user/examples/onvif_bitrate.py"
);

/// A camera's web server, and the rates that it has been given.
fn camera(netns: &Netns, scratch: &Scratch) -> Result<(Process, impl Fn() -> Result<Vec<u32>>)> {
    let (rates, mut python) = (scratch.join("rates"), netns.command("python3"));
    python.args(["-c", include_str!("camera.py")]);
    let server = Process::spawn_with_output(&mut python, &rates, &scratch.join("camera"))?;
    wait_until("the camera is up", || Ok(!fs::read(&rates)?.is_empty()))?;
    Ok((server, move || {
        let text = fs::read_to_string(&rates)?;
        Ok(text
            .split_whitespace()
            .map(str::parse)
            .collect::<Result<_, _>>()?)
    }))
}

#[test]
fn a_command_lowers_a_camera_over_tcp_through_a_reconnection_and_restores_it() -> Result<()> {
    let (line, scratch) = (Line::new()?, Scratch::new()?);
    let daemon = start(&line.source, HOST)?;
    let mut forger = Forger::new(&line.router, "west")?;
    let (_server, rates) = camera(&line.source, &scratch)?;
    let recorder = line.sink.enter(|| Ok(TcpListener::bind("0.0.0.0:554")?))?;
    let connect = || {
        let stream = line
            .source
            .enter(|| Ok(TcpStream::connect("10.0.1.2:554")?))?;
        let mut other_end = recorder.accept()?.0;
        thread::spawn(move || io::copy(&mut other_end, &mut io::sink()));
        stream.set_nonblocking(true)?;
        anyhow::Ok(stream)
    };
    let stream = Mutex::new(connect()?);
    let source = || anyhow::Ok(stream.lock().unwrap().local_addr()?.to_string());
    // It sends what it was last set to, and skips what finds no room.
    let send = || {
        let kbps = rates()?.pop().unwrap_or(800);
        Ok(stream
            .lock()
            .unwrap()
            .write(&vec![0; kbps as usize * 10 / 8]))
    };
    meanwhile(PACE, send, || {
        let words = format!("faircastctl advise {} --kbps 800 --every 1s", source()?);
        let mut advise = binaries::command(&line.source, &words)?;
        let command = "curl -fsS --noproxy * 'http://127.0.0.1:8080/set?bitrate={kbps}'";
        advise
            .args(["--run", command, "--socket"])
            .arg(daemon.socket());
        let mut advise = Process::spawn(&mut advise, &scratch.join("advise"))?;
        wait_until("the full rate is set", || Ok(rates()? == [800]))?;
        meanwhile(
            20 * PACE,
            || forger.complain(),
            || {
                wait_until("the rate is lowered", || Ok(rates()?.pop() < Some(500)))?;
                let lowered = rates()?.len();
                *stream.lock().unwrap() = connect()?;
                // It would have given up on the old port by now.
                thread::sleep(faircast::control::RECONNECT + Duration::from_secs(4));
                assert!(
                    rates()?[lowered..].iter().all(|&kbps| kbps < 500),
                    "{:?}",
                    rates()
                );
                assert!(advise.stop()?.success());
                assert_eq!(rates()?.pop(), Some(800));
                Ok(())
            },
        )
    })
}

#[test]
fn the_onvif_example_logs_in_and_changes_only_the_rate() -> Result<()> {
    let (netns, scratch) = (Netns::new()?, Scratch::new()?);
    let (_server, rates) = camera(&netns, &scratch)?;
    for (password, works) in [("wrong", false), ("secret", true)] {
        let login = format!("machine 127.0.0.1 login admin password {password}");
        write(&scratch.join(".netrc"), 0o600, &login)?;
        let mut set = netns.command(ONVIF);
        set.env("HOME", scratch.join(""))
            .args(["http://127.0.0.1:8080/onvif/media_service", "1234"]);
        assert_eq!(process::output(&mut set).is_ok(), works);
    }
    assert_eq!(rates()?, [1234]);
    Ok(())
}

#[test]
fn a_program_is_advised_only_while_air_is_short() -> Result<()> {
    let line = Line::new()?;
    let (daemon, mut forger) = (
        start(&line.source, HOST)?,
        Forger::new(&line.router, "west")?,
    );
    let (socket, mut adviser) =
        (line.source).enter(|| Ok((UdpSocket::bind("0.0.0.0:0")?, Adviser::default())))?;
    let (from, to) = (socket.local_addr()?, "10.0.1.2:9".parse()?);
    meanwhile(
        PACE,
        || Ok(socket.send_to(&[0; 1000], to)?),
        || {
            let free = daemon.ctl("advise 10.0.1.2:9 --count 1")?;
            assert!(free.contains("\"limited\":false"), "{free}");
            wait_until("it is told to send less", || {
                forger.complain()?;
                let rate = adviser.rate(clock::now(), from, to);
                Ok(rate.is_some_and(|bps| (1..500_000).contains(&bps)))
            })
        },
    )
}

#[test]
fn x264_follows_the_advice_down() -> Result<()> {
    let (line, scratch) = (Line::new()?, Scratch::new()?);
    let (daemon, mut forger) = (
        start(&line.source, HOST)?,
        Forger::new(&line.router, "west")?,
    );
    let advise = format!(
        "faircastctl advise 10.0.1.2:5004 --socket {}",
        daemon.socket().display()
    );
    let mut advise = binaries::command(&line.source, &advise)?;
    process::die_with_parent(&mut advise);
    let mut advise = process::start(advise.stdout(Stdio::piped()))?;
    let mut encoder = line.source.command(EXAMPLE);
    process::die_with_parent(&mut encoder);
    encoder.args(["10.0.1.2", "5004", "--kbps", "1000"]);
    encoder.stdin(advise.stdout.take().context("no pipe")?);
    let mut encoder = process::start(encoder.stdout(fs::File::create(scratch.join("rates"))?))?;

    let viewer = line.sink.enter(|| Ok(UdpSocket::bind("0.0.0.0:5004")?))?;
    viewer.set_read_timeout(Some(Duration::from_secs(60)))?;
    // By the frame, since a busy machine may make fewer. `None` if a packet was lost.
    let bits_in_25_frames = || {
        let (mut packet, mut frames, mut bits, mut next) = ([0; 1500], 0, Some(0), None);
        while frames < 25 {
            let (len, number) = (
                viewer.recv(&mut packet)?,
                u16::from_be_bytes([packet[2], packet[3]]),
            );
            let follows = next
                .replace(number.wrapping_add(1))
                .is_none_or(|next| next == number);
            bits = bits.filter(|_| follows).map(|bits| bits + 8 * len);
            frames += packet[1] >> 7;
        }
        anyhow::Ok(bits)
    };
    let result = wait_until("it sends at its full rate", || {
        Ok(bits_in_25_frames()? > Some(800_000))
    })
    .and_then(|()| {
        let slowed = || Ok(bits_in_25_frames()?.is_some_and(|bits| bits < 500_000));
        meanwhile(
            20 * PACE,
            || forger.complain(),
            || wait_until("it sends less, and loses none", slowed),
        )
    });
    for child in [&mut encoder, &mut advise] {
        child.kill()?;
        child.wait()?;
    }
    result.with_context(|| fs::read_to_string(scratch.join("rates")).unwrap_or_default())
}
