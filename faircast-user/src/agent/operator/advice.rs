//! Tells programs on this router what their flows should send.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net;
use std::time::Duration;
use std::{future, io};

use faircast_base::TokenBucket;
use faircast_common::header::UDP;
use faircast_common::tuple::Tuple;
use faircast_mesh::{Meter, Router, short_id};
use faircast_net::advice::{Ends, MAX_LEN, NAME};
use tokio::io::unix::AsyncFd;

use crate::agent::os::now;
use crate::snapshot::mesh::Advice;

/// Questions read in a second. Each is a pass over the flow table, and any local user may ask.
const READ_RATE: u32 = 256;
const PAUSE: Duration = Duration::from_millis(20);
/// Bytes of IP and UDP header.
const HEADERS: [f32; 2] = [28.0, 48.0];

/// The heaviest UDP flow that `fits` and enters the mesh here, with the key of its entry.
fn find(now: Duration, router: &Router, fits: impl Fn(&Tuple) -> bool) -> Option<(u64, &Meter)> {
    let flows = router.meters().iter().filter(|(_, meter)| {
        let tuple = &meter.entry.tuple;
        let enters = || router.trunk(meter).entry.rx.sample.from == [0; 6];
        tuple.protocol == UDP && fits(tuple) && meter.is_sending(now) && enters()
    });
    let flows = flows.map(|(&key, meter)| (key, meter));
    flows.max_by(|(_, a), (_, b)| a.byte_rate.0.total_cmp(&b.byte_rate.0))
}

pub fn advise(now: Duration, router: &mut Router, fits: impl Fn(&Tuple) -> bool) -> Advice {
    let Some((key, meter)) = find(now, router, fits) else {
        return Advice::default();
    };
    let (tuple, sent) = (meter.entry.tuple, 8.0 * meter.byte_rate.0);
    let headers = 8.0 * meter.tx_rate * HEADERS[usize::from(tuple.source().is_ipv6())];
    let payload = |bps: f32| (bps * (1.0 - headers / sent.max(1.0))) as u64;
    let allowed = router.advise(now, key);
    Advice {
        flow: Some(format!("{:08x}", short_id(tuple.id()))),
        allowed_bps: payload(allowed.unwrap_or(2.0 * sent)),
        limited: allowed.is_some(),
        sent_bps: payload(sent),
    }
}

/// The other end of [`faircast_net::advice::Adviser`]. Only one daemon in a namespace can have it.
#[derive(Default)]
pub struct AdviceServer {
    socket: Option<AsyncFd<net::UnixDatagram>>,
    quota: TokenBucket<READ_RATE>,
}

impl AdviceServer {
    /// Does nothing once it has worked.
    pub fn open(&mut self) -> io::Result<()> {
        if self.socket.is_none() {
            let socket = net::UnixDatagram::bind_addr(&net::SocketAddr::from_abstract_name(NAME)?)?;
            socket.set_nonblocking(true)?;
            // SAFETY: the socket keeps one descriptor open for as long as it lives.
            self.socket = Some(unsafe { AsyncFd::register(socket) }?);
        }
        Ok(())
    }

    /// Waits for a question. It loses none if it is cancelled.
    pub async fn asked(&mut self) -> (Ends, net::SocketAddr) {
        let Some(socket) = &self.socket else {
            return future::pending().await;
        };
        let mut buffer = [0; MAX_LEN];
        loop {
            while now() < self.quota.ready() {
                tokio::time::sleep(PAUSE).await;
            }
            let read = |socket: &net::UnixDatagram| socket.recv_from(&mut buffer);
            let question = socket.async_io(tokio::io::Interest::READABLE, read).await;
            self.quota.spend(now(), 1);
            if let Ok((len, from)) = question
                && let Some(ends) = Ends::parse(&buffer[..len])
            {
                return (ends, from);
            }
        }
    }

    pub fn answer(&self, router: &mut Router, ends: Ends, to: &net::SocketAddr) {
        let fits = |tuple: &Tuple| {
            let (source, wanted) = (tuple.source(), ends.source);
            (source == wanted || wanted.ip().is_unspecified() && source.port() == wanted.port())
                && tuple.destination() == ends.destination
        };
        let key = find(now(), router, fits).map(|(key, _)| key);
        let bps = key.and_then(|key| router.advise(now(), key));
        if let Some(socket) = &self.socket {
            // A client that does not read misses an answer.
            let answer = ends.answer(bps.map(|bps| bps as u64));
            _ = socket.get_ref().send_to_addr(answer.as_bytes(), to);
        }
    }
}
