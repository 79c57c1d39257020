//! What every kind of traffic has in common.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::ops::Range;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::Result;
use faircast_tests::netns::Netns;
use faircast_tests::process::Process;

use crate::outcome::Outcome;
use crate::plan::Run;

/// Sends and receives one or more flows. Times count from the start of all traffic.
pub trait Driver {
    /// Does whatever is due, without blocking.
    fn step(&mut self, now: Duration) -> Result<()>;

    /// When the next step is due, if a few milliseconds matter.
    fn next_due(&self) -> Option<Duration> {
        None
    }

    /// Whether the result is in. Asked only after the window.
    fn is_done(&self, now: Duration) -> bool;

    fn finish(self: Box<Self>, now: Duration, outcome: &mut Outcome) -> Result<()>;
}

/// What a program needs to know about its flow.
pub struct Ends<'a> {
    pub flow: usize,
    pub run: &'a Run<'a>,
    pub sender: &'a Netns,
    pub receiver: &'a Netns,
    /// The receiver's.
    pub address: SocketAddr,
    pub active: Range<Duration>,
    /// The part of `active` within the window.
    pub measured: Range<Duration>,
}

impl Ends<'_> {
    pub fn file(&self, name: &str) -> PathBuf {
        (self.run.directory).join(format!("flow{}.{name}", self.flow))
    }

    pub fn sender(&self, command: Command) -> Sender {
        Sender {
            command,
            start: self.active.start,
            output: self.file("client.out"),
            log: self.file("client.log"),
            process: None,
        }
    }
}

/// A program that starts when its flow does.
pub struct Sender {
    command: Command,
    pub start: Duration,
    pub output: PathBuf,
    log: PathBuf,
    process: Option<Process>,
}

impl Sender {
    /// Whether it has run to its end. A failure is an error.
    pub fn step(&mut self, now: Duration) -> Result<bool> {
        if self.process.is_none() && now >= self.start {
            let process = Process::spawn_with_output(&mut self.command, &self.output, &self.log);
            self.process = Some(process?);
        }
        (self.process.as_mut()).map_or(Ok(false), Process::has_finished)
    }
}

/// Hands every datagram waiting in a non-blocking socket to `take`.
pub fn drain(socket: &UdpSocket, mut take: impl FnMut(&[u8])) -> Result<()> {
    let mut buffer = [0; 2048];
    loop {
        match socket.recv(&mut buffer) {
            Ok(len) => take(&buffer[..len]),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(()),
            Err(error) => return Err(error.into()),
        }
    }
}
