//! Small, frequent broadcasts around a stream that goes by copies, which show the links that
//! [fade](super::fades). `docs/reference/protocol.md` has the layout.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::BufMut;
use faircast_common::Mac;
use faircast_common::control::NeighborKey;
use fastrand::Rng;

use super::fades::{Beat, Fades, LEAST_RUN, Link, MAX_PRICE, Own, SLOT, runs, slots};
use super::tempo::Tempo;
use crate::units::Airtime;

/// The most slots between two pulses.
const MAX_GAP: u32 = 4;
/// The share of the air that the pulses of all routers in range may take, and the bytes of one. They
/// cost far more than that, by what they collide with (`n-briefing`).
const AIR: f32 = 0.015;
const BYTES: f32 = 120.0;
/// Broadcasts below 3 Mbit/s leave no room for enough of them.
const DEAR: Airtime = Airtime(8.0 / 3e6);
/// Neighbours that one pulse tells of.
const MAX_LISTED: usize = 16;

/// A router calls for pulses for so long, and then not again for as long.
const CALL: Duration = Duration::from_secs(30);
/// Its neighbours pulse until they have heard no call for so long.
const ANSWER: Duration = Duration::from_secs(3);
/// The pulses that each promises will follow it. A router counts them down before it stops.
const PROMISED: u8 = 32;
const CALLS: u8 = 1;

/// While it pulses, a child claims its copies this often, in a frame that the radio retries.
const CLAIM: Duration = Duration::from_millis(250);
pub const CLAIMS: [u8; 1] = [2];
/// They stop after so long without a claim: a frame for a lost child holds up those for the others.
/// Across a link that has lost nothing, it is likelier that the child's agent has stalled.
const LAPSE: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(3)];

/// Below this signal a link is slow, and ever closer to dropping out. The square of the decibels that
/// it lacks is its price. One reading has this weight, so that the price follows within seconds.
pub const WEAK_DBM: f32 = -73.0;
const GAIN: f32 = 1.0 / 8.0;

#[derive(Debug, Default)]
struct Neighbor {
    link: Link,
    /// When it last claimed its copies, or began to pulse.
    claimed: Duration,
    signal_dbm: Option<f32>,
}

#[derive(Debug, Default)]
pub struct Pulses {
    pub tempo: Tempo,
    /// The links need no measuring, or pulses would take too much air.
    is_off: bool,
    /// Every one that has sent the record, if only an empty one.
    neighbors: BTreeMap<NeighborKey, Neighbor>,
    /// When this router's last call ends, and when it stops answering another's.
    call: Option<Duration>,
    answer: Duration,
    /// Since when it has been pulsing, and when it next pulses and claims.
    since: Duration,
    due: Duration,
    claim: Duration,
    gap: u32,
    promised: u8,
    /// The price that most links exceed. It comes of a crowded channel here, and not of their fades.
    floor: u32,
    /// The same of their hazards.
    hazard: f32,
}

/// The figure that seven in ten exceed.
fn least_of_most(figures: impl Iterator<Item = f32>) -> f32 {
    let mut figures = Vec::from_iter(figures);
    figures.sort_by(f32::total_cmp);
    *figures.get(figures.len() * 3 / 10).unwrap_or(&0.0)
}

impl Pulses {
    /// Has the links around this router measured, unless they have just been.
    pub fn call(&mut self, now: Duration) {
        if !self.is_off && self.call.is_none_or(|ended| now >= ended + CALL) {
            self.call = Some(now + CALL);
            self.begin(now);
        }
    }

    pub fn end_call(&mut self, now: Duration) {
        self.call.take_if(|ends| now < *ends);
    }

    fn begin(&mut self, now: Duration) {
        if self.promised == 0 {
            (self.since, self.promised) = (now, PROMISED);
        }
    }

    fn own(&self, now: Duration) -> Own {
        let ends = self.call.filter(|&ends| now < ends);
        Own {
            pulsing: slots(now.saturating_sub(self.since)) * u32::from(self.promised > 0),
            calling: ends.map_or(0, |ends| slots(now + CALL - ends)),
            gap: self.gap.max(1),
            hazard: self.hazard,
        }
    }

    /// Runs once an epoch. A byte of this router's broadcasts has that `cost`. `signal` gives `None`
    /// for one that is no longer a neighbour, and else its signal if the radio tells it.
    pub fn plan(
        &mut self,
        now: Duration,
        cost: Airtime,
        signal: impl Fn(NeighborKey) -> Option<Option<i8>>,
    ) {
        self.neighbors.retain(|key, _| signal(*key).is_some());
        for (key, Neighbor { signal_dbm, .. }) in &mut self.neighbors {
            let new = signal(*key).flatten().map(f32::from);
            *signal_dbm = new.map(|new| signal_dbm.map_or(new, |old| old + GAIN * (new - old)));
        }
        self.is_off = cost.0 > DEAR.0 || self.neighbors.values().any(|it| it.signal_dbm.is_some());
        if self.is_off {
            self.end_call(now);
        }
        let own = self.own(now);
        let links = || self.neighbors.values().map(|it| it.link);
        self.floor = least_of_most(links().map(|it| it.fades(now, own).price as f32)) as u32;
        self.hazard = least_of_most(links().map(|it| it.hazard(0)));
        let seconds = BYTES * cost.0 * (1 + self.neighbors.len()) as f32 / AIR;
        self.gap = ((seconds / SLOT.as_secs_f32()).round() as u32).min(MAX_GAP);
    }

    pub fn deadline(&self) -> Option<Duration> {
        (self.promised > 0).then_some(self.due)
    }

