//! The receiver's side of a session. It serves one sender at a time.

use std::collections::VecDeque;
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use bytes::Bytes;
use faircast_base::{TokenBucket, canonical};

use super::packet::{BadHeader, Channel, Handshake, Header, Kind, VERSION, ip_and_udp};
use super::{DEAD, SUSPECT, WARN_INTERVAL};
use crate::stream::{Ecn, Inbound};
use crate::wire::Frame;
use crate::{Algorithm, Key, NetworkState, ReceiverStats};

/// The payload of a welcome.
pub const ACCEPTED: u8 = 0;
const BUSY: u8 = 1;

/// At the rate of welcomes, each sender has more than a second to prove its address.
const CANDIDATES: usize = 64;

/// A peer, and the address of ours that it wrote to. Replies must come from that one to pass
/// firewalls on the way back.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Route {
    pub peer: SocketAddr,
    pub local: Option<IpAddr>,
}

struct Session {
    route: Route,
    channel: Channel,
    cc: Algorithm,
    last_heard: Duration,
}

pub struct Server {
    key: Option<Key>,
    stream: Inbound,
    current: Option<Session>,
    /// Senders that were welcomed, and have yet to prove their address.
    candidates: VecDeque<Session>,
    /// A welcome costs two scalar multiplications, so a flood of hellos gets one every 20 ms.
    welcomes: TokenBucket<11, 220>,
    next_warning: Duration,
    rejected: u64,
}

impl Server {
    pub fn new(now: Duration, key: Option<Key>) -> Self {
        Self {
            key,
            stream: Inbound::default(),
            current: None,
            candidates: VecDeque::new(),
            welcomes: TokenBucket::default(),
            next_warning: now,
            rejected: 0,
        }
    }

    /// Returns a reply, which is never longer than the packet.
    pub fn on_packet(
        &mut self,
        now: Duration,
        route: Route,
        ecn: Ecn,
        packet: &[u8],
    ) -> Option<Vec<u8>> {
        match Header::parse(packet) {
            Ok((
                Header {
                    kind: Kind::Hello,
                    session,
                },
                body,
            )) => return self.on_hello(now, route, session, body),
            Ok((
                Header {
                    kind: Kind::Sealed,
                    session,
                },
                body,
            )) => match self.open(now, route, session, body) {
                Some(Frame::Data(data)) => {
                    self.stream
                        .on_data(now, data, packet.len() + ip_and_udp(route.peer), ecn)
                }
                Some(Frame::Offer { cc, padding }) => return self.on_offer(cc, padding),
                Some(Frame::GivenUp(runs)) => self.stream.on_given_up(now, &runs),
                Some(Frame::Close) => self.close("finished"),
                _ => self.rejected += 1,
            },
            Err(BadHeader::Version(version)) => {
                let why = format_args!(
                    "speaks protocol version {version}, not {VERSION}: upgrade the older end"
                );
                self.refuse(now, route, why);
            }
            _ => self.refuse(
                now,
                route,
                "sent something else than a FairCast stream: send through `faircast send`",
            ),
        }
        None
    }

    fn on_offer(&mut self, cc: u8, padding: u16) -> Option<Vec<u8>> {
        let session = self.current.as_mut()?;
        if cc == Algorithm::Delay as u8 {
            session.cc = Algorithm::Delay;
            self.stream.hasten();
        }
        let mut reply = Vec::new();
        session
            .channel
            .seal(&Frame::Accept { padding }, &mut reply)?;
        Some(reply)
    }

    fn on_hello(
        &mut self,
        now: Duration,
        route: Route,
        session: u32,
        body: &[u8],
    ) -> Option<Vec<u8>> {
        let mut handshake = Handshake::new(self.key.as_ref(), session, false)?;
        let Some([cc, replaces @ ..]) = handshake.read::<5>(body) else {
            self.refuse(
                now,
                route,
                "has a different key: give both ends the same key file, or neither",
            );
            return None;
        };
        let Some(cc) = Algorithm::from_wire(cc) else {
            self.refuse(
                now,
                route,
                "asks for an algorithm that this version lacks: upgrade this end",
            );
            return None;
        };
        let replaces = u32::from_be_bytes(replaces);
        let known =
            |other: &Session, id| other.channel.session() == id && other.route.peer == route.peer;
        if self
            .current
            .iter()
            .any(|current| current.channel.session() == replaces || known(current, session))
            || self
                .candidates
                .iter()
                .any(|candidate| known(candidate, session))
            || !self.welcomes.take(now, 1)
        {
            return None;
        }

        if !self.is_free_for(now, route) {
            return handshake.write(&[BUSY]);
        }
        let welcome = handshake.write(&[ACCEPTED])?;
        self.candidates.truncate(CANDIDATES - 1);
        self.candidates.push_front(Session {
            route,
            channel: handshake.finish()?,
            cc,
            last_heard: now,
        });
        Some(welcome)
    }

