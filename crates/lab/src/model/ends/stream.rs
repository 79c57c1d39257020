//! The programs that use TCP: a download, a camera that is pulled over RTSP, and a browser.

use std::collections::BTreeMap;
use std::time::Duration;

use faircast_netsim::tcp::{Connection, Options};

use super::{Ends, Outgoing};
use crate::camera::Feed;
use crate::model::kernel::Content;
use crate::scene::{self, Flow, Node};
use crate::schedule::Schedule;
use crate::tally::Tally;

/// The payload that fits a camera's socket: [`crate::camera::SEND_BUFFER`] as Linux doubles it,
/// less its bookkeeping.
const SOCKET: u64 = 240_000;

/// A flow's connections that still have work, by their numbers.
pub struct Connections {
    open: BTreeMap<usize, Connection>,
    count: usize,
    options: Options,
}

impl Connections {
    fn open(&mut self, at: Duration) -> &mut Connection {
        self.count += 1;
        let connection = Connection::open(at, self.options);
        self.open.entry(self.count - 1).or_insert(connection)
    }
}

/// Bytes that a receiver has read from one connection.
pub struct Read {
    at: Duration,
    node: Node,
    connection: usize,
    bytes: u64,
    /// With all before them.
    total: u64,
}

pub trait Program {
    fn make(&mut self, _now: Duration, _id: usize, _connections: &mut Connections) {}

    fn read(&mut self, read: Read, tally: &mut Tally);
}

pub struct Sockets<P> {
    program: P,
    connections: Connections,
    receiver: Node,
    /// When a download is broken off.
    stop: Option<Duration>,
}

impl<P> Sockets<P> {
    pub fn new(flow: &Flow, options: Options, program: P) -> Self {
        Self {
            program,
            connections: Connections {
                open: BTreeMap::new(),
                count: 0,
                options,
            },
            receiver: flow.receivers()[0],
            stop: flow.stop.filter(|_| !flow.traffic.is_scheduled()),
        }
    }

    pub fn open(&mut self, at: Duration) -> &mut Connection {
        self.connections.open(at)
    }
}

impl<P: Program> Ends for Sockets<P> {
    fn make(&mut self, now: Duration, id: usize) {
        self.program.make(now, id, &mut self.connections);
    }

    fn receive(&mut self, now: Duration, number: usize, content: Content, tally: &mut Tally) {
        let Connections { open, options, .. } = &mut self.connections;
        let (Some(connection), Content::Tcp(segment)) = (open.get_mut(&number), content) else {
            return;
        };
        let before = connection.read();
        connection.receive(now, segment);
        if connection.read() > before {
            let read = Read {
                at: now,
                node: self.receiver,
                connection: number,
                bytes: connection.read() - before,
                total: connection.read(),
            };
            self.program.read(read, tally);
        }
        if options.receiver_opens && connection.queued() == 0 {
            open.remove(&number);
        }
    }

    fn poll(&mut self, now: Duration, _: &mut Tally) -> Option<Outgoing> {
        let open = &mut self.connections.open;
        if self.stop.take_if(|stop| *stop <= now).is_some() {
            open.values_mut().for_each(Connection::abandon);
        }
        open.iter_mut().find_map(|(&number, connection)| {
            let segment = connection.poll(now)?;
            Some(Outgoing {
                content: Content::Tcp(segment),
                connection: number,
                back: connection.goes_back(&segment),
            })
        })
    }

    fn offered(&mut self, now: Duration, packet: &Outgoing, has_left: bool) {
        let connection = self.connections.open.get_mut(&packet.connection);
        if let (Some(connection), Content::Tcp(segment)) = (connection, &packet.content) {
            connection.offered(now, segment, has_left);
        }
    }

    fn deadline(&self) -> Option<Duration> {
        let open = self.connections.open.values();
        open.filter_map(Connection::deadline).min()
    }
}

pub struct Download {
    flow: usize,
}

impl Download {
    /// Bytes: more than any run carries.
    pub const ENDLESS: u64 = 1 << 50;

    pub fn new(flow: usize) -> Self {
        Self { flow }
    }
}

impl Program for Download {
    fn read(&mut self, read: Read, tally: &mut Tally) {
        tally.record_read(self.flow, read.bytes, read.at);
    }
}

/// Each page has a connection of its own.
pub struct Pages<'a> {
    schedule: &'a Schedule,
    /// By connection.
    ids: Vec<usize>,
}

impl<'a> Pages<'a> {
    pub fn new(schedule: &'a Schedule) -> Self {
        let ids = Vec::new();
        Self { schedule, ids }
    }
}

impl Program for Pages<'_> {
    fn make(&mut self, now: Duration, id: usize, connections: &mut Connections) {
        self.ids.push(id);
        (connections.open(now)).write(self.schedule.packets[id].bytes as u64);
    }

    fn read(&mut self, read: Read, tally: &mut Tally) {
        let id = self.ids[read.connection];
        if read.total == self.schedule.packets[id].bytes as u64 {
            tally.record(id, read.node, read.at);
        }
    }
}

pub struct Camera<'a> {
    schedule: &'a Schedule,
    feed: Feed,
}

impl<'a> Camera<'a> {
    pub fn new(camera: scene::Camera, schedule: &'a Schedule) -> Self {
        let feed = Feed::new(camera);
        Self { schedule, feed }
    }
}

impl Program for Camera<'_> {
    fn make(&mut self, _: Duration, id: usize, connections: &mut Connections) {
        self.feed.make(self.schedule, id, |offered| {
            let connection = connections.open.get_mut(&0).expect("it stays open");
            let bytes = offered.min(SOCKET - connection.queued());
            connection.write(bytes);
            bytes
        });
    }

    fn read(&mut self, read: Read, tally: &mut Tally) {
        (self.feed.arrived(read.total)).for_each(|id| tally.record(id, read.node, read.at));
    }
}