    /// Whether to send [`CLAIMS`] to each upstream, behind the pulse that is being sent.
    pub fn claims(&mut self, now: Duration) -> bool {
        let is_due = now + SLOT * self.gap >= self.claim;
        if is_due {
            self.claim = now + CLAIM;
        }
        is_due
    }

    /// The body of the pulse to send now, if any.
    pub fn poll(&mut self, now: Duration, rng: &mut Rng) -> Option<Vec<u8>> {
        if self.promised == 0 || now < self.due {
            return None;
        }
        let (calls, gap) = (self.call > Some(now), self.own(now).gap);
        self.promised = match calls || now < self.answer {
            true => PROMISED,
            false => self.promised - 1,
        };
        // Never later than promised, and not in step with a camera's frames.
        self.due = now + (SLOT * gap).mul_f32(1.0 - rng.f32() / 4.0);
        let mut body = vec![CALLS * u8::from(calls), gap as u8, self.promised];
        body.put_u16(now.as_millis() as u16);
        let histories = (self.neighbors.iter()).map(|(key, it)| (key, it.link.history(now)));
        let gappy = histories.filter(|(_, history)| runs(!history, LEAST_RUN) != 0);
        for (key, history) in gappy.take(MAX_LISTED) {
            body.extend(&key.mac[4..]);
            body.put_u32(history);
        }
        Some(body)
    }

    /// `port` is the address of the one that it came by.
    pub fn hear(&mut self, now: Duration, (from, port): (NeighborKey, Mac), body: &[u8]) {
        if body == CLAIMS {
            self.tempo.note_claim();
            return self.note_claim(now, from);
        }
        let own = self.own(now);
        let Neighbor { link, claimed, .. } = self.neighbors.entry(from).or_default();
        let Some((&[flags, gap, promised, high, low], listed)) = body.split_first_chunk() else {
            // Its last pulses may all have been lost.
            link.promised *= u32::from(now < link.heard + ANSWER);
            return;
        };
        let mut listed = listed.as_chunks::<6>().0.iter();
        let entry = listed.find(|entry| entry[..2] == port[4..]);
        let beat = Beat {
            clock: u16::from_be_bytes([high, low]),
            promised: promised.min(PROMISED).into(),
            gap: u32::from(gap).clamp(1, MAX_GAP),
            history: entry.map_or(u32::MAX, |&[_, _, bits @ ..]| u32::from_be_bytes(bits)),
        };
        if link.promised == 0 {
            *claimed = now;
        }
        link.hear(now, beat, own);
        if flags & CALLS != 0 && !self.is_off {
            self.answer = now + ANSWER;
            self.begin(now);
        }
    }

    /// A join reply is as good as a claim.
    pub fn note_claim(&mut self, now: Duration, key: NeighborKey) {
        (self.neighbors.entry(key)).and_modify(|it| it.claimed = now);
    }

    /// Whether a child has been lost, or has gone to another upstream.
    pub fn has_lapsed(&self, now: Duration, key: NeighborKey) -> bool {
        self.neighbors.get(&key).is_some_and(|it| {
            let lapse = LAPSE[usize::from(it.link.is_clean())];
            let is_called = self.own(now).calling > slots(lapse);
            (is_called || it.link.promised == PROMISED.into()) && now >= it.claimed + lapse
        })
    }

    /// Whether a link has only just begun to be measured, and does not look well. A video's retries
    /// on it would drown the pulses of all others.
    pub fn is_in_doubt(&self, key: NeighborKey) -> bool {
        self.promised > 0 && (self.neighbors.get(&key)).is_some_and(|it| it.link.is_in_doubt())
    }

    /// Whether the neighbour asks for the groups that it wants.
    pub fn knows(&self, key: NeighborKey) -> bool {
        self.neighbors.contains_key(&key)
    }

    pub fn fades(&self, now: Duration, key: NeighborKey) -> Fades {
        self.neighbors.get(&key).map_or_else(Fades::default, |it| {
            // The few pulses before a radio shows itself slow would mislead for long.
            let mut fades = match self.is_off {
                true => Fades::default(),
                false => it.link.fades(now, self.own(now)),
            };
            let short = it.signal_dbm.map_or(0.0, |dbm| WEAK_DBM - dbm);
            fades.price = fades.price.saturating_sub(self.floor)
                + short.max(0.0).powi(2).min(MAX_PRICE) as u32;
            fades
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: NeighborKey = NeighborKey {
        mac: [2, 0, 0, 0, 0, 1],
        port: 0,
    };

    #[test]
    fn a_weak_signal_has_a_price_before_any_pulse() {
        let price = |dbm| {
            let mut pulses = Pulses::default();
            pulses.hear(Duration::ZERO, (KEY, [0; 6]), &[]);
            pulses.plan(Duration::ZERO, Airtime(1e-6), |_| Some(dbm));
            pulses.fades(Duration::ZERO, KEY).price
        };
        assert_eq!([None, Some(-60), Some(-82)].map(price), [0, 0, 81]);
    }

    #[test]
    fn both_ends_fall_silent_after_a_call() {
        let (mut ends, mut rng) = (<[Pulses; 2]>::default(), Rng::with_seed(1));
        let mut last = [Duration::ZERO; 2];
        ends[0].call(Duration::ZERO);
        for now in (0..12_000).map(|step| Duration::from_millis(10 * step)) {
            for end in 0..2 {
                if let Some(pulse) = ends[end].poll(now, &mut rng) {
                    ends[1 - end].hear(now, (KEY, KEY.mac), &pulse);
                    last[end] = now;
                }
            }
        }
        assert!(last.iter().all(|it| (CALL..CALL + 2 * ANSWER).contains(it)));
        let later = 4 * CALL;
        assert!(!ends[0].has_lapsed(later, KEY));
        assert_eq!(ends[0].fades(later, KEY).price, 0);
    }
}
