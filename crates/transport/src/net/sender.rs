use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use faircast_base::invalid;
use faircast_net::advice::Adviser;
use faircast_net::{Socket, Tasks, clock, lock};
use tokio::sync::Notify;

use super::{MAX_RUN, MAX_RUN_BYTES};
use crate::session::Client;
use crate::stream::Labeller;
use crate::{Options, SenderStats};

/// Packets handled in each direction before other tasks get a turn.
const TURN: usize = MAX_RUN;
/// Below this many bytes per second, packets are not worth joining, and a mesh sees each alone.
const OFFLOAD_RATE: f64 = 12.5e6;

/// The sending end of a stream. Dropping it ends the stream at once.
pub struct Sender {
    shared: Arc<Shared>,
    pub(crate) driver: Tasks,
    options: Options,
}

struct Shared {
    client: Mutex<Client>,
    labeller: Mutex<Labeller>,
    socket: Socket,
    local: SocketAddr,
    peer: SocketAddr,
    ceiling: Mutex<Option<u64>>,
    /// There is a new datagram for the driver.
    work: Notify,
    /// The driver has had a turn.
    progress: Notify,
}

impl Sender {
    /// Starts connecting to the [`Receiver`](super::Receiver) at `peer`, and keeps connecting
    /// whenever the stream breaks.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime.
    pub fn new(peer: SocketAddr, options: Options) -> io::Result<Self> {
        options.validate()?;
        if peer.port() == 0 || peer.ip().is_multicast() {
            return Err(invalid(format!(
                "cannot send to {peer}: give the address and port of one receiver"
            )));
        }
        let socket = Socket::for_peer(peer)?;
        let shared = Arc::new(Shared {
            client: Mutex::new(Client::new(clock::now(), peer, options.clone())),
            labeller: Mutex::new(Labeller::new(options.format)),
            local: socket.local_addr()?,
            socket,
            peer,
            ceiling: Mutex::new(None),
            work: Notify::new(),
            progress: Notify::new(),
        });
        let driver = Tasks::default();
        driver.spawn(drive(shared.clone()));
        Ok(Self {
            driver,
            shared,
            options,
        })
    }

    /// Queues a datagram of up to 65535 bytes, and never waits. If the source outruns the allowed
    /// rate, the least important frames of RTP or MPEG-TS video go first, or else the oldest
    /// datagrams.
    pub fn send(&self, datagram: impl Into<Bytes>) -> io::Result<()> {
        let mut datagram = datagram.into();
        if datagram.len() > u16::MAX.into() {
            return Err(invalid(format!(
                "a datagram of {} bytes is too long: the limit is 65535",
                datagram.len()
            )));
        }
        let label = lock(&self.shared.labeller).label(&mut datagram);
        lock(&self.shared.client)
            .stream
            .push(clock::now(), datagram, label);
        self.shared.work.notify_one();
        Ok(())
    }

    /// Waits until there is a receiver and the queue is short. A source that calls this before
    /// each [`send`](Self::send) runs at the allowed rate.
    pub async fn ready(&self) {
        self.until(|client| client.stream.has_room()).await;
    }

    /// Waits until all that was queued has been sent and reported on, but no longer than the
    /// latency.
    pub async fn flush(&self) {
        _ = tokio::time::timeout(
            self.options.latency,
            self.until(|client| client.stream.is_drained()),
        )
        .await;
    }

    /// Sets a ceiling on the sending rate, in bits of IP per second, or lifts it. It holds beside
    /// [`Options::max_bps`] and the advice of a `faircastd` on this host, and across reconnections.
    pub fn set_ceiling(&self, bps: Option<u64>) {
        *lock(&self.shared.ceiling) = bps;
        self.shared.work.notify_one();
    }

    /// The present state of the stream, with the rate for an encoder to follow.
    pub fn stats(&self) -> SenderStats {
        lock(&self.shared.client).stats()
    }

