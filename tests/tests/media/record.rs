//! What real senders put on the wire.

use std::net::{ToSocketAddrs, UdpSocket};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use faircast_tests::daemon::wait_until;
use faircast_tests::netns::Netns;
use faircast_tests::process::Process;
use faircast_tests::scratch::Scratch;
use faircast_tests::{binaries, capture, process};

pub type Datagram = Vec<u8>;

/// The datagrams that a line of shell sends to 127.0.0.1:5004, in a namespace of its own.
pub fn record(script: &str) -> Result<Vec<Datagram>> {
    let netns = Netns::new()?;
    let socket = listen(&netns, "127.0.0.1:5004")?;
    process::output(netns.command("sh").args(["-ec", script]))?;
    let datagrams = drain(&socket);
    ensure!(!datagrams.is_empty(), "nothing came from {script}");
    Ok(datagrams)
}

/// The first datagram from a program that would run for ever. Spaces separate its arguments.
pub fn record_first(line: &str) -> Result<Datagram> {
    let (netns, scratch) = (Netns::new()?, Scratch::new()?);
    let socket = listen(&netns, "127.0.0.1:5004")?;
    let _program = Process::spawn(&mut binaries::command(&netns, line)?, &scratch.join("log"))?;
    let mut datagrams = Vec::new();
    wait_until(&format!("something comes from {line}"), || {
        datagrams = drain(&socket);
        Ok(!datagrams.is_empty())
    })?;
    Ok(datagrams.swap_remove(0))
}

/// A socket that holds a whole stream until it is drained.
pub fn listen(netns: &Netns, address: &str) -> Result<UdpSocket> {
    let socket = netns.enter(|| Ok(UdpSocket::bind(address)?))?;
    capture::set_option(&socket, libc::SOL_SOCKET, libc::SO_RCVBUFFORCE, 64 << 20)?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}

pub fn drain(socket: &UdpSocket) -> Vec<Datagram> {
    let mut buffer = [0; 2048];
    let next = || socket.recv(&mut buffer).ok().map(|n| buffer[..n].to_vec());
    std::iter::from_fn(next).collect()
}

/// Sends `datagrams` evenly over `seconds`, for as long as `wanted` says.
pub fn replay(
    socket: &UdpSocket,
    to: impl ToSocketAddrs + Copy,
    datagrams: &[Datagram],
    seconds: usize,
    wanted: impl Fn() -> bool,
) -> Result<()> {
    let start = Instant::now();
    let interval = Duration::from_secs(seconds as u64) / datagrams.len() as u32;
    for (datagram, number) in datagrams.iter().zip(0..).take_while(|_| wanted()) {
        thread::sleep((interval * number).saturating_sub(start.elapsed()));
        socket.send_to(datagram, to)?;
    }
    Ok(())
}
