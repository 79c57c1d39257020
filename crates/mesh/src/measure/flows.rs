//! A meter for each entry of the kernel's flow table.

use std::time::Duration;

use faircast_common::control::MAX_DIRECTIVES;
use faircast_common::flow::Flow;
use faircast_common::media::Content;
use faircast_common::stamp::Stamp;
use indexmap::IndexMap;

use super::meter::{Interval, Meter};
use crate::EPOCH;
use crate::units::Seconds;

/// A flow's entry is freed after this long without a packet.
const FLOW_LIFE: Duration = Duration::from_secs(10);
/// Among so many flows that directives may run short, those that only trickle rest. So do
/// those that are too light to get one.
pub const CROWD: usize = MAX_DIRECTIVES as usize / 2;
/// Epochs from one reading of a flow that rests to the next: well within the 2 s that make it idle.
pub const REST: u32 = 4;

/// No protocol backs off with less feedback than one packet in so many. QUIC has one in ten at least.
const FEEDBACK: f32 = 20.0;

/// Dense, so that it takes no memory for room that it does not use.
pub type Meters = IndexMap<u64, Meter, foldhash::fast::RandomState>;

#[derive(Default)]
pub struct Flows {
    /// By the key of the kernel's entry.
    pub meters: Meters,
    /// Keys noted while this epoch's entries were read, which spares passes over a large table: the
    /// flows that do not rest, those of them that need attention even when nobody complains, and
    /// those that have ended.
    awake: Vec<u64>,
    unusual: Vec<u64>,
    expired: Vec<u64>,
    /// The [`standing`] of the lightest flow for which there would be a directive left.
    bar: (u32, u64),
    /// Packets, since the router started.
    pub dropped: u64,
    pub marked: u64,
    /// The number of the kernel's epoch, when the last one closed, and when the last late one did.
    pub epoch: u16,
    pub closed: Duration,
    resumed: Duration,
}

fn elapsed(then: Duration, now: Duration) -> Seconds {
    Seconds::between(then, now).max(Seconds(1e-3))
}

/// Orders flows by their rate, whose bits sort as it does.
fn standing((key, meter): (&u64, &Meter)) -> (u32, u64) {
    (meter.byte_rate.max(meter.rx_byte_rate).0.to_bits(), *key)
}

impl Flows {
    pub fn new(now: Duration) -> Self {
        Self {
            // It wraps after a minute, so that a fault there does not wait for hours to show.
            epoch: u16::MAX - 240,
            closed: now,
            ..Self::default()
        }
    }

    /// A flow needs attention if it `is_singled_out`, or leaves by one of the `busy` ports.
    pub fn read(
        &mut self,
        now: Duration,
        (key, entry): (u64, &Flow),
        is_singled_out: bool,
        busy: u8,
    ) -> Option<Interval> {
        let is_crowded = self.meters.len() > CROWD;
        let meter = self.meters.entry(key).or_insert_with(|| Meter::new(now));
        let since = if meter.rests {
            meter.last_read
        } else {
            self.closed
        };
        let before = meter.totals;
        let interval = meter.read(now, elapsed(since, now), entry);
        self.dropped += meter.totals.all_dropped() - before.all_dropped();
        self.marked += meter.totals.marked - before.marked;
        let is_special = meter.is_multicast()
            || is_singled_out
            || meter.slot().is_some() && (meter.entry.tx.terms.urgent != 0 || meter.is_call());
        let is_minor = meter.is_trickle() || standing((&key, meter)) < self.bar;
        meter.rests = is_crowded && !is_special && is_minor;
        if meter.idle_for(now) > FLOW_LIFE {
            self.expired.push(key);
        } else if !meter.rests {
            self.awake.push(key);
            let is_busy = meter.slot().is_some_and(|slot| busy >> slot & 1 == 1);
            // Only the agent can tell its next hop that an unknown protocol backs off.
            let is_heavy = !meter.is_trickle() && !meter.entry.claims_to_respond();
            if is_special || is_busy || is_heavy || meter.tallied || meter.needs_tally(now) {
                self.unusual.push(key);
            }
        }
        interval.filter(|_| !self.has_stalled(now))
    }

    pub fn is_late(&self, now: Duration) -> bool {
        now > self.closed + 2 * EPOCH
    }

    /// Whether an epoch has just been missed. Reports may then have waited to be read, and the clock
    /// may have jumped, so nothing is measured across it.
    pub fn has_stalled(&self, now: Duration) -> bool {
        self.is_late(now) || now < self.resumed + EPOCH
    }

    /// Once all entries have been read. Gives the epoch's length, and the keys of the entries to free.
    pub fn close(&mut self, now: Duration) -> (Seconds, Vec<u64>) {
        if self.is_late(now) {
            self.resumed = now;
        }
        for key in &self.expired {
            self.meters.swap_remove(key);
        }
        if u32::from(self.epoch).is_multiple_of(REST) {
            self.set_bar();
        }
        let opened = std::mem::replace(&mut self.closed, now);
        (elapsed(opened, now), std::mem::take(&mut self.expired))
    }

    fn set_bar(&mut self) {
        self.bar = match self.meters.len().checked_sub(MAX_DIRECTIVES as usize) {
            None => Default::default(),
            Some(surplus) => {
                let mut all = Vec::from_iter(self.meters.iter().map(standing));
                *all.select_nth_unstable(surplus).1
            }
        };
    }

    /// Numbers the epoch that the next orders are for.
    pub fn count_epoch(&mut self) {
        self.epoch = self.epoch.checked_add(1).unwrap_or(1);
    }

    /// Before the next entries are read.
    pub fn open(&mut self) {
        self.awake.clear();
        self.unusual.clear();
    }

    pub fn awake(&self) -> impl Iterator<Item = (u64, &Meter)> {
        self.concerned(true)
    }

    pub fn unusual(&self) -> impl Iterator<Item = (u64, &Meter)> {
        self.concerned(false)
    }

    /// The unusual flows, or `all` that do not rest.
    pub fn concerned(&self, all: bool) -> impl Iterator<Item = (u64, &Meter)> {
        let keys = if all { &self.awake } else { &self.unusual };
        (keys.iter()).filter_map(|key| Some((*key, self.meters.get(key)?)))
    }

    /// Whether the flow backs off when it loses packets. Whatever cannot be read and is answered as
    /// steadily as TCP is taken to: QUIC, uTP, and any tunnel that holds either.
    pub fn responds(&self, meter: &Meter) -> bool {
        let entry = &meter.entry;
        let upstream = entry.rx.fresh_sample(self.epoch);
        let is_answered = || {
            let answers = self.meters.get(&entry.tuple.reversed().id());
            let is_opaque = matches!(
                entry.inspector.content(),
                Content::Unknown | Content::Steady
            );
            is_opaque
                && entry.inspector.transport().is_none()
                && !meter.is_chatter()
                && answers.is_some_and(|it| FEEDBACK * it.rx_rate > meter.tx_rate)
        };
        entry.claims_to_respond()
            || upstream.is_some_and(|sample| sample.stamp.lambda == Stamp::RESPONSIVE)
            || is_answered()
    }

    /// The meter of a flow's arrivals, which for multicast is not that of a branch.
    pub fn trunk<'a>(&'a self, meter: &'a Meter) -> &'a Meter {
        let id = meter.is_multicast().then(|| meter.entry.tuple.id());
        let trunk = id.and_then(|id| self.meters.get(&id));
        trunk.filter(|it| it.entry.rx.port != 0).unwrap_or(meter)
    }
}
