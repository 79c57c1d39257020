//! Who the receivers are: joins, leaves and handovers, and whose report is believed.

use std::net::SocketAddr;
use std::time::Duration;

use super::Gateway;
use crate::control_address;
use crate::law::{Rate, START_BPS};
use crate::mute::FirstHop;
use crate::receiver::{Peer, Receiver, State};
use crate::wire::{Greeting, Report, Seal};

/// After this many seconds without its client, an address may have another.
const VACANT: f64 = 3.0;

impl Gateway {
    /// Makes these RTP addresses the listed receivers. Those that stay are not disturbed.
    pub fn set_receivers(&mut self, now: f64, listed: &[SocketAddr]) {
        let before = self.receivers.len();
        for receiver in &mut self.receivers {
            // The list has caught up with a client that moved.
            receiver
                .home
                .take_if(|home| !listed.contains(home) && listed.contains(&receiver.address));
        }
        self.receivers
            .retain(|receiver| receiver.home.is_none_or(|home| listed.contains(&home)));
        if self.receivers.len() < before {
            self.announce();
        }
        for &address in listed {
            let here = |r: &&mut Receiver| r.home.unwrap_or(r.address) == address;
            match self.receivers.iter_mut().find(here) {
                Some(receiver) => receiver.home = Some(address),
                None => {
                    let receiver = Receiver::new(now, address, true, &self.settings);
                    self.receivers.push(receiver);
                    self.announce();
                }
            }
        }
    }

    /// For the simulator, since the paper gives each session a first rate.
    pub fn set_start_rate(&mut self, address: SocketAddr, bps: f64) {
        for receiver in self.receivers.iter_mut().filter(|r| r.address == address) {
            receiver.start_bps = Some(bps);
            receiver.rate = Rate::new(self.settings.law, bps);
        }
    }

    /// Caps each receiver's rate with what `advice` gives for its RTP address, in bits of IP a
    /// second. It is asked only about streams that can be fitted to the answer.
    pub fn advise(&mut self, now: f64, mut advice: impl FnMut(SocketAddr) -> Option<u64>) {
        let fitting = (self.sources.iter()).any(|s| s.is_confirmed() && s.is_live(now));
        for receiver in &mut self.receivers {
            let asks = fitting && receiver.is_served();
            receiver.advised_bps = asks.then(|| advice(receiver.address)).flatten();
        }
    }

    /// RTP has just been sent `to` a receiver. `hop` is asked only about one that sends no reports.
    pub fn on_sent(&mut self, now: f64, to: SocketAddr, hop: impl FnOnce() -> FirstHop) {
        let is_mute = |r: &&mut Receiver| r.state == State::Waiting && r.address == to;
        if let Some(receiver) = self.receivers.iter_mut().find(is_mute) {
            receiver.on_first_hop(now, hop());
        }
    }

    pub(super) fn served(&self) -> impl Iterator<Item = &Receiver> {
        self.receivers.iter().filter(|r| r.is_served())
    }

    fn announce(&mut self) {
        self.event = self.event.wrapping_add(1);
        (self.receivers.iter_mut()).for_each(|receiver| receiver.has_news = true);
        (self.next_tick, self.next_pause) = (0.0, 0.0);
    }

    pub(super) fn dismiss(&mut self, index: usize, state: State) {
        let receiver = &mut self.receivers[index];
        let address = receiver.address;
        match (state, receiver.counts.reports) {
            (State::Left, _) => log::info!("{address} has left"),
            (_, 0) => log::warn!(
                "{address} sends no reports, so its stream has stopped: run `faircast rtp-client` \
                 there, or set no timeout"
            ),
            _ => log::info!("{address} has gone silent"),
        }
        receiver.stop(state);
        if receiver.home.is_none() {
            self.receivers.remove(index);
        }
        self.announce();
    }

    /// One that has never reported gets no more than the best of those that have, while all of them
    /// are short: it may well be on their link.
    pub(super) fn restrain_the_mute(&mut self) {
        let active = || self.served().filter(|r| r.state == State::Active);
        let best = active().map(Receiver::allowed_bps).reduce(f64::max);
        let bps = best
            .filter(|_| active().all(Receiver::is_short))
            .unwrap_or(f64::INFINITY);
        for receiver in &mut self.receivers {
            if receiver.state == State::Waiting && receiver.start_bps.is_none() {
                receiver.rate = Rate::new(self.settings.law, bps);
            }
        }
    }

