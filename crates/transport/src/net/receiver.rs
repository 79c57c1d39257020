use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use faircast_base::invalid;
use faircast_net::{Socket, Tasks, clock, lock};
use tokio::sync::Notify;

use super::{MAX_RUN, MAX_RUN_BYTES};
use crate::session::{Route, Server};
use crate::stream::Ecn;
use crate::{Key, ReceiverStats};

/// Packets handled before other tasks get a turn.
const TURN: usize = 128;
/// What may wait for an application that does not read. Beyond it, the oldest datagrams go.
const MAX_UNREAD_BYTES: usize = 16 << 20;
const MAX_UNREAD_DATAGRAMS: usize = 32_768;

/// The receiving end of a stream. It serves one sender at a time, and then waits for the next.
pub struct Receiver {
    shared: Arc<Shared>,
    pub(crate) driver: Tasks,
    local_addr: SocketAddr,
}

struct Shared {
    server: Mutex<Server>,
    inbox: Mutex<Inbox>,
    arrived: Notify,
}

#[derive(Default)]
struct Inbox {
    datagrams: VecDeque<Bytes>,
    bytes: usize,
    dropped: u64,
}

impl Inbox {
    fn push(&mut self, datagram: Bytes) {
        self.bytes += datagram.len();
        self.datagrams.push_back(datagram);
        while self.bytes > MAX_UNREAD_BYTES || self.datagrams.len() > MAX_UNREAD_DATAGRAMS {
            self.pop();
            self.dropped += 1;
        }
    }

    fn pop(&mut self) -> Option<Bytes> {
        self.datagrams
            .pop_front()
            .inspect(|datagram| self.bytes -= datagram.len())
    }
}

impl Receiver {
    /// Listens on `addr` for a sender that has the same `key`. `[::]` takes IPv4 as well.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime.
    pub fn bind(addr: SocketAddr, key: Option<Key>) -> io::Result<Self> {
        if addr.ip().is_multicast() {
            return Err(invalid(format!(
                "cannot listen on {addr}: a stream is unicast, so use an address of this machine"
            )));
        }
        let socket = Socket::listen(&addr.into())?.join_packets();
        let local_addr = socket.local_addr()?;
        let server = Mutex::new(Server::new(clock::now(), key));
        let shared = Arc::new(Shared {
            server,
            inbox: Mutex::default(),
            arrived: Notify::new(),
        });
        let driver = Tasks::default();
        driver.spawn(drive(shared.clone(), socket));
        Ok(Self {
            driver,
            shared,
            local_addr,
        })
    }

    /// The address that it listens on.
    pub fn local_addr(&self) -> SocketAddr {
        self.local_addr
    }

    /// Waits for the next datagram. It is cancel-safe.
    pub async fn recv(&self) -> Bytes {
        loop {
            let arrived = self.shared.arrived.notified();
            if let Some(datagram) = lock(&self.shared.inbox).pop() {
                return datagram;
            }
            arrived.await;
        }
    }

    /// Adds to the datagram in `run` those of its size that wait behind it, as many as one system call
    /// can send.
    pub(crate) fn extend_run(&self, run: &mut Vec<u8>) {
        let (stride, mut inbox) = (run.len(), lock(&self.shared.inbox));
        while run.len() + stride < MAX_RUN_BYTES.min(MAX_RUN * stride)
            && inbox
                .datagrams
                .front()
                .is_some_and(|next| next.len() == stride)
        {
            run.extend_from_slice(&inbox.pop().unwrap_or_default());
        }
    }

    /// The present state of the stream.
    pub fn stats(&self) -> ReceiverStats {
        let unread_datagrams = lock(&self.shared.inbox).dropped;
        ReceiverStats {
            unread_datagrams,
            ..lock(&self.shared.server).stats(clock::now())
        }
    }
}

async fn drive(shared: Arc<Shared>, socket: Socket) {
    let mut buf = vec![0; 1 << 16];
    let mut timer = pin!(tokio::time::sleep(Duration::ZERO));
    loop {
        let (busy, timeout) = turn(&shared, &socket, &mut buf);
        if busy {
            tokio::task::yield_now().await;
            continue;
        }
        if let Some(timeout) = timeout {
            timer.as_mut().reset(clock::instant(timeout));
        }
        tokio::select! {
            () = socket.readable() => {}
            () = &mut timer, if timeout.is_some() => {}
        }
    }
}

/// Returns whether more packets may be waiting, and when the next turn is due at the latest.
fn turn(shared: &Shared, socket: &Socket, buf: &mut [u8]) -> (bool, Option<Duration>) {
    // A reply that cannot be sent is one that was lost, which the sender copes with.
    let reply = |route: Route, packet: Vec<u8>| {
        _ = socket.try_send(route.peer, route.local, 0, &packet, packet.len());
    };
    let mut server = lock(&shared.server);
    let mut handled = 0;
    while handled < TURN
        && let Some(received) = socket.try_recv(buf)
    {
        let arrived = clock::now().saturating_sub(received.age);
        let ecn = Ecn::from_traffic_class(received.class);
        let (peer, local) = (received.from, received.local);
        let route = Route { peer, local };
        handled += received.packets(buf).count().max(1);
        for packet in received.packets(buf) {
            if let Some(welcome) = server.on_packet(arrived, route, ecn, packet) {
                reply(route, welcome);
            }
        }
    }
    let now = clock::now();
    while let Some((route, feedback)) = server.poll_transmit(now) {
        reply(route, feedback);
    }
    let mut inbox = lock(&shared.inbox);
    while let Some(datagram) = server.poll_datagram(now) {
        inbox.push(datagram);
    }
    if !inbox.datagrams.is_empty() {
        shared.arrived.notify_waiters();
    }
    (handled >= TURN, server.timeout())
}