    async fn until(&self, done: impl Fn(&Client) -> bool) {
        loop {
            let progress = self.shared.progress.notified();
            if done(&lock(&self.shared.client)) {
                return;
            }
            progress.await;
        }
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        self.driver = Tasks::default();
        // Twice, since nothing acknowledges it. If both are lost, the receiver times out.
        if let Some(packet) = lock(&self.shared.client).goodbye() {
            let Shared { socket, peer, .. } = &*self.shared;
            (0..2).for_each(|_| _ = socket.try_send(*peer, None, 0, &packet, packet.len()));
        }
    }
}

async fn drive(shared: Arc<Shared>) {
    let mut buf = vec![0; 1 << 16];
    let mut batch = Batch::new(&shared.socket, shared.peer);
    let mut adviser = Adviser::default();
    let mut timer = pin!(tokio::time::sleep(Duration::ZERO));
    loop {
        let (now, timeout) = {
            let mut client = lock(&shared.client);
            for _ in 0..TURN {
                let Some(received) = shared.socket.try_recv(&mut buf) else {
                    break;
                };
                let arrived = clock::now().saturating_sub(received.age);
                for packet in received.packets(&buf) {
                    client.on_packet(arrived, packet);
                }
            }
            let now = clock::now();
            let advice = adviser.rate(now, shared.local, shared.peer);
            let limits = advice.into_iter().chain(*lock(&shared.ceiling));
            client.stream.set_ceiling(limits.min());
            batch.send_due(now, &mut client);
            (now, client.timeout())
        };
        shared.progress.notify_waiters();
        if timeout <= now {
            tokio::task::yield_now().await;
            continue;
        }
        timer.as_mut().reset(clock::instant(timeout));
        tokio::select! {
            () = shared.socket.readable() => {}
            () = shared.work.notified() => {}
            () = &mut timer => {}
        }
    }
}

/// Joins packets of one size and class into one system call.
struct Batch<'a> {
    socket: &'a Socket,
    peer: SocketAddr,
    bytes: Vec<u8>,
    stride: usize,
    class: u8,
    can_offload: bool,
    last_error: Option<io::ErrorKind>,
}

impl<'a> Batch<'a> {
    fn new(socket: &'a Socket, peer: SocketAddr) -> Self {
        Self {
            socket,
            peer,
            bytes: Vec::new(),
            stride: 0,
            class: 0,
            can_offload: true,
            last_error: None,
        }
    }

    fn send_due(&mut self, now: Duration, client: &mut Client) {
        let offload = self.can_offload && client.stream.rate() >= OFFLOAD_RATE;
        for _ in 0..TURN {
            let start = self.bytes.len();
            let Some(class) = client.poll_transmit(now, &mut self.bytes) else {
                break;
            };
            let len = self.bytes.len() - start;
            if start == 0
                || class != self.class
                || len > self.stride
                || self.bytes.len() > MAX_RUN_BYTES
            {
                self.flush(start);
                (self.class, self.stride) = (class, len);
            }
            if !offload || len < self.stride {
                self.flush(self.bytes.len());
            }
        }
        self.flush(self.bytes.len());
    }

    fn flush(&mut self, len: usize) {
        if len == 0 {
            return;
        }
        let send = |bytes| {
            self.socket
                .try_send(self.peer, None, self.class, bytes, self.stride)
        };
        let mut result = send(&self.bytes[..len]);
        let errno = result.as_ref().err().and_then(io::Error::raw_os_error);
        if len > self.stride && matches!(errno, Some(libc::EIO | libc::EINVAL | libc::EMSGSIZE)) {
            // The kernel, the device or the path's MTU rules segmentation out.
            self.can_offload = false;
            result = self.bytes[..len].chunks(self.stride).try_for_each(send);
        }
        self.bytes.drain(..len);

        // A route comes and goes on a mesh. To the stream that is loss like any other.
        if let Err(error) = result
            && error.kind() != io::ErrorKind::WouldBlock
            && self.last_error.replace(error.kind()) != Some(error.kind())
        {
            log::warn!("cannot send to {}: {error}; still trying", self.peer);
        }
    }
}
