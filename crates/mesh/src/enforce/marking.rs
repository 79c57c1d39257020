//! Which flows cross their next hop in a quick queue, and which as ECN-capable.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::time::Duration;

use faircast_common::control::{MAX_PORTS, NeighborKey};
use faircast_common::marking::Marking;

use crate::allowance::Demands;
use crate::exchange::Exchange;
use crate::measure::Meter;
use crate::policy::Mode;
use crate::units::Rate;

/// How long a port stays busy after the last complaint. Trouble tends to return, and would otherwise
/// show only once CoDel had ruined a group of pictures.
const LINGER: Duration = Duration::from_secs(60);
/// Packets a second and the rate that one port puts in the voice queue, which does not aggregate and
/// goes before all else: eight calls, or 1 Mbit/s.
const VOICE_PACKETS: f32 = 400.0;
const VOICE_RATE: Rate = Rate(125_000.0);
/// From this DSCP on, a packet asks for the voice queue by itself (RFC 8325).
const VOICE_ADMIT: u8 = 44;

#[derive(Default)]
pub struct Marker {
    /// By slot: until when its air counts as short.
    pub(crate) busy: [Duration; MAX_PORTS],
    /// The keys of the flows that have priority.
    quick: BTreeSet<u64>,
}

fn is_urgent(demands: &Demands, meter: &Meter) -> bool {
    demands.policy.terms(&meter.entry).urgent != 0
}

impl Marker {
    pub fn busy_ports(&self, now: Duration) -> u8 {
        (self.busy.iter().rev()).fold(0, |set, until| set << 1 | u8::from(now < *until))
    }

    pub fn update(&mut self, now: Duration, demands: &Demands) {
        self.note_trouble(now, demands);
        self.choose_quick(now, demands);
    }

    /// A port is busy when its air is complained of, or its own radio's queue overflows.
    fn note_trouble(&mut self, now: Duration, demands: &Demands) {
        let ports = demands.complaints.iter().fold(0, |all, c| all | c.ports);
        for (slot, until) in (0..).zip(&mut self.busy) {
            let mut queues = demands.radios.queues(slot);
            if ports >> slot & 1 == 1 || queues.any(|(_, it)| it.dropped + it.marked > 0.0) {
                *until = now + LINGER;
            }
        }
    }

    /// As many as fit: the urgent ones and then the oldest, so that a new call does not put out one
    /// that is under way.
    fn choose_quick(&mut self, now: Duration, demands: &Demands) {
        let wanting = demands.flows.unusual().filter_map(|(key, meter)| {
            let is_live = meter.is_sending(now) && !meter.is_multicast();
            let slot = meter.slot().filter(|_| is_live)?;
            (meter.is_call() || is_urgent(demands, meter)).then_some((key, slot, meter))
        });
        let mut wanting = Vec::from_iter(wanting);
        wanting.sort_by_key(|(key, _, meter)| {
            Reverse((is_urgent(demands, meter), meter.totals.offered, *key))
        });
        let mut used = [0.0; MAX_PORTS];
        wanting.retain(|(_, slot, meter)| {
            let share = (meter.tx_rate / VOICE_PACKETS).max(meter.byte_rate / VOICE_RATE);
            let fits = used[*slot] + share <= 1.0;
            used[*slot] += share * f32::from(fits);
            fits
        });
        self.quick = wanting.into_iter().map(|(key, ..)| key).collect();
    }

    /// A sender that `responds` to congestion needs to feel the queue.
    pub fn marking(
        &self,
        now: Duration,
        (key, meter): (u64, &Meter),
        responds: bool,
        demands: &Demands,
        exchange: &Exchange,
    ) -> Marking {
        let Some(slot) = meter
            .slot()
            .filter(|_| demands.policy.mode == Mode::Enforce)
        else {
            return Marking::NONE;
        };
        let next_hop = NeighborKey {
            mac: meter.entry.tx.next_hop,
            port: slot as u16,
        };
        let invitation = exchange.neighbors.invitation(now, next_hop);
        let is_urgent = is_urgent(demands, meter);
        let is_quick =
            self.quick.contains(&key) && (is_urgent || invitation.is_some_and(|it| it.calls));
        // The video queue is nearly as quick, and unlike the voice queue it sends aggregates.
        let is_voice = is_urgent || meter.entry.tuple.dscp >= VOICE_ADMIT;
        Marking::NONE
            .with(Marking::VOICE, is_quick && is_voice)
            .with(Marking::VIDEO, is_quick && !is_voice)
            .with(Marking::DSCP, is_quick && invitation.is_some())
            .with(
                Marking::ECN,
                !responds && invitation.is_some_and(|it| it.ecn),
            )
    }
}
