//! Advice, from a real daemon to a real encoder.

use std::fs;
use std::net::UdpSocket;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result};
use faircast_net::advice::Adviser;
use faircast_net::clock;
use faircast_tests::daemon::wait_until;
use faircast_tests::line::Line;
use faircast_tests::scratch::Scratch;
use faircast_tests::{binaries, process};

use crate::{Forger, HOST, PACE, meanwhile, start};

const EXAMPLE: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/../faircast-user/examples/advised_x264.py"
);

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
