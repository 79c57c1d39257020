//! A flow over TCP: a download, a camera as RTSP interleaves it, or pages.

use std::collections::VecDeque;
use std::io::{ErrorKind, Read};
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use faircast_lab::camera::{Feed, SEND_BUFFER};
use faircast_lab::scene::{Congestion, Flow, Traffic};
use faircast_lab::tally::Tally;
use faircast_tests::netns::Netns;
use socket2::{Domain, Socket, Type};

use super::driver::{Driver, Ends};

/// Bytes in one call.
const CHUNK: usize = 64 << 10;
/// Nothing on the way reads what TCP carries.
static ZEROES: [u8; CHUNK] = [0; CHUNK];

struct Writer {
    socket: Socket,
    /// Bytes that its program has yet to hand over.
    left: u64,
}

struct Reader {
    socket: Socket,
    total: u64,
    /// The page that it is loading.
    page: Option<usize>,
}

pub struct Tcp<'a> {
    ends: Ends<'a>,
    flow: &'a Flow,
    /// At the source for pages, and else at the receiver.
    listener: Socket,
    address: SocketAddr,
    /// Connections to be opened once the flow has started, each with its page if it is for one.
    unopened: VecDeque<Option<usize>>,
    writers: Vec<Writer>,
    readers: Vec<Reader>,
    feed: Option<Feed>,
    buffer: Vec<u8>,
}

/// A connection that is slow, not yet open, or broken by the mesh is a result, and no error.
fn moved(result: std::io::Result<usize>) -> u64 {
    result.unwrap_or(0) as u64
}

fn socket(netns: &Netns, address: SocketAddr, flow: &Flow) -> Result<Socket> {
    let domain = Domain::for_address(address);
    let socket = netns.enter(|| Ok(Socket::new(domain, Type::STREAM.nonblocking(), None)?))?;
    // Hosts differ in their default.
    let name = match flow.congestion {
        Congestion::Cubic => "cubic",
        Congestion::Reno => "reno",
        Congestion::Bbr => "bbr",
    };
    (socket.set_tcp_congestion(name.as_bytes())).context(format!("this kernel has no {name}"))?;
    match address {
        SocketAddr::V4(_) => socket.set_tos_v4(u32::from(flow.dscp) << 2)?,
        SocketAddr::V6(_) => socket.set_tclass_v6(u32::from(flow.dscp) << 2)?,
    }
    socket.set_tcp_nodelay(true)?;
    match flow.camera() {
        Some(_) => socket.set_send_buffer_size(SEND_BUFFER)?,
        None => socket.set_tcp_notsent_lowat(2 * CHUNK as u32)?,
    }
    Ok(socket)
}

impl<'a> Tcp<'a> {
    pub fn listen(ends: &Ends<'a>) -> Result<Self> {
        let (scene, mut address) = (ends.run.scene, ends.address);
        let flow = &scene.flows[ends.flow];
        let (server, connections) = match flow.traffic {
            Traffic::Tcp { connections, .. } => (ends.receiver, connections),
            Traffic::Camera(_) => (ends.receiver, 1),
            _ => {
                address.set_ip(scene.address(flow.source()));
                (ends.sender, 0)
            }
        };
        let listener = socket(server, address, flow)?;
        listener.bind(&address.into())?;
        listener.listen(128)?;
        Ok(Self {
            ends: ends.clone(),
            flow,
            listener,
            address,
            unopened: vec![None; connections].into(),
            writers: Vec::new(),
            readers: Vec::new(),
            feed: flow.camera().map(Feed::new),
            buffer: vec![0; CHUNK],
        })
    }

    fn connect(&mut self, page: Option<usize>) -> Result<()> {
        let client = page.map_or(self.ends.sender, |_| self.ends.receiver);
        let socket = socket(client, self.address, self.flow)?;
        // It goes on in the background.
        let _ = socket.connect(&self.address.into());
        match page {
            Some(_) => self.readers.push(Reader {
                socket,
                total: 0,
                page,
            }),
            None => self.writers.push(Writer {
                socket,
                left: u64::MAX,
            }),
        }
        Ok(())
    }

    fn accept(&mut self) -> Result<()> {
        loop {
            let socket = match self.listener.accept() {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                accepted => accepted?.0,
            };
            socket.set_nonblocking(true)?;
            match self.flow.traffic {
                Traffic::Pages { bytes } => self.writers.push(Writer {
                    socket,
                    left: bytes as u64,
                }),
                _ => self.readers.push(Reader {
                    socket,
                    total: 0,
                    page: None,
                }),
            }
        }
    }
}

impl Writer {
    /// Returns how many of so many bytes the socket has taken.
    fn write(&mut self, most: u64) -> u64 {
        let before = self.left;
        let wanted = |left: u64| left.min(most - (before - left)).min(CHUNK as u64) as usize;
        while wanted(self.left) > 0
            && let taken @ 1.. = moved(self.socket.send(&ZEROES[..wanted(self.left)]))
        {
            self.left -= taken;
        }
        before - self.left
    }
}

impl Driver for Tcp<'_> {
    fn make(&mut self, id: usize) -> Result<()> {
        match &mut self.feed {
            Some(feed) => {
                let writer = self.writers.first_mut();
                feed.make(self.ends.schedule, id, |bytes| {
                    writer.map_or(0, |w| w.write(bytes))
                });
            }
            None => self.unopened.push_back(Some(id)),
        }
        Ok(())
    }

    fn step(&mut self, now: Duration, tally: &mut Tally) -> Result<()> {
        while let Some(page) = (self.unopened).pop_front_if(|_| now >= self.ends.active.start) {
            self.connect(page)?;
        }
        self.accept()?;
        if self.feed.is_none() {
            let is_over = !self.flow.traffic.is_scheduled() && now >= self.ends.active.end;
            self.writers.retain_mut(|writer| {
                writer.write(u64::MAX);
                writer.left > 0 && !is_over
            });
        }
        let (node, schedule) = (self.flow.receivers()[0], self.ends.schedule);
        self.readers.retain_mut(|reader| {
            while let bytes @ 1.. = moved(reader.socket.read(&mut self.buffer)) {
                reader.total += bytes;
                match (&mut self.feed, reader.page) {
                    (Some(feed), _) => feed
                        .arrived(reader.total)
                        .for_each(|id| tally.record(id, node, now)),
                    (_, Some(id)) if reader.total == schedule.packets[id].bytes as u64 => {
                        tally.record(id, node, now);
                        return false;
                    }
                    (_, Some(_)) => {}
                    (_, None) => tally.record_read(self.ends.flow, bytes, now),
                }
            }
            true
        });
        Ok(())
    }
}
