//! Tells a link's fades from its collisions.
//!
//! A radio's retries make good a collision, but not a link that drops out for a tenth of a second, as
//! the longest do. Lost broadcasts alone cannot tell the two apart: beside a busy stream a short link
//! loses half of them. But a collision takes one direction, and a fade takes both. So the two ends
//! compare the moments in which they heard no [pulse](super::pulse) from each other.
//!
//! On a full channel that fails, but there the collisions themselves tell: the longer a link, the more
//! of the stations that one end hears are hidden from the other.

use std::time::Duration;

/// The least time between two pulses, and the time that one bit of a history stands for.
pub const SLOT: Duration = Duration::from_millis(50);

/// A run of slots in which neither end heard the other is a fade, if collisions would take it less
/// often than this.
const CHANCE: f32 = 0.001;
pub const LEAST_RUN: u32 = 2;
/// The same before a neighbour's first pulse: it may only have missed the first calls.
const FIRST_RUN: u32 = 10;
/// The weight of one pulse in the estimate of what collisions take. The first few have more.
const GAIN: f32 = 1.0 / 32.0;
const FIRST_GAIN: f32 = 3.0;
/// The slots of pulsing, and the seconds, in which all but 1/e of a link's record is forgotten.
const MEMORY: (f32, f32) = (1200.0, 600.0);
/// The slots that a new link is credited with, so that its first gap does not count as its habit.
const CREDIT: f32 = 50.0;
/// The price of a link that is always out, and the most that one is charged. It goes by the root of
/// the share, since a first short fade foretells longer ones.
const OUTAGE: f32 = 400.0;
pub const MAX_PRICE: f32 = 150.0;
/// The price of a link on which a pulse and its answer get through once in e times. It goes by the
/// square of the e-folds, so that two short hops cost less than one long one (`n-briefing`).
const COLLISIONS: f32 = 10.0;
/// The slots in which all but 1/e of the count of pulses is forgotten.
const COUNT_MEMORY: f32 = 300.0;
/// The pulses that a new link is taken to have owed, and to have delivered.
const UNPROVEN: [f32; 2] = [8.0, 4.8];
/// Collisions come in bursts, which pass for fades. Those count for half where the better links lose
/// so many e-folds.
const HALF_TRUSTED: f32 = 0.7;
/// A link that loses less in both directions, for so many slots, is as good as a cable.
const CLEAN: (f32, f32) = (0.02, 10.0);
/// A link that loses more in both directions is in doubt for its first so many slots.
const DOUBT: (f32, f32) = (0.1, 60.0);

/// It wraps after six years, which costs one history.
pub fn slots(time: Duration) -> u32 {
    (time.as_millis() / SLOT.as_millis()) as u32
}

/// The bits of `set` that end a run of at least `len`.
pub fn runs(set: u32, len: u32) -> u32 {
    (1..len).fold(set, |set, _| set & set >> 1)
}

fn lowest(bits: u32) -> u32 {
    !u32::MAX.unbounded_shl(bits)
}

/// What a neighbour's pulse says.
#[derive(Clone, Copy, Debug)]
pub struct Beat {
    /// Its clock, in milliseconds.
    pub clock: u16,
    /// So many more will follow, so many slots apart.
    pub promised: u32,
    pub gap: u32,
    /// The slots in which it has heard this router. The lowest bit is the latest.
    pub history: u32,
}

/// What this router is doing, in slots.
#[derive(Clone, Copy, Debug)]
pub struct Own {
    /// For how long it has been pulsing, and calling on its neighbours to.
    pub pulsing: u32,
    pub calling: u32,
    pub gap: u32,
    /// The [`Link::hazard`] of its better links, which says how full the channel is.
    pub hazard: f32,
}

/// What is known of the link from one neighbour.
#[derive(Clone, Copy, Debug, Default)]
pub struct Fades {
    pub price: u32,
    /// The price of its loss, once pulses measure it.
    pub collisions: Option<u32>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Link {
    /// Its last pulse.
    pub heard: Duration,
    pub promised: u32,
    gap: u32,
    /// The slots with a pulse, as of the last.
    history: u32,
    /// The least by which this router's clock has been ahead of a pulse's.
    offset: u16,
    /// The time up to which both histories have been compared.
    judged: Duration,
    /// The share of the slots without a pulse: here, and at the far end.
    lost: [f32; 2],
    /// Slots, with old ones fading.
    watched: f32,
    faded: f32,
    /// The pulses that were due, and those that came: here, and at the far end.
    counts: [[f32; 2]; 2],
}

impl Link {
    pub fn history(&self, now: Duration) -> u32 {
        (self.history).unbounded_shl(slots(now).saturating_sub(slots(self.heard)))
    }

    /// The slots between two times in which it was to pulse: as it promised, or as it was called to.
    fn due(&self, [from, to]: [Duration; 2], own: Own) -> u32 {
        (slots(to).saturating_sub(slots(from))).min(own.calling.max(self.promised * self.gap))
    }

    fn kept(&self, now: Duration) -> f32 {
        (-now.saturating_sub(self.heard).as_secs_f32() / MEMORY.1).exp()
    }

    /// The pulses in a row that collisions do not take from both ends.
    fn telling_run(&self) -> u32 {
        let [here, there] = self.lost.map(|share| share.clamp(0.1, 0.9));
        match self.promised {
            0 => FIRST_RUN,
            _ => (CHANCE.log(here * there).ceil() as u32).max(LEAST_RUN),
        }
    }

