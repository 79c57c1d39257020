//! Which flows cross their next hop in the voice queue, and which as ECN-capable.

use std::collections::BTreeSet;
use std::time::Duration;

use faircast_common::carriage::Carriage;
use faircast_common::control::{MAX_PORTS, NeighborKey};

use super::{Demands, responds};
use crate::law::level::params::P;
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

impl Router {
    /// Returns the keys of the flows for the voice queue: the oldest first, so that a new call does
    /// not put out one that is under way.
    pub(super) fn note_trouble_and_pick_voices(&mut self, now: Duration, demands: &Demands) -> BTreeSet<u64> {
        let ports = demands.complaints.iter().fold(0, |all, c| all | c.ports);
        for slot in (0..MAX_PORTS).filter(|slot| ports >> slot & 1 == 1) {
            self.troubled[slot] = now + LINGER;
        }
        let waits = |meter: &Meter| {
            let tx = &meter.entry.tx;
            let asks = |c: &Complaint| c.cause == Cause::Voice && c.origin == tx.next_hop;
            now >= self.troubled[usize::from(tx.port.wrapping_sub(1)) % MAX_PORTS] || demands.complaints.iter().any(asks)
        };
        let wants = |meter: &Meter| meter.is_call() && waits(meter) && meter.is_sending(now) && !meter.is_multicast() && P.voice > 0.0;
        let mut candidates: Vec<_> = self.unusual().filter(|(_, meter)| wants(meter)).collect();
        candidates.sort_by_key(|(key, meter)| (u64::MAX - meter.totals.offered, **key));
        let mut used = [0.0; MAX_PORTS];
        candidates.retain(|(_, meter)| {
            let used = &mut used[usize::from(meter.entry.tx.port - 1) % MAX_PORTS];
            let share = (meter.tx_rate / VOICE_PACKETS).max(meter.byte_rate / VOICE_BYTES);
            let fits = *used + share <= 1.0;
            *used += share * f32::from(fits);
            fits
        });
        candidates.into_iter().map(|(key, _)| *key).collect()
    }

    pub(super) fn carriage(&self, now: Duration, meter: &Meter, voice: bool) -> Carriage {
        if self.mode == Mode::Observe {
            return Carriage::PLAIN;
        }
        let (tx, slot) = (&meter.entry.tx, meter.entry.tx.port - 1);
        let next_hop = NeighborKey {
            mac: tx.next_hop,
            port: slot.into(),
        };
        // A sender with congestion control needs to feel the queue.
        let markable = now < self.troubled[usize::from(slot) % MAX_PORTS] && !responds(meter) && P.lend > 0.0;
        let rewrite = (voice || markable) && self.neighbors.restores(next_hop);
        (Carriage::PLAIN.with(Carriage::VOICE, voice)).with(Carriage::REWRITE, rewrite)
    }
}
