//! Turns a flow's counters and stamps into rates, loss and delay.

mod kind;

use std::time::Duration;

use faircast_common::control::{MAX_PORTS, NeighborKey};
use faircast_common::fan;
use faircast_common::flow::{Flow, LAYERS, Sample, Tx};
use faircast_common::header::TCP;
use faircast_common::share::Share;
use faircast_common::stamp::Stamp;

use self::kind::CALL;
pub use self::kind::{DENSEST_CALL, LOUDEST_CALL, Nature, TRICKLE};
use super::floor::{Floor, TICK};
use crate::units::{Rate, Seconds, smooth};

/// How long rates are averaged over, and loss.
const RATE_MEMORY: Seconds = Seconds(1.0);
const LOSS_MEMORY: Seconds = Seconds(4.0);
/// Two stamps further apart are not compared, because their clocks may have wrapped.
const MAX_GAP: Duration = Duration::from_secs(8);
/// Epochs for which a tally outlasts stamps, and for which stamps count as coming.
const TALLY_LIFE: u16 = 8;
const STAMP_LIFE: u16 = 3;
/// How long a tally may wait for an agent: less than any queue that the law minds.
const PROMPT: Seconds = Seconds(0.01);
/// Relays of one group whose stamps are followed at once.
const MAX_UPSTREAMS: usize = 4;

/// Packets lost out of packets sent, with old ones fading.
#[derive(Clone, Copy, Debug, Default)]
pub struct Losses {
    pub sent: f32,
    pub lost: f32,
}

impl Losses {
    pub fn add(&mut self, other: Self) {
        self.sent += other.sent;
        self.lost += other.lost;
    }

    pub fn fade(&mut self, seconds: Seconds, memory: Seconds) {
        let kept = memory / (memory + seconds);
        self.sent *= kept;
        self.lost *= kept;
    }

    /// Whether more than `share` is lost, by more than chance.
    pub fn exceeds(&self, share: f32) -> bool {
        let expected = share * self.sent;
        self.lost > expected + 2.0 * expected.sqrt() + 2.0
    }

    pub fn share(&self) -> Option<f32> {
        (self.sent >= 1.0).then(|| (self.lost / self.sent).clamp(0.0, 1.0))
    }
}

/// What happened to a flow on one hop between two of its stamps.
#[derive(Clone, Copy, Debug)]
pub struct Interval {
    pub from: NeighborKey,
    /// Between the stamps' arrivals.
    pub seconds: Seconds,
    /// After de-duplication, so another relay's copies can make it negative.
    pub hop: Losses,
    /// The share of the flow that FairCast has let through so far.
    pub survival: f32,
    /// Queueing from the flow's first router to this one.
    pub path_delay: Seconds,
    /// Each stamp's arrival time less its queueing time, in ticks: its delay plus the clocks' offset.
    pub transits: [u16; 2],
    /// The flow's lambda at the sender when the second stamp was queued.
    pub lambda: f32,
    /// It ends in a group's tally, which overtakes a queue.
    pub is_blind: bool,
    /// The hop's queue has marked some of its packets.
    pub is_marked: bool,
    /// The flow has congestion control.
    pub responsive: bool,
}

/// Counts since the flow was first seen.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub received: u64,
    pub duplicates: u64,
    pub offered: u64,
    pub dropped: [u64; LAYERS],
    pub marked: u64,
}

impl Totals {
    pub fn all_dropped(&self) -> u64 {
        self.dropped.iter().sum()
    }
}

/// One entry of the kernel's flow table, followed over time.
#[derive(Clone, Debug, Default)]
pub struct Meter {
    /// As last read, except that a tally may stand in for the kernel's sample.
    pub entry: Flow,
    pub totals: Totals,
    /// Packets a second.
    pub rx_rate: f32,
    pub tx_rate: f32,
    /// What arrives.
    pub rx_byte_rate: Rate,
    /// What is offered for sending: smoothed, and in the last epoch alone.
    pub byte_rate: Rate,
    pub latest_byte_rate: Rate,
    /// On the hop to this router.
    pub hop: Losses,
    /// From the source to this router, FairCast's own drops included.
    pub path: Losses,
    /// The same without them.
    pub involuntary: Losses,
    /// Queueing from the flow's first router to this one, smoothed so that one key frame
    /// does not make it late.
    pub path_delay: Option<Seconds>,
    /// As [`crate::Router::rests`] says.
    pub(crate) rests: bool,
    pub(crate) last_read: Duration,
    pub last_received: Duration,
    pub last_sent: Duration,
    /// The sample draws on a tally, which the kernel knows nothing of.
    pub tallied: bool,
    tally_epoch: u16,
    /// The kernel's sample as last read.
    stamped: Sample,
    upstreams: Vec<(Sample, Duration)>,
    path_floor: Floor,
    /// When a queue last marked one of its packets.
    marked: Option<Duration>,
    /// Short packets a second, and when there last were enough for a stream.
    short_rate: f32,
    paced: Option<Duration>,
    /// The mean bytes of the packets that arrived last, and when that last changed.
    size: f32,
    varied: Option<Duration>,
    age: Seconds,
}

