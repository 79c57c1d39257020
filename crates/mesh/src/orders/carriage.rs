//! Which flows cross their next hop in the voice queue, and which as ECN-capable.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::time::Duration;

use faircast_common::carriage::Carriage;
use faircast_common::control::{MAX_PORTS, NeighborKey};

use super::{Demands, responds};
use crate::meter::Meter;
use crate::{Mode, Router};

/// How long after the last complaint a port's media stay ECN-capable. Trouble tends to return, and
/// would otherwise show only once CoDel had ruined a group of pictures.
const LINGER: Duration = Duration::from_secs(60);
/// Packets and bytes a second that one port puts in the voice queue, which does not aggregate and
/// goes before all else: eight calls, or 1 Mbit/s.
const VOICE_PACKETS: f32 = 400.0;
const VOICE_BYTES: f32 = 125_000.0;

impl Router {
    /// A port is in trouble when its air is complained of, or its own radio's queue overflows.
    pub(super) fn note_trouble(&mut self, now: Duration, demands: &Demands) {
        let ports = demands.complaints.iter().fold(0, |all, c| all | c.ports);
        for (slot, until) in (0..).zip(&mut self.troubled) {
            let mut queues = self.radios.queues(slot);
            if ports >> slot & 1 == 1 || queues.any(|(_, queue)| queue.dropped + queue.marked > 0.0)
            {
                *until = now + LINGER;
            }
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
            (self.is_urgent(meter) || meter.is_call()).then_some((*key, slot, meter))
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

    pub(super) fn carriage(
        &self,
        now: Duration,
        slot: usize,
        meter: &Meter,
        voice: bool,
    ) -> Carriage {
        if self.mode == Mode::Observe {
            return Carriage::PLAIN;
        }
        let next_hop = NeighborKey {
            mac: meter.entry.tx.next_hop,
            port: slot as u16,
        };
        // Only marks tell the next hop of a queue that tallies overtake. A sender with congestion
        // control needs to feel the queue.
        let markable = (now < self.troubled[slot] || meter.needs_tally(now)) && !responds(meter);
        let rewrite = (voice || markable) && self.neighbors.restores(next_hop);
        // The voice queue sends no aggregates, so each of a call's packets takes a whole turn. While
        // turns are short, the video queue is nearly as quick, and costs the others far less.
        let saves_turns =
            now < self.troubled[slot] && !self.is_urgent(meter) && meter.entry.tuple.dscp < 44;
        let queue = if saves_turns {
            Carriage::VIDEO
        } else {
            Carriage::VOICE
        };
        Carriage::PLAIN
            .with(queue, voice)
            .with(Carriage::REWRITE, rewrite)
    }
}