    /// Starts a receiver afresh: it is new, back, or somewhere else.
    fn welcome(&mut self, now: f64, index: usize) {
        let limited = |r: &&Receiver| !r.rate.is_starting() && r.state == State::Active;
        let rates = self
            .receivers
            .iter()
            .filter(limited)
            .map(Receiver::used_bps);
        let (count, sum) = rates.fold((0.0, 0.0), |(count, sum), bps| (count + 1.0, sum + bps));
        let receiver = &mut self.receivers[index];
        let bps = match receiver.peer {
            // Its share of what the others have found.
            _ if count > 0.0 => (sum / (count + 1.0)).max(START_BPS.min(sum / count)),
            Some(_) => START_BPS,
            None => f64::INFINITY,
        };
        let bps = receiver.start_bps.unwrap_or(bps);
        receiver.restart(now, Rate::new(self.settings.law, bps));
        receiver.state = State::Active;
        self.announce();
    }

    /// Returns whether the report was believed.
    pub(super) fn on_receiver_report(
        &mut self,
        now: f64,
        from: SocketAddr,
        report: &Report,
        datagram: &[u8],
    ) -> bool {
        let index = match (report.seal, report.proof) {
            (Some(seal), _) => self.identify_client(now, from, report, seal, datagram),
            (None, Some(_)) => return self.invite(now, from),
            (None, None) => self.identify_plain(from, report),
        };
        let Some(index) = index else {
            return false;
        };
        if report.bye {
            if self.receivers[index].is_served() {
                self.dismiss(index, State::Left);
            }
            return true;
        }
        let receiver = &mut self.receivers[index];
        if receiver.is_served() {
            receiver.state = State::Active;
        } else if receiver.peer.is_none() || control_address(receiver.address) == from {
            log::info!("{} is back", receiver.address);
            self.welcome(now, index);
        }
        let sessions = self.served().count().max(1) as f64;
        let total_bps = self.served().map(Receiver::used_bps).sum();
        self.receivers[index].on_report(now, report, sessions, total_bps);
        true
    }

    /// A plain receiver can be told by nothing but its IP address and what it knows of its stream,
    /// since its reports may leave from any port. So it can never move.
    fn identify_plain(&mut self, from: SocketAddr, report: &Report) -> Option<usize> {
        let likeness = |receiver: &Receiver| {
            let knows = report.blocks.iter().any(|block| {
                let track = receiver
                    .tracks
                    .iter()
                    .find(|track| track.ssrc == block.ssrc);
                track.is_some_and(|track| track.ledger.find(block.highest as u16).is_some())
            });
            let echoes = (report.blocks.iter()).any(|b| receiver.path.echoed(b).is_some());
            let known = receiver.reporter == Some((from, report.ssrc));
            let exact = control_address(receiver.address) == from;
            let waking = receiver.state != State::Active && !report.bye;
            // Two on one host are sent the same numbers, but not the same sender reports.
            let free = receiver.reporter.is_none();
            let stopped = !receiver.is_served();
            [exact, knows && echoes, known, knows, waking, free, stopped]
        };
        let open = |receiver: &Receiver| receiver.peer.is_none() || !receiver.is_served();
        let (likeness, index) = (self.receivers.iter().enumerate())
            .filter(|(_, receiver)| receiver.address.ip() == from.ip() && open(receiver))
            .map(|(index, receiver)| (likeness(receiver), index))
            .max()?;
        let [exact, _, known, knows, waking, ..] = likeness;
        let receiver = &mut self.receivers[index];
        if known || exact || knows {
            receiver.reporter = Some((from, report.ssrc));
        } else if !waking || receiver.peer.is_some() {
            return None;
        }
        receiver.peer = None;
        Some(index)
    }

