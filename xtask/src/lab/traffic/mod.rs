//! Puts a scene's flows on the mesh, with ordinary sockets and ordinary programs.

mod command;
mod film;
mod streams;
mod tcp;

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::ops::Range;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::Result;
use faircast_tests::netns::Netns;
use faircast_tests::process::Process;
use serde::Serialize;

use super::run::{Outcome, Run};
use super::scene::Traffic;
use super::schedule::Schedule;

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

/// The result of a flow that sets its own rate.
#[derive(Clone, Copy, Serialize)]
pub struct Transfer {
    pub flow: usize,
    pub goodput_bps: f64,
    /// The longest time in which the receiver read nothing. Known only for TCP.
    pub longest_stall_s: Option<f64>,
}

/// Opens the sockets and starts the servers.
pub fn prepare<'a>(
    run: &'a Run,
    nodes: &[Netns],
    schedule: &'a Schedule,
) -> Result<Vec<Box<dyn Driver + 'a>>> {
    let mut drivers: Vec<Box<dyn Driver>> =
        vec![Box::new(streams::Streams::open(run, nodes, schedule)?)];
    for (index, flow) in run.scene.flows.iter().enumerate() {
        let window = run.window;
        let receiver = flow.receivers()[0];
        let stop = flow.stop.unwrap_or(window.deadline());
        let ends = Ends {
            flow: index,
            run,
            sender: &nodes[flow.source()],
            receiver: &nodes[receiver],
            address: run.scene.destination(index),
            active: flow.start..stop.min(window.deadline()),
            measured: flow.start.max(window.start())..stop.min(window.end()),
        };
        drivers.push(match &flow.traffic {
            Traffic::Stream(_) | Traffic::Camera(_) => continue,
            Traffic::Tcp { kbps } => Box::new(tcp::Tcp::prepare(&ends, *kbps)?),
            Traffic::Command { server, client } => {
                Box::new(command::Pair::prepare(&ends, server, client)?)
            }
            Traffic::Film { kbps } => Box::new(film::Film::prepare(&ends, *kbps)?),
        });
    }
    Ok(drivers)
}

/// What a program needs to know about its flow.
struct Ends<'a> {
    flow: usize,
    run: &'a Run<'a>,
    sender: &'a Netns,
    receiver: &'a Netns,
    /// The receiver's.
    address: SocketAddr,
    active: Range<Duration>,
    /// The part of `active` within the window.
    measured: Range<Duration>,
}

impl Ends<'_> {
    fn file(&self, name: &str) -> PathBuf {
        (self.run.directory).join(format!("flow{}.{name}", self.flow))
    }

    fn sender(&self, command: Command) -> Sender {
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
struct Sender {
    command: Command,
    start: Duration,
    output: PathBuf,
    log: PathBuf,
    process: Option<Process>,
}

impl Sender {
    /// Whether it has run to its end. A failure is an error.
    fn step(&mut self, now: Duration) -> Result<bool> {
        if self.process.is_none() && now >= self.start {
            let process = Process::spawn_with_output(&mut self.command, &self.output, &self.log);
            self.process = Some(process?);
        }
        (self.process.as_mut()).map_or(Ok(false), Process::has_finished)
    }
}

/// Hands every datagram waiting in a non-blocking socket to `take`.
fn drain(socket: &UdpSocket, mut take: impl FnMut(&[u8])) -> Result<()> {
    let mut buffer = [0; 2048];
    loop {
        match socket.recv(&mut buffer) {
            Ok(len) => take(&buffer[..len]),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(()),
            Err(error) => return Err(error.into()),
        }
    }
}
