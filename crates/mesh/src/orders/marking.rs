//! Which flows cross their next hop in the voice queue, and which as ECN-capable.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::time::Duration;

use faircast_common::control::{MAX_PORTS, NeighborKey};
use faircast_common::marking::Marking;
use faircast_common::share::Share;

use super::{Demands, MAX_PUSHED_BACK, level, responds};
use crate::meter::Meter;
use crate::records::{Cause, Complaint};
use crate::{Mode, Router};

/// How long after the last complaint a port's media stay ECN-capable. Trouble tends to return, and
/// would otherwise show only once CoDel had ruined a group of pictures.
const LINGER: Duration = Duration::from_secs(60);
/// Packets and bytes a second that one port puts in the voice queue, which does not aggregate and
/// goes before all else: eight calls, or 1 Mbit/s.
const VOICE_PACKETS: f32 = 400.0;
const VOICE_BYTES: f32 = 125_000.0;
/// Packets a second of the densest call, which sends every 10 ms.
const DENSEST_CALL: f32 = 100.0;
/// The share that a call loses with priority in a crowd, which is no reason to give it up (`n-cameras`).
const CALL_LOSS: f32 = 0.03;

/// Whether it is from [`Router::losing_calls`], and asks for no air.
fn names_a_call(complaint: &Complaint) -> bool {
    complaint.cause == Cause::Downstream && level(complaint.lambda) == Share::NONE
}

impl Router {
    /// A port is in trouble when its air is complained of, or its own radio's queue overflows.
    pub(super) fn note_trouble(&mut self, now: Duration, demands: &Demands) {
        let of_air = demands.complaints.iter().filter(|c| !names_a_call(c));
        let ports = of_air.fold(0, |all, c| all | c.ports);
        for (slot, until) in (0..).zip(&mut self.troubled) {
            let mut queues = self.radios.queues(slot);
            if ports >> slot & 1 == 1 || queues.any(|(_, queue)| queue.dropped + queue.marked > 0.0)
            {
                *until = now + LINGER;
            }
        }
    }

    /// Names to the hop before the flows that may be calls, and lose packets on it while air is short.
    /// A router that only receives a flow cannot tell more than its rate.
    pub(crate) fn losing_calls(&self, now: Duration) -> Vec<Complaint> {
        let is_troubled = |port: u16| self.troubled.get(usize::from(port)) > Some(&now);
        if !(0..MAX_PORTS as u16).any(is_troubled) || !self.control_law().is_level() {
            return Vec::new();
        }
        let losing = self.awake().map(|(_, meter)| meter).filter(|meter| {
            meter.hop.exceeds(CALL_LOSS)
                && meter.is_settled()
                && !responds(meter)
                && meter.rx_rate <= DENSEST_CALL
                && !meter.is_multicast()
        });
        let name = |meter: &Meter| {
            let port = meter.upstream()?.port;
            is_troubled(port).then(|| self.to_hop_before(meter, port, Complaint::LEAST))
        };
        losing.filter_map(name).take(MAX_PUSHED_BACK).collect()
    }

    /// The quick queues hardly back off. Beside a hidden terminal a call then collides until it runs
    /// out of tries, and ruins what it collides with. So one that loses packets gives up its priority
    /// (`n-hidden-call`).
    pub(super) fn demote_calls(&mut self, now: Duration, demands: &Demands) {
        let is_named = |meter| self.addressing(demands, meter).any(|c| names_a_call(&c));
        let named = self
            .unusual()
            .filter(|(_, meter)| meter.is_call() && is_named(meter));
        for key in named.map(|(key, _)| *key).collect::<Vec<_>>() {
            self.meters
                .entry(key)
                .and_modify(|meter| meter.demoted = now + LINGER);
        }
    }

    pub(crate) fn is_urgent(&self, meter: &Meter) -> bool {
        self.terms(meter).urgent != 0
    }

    /// The keys of the flows for the voice queue, as many as fit: the urgent ones and then the
    /// oldest, so that a new call does not put out one that is under way.
    pub(super) fn voices(&self, now: Duration) -> BTreeSet<u64> {
        let wanting = self.unusual().filter_map(|(key, meter)| {
            let slot = meter
                .slot()
                .filter(|_| meter.is_sending(now) && !meter.is_multicast())?;
            (self.is_urgent(meter) || meter.is_call() && now >= meter.demoted)
                .then_some((*key, slot, meter))
        });
        let mut wanting: Vec<_> = wanting.collect();
        wanting.sort_by_key(|(key, _, meter)| {
            Reverse((self.is_urgent(meter), meter.totals.offered, *key))
        });
        let mut used = [0.0; MAX_PORTS];
        wanting.retain(|(_, slot, meter)| {
            let share = (meter.tx_rate / VOICE_PACKETS).max(meter.byte_rate / VOICE_BYTES);
            let fits = used[*slot] + share <= 1.0;
            used[*slot] += share * f32::from(fits);
            fits
        });
        wanting.into_iter().map(|(key, ..)| key).collect()
    }

    pub(super) fn marking(
        &self,
        now: Duration,
        slot: usize,
        meter: &Meter,
        voice: bool,
    ) -> Marking {
        if self.mode == Mode::Observe {
            return Marking::NONE;
        }
        let is_troubled = now < self.troubled[slot];
        let next_hop = self.neighbors.get(NeighborKey {
            mac: meter.entry.tx.next_hop,
            port: slot as u16,
        });
        let restores = is_troubled && next_hop.is_some_and(|neighbor| neighbor.restores);
        let invites = restores && next_hop.is_some_and(|neighbor| neighbor.invites);
        // The voice queue sends no aggregates, so each of a call's packets takes a whole turn. While
        // turns are short, the video queue is nearly as quick, and costs the others far less.
        let saves_turns = is_troubled && !self.is_urgent(meter) && meter.entry.tuple.dscp < 44;
        Marking::NONE
            .with(Marking::VOICE, voice && !saves_turns)
            .with(Marking::VIDEO, voice && saves_turns)
            .with(Marking::DSCP, voice && restores)
            // A sender with congestion control needs to feel the queue.
            .with(Marking::ECN, invites && !responds(meter))
    }
}
