//! The sender's side of a session.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::time::Duration;

use super::packet::{Channel, Handshake, Header, Kind, Opened, envelope};
use super::prober::Prober;
use super::server::ACCEPTED;
use super::{DEAD, SUSPECT};
use crate::stream::Outbound;
use crate::wire::{Frame, OFFER_HEADER};
use crate::{Algorithm, Key, Options, SenderStats};

const FIRST_RETRY: Duration = Duration::from_millis(100);
const MAX_RETRY: Duration = Duration::from_millis(500);
/// Hellos that may be answered at one time.
const ATTEMPTS: usize = 8;

pub struct Client {
    pub stream: Outbound,
    peer: SocketAddr,
    key: Option<Key>,
    cc: Algorithm,
    max_mtu: u16,
    channel: Option<Channel>,
    prober: Prober,
    last_heard: Duration,
    /// Every hello is a new handshake, so a welcome gives an exact RTT.
    attempts: VecDeque<(Duration, Handshake)>,
    next_hello: Duration,
    retry: Duration,
    /// The log has said why there is no session.
    explained: bool,
    rejected: u64,
}

impl Client {
    pub fn new(now: Duration, peer: SocketAddr, options: Options) -> Self {
        Self {
            peer,
            key: options.key.clone(),
            cc: options.cc,
            max_mtu: options.mtu,
            prober: Prober::new(now, options.mtu),
            stream: Outbound::new(now, options, envelope(peer)),
            channel: None,
            last_heard: now,
            attempts: VecDeque::new(),
            next_hello: now,
            retry: FIRST_RETRY,
            explained: false,
            rejected: 0,
        }
    }

    /// The source address does not matter: a router may answer from any of its own.
    pub fn on_packet(&mut self, now: Duration, packet: &[u8]) {
        let accepted = Header::parse(packet)
            .ok()
            .and_then(|(header, body)| match header.kind {
                Kind::Welcome => self.on_welcome(now, header.session, body),
                Kind::Sealed => self.on_sealed(now, header.session, body),
                Kind::Hello => None,
            });
        self.rejected += u64::from(accepted.is_none());
    }

    fn on_welcome(&mut self, now: Duration, session: u32, body: &[u8]) -> Option<()> {
        let index = self
            .attempts
            .iter()
            .position(|(_, handshake)| handshake.session() == session)?;
        let [answer] = self.attempts[index].1.read(body)?;
        let (sent, handshake) = self.attempts.remove(index)?;
        if answer != ACCEPTED {
            self.explain("is taken by another sender; waiting for it to finish");
            return Some(());
        }
        self.channel = Some(handshake.finish()?);
        self.prober = Prober::new(now, self.max_mtu);
        self.stream.open(now, now.saturating_sub(sent));
        self.heard(now);
        log::info!("connected to {}, using {}", self.peer, self.cc);
        Some(())
    }

    fn on_sealed(&mut self, now: Duration, session: u32, body: &[u8]) -> Option<()> {
        let channel = self
            .channel
            .as_mut()
            .filter(|channel| channel.session() == session)?;
        let Opened { frame, newest } = channel.open(body)?;
        let mtu = self.prober.mtu();
        match frame {
            // Feedback that was overtaken, or held back, could undo a later report of loss.
            Frame::Feedback(_) if !newest => {}
            Frame::Feedback(feedback) => {
                self.stream.on_feedback(now, &feedback);
                let has_losses = !feedback.missing.is_empty();
                self.prober.on_feedback(now, self.stream.rtt()?, has_losses);
            }
            Frame::Accept { padding } => {
                let size = padding.saturating_add(self.bare_offer());
                self.prober.on_accept(now, size);
                self.stream.extend(mtu);
            }
            _ => return None,
        }
        if self.prober.mtu() != mtu {
            log::debug!(
                "packets to {} are now up to {} bytes",
                self.peer,
                self.prober.mtu()
            );
            self.stream.extend(self.prober.mtu());
        }
        self.heard(now);
        Some(())
    }

    /// Bytes of IP in an offer without padding.
    fn bare_offer(&self) -> u16 {
        (envelope(self.peer) + OFFER_HEADER) as u16
    }

    fn heard(&mut self, now: Duration) {
        self.last_heard = now;
        self.next_hello = now + SUSPECT;
        self.retry = FIRST_RETRY;
        self.explained = false;
        self.attempts.clear();
    }

    fn explain(&mut self, why: &str) {
        if !std::mem::replace(&mut self.explained, true) {
            log::warn!("{} {why}", self.peer);
        }
    }

    /// When `poll_transmit` must next be called.
    pub fn timeout(&self) -> Duration {
        let offer = self.prober.timeout().filter(|_| self.channel.is_some());
        let timers = self.stream.timeout().into_iter().chain(offer);
        timers.fold(self.next_hello, Duration::min)
    }

    /// Appends one packet to `out`, and returns its traffic class.
    pub fn poll_transmit(&mut self, now: Duration, out: &mut Vec<u8>) -> Option<u8> {
        if now.saturating_sub(self.last_heard) >= DEAD {
            self.disconnect();
        }
        if now >= self.next_hello
            && let Some(hello) = self.hello(now)
        {
            out.extend(hello);
            return Some(0);
        }
        let (frame, class) = self.next_frame(now)?;
        if self.channel.as_mut()?.seal(&frame, out).is_none() {
            self.disconnect();
            return None;
        }
        Some(class)
    }

    fn next_frame(&mut self, now: Duration) -> Option<(Frame, u8)> {
        if self.channel.is_some()
            && let Some(size) = self.prober.poll(now)
        {
            let (cc, padding) = (self.cc as u8, size.saturating_sub(self.bare_offer()));
            return Some((Frame::Offer { cc, padding }, 0));
        }
        match self.stream.poll_transmit(now) {
            Some(transmit) => {
                let class = transmit.importance.dscp() << 2 | transmit.ecn as u8;
                Some((Frame::Data(transmit.data), class))
            }
            None => Some((Frame::GivenUp(self.stream.poll_given_up()?), 0)),
        }
    }

    /// The old session carries on meanwhile. A receiver that still has it ignores the hello, so
    /// an outage costs no state, while a restarted one answers.
    fn hello(&mut self, now: Duration) -> Option<Vec<u8>> {
        self.next_hello = now + self.retry;
        self.retry = (2 * self.retry).min(MAX_RETRY);
        if now.saturating_sub(self.last_heard) >= 2 * SUSPECT {
            self.explain(
                "does not answer; still trying (is a receiver running there, with the same key?)",
            );
        }
        // A session number only tells sessions apart. Zero means none.
        let session = (RandomState::new().hash_one(now) as u32).max(1);
        let [a, b, c, d] = self
            .channel
            .as_ref()
            .map_or(0, Channel::session)
            .to_be_bytes();
        let mut handshake = Handshake::new(self.key.as_ref(), session, true)?;
        let hello = handshake.write(&[self.cc.in_hello() as u8, a, b, c, d])?;
        self.attempts.truncate(ATTEMPTS - 1);
        self.attempts.push_front((now, handshake));
        Some(hello)
    }

    fn disconnect(&mut self) {
        self.channel = None;
        self.stream.close();
    }

    /// A packet that frees the receiver for the next sender.
    pub fn goodbye(&mut self) -> Option<Vec<u8>> {
        let mut packet = Vec::new();
        self.channel.as_mut()?.seal(&Frame::Close, &mut packet)?;
        Some(packet)
    }

    pub fn stats(&self) -> SenderStats {
        SenderStats {
            rejected_packets: self.rejected,
            ..self.stream.stats()
        }
    }
}
