//! What the radios know: the price of a byte in air, who else uses the channel, and how the queues
//! fare. Drivers differ in what they count, so every answer is optional.

mod readings;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::time::Duration;

use faircast_common::Mac;
use faircast_common::control::MAX_PORTS;

pub use self::readings::{Channel, QueueCounters, Readings, Station, Survey};
use crate::units::Airtime;

/// Readings this old say nothing of the present, and are no base for the next.
const LIFE: Duration = Duration::from_secs(3);
/// Seconds in which an average forgets all but 1/e. Some firmware reports only once a second.
const MEMORY: f32 = 1.0;
/// Recent bytes below which a station's airtime is that of its hellos, and no price for a stream.
const EVIDENCE: f32 = 10_000.0;

/// More than any radio counts between two readings. A counter that moves further was reset.
const MOST_MILLIS: u64 = 2 * LIFE.as_millis() as u64;
const MOST_PACKETS: u64 = 1 << 21;
const MOST_BYTES: u64 = 1 << 30;

/// One of a radio's queues, between its last two readings.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Queue {
    /// Packets, as are `dropped` and `marked`. Those marked were sent too.
    pub sent: f32,
    pub dropped: f32,
    pub marked: f32,
    /// Seconds, by Little's law. The backlog is seen only at each reading, so bursts make it noisy.
    pub delay: f32,
}

/// How far a counter has moved. Many have 32 bits in the driver, however many they are sent in.
fn growth(old: Option<u64>, new: Option<u64>, most: u64) -> Option<f32> {
    let (old, new) = (old?, new?);
    let wrapped = || Some((new as u32).wrapping_sub(old.try_into().ok()?).into());
    let growth = new.checked_sub(old).or_else(wrapped)?;
    (growth <= most).then_some(growth as f32)
}

impl Queue {
    /// `waited` is the delay that was found at the `old` reading.
    fn between(old: QueueCounters, new: QueueCounters, seconds: f32, waited: f32) -> Option<Self> {
        let count = |old: u32, new: u32| growth(Some(old.into()), Some(new.into()), MOST_PACKETS);
        let (sent, dropped) = (count(old.sent, new.sent)?, count(old.dropped, new.dropped)?);
        let (before, after, left) = (old.backlog as f32, new.backlog as f32, sent + dropped);
        let delay = if left > 0.0 {
            let came = left + after - before;
            (before + after) / 2.0 * seconds / left.max(came)
        } else if before.min(after) > 0.0 && new.sent != 0 {
            waited + seconds
        } else {
            0.0
        };
        Some(Self {
            sent,
            dropped,
            marked: count(old.marked, new.marked)?,
            delay,
        })
    }
}

/// Two sums that fade together.
#[derive(Clone, Copy, Default)]
struct Ratio {
    part: f32,
    whole: f32,
}

impl Ratio {
    /// Lets `seconds` pass, and adds to both sums or to neither.
    fn add(&mut self, seconds: f32, part: Option<f32>, whole: Option<f32>) {
        let (kept, (part, whole)) = (
            (-seconds / MEMORY).exp(),
            part.zip(whole).unwrap_or_default(),
        );
        self.part = self.part * kept + part;
        self.whole = self.whole * kept + whole;
    }

    /// Unless it rests on less than `least`.
    fn over(self, least: f32) -> Option<f32> {
        (self.whole >= least).then(|| self.part / self.whole)
    }
}

/// Seconds for a byte.
fn byte_time(bps: Option<u64>) -> Option<f32> {
    bps.filter(|&bps| bps > 0).map(|bps| 8.0 / bps as f32)
}

/// The averages for one station.
#[derive(Clone, Copy, Default)]
struct Link {
    /// Seconds over bytes.
    airtime: Ratio,
    /// Over packets.
    retries: Ratio,
    /// [`byte_time`] over readings. A bit rate is one frame's, and may be a probe's.
    to: Ratio,
    from: Ratio,
    queue: Option<Queue>,
}

impl Link {
    /// Returns the seconds of air that were spent on the station, if the driver counts them.
    fn update(&mut self, old: &Station, new: &Station, seconds: f32) -> Option<f32> {
        let airtime = new.airtime_us.filter(|&total| total > 0);
        let airtime = growth(old.airtime_us, airtime, 1000 * MOST_MILLIS).map(|us| us / 1e6);
        let bytes = growth(old.bytes, new.bytes, MOST_BYTES);
        let packets = growth(old.packets, new.packets, MOST_PACKETS);
        let retries = growth(old.retries, new.retries, MOST_PACKETS);
        self.airtime.add(seconds, airtime, bytes);
        self.retries.add(seconds, retries, packets);
        self.to.add(seconds, byte_time(new.tx_bps), Some(1.0));
        self.from.add(seconds, byte_time(new.rx_bps), Some(1.0));
        self.queue = next_queue(self.queue, old.queue, new.queue, seconds);
        airtime
    }

    fn cost_to(&self) -> Option<f32> {
        let one_try = self.to.over(0.5);
        // Far less than the bits alone take: the driver counts only some frames, or has stopped.
        let is_credible = |cost: &f32| *cost > one_try.unwrap_or(0.0) / 2.0;
        let measured = self.airtime.over(EVIDENCE).filter(is_credible);
        measured.or_else(|| Some(one_try? * (1.0 + self.retries.over(1.0).unwrap_or(0.0))))
    }
}

fn next_queue(
    last: Option<Queue>,
    old: Option<QueueCounters>,
    new: Option<QueueCounters>,
    seconds: f32,
) -> Option<Queue> {
    // A driver that bypasses these queues leaves them at zero, which is not to say that all is well.
    let new = new.filter(|new| *new != QueueCounters::default())?;
    Queue::between(old?, new, seconds, last.map_or(0.0, |last| last.delay))
}