    pub fn hear(&mut self, now: Duration, beat: Beat, own: Own) {
        // A pulse that has waited in a queue tells of an earlier time.
        let offset = (now.as_millis() as u16).wrapping_sub(beat.clock);
        let late = match self.promised {
            0 => 0,
            _ => offset.wrapping_sub(self.offset).cast_signed().max(0) as u16,
        };
        let sent = now.saturating_sub(Duration::from_millis(late.into()));
        let waited = slots(now).wrapping_sub(slots(sent));
        let pulsing = own.pulsing.saturating_sub(waited);
        let news = self.due([self.judged, sent], own).min(pulsing);

        let heard = beat.history | self.history(now).unbounded_shr(waited);
        let out = !heard & lowest(pulsing.min(self.watched as u32 + news));
        let run = self.telling_run() * self.gap.max(own.gap);
        // The newest slot is not over yet.
        let faded = (runs(out, run) & lowest(news) << 1).count_ones();

        let (history, watched) = (self.history(now) | 1, lowest(self.watched as u32));
        let gain = (FIRST_GAIN / self.watched.max(1.0)).clamp(GAIN, 1.0);
        for (mean, heard) in self.lost.iter_mut().zip([history, beat.history]) {
            let share = (!heard & watched).count_ones() as f32 / watched.count_ones().max(1) as f32;
            *mean += gain * (share - *mean);
        }
        let kept = (-(news as f32) / COUNT_MEMORY).exp();
        let ends = [(history, beat.gap), (beat.history, own.gap)];
        for ([due, came], (heard, gap)) in self.counts.iter_mut().zip(ends) {
            *due = *due * kept + news as f32 / gap as f32;
            *came = *came * kept + (heard & lowest(news) << 1).count_ones() as f32;
        }
        let kept = (-(news as f32) / MEMORY.0).exp();
        *self = Self {
            heard: now,
            promised: beat.promised,
            gap: beat.gap,
            history,
            offset: offset.wrapping_sub(late),
            judged: sent,
            lost: self.lost,
            counts: self.counts,
            watched: self.watched * kept + news as f32,
            faded: self.faded * kept * self.kept(now) + faded as f32,
        };
    }

    /// The e-folds that it loses there and back, if so many more pulses are `owed`.
    pub fn hazard(&self, owed: u32) -> f32 {
        let tries =
            |[due, came]: [f32; 2]| (due + owed as f32 + UNPROVEN[0]) / (came + UNPROVEN[1]);
        self.counts.iter().map(|it| tries(*it).ln().max(0.0)).sum()
    }

    pub fn is_clean(&self) -> bool {
        self.watched >= CLEAN.1 && self.faded < 1.0 && self.lost.iter().all(|it| *it < CLEAN.0)
    }

    pub fn is_in_doubt(&self) -> bool {
        self.watched < DOUBT.1 && self.lost.iter().all(|it| *it > DOUBT.0)
    }

    pub fn fades(&self, now: Duration, own: Own) -> Fades {
        let share = self.faded * self.kept(now) / (self.watched + CREDIT);
        let trust = 1.0 / (1.0 + (own.hazard / HALF_TRUSTED).powi(2));
        let owed = self.due([self.heard, now], own) / self.gap.max(own.gap);
        let collisions = COLLISIONS * self.hazard(owed).powi(2);
        let is_measured = self.watched > 0.0 && self.kept(now) > 0.5 || own.calling > 0;
        Fades {
            price: (OUTAGE * trust * share.sqrt()).min(MAX_PRICE) as u32,
            collisions: is_measured.then_some(collisions.min(MAX_PRICE) as u32),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The prices after ten seconds. `lost` says by slot which ends miss their pulse, and `waits` for
    /// how many slots the neighbour's has been queued.
    fn prices(lost: impl Fn(u32) -> [bool; 2], waits: impl Fn(u32) -> u32) -> Fades {
        let (mut link, mut history) = (Link::default(), 0);
        let own = |slot| Own {
            pulsing: slot,
            calling: slot,
            gap: 1,
            hazard: 0.0,
        };
        for slot in 0..200 {
            let [here, there] = lost(slot);
            history = history << 1 | u32::from(!there);
            let beat = Beat {
                clock: (60_000 + 50 * slot) as u16,
                promised: 32,
                gap: 1,
                history,
            };
            let arrives = slot + waits(slot);
            if !here {
                link.hear(SLOT * arrives, beat, own(arrives));
            }
        }
        link.fades(SLOT * 200, own(200))
    }

    fn price(lost: impl Fn(u32) -> [bool; 2], waits: impl Fn(u32) -> u32) -> u32 {
        prices(lost, waits).price
    }

    #[test]
    fn two_links_that_lose_a_quarter_cost_less_than_one_that_loses_half() {
        let losing = |one_in| prices(|slot| [0, 1].map(|end| slot % one_in == end), |_| 0);
        let [short, long] = [4, 2].map(|one_in| losing(one_in).collisions.unwrap());
        assert!(short > 0 && 4 * short < long, "{short} and {long}");
        assert_eq!(prices(|_| [false; 2], |_| 0).collisions, Some(0));
    }

    #[test]
    fn only_a_gap_in_both_directions_has_a_price() {
        let gap = |slot| (100..104).contains(&slot);
        assert!(price(|slot| [gap(slot); 2], |_| 0) > 25);
        assert_eq!(price(|slot| [gap(slot), false], |_| 0), 0);
        assert_eq!(price(|slot| [slot % 20 < 10, slot % 20 > 10], |_| 0), 0);
        let stuck = |slot| if gap(slot) { 104 - slot } else { 0 };
        assert_eq!(price(|_| [false; 2], stuck), 0);
        assert!(price(|slot| [false, gap(slot)], stuck) > 15);
    }
}