impl Meter {
    pub fn new(now: Duration) -> Self {
        Self {
            last_read: now,
            last_received: now,
            last_sent: now,
            ..Self::default()
        }
    }

    /// Takes in the entry as it is `seconds` after the last reading.
    pub fn read(&mut self, now: Duration, seconds: Seconds, entry: &Flow) -> Option<Interval> {
        let (old_rx, old_tx) = (self.entry.rx, self.entry.tx);
        (self.entry, self.last_read) = (*entry, now);
        let grow = |total: &mut u64, new: u32, old: u32| {
            *total += u64::from(new.wrapping_sub(old));
            new.wrapping_sub(old) as f32
        };
        let (totals, rx, tx) = (&mut self.totals, &entry.rx, &entry.tx);
        let received = grow(&mut totals.received, rx.packets, old_rx.packets);
        let duplicates = grow(&mut totals.duplicates, rx.duplicates, old_rx.duplicates);
        let offered = grow(&mut totals.offered, tx.offered, old_tx.offered);
        totals.marked += u64::from(tx.marked.wrapping_sub(old_tx.marked));
        for (layer, total) in totals.dropped.iter_mut().enumerate() {
            grow(total, tx.dropped[layer], old_tx.dropped[layer]);
        }
        if received + duplicates > 0.0 {
            self.last_received = now;
        }
        let bytes = rx.bytes.wrapping_sub(old_rx.bytes) as f32;
        if received > 0.0 {
            let before = std::mem::replace(&mut self.size, bytes / received);
            if before != 0.0 && before != self.size {
                self.varied = Some(now);
            }
        }
        if rx.marked != old_rx.marked {
            self.marked = Some(now);
        }
        self.path_floor.age(seconds, false);
        if offered > 0.0 {
            self.last_sent = now;
        }

        // A young flow's rate is its mean so far.
        let memory = self.age.min(RATE_MEMORY);
        self.age += seconds;
        self.latest_byte_rate = Rate(tx.bytes.wrapping_sub(old_tx.bytes) as f32 / seconds.0);
        smooth(&mut self.rx_rate, received / seconds.0, seconds, memory);
        smooth(
            &mut self.rx_byte_rate,
            Rate(bytes / seconds.0),
            seconds,
            memory,
        );
        smooth(&mut self.tx_rate, offered / seconds.0, seconds, memory);
        smooth(&mut self.byte_rate, self.latest_byte_rate, seconds, memory);
        let short = (rx.short.wrapping_sub(old_rx.short)).max(tx.short.wrapping_sub(old_tx.short));
        smooth(
            &mut self.short_rate,
            f32::from(short) / seconds.0,
            seconds,
            RATE_MEMORY,
        );
        let is_held =
            tx.survival != u8::MAX && tx.has(Tx::POLICED) || rx.survival(rx.epoch) != Share::ALL;
        if !self.is_backlogged() || is_held && self.is_paced() {
            self.paced = Some(now);
        }
        self.hop.fade(seconds, LOSS_MEMORY);
        self.path.fade(seconds, LOSS_MEMORY);
        self.involuntary.fade(seconds, LOSS_MEMORY);

        if rx.sample == self.stamped {
            self.entry.rx.sample = old_rx.sample;
            return None;
        }
        self.stamped = rx.sample;
        // A stamp, which may be forged or written in ignorance, does not undo what a tally said.
        self.tallied &=
            !self.is_multicast() && rx.sample.epoch.wrapping_sub(self.tally_epoch) < TALLY_LIFE;
        if self.tallied {
            let told = old_rx.sample.taken_with(&rx.sample.stamp, rx.sample.epoch);
            self.entry.rx.sample.taken = [0, 1].map(|i| told[i].max(rx.sample.taken[i]));
        }
        self.compare(now, rx.sample)
    }