    fn is_free_for(&self, now: Duration, route: Route) -> bool {
        self.current.as_ref().is_none_or(|current| {
            now.saturating_sub(current.last_heard) >= SUSPECT || current.route.peer == route.peer
        })
    }

    fn open(&mut self, now: Duration, route: Route, id: u32, body: &[u8]) -> Option<Frame> {
        let matches =
            |session: &Session| session.channel.session() == id && session.route.peer == route.peer;
        if let Some(current) = &mut self.current
            && current.channel.session() == id
        {
            let opened = current.channel.open(body)?;
            // The sender may move. A copy from elsewhere must outrun the original, and then diverts
            // reports only until the next packet.
            if opened.newest {
                current.route = route;
            }
            current.last_heard = now;
            return Some(opened.frame);
        }

        let index = self.candidates.iter().position(matches)?;
        let opened = self.candidates[index].channel.open(body)?;
        let session = self.candidates.remove(index)?;
        if !self.is_free_for(now, route) || now.saturating_sub(session.last_heard) >= DEAD {
            return None;
        }
        self.close("was replaced");
        // A hello may name a stand-in. The offer that gives the true one comes first, unless it is lost.
        let offered = match opened.frame {
            Frame::Offer { cc, .. } => Algorithm::from_wire(cc),
            _ => None,
        };
        let uses = offered.map_or(String::new(), |cc| format!(", which uses {cc}"));
        log::info!("receiving from {}{uses}", canonical(route.peer));
        let cc = session.cc;
        self.stream.open(now, Box::new(move || cc.classifier()));
        self.candidates.clear();
        self.current = Some(Session {
            last_heard: now,
            ..session
        });
        Some(opened.frame)
    }

    fn close(&mut self, why: &str) {
        if let Some(session) = self.current.take() {
            log::info!("the stream from {} {why}", canonical(session.route.peer));
            self.stream.close();
        }
    }

    fn refuse(&mut self, now: Duration, route: Route, why: impl fmt::Display) {
        self.rejected += 1;
        if now >= self.next_warning {
            self.next_warning = now + WARN_INTERVAL;
            log::warn!("{} {why}", canonical(route.peer));
        }
    }

    /// When one of the two polls must next be called.
    pub fn timeout(&self) -> Option<Duration> {
        let dead = self.current.as_ref()?.last_heard + DEAD;
        Some(
            self.stream
                .timeout()
                .map_or(dead, |timeout| timeout.min(dead)),
        )
    }

    pub fn poll_transmit(&mut self, now: Duration) -> Option<(Route, Vec<u8>)> {
        if now.saturating_sub(self.current.as_ref()?.last_heard) >= DEAD {
            self.close("timed out");
        }
        let session = self.current.as_mut()?;
        let mut packet = Vec::new();
        session.channel.seal(
            &Frame::Feedback(self.stream.poll_feedback(now)?),
            &mut packet,
        )?;
        Some((session.route, packet))
    }

    pub fn poll_datagram(&mut self, now: Duration) -> Option<Bytes> {
        self.stream.poll_datagram(now)
    }

    pub fn stats(&self, now: Duration) -> ReceiverStats {
        let mut stats = ReceiverStats {
            rejected_packets: self.rejected,
            ..self.stream.stats()
        };
        if let Some(session) = &self.current {
            (stats.peer, stats.cc) = (Some(canonical(session.route.peer)), Some(session.cc));
            if now.saturating_sub(session.last_heard) >= SUSPECT {
                (stats.state, stats.received_bps) = (NetworkState::Disconnected, 0);
            }
        }
        stats
    }
}