    fn identify_client(
        &mut self,
        now: f64,
        from: SocketAddr,
        report: &Report,
        seal: Seal,
        datagram: &[u8],
    ) -> Option<usize> {
        let is_own = |own: SocketAddr| (own.ip(), own.port()) == (from.ip(), from.port());
        // A listed address has its stream anyway, and may be that of a NAT.
        let is_listed = |receiver: &Receiver| receiver.home.map(control_address) == Some(from);
        let placed = report.address.is_some_and(is_own);
        let proof = (report.proof).filter(|proof| self.identity.gave(now, from, proof.cookie));
        let first_proof = proof.filter(|_| placed || self.receivers.iter().any(is_listed));
        let sealed_by =
            |peer: Peer| peer.ssrc == report.ssrc && seal.is_from(&peer.secret, datagram);
        let known = (self.receivers.iter()).position(|r| r.peer.is_some_and(sealed_by));
        let Some(index) = known else {
            return match first_proof {
                Some(proof) => self.admit(now, from, report.ssrc, proof, seal, datagram),
                None => {
                    self.invite(now, from);
                    None
                }
            };
        };
        let receiver = &mut self.receivers[index];
        let peer = receiver.peer.as_mut()?;
        if seal.counter <= peer.counter {
            return None;
        }
        peer.counter = seal.counter;
        if control_address(receiver.address) == from {
            return Some(index);
        }
        if proof.is_some() && placed {
            return self.hand_over(now, index, from);
        }
        // The report is its own, wherever it came from. But the stream stays until the new address
        // has shown that it wants it.
        self.send_offer(now, from);
        Some(index)
    }

    fn at(&self, control: SocketAddr) -> Option<usize> {
        (self.receivers.iter()).position(|r| control_address(r.address) == control)
    }

    /// Whether a new client at this address would be taken.
    fn has_room(&self, now: f64, from: SocketAddr) -> bool {
        let guests = self.receivers.iter().filter(|r| r.home.is_none());
        match self.at(from).map(|index| &self.receivers[index]) {
            Some(there) => there.peer.is_none() || !there.is_served() || now - there.heard > VACANT,
            None => guests.count() < self.settings.guests,
        }
    }

    fn invite(&mut self, now: f64, from: SocketAddr) -> bool {
        let room = self.has_room(now, from);
        if room {
            self.send_offer(now, from);
        }
        room
    }

    pub(super) fn may_serve_stranger(&mut self, now: f64) -> bool {
        self.strangers
            .take(Duration::from_secs_f64(now.max(0.0)), 1)
    }

    fn admit(
        &mut self,
        now: f64,
        from: SocketAddr,
        ssrc: u32,
        proof: Greeting,
        seal: Seal,
        datagram: &[u8],
    ) -> Option<usize> {
        if !self.has_room(now, from) || !self.may_serve_stranger(now) {
            return None;
        }
        let secret = self.identity.agree(&proof.key);
        let address = media_address(from).filter(|_| seal.is_from(&secret, datagram))?;
        let index = self.at(from).unwrap_or_else(|| {
            let guest = Receiver::new(now, address, false, &self.settings);
            self.receivers.push(guest);
            self.receivers.len() - 1
        });
        self.receivers[index].peer = Some(Peer {
            ssrc,
            secret,
            counter: seal.counter,
        });
        log::info!("{address} has joined");
        self.welcome(now, index);
        Some(index)
    }

    fn hand_over(&mut self, now: f64, mut index: usize, to: SocketAddr) -> Option<usize> {
        let address = media_address(to)?;
        log::info!("{} has moved to {address}", self.receivers[index].address);
        // An address has one stream, so the client takes over any that goes there already.
        if let Some(there) = self.at(to) {
            self.receivers[there].peer = self.receivers[index].peer.take();
            self.dismiss(index, State::Left);
            let moved = |r: &Receiver| r.address == address && r.peer.is_some();
            index = self.receivers.iter().position(moved)?;
        }
        self.receivers[index].address = address;
        self.receivers[index].counts.moves += 1;
        self.welcome(now, index);
        Some(index)
    }
}

fn media_address(mut control: SocketAddr) -> Option<SocketAddr> {
    control.set_port(control.port().checked_sub(1).filter(|&port| port > 0)?);
    Some(control)
}