    /// Takes in a sample made from a tally.
    pub fn tally(&mut self, now: Duration, mut sample: Sample) -> Option<Interval> {
        let current = self
            .entry
            .rx
            .fresh_sample(sample.epoch)
            .filter(|_| self.tallied);
        let downstream = current.is_some_and(|current| sample.stamp.ttl < current.stamp.ttl);
        if downstream && self.is_multicast() {
            return None;
        }
        (self.tallied, self.tally_epoch) = (true, sample.epoch);
        if self.is_overtaken(now, &sample) {
            return None;
        }
        if !self.is_multicast() {
            let last = &mut self.entry.rx.sample;
            sample.taken = last.taken_with(&sample.stamp, sample.epoch);
            // Stamps measure better, and their counts need not agree with a tally's.
            if self.stamped.stamp.version() != 0
                && sample.epoch.wrapping_sub(self.stamped.epoch) < STAMP_LIFE
            {
                (last.taken, last.epoch) = (sample.taken, sample.epoch);
                return None;
            }
        }
        self.entry.rx.sample = sample;
        self.compare(now, sample)
    }

    /// Whether a tally is late because an agent was, in sending or in reading it. A queue holds the
    /// packets behind a tally back too, and a slow agent lets them pass.
    fn is_overtaken(&self, now: Duration, new: &Sample) -> bool {
        // What other relays send of a group is counted too.
        let [(old, then)] = &self.upstreams[..] else {
            return false;
        };
        if old.from != new.from || old.stamp.run() != new.stamp.run() || now >= *then + MAX_GAP {
            return false;
        }
        let sent = new.stamp.sent.get().wrapping_sub(old.stamp.sent.get());
        let surplus = (new.packets.wrapping_sub(old.packets) as u16).wrapping_sub(sent) as i16;
        let apart = f32::from(new.stamp.time.get().wrapping_sub(old.stamp.time.get())) * TICK;
        let later = new.seconds_after(old) - apart;
        // A quarter, because packets come in bursts, and some are lost.
        later > PROMPT.0 && 4.0 * f32::from(surplus) * apart > later * f32::from(sent)
    }

    fn compare(&mut self, now: Duration, new: Sample) -> Option<Interval> {
        let from = self.upstream()?;
        let follows = |(old, at): &(Sample, Duration)| {
            now < *at + MAX_GAP && old.stamp.run() == new.stamp.run()
        };
        self.upstreams.retain(follows);
        let same_sender = self
            .upstreams
            .iter()
            .position(|(old, _)| old.from == new.from);
        let old = same_sender.map(|index| self.upstreams.remove(index));
        // A unicast flow that comes back to a neighbour has been counted elsewhere meanwhile.
        let others = if self.is_multicast() {
            MAX_UPSTREAMS - 1
        } else {
            0
        };
        self.upstreams.truncate(others);
        self.upstreams.reserve_exact(1);
        self.upstreams.insert(0, (new, now));
        if self.upstreams.len() == 1 && old.is_none() {
            // Another path may begin at another router, with another clock.
            (self.path_floor, self.path_delay) = (Floor::default(), None);
        }
        let (old, then) = old?;

        // The counts have 16 bits. What is missing fits them even when what was sent does not.
        let received = new.packets.wrapping_sub(old.packets);
        let missing = |new: u16, old: u16| {
            f32::from(new.wrapping_sub(old).wrapping_sub(received as u16) as i16)
        };
        let losses = |lost: f32| Losses {
            sent: received as f32 + lost,
            lost,
        };
        let hop = losses(missing(new.stamp.sent.get(), old.stamp.sent.get()));
        let path = losses(missing(new.stamp.offered.get(), old.stamp.offered.get()));
        let queued_over = new.stamp.time.get().wrapping_sub(old.stamp.time.get());
        // Out of order, or read while the kernel was writing it.
        if hop.sent <= 0.0 || path.sent <= 0.0 || queued_over > 3 << 14 || received > 1 << 30 {
            return None;
        }
        // A sender that starts anew may draw its old run again. Its counts then jump by more than
        // the flow sends in the longest gap, even at twice its rate.
        let most = 2.0 * self.hop.sent / LOSS_MEMORY.0 * MAX_GAP.as_secs_f32();
        // What it lost in its first moments must have faded.
        let is_settled = self.age > LOSS_MEMORY * 1.5;
        if is_settled && self.hop.sent > CALL && hop.lost > most.max(received as f32) {
            return None;
        }
        self.hop.add(hop);
        self.path.add(path);
        let let_through = path.sent * Share::from_byte(new.stamp.survival).to_f32();
        self.involuntary.add(losses(let_through - received as f32));
        let responsive = new.stamp.lambda == Stamp::RESPONSIVE;
        let seconds = Seconds(new.seconds_after(&old));
        let transits = [old, new].map(|s| s.time.wrapping_sub(s.stamp.origin_time.get()));
        let path_delay = self.path_floor.delay(transits, seconds);
        let mean = self.path_delay.get_or_insert(path_delay);
        smooth(mean, path_delay, seconds, RATE_MEMORY);
        Some(Interval {
            from,
            seconds,
            hop,
            survival: Share::from_byte(new.stamp.survival).to_f32(),
            path_delay,
            is_blind: new != self.stamped && self.is_multicast(),
            is_marked: self.marked > Some(then),
            transits: [old, new].map(|sample| sample.time.wrapping_sub(sample.stamp.time.get())),
            lambda: if responsive {
                0.0
            } else {
                Share::from_byte(new.stamp.lambda).to_f32()
            },
            responsive,
        })
    }

