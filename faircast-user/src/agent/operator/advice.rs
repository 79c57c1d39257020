//! Tells programs on this router what their flows should send.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net;
use std::time::Duration;
use std::{future, io};

use faircast_base::TokenBucket;
use faircast_common::header::{TCP, UDP};
use faircast_mesh::operator::Selector;
use faircast_mesh::{Meter, Router, short_id};
use faircast_net::advice::{Ends, MAX_LEN, NAME};
use tokio::io::unix::AsyncFd;

use crate::agent::os::now;
use crate::control::{Followed, RECONNECT};
use crate::snapshot::mesh::Advice;

/// Questions read in a second. Each is a pass over the flow table, and any local user may ask.
const READ_RATE: u32 = 256;
const PAUSE: Duration = Duration::from_millis(20);
/// Bytes of IPv4 and IPv6 header, and of UDP and TCP header, the last with its timestamps.
const IP_HEADERS: [f32; 2] = [20.0, 40.0];
const TRANSPORT_HEADERS: [f32; 2] = [8.0, 32.0];
/// A flow's successor may have begun this long before the flow was found to have stopped.
const OVERLAP: Duration = Duration::from_secs(5);

/// The heaviest flow that `fits` and enters the mesh here, with the key of its entry.
fn find(now: Duration, router: &Router, fits: &dyn Fn(&Meter) -> bool) -> Option<u64> {
    let flows = router.meters().iter().filter(|(_, meter)| {
        let enters = || router.trunk(meter).entry.rx.sample.from == [0; 6];
        fits(meter) && meter.is_sending(now) && enters()
    });
    let heaviest = flows.max_by_key(|(_, meter)| meter.byte_rate.0 as u64);
    heaviest.map(|(&key, _)| key)
}

/// Like [`find`], but a flow that has stopped is succeeded by a new one between the same hosts.
fn follow(now: Duration, router: &mut Router, flows: Selector, last: Followed) -> Option<u64> {
    let ends = |meter: &Meter| [meter.entry.tuple.source(), meter.entry.tuple.destination()];
    let is_last = |meter: &Meter| ends(meter) == [last.source, last.destination];
    let is_named = |meter: &Meter| flows.matches(&meter.entry.tuple);
    if find(now, router, &is_last).is_some() {
        return find(now, router, &|meter| is_last(meter) || is_named(meter));
    }
    let missing = Duration::from_secs(last.missing_s.into());
    let succeeds = |meter: &Meter| {
        ends(meter).map(|end| end.ip()) == [last.source.ip(), last.destination.ip()]
            && meter.age() <= missing + OVERLAP
            && !meter.is_trickle()
    };
    let new = find(now, router, &|meter| {
        succeeds(meter) || missing > RECONNECT && is_named(meter)
    });
    let old = router.meters().iter().find(|(_, meter)| is_last(meter));
    match (old.map(|(&key, _)| key), new) {
        (Some(old), Some(new)) => router.move_advice(old, new),
        // So that it has not lapsed when the successor comes.
        (Some(old), None) => _ = router.advise(now, old),
        (None, _) => {}
    }
    new
}

pub fn advise(
    now: Duration,
    router: &mut Router,
    flows: Selector,
    last: Option<Followed>,
) -> Advice {
    let key = match last {
        Some(last) => follow(now, router, flows, last),
        None => find(now, router, &|meter| flows.matches(&meter.entry.tuple)),
    };
    let Some((key, meter)) = key.and_then(|key| Some((key, router.meters().get(&key)?))) else {
        return Advice::default();
    };
    let (tuple, sent) = (meter.entry.tuple, 8.0 * meter.byte_rate.0);
    let header = IP_HEADERS[usize::from(tuple.source().is_ipv6())]
        + TRANSPORT_HEADERS[usize::from(tuple.protocol == TCP)];
    let headers = 8.0 * meter.tx_rate * header;
    let payload = |bps: f32| (bps * (1.0 - headers / sent.max(1.0))) as u64;
    let allowed = router.advise(now, key);
    Advice {
        flow: Some(format!("{:08x}", short_id(tuple.id()))),
        source: Some(tuple.source()),
        destination: Some(tuple.destination()),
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
        let fits = |meter: &Meter| {
            let tuple = &meter.entry.tuple;
            let (source, wanted) = (tuple.source(), ends.source);
            (source == wanted || wanted.ip().is_unspecified() && source.port() == wanted.port())
                && tuple.destination() == ends.destination
                && tuple.protocol == UDP
        };
        let key = find(now(), router, &fits);
        let bps = key.and_then(|key| router.advise(now(), key));
        if let Some(socket) = &self.socket {
            // A client that does not read misses an answer.
            let answer = ends.answer(bps.map(|bps| bps as u64));
            _ = socket.get_ref().send_to_addr(answer.as_bytes(), to);
        }
    }
}