#[derive(Default)]
struct Radio {
    read_at: Duration,
    readings: Readings,
    links: BTreeMap<Mac, Link>,
    multicast: Option<Queue>,
    /// Seconds that others took, over seconds surveyed; and those over the seconds that passed.
    others: Ratio,
    surveyed: Ratio,
}

impl Radio {
    fn update(&mut self, now: Duration, new: Readings) {
        let seconds = now.saturating_sub(self.read_at).as_secs_f32();
        let old = std::mem::replace(&mut self.readings, new);
        let new = &self.readings;
        self.read_at = now;
        self.multicast = next_queue(self.multicast, old.multicast, new.multicast, seconds);
        self.links.retain(|mac, _| new.stations.contains_key(mac));
        let airtimes = new.stations.iter().filter_map(|(mac, station)| {
            let before = old.stations.get(mac).copied().unwrap_or_default();
            let link = self.links.entry(*mac).or_default();
            link.update(&before, station, seconds)
        });
        let unicast = airtimes.reduce(|sum, airtime| sum + airtime);

        let spent = |time: fn(&Survey) -> Option<u64>| {
            let total = time(&new.survey).filter(|&total| total > 0);
            growth(time(&old.survey), total, MOST_MILLIS).map(|millis| millis / 1e3)
        };
        let own = spent(|survey| survey.transmit_ms).or(unicast);
        let others = (spent(|survey| survey.busy_ms).zip(own)).map(|(busy, own)| busy - own);
        let active = others.and(spent(|survey| survey.active_ms));
        self.others.add(seconds, others, active);
        self.surveyed
            .add(seconds, active.or(Some(0.0)), Some(seconds));
    }
}

#[derive(Default)]
pub struct Radios {
    slots: [Option<Radio>; MAX_PORTS],
    /// The bit rate of broadcasts, if the operator has told it.
    pub(crate) mcast_bps: Option<u64>,
}

impl Radios {
    pub(crate) fn set(&mut self, now: Duration, slot: u8, readings: Readings) {
        let Some(place) = self.slots.get_mut(usize::from(slot)) else {
            return;
        };
        let goes_on = |radio: &Radio| {
            now < radio.read_at + LIFE && radio.readings.channel == readings.channel
        };
        let mut radio = place.take().filter(goes_on).unwrap_or_else(|| Radio {
            read_at: now,
            ..Radio::default()
        });
        radio.update(now, readings);
        *place = Some(radio);
    }

    pub(crate) fn forget_port(&mut self, slot: u8) {
        self.slots[usize::from(slot)] = None;
    }

    pub(crate) fn expire(&mut self, now: Duration) {
        for place in &mut self.slots {
            place.take_if(|radio| now >= radio.read_at + LIFE);
        }
    }

    fn get(&self, slot: u8) -> Option<&Radio> {
        self.slots.get(usize::from(slot))?.as_ref()
    }

    fn link(&self, slot: u8, station: Mac) -> Option<&Link> {
        self.get(slot)?.links.get(&station)
    }

    /// The latest, if the port is a radio that answers.
    pub fn readings(&self, slot: u8) -> Option<&Readings> {
        self.get(slot).map(|radio| &radio.readings)
    }

    /// For a byte that is sent to `station`, or as multicast for `None`.
    pub fn cost_to(&self, slot: u8, station: Option<Mac>) -> Option<Airtime> {
        let cost = match station {
            Some(station) => self.link(slot, station)?.cost_to(),
            None => {
                byte_time((self.mcast_bps).or_else(|| self.readings(slot)?.channel?.basic_bps()))
            }
        };
        cost.map(Airtime)
    }

    /// The same for a byte that is received. Failing a bit rate, it is taken to cost what one sent does.
    pub fn cost_from(&self, slot: u8, station: Option<Mac>) -> Option<Airtime> {
        let heard = station.and_then(|station| self.link(slot, station)?.from.over(0.5));
        heard.map(Airtime).or_else(|| self.cost_to(slot, station))
    }

    /// Retries for each packet sent to `station`, of late.
    pub fn retries(&self, slot: u8, station: Mac) -> Option<f32> {
        self.link(slot, station)?.retries.over(1.0)
    }

    /// Whether the channels of two ports overlap. `None` unless both are radios that name theirs.
    pub fn shares_air(&self, a: u8, b: u8) -> Option<bool> {
        let channel = |slot| self.readings(slot)?.channel;
        Some(channel(a)?.overlaps(channel(b)?))
    }

    /// The share of the time in which the channel was busy with anything but this router's own
    /// frames, of late. Frames that were sent to this router are part of it.
    pub fn taken_by_others(&self, slot: u8) -> Option<f32> {
        let radio = self.get(slot)?;
        // A survey that stands still, or starts again at each reading, falls behind the clock.
        let keeps_up = radio.surveyed.over(f32::EPSILON)? >= 0.5;
        let share = radio.others.over(f32::EPSILON).filter(|_| keeps_up)?;
        Some(share.clamp(0.0, 1.0))
    }

    /// The queue to each station, and for `None` that of multicast. They stay as they are until the
    /// next readings.
    pub fn queues(&self, slot: u8) -> impl Iterator<Item = (Option<Mac>, Queue)> {
        self.get(slot).into_iter().flat_map(|radio| {
            let stations = radio
                .links
                .iter()
                .map(|(mac, link)| (Some(*mac), link.queue));
            let all = stations.chain([(None, radio.multicast)]);
            all.filter_map(|(station, queue)| Some((station, queue?)))
        })
    }
}