    /// The neighbour whose stamp came last.
    pub fn upstream(&self) -> Option<NeighborKey> {
        Some(NeighborKey {
            mac: self.entry.rx.sample.from,
            port: self.entry.rx.port.checked_sub(1)?.into(),
        })
    }

    pub fn is_multicast(&self) -> bool {
        self.entry.tuple.multicast != 0
    }

    /// Whether it leaves in frames for all neighbours.
    pub fn is_broadcast(&self) -> bool {
        self.is_multicast() && !fan::is_copy(self.entry.tx.next_hop)
    }

    /// Of the port that it leaves by.
    pub fn slot(&self) -> Option<usize> {
        Some(usize::from(self.entry.tx.port.checked_sub(1)?) % MAX_PORTS)
    }

    pub fn is_sending(&self, now: Duration) -> bool {
        self.entry.tx.port != 0 && now < self.last_sent + Duration::from_secs(2)
    }

    /// Whether it has lately fallen silent for much longer than its packets were apart.
    pub fn has_just_stopped(&self, now: Duration) -> bool {
        let silence = now.saturating_sub(self.last_sent).as_secs_f32();
        self.is_sending(now) && silence > 0.4 && !self.is_young() && self.tx_rate * silence > 3.0
    }

    /// Since it was first read.
    pub fn age(&self) -> Duration {
        Duration::from_secs_f32(self.age.0)
    }

    /// Too new to have shown the rate that it would take.
    pub fn is_young(&self) -> bool {
        self.age < RATE_MEMORY
    }

    pub fn idle_for(&self, now: Duration) -> Duration {
        now.saturating_sub(self.last_received.max(self.last_sent))
    }

    /// The share that is dropped here.
    pub fn thinned(&self) -> Share {
        self.entry.tx.drop
    }

    /// Whether the next hop would like stamps, and has had none for a second, or only ones that
    /// leave out the drops that a tally told of.
    pub fn needs_tally(&self, now: Duration) -> bool {
        let (rx, tx) = (&self.entry.rx, &self.entry.tx);
        self.entry.tuple.protocol != TCP
            && tx.has(Tx::PEER)
            && self.is_sending(now)
            && tx.epoch != 0
            && (tx.epoch.wrapping_sub(tx.stamp_epoch) > STAMP_LIFE
                || self.tallied && rx.survival(tx.epoch) != Share::ALL && !self.is_multicast())
    }

    /// What the flow's source offers, as far as this router can tell.
    pub fn source_rate(&self) -> Rate {
        // An encoder that follows its advice loses nothing, but its stamps count what it gave up.
        let survival = self.entry.rx.survival(self.entry.rx.epoch).to_f32();
        let delivered = survival.min(1.0 - self.path.share().unwrap_or(0.0));
        let rate = if self.entry.rx.port == 0 {
            self.byte_rate
        } else {
            self.rx_byte_rate
        };
        rate / delivered.max(0.1)
    }
}
