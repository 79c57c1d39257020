//! Tallies: the stamps of flows that can carry none, which agents write and read.

use std::time::Duration;

use faircast_common::Mac;
use faircast_common::control::NeighborKey;
use faircast_common::flow::{Rx, Sample};
use faircast_common::stamp;

use super::flows::Flows;
use super::meter::{Interval, Meter};
use crate::exchange::records::Tally;
use crate::ports::Ports;

/// A report with this many stays well within any MTU.
const MAX_TALLIES: usize = 16;
/// A flow is tallied after so many packets, but within this range of seconds: at most once an epoch.
/// While nobody complains, the time is doubled.
const PACKETS: f32 = 100.0;
const SECONDS: [f32; 2] = [0.2, 0.7];
/// The next hop on a link without addresses.
pub const NO_ADDRESS: Mac = [0; 6];

#[derive(Default)]
pub struct Tallies {
    /// With the slot of the port that each leaves by.
    pub due: Vec<(u8, Tally)>,
    written: Duration,
}

impl Tallies {
    /// At the end of an epoch, while the counts are fresh.
    pub fn write(&mut self, now: Duration, flows: &Flows, is_busy: bool) {
        let meters = flows.unusual().map(|(_, meter)| meter);
        let mut wanting = Vec::from_iter(meters.filter(|meter| meter.needs_tally(now)));
        let fastest = wanting.iter().map(|it| it.tx_rate).fold(0.0, f32::max);
        let seconds = (PACKETS / fastest).clamp(SECONDS[0], SECONDS[1]);
        if now < self.written + Duration::from_secs_f32(seconds) * (2 - u32::from(is_busy)) {
            return;
        }
        wanting.sort_by(|a, b| b.byte_rate.0.total_cmp(&a.byte_rate.0));
        wanting.truncate(MAX_TALLIES);
        self.due = Vec::from_iter(wanting.into_iter().map(|meter| flows.tally(now, meter)));
        if !self.due.is_empty() {
            self.written = now;
        }
    }
}

impl Flows {
    fn tally(&self, now: Duration, meter: &Meter) -> (u8, Tally) {
        let (entry, trunk) = (&meter.entry, self.trunk(meter));
        let upstream = (trunk.entry.rx.fresh_sample(self.epoch)).filter(|_| trunk.tallied);
        let ttl = upstream.map_or(u8::MAX, |sample| sample.stamp.ttl.saturating_sub(1));
        let mut stamp = entry.stamp(&trunk.entry.rx, ttl, now.as_nanos() as u64);
        if upstream.is_some() {
            // The kernel has not counted the drops that tallies told of.
            let before = trunk.entry.rx.survival(self.epoch);
            stamp.survival = before.times(meter.thinned().rest()).to_byte();
        }
        let tally = Tally {
            flow: entry.tuple.id(),
            next_hop: entry.tx.next_hop,
            stamp,
        };
        (entry.tx.port - 1, tally)
    }

    /// `arrivals` reads a flow's arriving side from the kernel.
    pub fn hear_tally(
        &mut self,
        now: Duration,
        (from, tally): (NeighborKey, Tally),
        ports: &Ports,
        arrivals: impl Fn(u64) -> Option<Rx>,
    ) -> Option<Interval> {
        let is_usable = tally.stamp.is_known() && !self.has_stalled(now);
        let meter = self.meters.get_mut(&tally.flow).filter(|_| is_usable)?;
        let is_for_us = match tally.next_hop {
            _ if meter.is_multicast() => true,
            NO_ADDRESS => u16::from(meter.entry.rx.port) == from.port + 1,
            next_hop => ports.has(next_hop),
        };
        let sample = Sample {
            packets: is_for_us.then(|| arrivals(tally.flow))??.packets,
            stamp: tally.stamp,
            from: from.mac,
            time: stamp::time(now.as_nanos() as u64),
            epoch: self.epoch,
            ..Sample::default()
        };
        meter.tally(now, sample)
    }
}
