//! What every kind of traffic has in common.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::ops::Range;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::Result;
use faircast_lab::schedule::Schedule;
use faircast_lab::tally::Tally;
use faircast_tests::netns::Netns;
use faircast_tests::process::Process;

use crate::outcome::Outcome;
use crate::plan::Run;

/// Sends and receives one flow. Times count from the start of all traffic.
pub trait Driver {
    /// This packet of the schedule is due.
    fn make(&mut self, _id: usize) -> Result<()> {
        Ok(())
    }

    /// Does whatever is due, without blocking.
    fn step(&mut self, now: Duration, tally: &mut Tally) -> Result<()>;

    /// Whether a result that the tally does not hold is in. Asked only after the window.
    fn is_done(&self, _now: Duration) -> bool {
        true
    }

    fn finish(self: Box<Self>, _now: Duration, _outcome: &mut Outcome) -> Result<()> {
        Ok(())
    }
}

/// What a program needs to know about its flow.
#[derive(Clone)]
pub struct Ends<'a> {
    pub flow: usize,
    pub run: &'a Run<'a>,
    pub schedule: &'a Schedule,
    pub nodes: &'a [Netns],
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
    start: Duration,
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
