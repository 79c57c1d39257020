//! A flow's entry in the kernel, and the decision on each of its packets.
//!
//! The kernel alone writes an entry. Counters wrap, and are plain: one flow nearly always stays on
//! one core, and a count lost to a race is far below any threshold.

use crate::Mac;
use crate::class::Terms;
use crate::control::{Directive, Peer};
use crate::header::{TCP, UDP};
use crate::marking::Marking;
use crate::media::{self, Format, Inspector, Payload, Rank, Role, SMALL, Unit};
use crate::police::Policer;
pub use crate::police::Verdict;
use crate::proof::Proof;
use crate::settle::settle;
use crate::share::Share;
use crate::stamp::{self, Be16, Probe, Stamp};
use crate::thin::Thinner;
use crate::tuple::Tuple;

/// Epochs for which a stamp speaks for the hop before.
pub const SAMPLE_LIFE: u16 = 20;

/// A hop leaves a remainder below this to the hop that is already thinning.
const REMAINDER: Share = Share::percent(3);

/// At most one packet in so many of a group is stamped. A plain host in range may refuse IP options.
const GROUP_STAMP_GAP: u32 = 8;

/// TCP is read up to its first data, if that comes within so many packets.
const OPENING: u32 = 8;

/// Layers that drops are counted in: base, middle, top.
pub const LAYERS: usize = 3;

/// What a common packet touches lies together, from [`Rx::short`] into the thinner, and
/// [`crate::table::Page`] makes that one cache line.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Flow {
    pub rx: Rx,
    /// [`crate::table::check`] of the entry's key.
    pub check: u32,
    pub tx: Tx,
    pub inspector: Inspector,
    pub tuple: Tuple,
    pub proof: Proof,
}

/// The latest stamp that arrived, and what this router knew at that moment.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sample {
    /// [`Rx::packets`].
    pub packets: u32,
    /// Version 0 until one has arrived.
    pub stamp: Stamp,
    pub from: Mac,
    /// On the stamp's scale, by this router's clock.
    pub time: u16,
    pub epoch: u16,
    /// The most that stamps have said is gone, of 255: in this second and in the one before.
    pub taken: [u8; 2],
}

impl Sample {
    /// For the agent: the kernel has no floats.
    pub fn seconds_after(&self, earlier: &Self) -> f32 {
        f32::from(self.time.wrapping_sub(earlier.time)) * (1 << stamp::TIME_SHIFT) as f32 * 1e-9
    }

    /// [`Self::taken`] for the sample after this one. A forged stamp cannot hide what real ones say.
    #[inline(always)]
    pub fn taken_with(&self, stamp: &Stamp, epoch: u16) -> [u8; 2] {
        let ([this, last], taken) = (self.taken, !stamp.survival);
        match (epoch >> 2).wrapping_sub(self.epoch >> 2) {
            0 => [this.max(taken), last],
            1 => [taken, this],
            _ => [taken, 0],
        }
    }

    #[inline(always)]
    fn survival(&self) -> Share {
        let [this, last] = self.taken;
        Share::from_byte(self.stamp.survival.min(!this.max(last)))
    }
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Rx {
    pub duplicates: u32,
    pub sample: Sample,
    /// Packets that [`Offer::is_short`].
    pub short: u16,
    /// Rewritten packets that the hop's queue has marked.
    pub marked: u16,
    /// Not counting duplicates.
    pub packets: u32,
    /// Their IP bytes.
    pub bytes: u32,
    pub epoch: u16,
    /// Not 0 if arriving packets need more than counting.
    pub general: u8,
    /// The port's slot plus one; 0 until a packet has arrived.
    pub port: u8,
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Tx {
    pub offered: u32,
    /// Since the next hop last changed.
    pub sent: u32,
    /// IP bytes offered.
    pub bytes: u32,
    pub epoch: u16,
    /// The share to drop here.
    pub drop: Share,
    /// A stamp is due, in a packet no longer than this; else 0.
    pub stamp_room: u16,
    /// It is due in a [`Probe`], ahead of a packet longer than this; else the largest number.
    pub probe_above: u16,
    /// [`route_hash`] of [`Self::port`] and [`Self::next_hop`].
    pub route: u16,
    pub flags: u8,
    pub marking: Marking,
    /// The mean bytes of the last packets that stood alone.
    pub usual: u16,
    /// Packets that [`Offer::is_short`].
    pub short: u16,
    pub thinner: Thinner,
    pub dropped: [u32; LAYERS],
    pub policer: Policer,
    pub marked: u16,
    /// Copies of packets that were dropped here. They count nowhere else.
    pub refused: u16,
    /// The epoch of the last stamp.
    pub stamp_epoch: u16,
    pub terms: Terms,
    pub next_hop: Mac,
    pub generation: u8,
    /// Starts at random, and counts changes of next hop.
    pub run: u8,
    pub lambda: u8,
    pub survival: u8,
    /// The port's slot plus one; 0 until a packet has left.
    pub port: u8,
    pub _pad: [u8; 3],
}

impl Tx {
    /// The first packet of the epoch was ECN-capable.
    pub const ECN: u8 = 1;
    pub const QUIC: u8 = 2;
    /// [`Self::policer`] has a rate.
    pub const POLICED: u8 = 4;
    /// The next hop runs FairCast.
    pub const PEER: u8 = 8;
    /// Packets are read.
    pub const INSPECT: u8 = 16;
    /// TCP that began as RTSP does. It keeps a pace of its own, even if it is behind from the start.
    pub const RTSP: u8 = 32;
    /// Video in WebRTC, whose sender slows down when it sees loss.
    pub const WEBRTC: u8 = 64;
    /// Its stamps have [`stamp::VERSION_WIDE`].
    pub const WIDE: u8 = 128;

    pub const fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    #[inline(always)]
    pub fn set(&mut self, flag: u8, on: bool) {
        self.flags = if on {
            self.flags | flag
        } else {
            self.flags & !flag
        };
    }

    /// Leaves no stamp due in this epoch.
    #[inline(always)]
    pub fn forgo_stamp(&mut self) {
        (self.stamp_room, self.probe_above) = (0, u16::MAX);
    }

    /// Whether a packet of `len` IP bytes is to have a probe ahead of it.
    #[inline(always)]
    pub fn is_probe_due(&self, len: u32) -> bool {
        len.min(u16::MAX.into()) > self.probe_above.into()
    }

    /// The DSCP and ECN bits with which a packet leaves. Fragments are never rewritten: IP discards a
    /// datagram whose fragments differ in ECN.
    #[inline(always)]
    pub fn rewrite(&self, tos: u8) -> u8 {
        match self.has(Self::WIDE) {
            true => tos,
            false => self.marking.rewrite(tos),
        }
    }

    #[inline(always)]
    fn picks(&mut self, unit: &Unit, bytes: u32) -> bool {
        match unit.role {
            Role::MARKED => self.picks_alone(unit.rank, bytes),
            _ => self.cuts(unit, bytes),
        }
    }

    /// Small packets go last, and so do those that are small for their flow: they free the least air, and
    /// steer whatever the large ones carry.
    #[inline(always)]
    fn picks_alone(&mut self, rank: Rank, bytes: u32) -> bool {
        let usual = u32::from(self.usual);
        self.usual = (usual - usual / 16 + bytes / 16) as u16;
        let is_small = rank == Rank::KEY && bytes <= (usual - usual / 4).max(SMALL);
        let rank = if is_small { Rank::ESSENTIAL } else { rank };
        self.thinner.picks(rank, bytes, self.drop)
    }

    #[inline(always)]
    fn cuts(&mut self, unit: &Unit, bytes: u32) -> bool {
        self.thinner.observe(unit, bytes);
        self.drop != Share::NONE && self.thinner.cuts(unit, bytes, self.drop)
    }

    /// Counts a packet of `layer`, which is `dropped` or sent.
    #[inline(always)]
    fn count(&mut self, offer: Offer, layer: u8, dropped: bool) -> Verdict {
        self.offered = self.offered.wrapping_add(offer.packets);
        self.bytes = self.bytes.wrapping_add(offer.bytes);
        if offer.is_short {
            self.short = self.short.wrapping_add(1);
        }
        if dropped {
            let dropped = match layer {
                0 => &mut self.dropped[0],
                1 => &mut self.dropped[1],
                _ => &mut self.dropped[2],
            };
            *dropped = dropped.wrapping_add(offer.packets);
            return Verdict::Drop;
        }
        self.sent = self.sent.wrapping_add(offer.packets);
        Verdict::Pass
    }
}

/// One packet, or one GSO aggregate.
#[derive(Clone, Copy, Debug)]
pub struct Offer {
    pub packets: u32,
    /// IP bytes.
    pub bytes: u32,
    /// It ends in a packet that is neither small nor full. A sender that has more to send makes none.
    pub is_short: bool,
}

impl Offer {
    /// No path's packets are shorter when full: IPv6 and QUIC both demand as much.
    const FULL: u32 = 1200;

    /// An aggregate is cut into packets of `segment_len` bytes of payload. Any other packet has 0.
    #[inline(always)]
    pub const fn new(bytes: u32, packets: u32, segment_len: u32) -> Self {
        let last = match bytes.checked_rem(segment_len) {
            Some(rest) => rest,
            None => bytes,
        };
        Self {
            packets,
            bytes,
            is_short: last > SMALL && last < Self::FULL,
        }
    }

    pub const fn single(bytes: u32) -> Self {
        Self::new(bytes, 1, 0)
    }
}

/// What the slow path has looked up for a flow.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct Route {
    pub epoch: u16,
    pub port: u8,
    pub next_hop: Mac,
    pub peer: Peer,
    /// [`Rx::survival`].
    pub upstream: Share,
    pub directive: Directive,
}

/// Lets every packet check cheaply that its flow's route has not changed. Else packets that went
/// another way would count as sent to the old next hop, and lost.
#[inline(always)]
pub const fn route_hash(ifindex: u32, [_, middle, last]: [u16; 3]) -> u16 {
    let mac = (middle as u32) << 16 | last as u32;
    let sum = mac.wrapping_add(ifindex.wrapping_mul(0x85eb_ca6b));
    (sum.wrapping_mul(0x9e37_79b1) >> 16) as u16
}

impl Rx {
    #[inline(always)]
    pub fn count(&mut self, offer: Offer) {
        self.packets = self.packets.wrapping_add(offer.packets);
        self.bytes = self.bytes.wrapping_add(offer.bytes);
        if offer.is_short {
            self.short = self.short.wrapping_add(1);
        }
    }

    /// Starts an epoch, and forgets a sample long before the wrapping count could revive it.
    #[inline(always)]
    pub fn begin(&mut self, epoch: u16) {
        self.epoch = epoch;
        if epoch.wrapping_sub(self.sample.epoch) > u16::MAX / 2 {
            self.sample.stamp.version_run = 0;
        }
    }

    #[inline(always)]
    pub fn fresh_sample(&self, epoch: u16) -> Option<&Sample> {
        let fresh = epoch.wrapping_sub(self.sample.epoch) < SAMPLE_LIFE;
        (fresh && self.sample.stamp.version_run != 0).then_some(&self.sample)
    }

    /// The share of the flow that earlier hops have let through.
    #[inline(always)]
    pub fn survival(&self, epoch: u16) -> Share {
        self.fresh_sample(epoch)
            .map_or(Share::ALL, Sample::survival)
    }
}

impl Flow {
    /// Whether the flow has congestion control of its own, as far as its packets show. A tunnel may
    /// hold TCP, which would take whatever air it asked for.
    #[inline(always)]
    pub fn claims_to_respond(&self) -> bool {
        self.tuple.protocol == TCP
            || self.tx.has(Tx::QUIC | Tx::WEBRTC)
            || self.tx.has(Tx::ECN) && !self.inspector.has_pictures()
            || self.tx.terms.is_tunnel()
    }

    /// For when the agent has not singled it out, on a port that stands at `level`.
    #[inline(always)]
    pub fn fallback(&self, level: Share) -> Directive {
        let (level, lambda) = match () {
            () if self.claims_to_respond() => (Share::NONE, Stamp::RESPONSIVE),
            () if self.tuple.multicast != 0 => (Share::NONE, 0),
            () => (level, level.to_byte()),
        };
        Directive {
            level,
            lambda,
            ..Directive::default()
        }
    }

    /// Takes in the stamp of a packet that is already counted.
    #[inline(always)]
    pub fn sample(&mut self, stamp: Stamp, from: Mac, nanos: u64, epoch: u16) {
        if stamp.survival != self.rx.sample.stamp.survival {
            // The next packet out must not drop again what was just dropped upstream.
            self.tx.epoch = 0;
        }
        self.rx.sample = Sample {
            packets: self.rx.packets,
            stamp,
            from,
            time: stamp::time(nanos),
            epoch,
            // The relays of a group hear each other, and would hold each other down.
            taken: match self.tuple.multicast {
                0 => self.rx.sample.taken_with(&stamp, epoch),
                _ => [0; 2],
            },
        };
    }

    /// The slow path: works out what to do with the flow's packets for the rest of the epoch.
    #[inline(always)]
    pub fn refresh(&mut self, route: &Route, stamp_len: u16) {
        let Route { directive, .. } = route;
        let is_tcp = self.tuple.protocol == TCP;
        let tx = &mut self.tx;
        tx.marking = directive.marking;
        if tx.port != route.port + 1 || tx.next_hop != route.next_hop {
            // The agent spoke of another next hop.
            tx.marking = Marking::NONE;
            tx.port = route.port + 1;
            tx.next_hop = route.next_hop;
            // The run has four bits and may come round. A count that starts anew shows no loss.
            (tx.run, tx.sent) = (tx.run.wrapping_add(1), 0);
        }
        tx.epoch = route.epoch;
        tx.lambda = directive.lambda;
        let is_opening = is_tcp && tx.offered < OPENING;
        tx.set(Tx::INSPECT, self.tuple.protocol == UDP || is_opening);
        tx.set(Tx::WEBRTC, self.inspector.is_webrtc());
        self.inspector.wake();
        tx.set(Tx::PEER, route.peer.mtu != 0);
        let is_exempt = tx.terms.tolerance == Share::NONE;
        tx.policer.set_rate(directive.rate * u32::from(!is_exempt));
        tx.set(Tx::POLICED, tx.policer.rate != 0);
        settle(tx);
        tx.forgo_stamp();
        if tx.stamp_epoch != route.epoch {
            // Routers beyond the mesh may drop IP options, and TCP goes there.
            tx.stamp_room = route.peer.mtu.saturating_sub(stamp_len) * u16::from(!is_tcp);
            if route.peer.probes != 0 {
                // In IPv6 a stamp changes the next header, by which a queue may sort packets.
                if !self.tuple.is_ipv4() {
                    tx.stamp_room = tx.stamp_room.min(Probe::LIGHT);
                }
                tx.probe_above = tx.stamp_room.max(Probe::LIGHT);
            }
        }

        let upstream = route.upstream.times(Share::from_byte(!directive.forgone));
        let left = upstream.min(directive.gone.rest());
        let down_to = |loss: Share| loss.rest().over(left).rest();
        let drop = if tx.thinner.is_spared() || is_tcp {
            Share::NONE
        } else if directive.action == Directive::COMPOUND {
            directive.level.min(down_to(tx.terms.tolerance))
        } else {
            let drop = down_to(tx.terms.loss_at(directive.level));
            if left != Share::ALL && drop < REMAINDER {
                Share::NONE
            } else {
                drop
            }
        };
        tx.drop = drop;
        settle(tx);
        tx.survival = upstream.times(tx.drop.rest()).to_byte();
        settle(tx);
        tx.thinner.refresh(route.epoch, tx.bytes, tx.drop);
    }

    /// Leaves what a packet is in [`Inspector::unit`].
    /// A flow with nothing to show is read only at the start of each epoch.
    #[inline(always)]
    pub fn inspect<P: Payload + ?Sized>(&mut self, dscp: u8, payload: &P) {
        if !self.tx.has(Tx::INSPECT) {
            return self.inspector.skip(dscp);
        }
        if self.tuple.protocol == TCP {
            self.read_opening(payload);
            return self.inspector.skip(dscp);
        }
        if self.inspector.expects_more() {
            let [first, second] = [0, 8].map(|offset| payload.word(offset));
            let header = [first >> 32, first, second >> 32].map(|word| word as u32);
            if self.inspector.continues(dscp, payload.size(), header) {
                return;
            }
        }
        settle(self);
        let format = Format::from_byte(self.tx.terms.format);
        self.inspector.read(format, dscp, payload);
        self.tx.set(Tx::INSPECT, !self.inspector.is_bored());
    }

    /// `segment` is a packet of TCP from its eighth byte on, where UDP's payload would begin.
    #[inline(always)]
    fn read_opening<P: Payload + ?Sized>(&mut self, segment: &P) {
        let data = (u32::from(segment.byte(4) >> 4) * 4).wrapping_sub(8);
        let tx = &mut self.tx;
        tx.flags |= Tx::RTSP * u8::from(media::looks_like_rtsp(segment, data));
        tx.set(Tx::INSPECT, tx.offered < OPENING && segment.size() <= data);
    }

    /// Counts the packet in [`Inspector::unit`] and decides its fate. `leased` is asked only before a
    /// drop.
    #[inline(always)]
    pub fn admit(&mut self, offer: Offer, leased: impl Fn() -> bool) -> Verdict {
        let unit = self.inspector.unit;
        self.admit_as(&unit, offer, leased)
    }

    /// The same for an aggregate whose packets are that `unit` together.
    #[inline(always)]
    pub fn admit_as(&mut self, unit: &Unit, offer: Offer, leased: impl Fn() -> bool) -> Verdict {
        let tx = &mut self.tx;
        let picked = if tx.thinner.spares(unit) {
            false
        } else if tx.thinner.refuses(unit) && leased() {
            tx.refused = tx.refused.wrapping_add(offer.packets as u16);
            return Verdict::Drop;
        } else {
            settle(tx);
            tx.picks(unit, offer.bytes)
        };
        tx.count(offer, unit.layer(), picked && leased())
    }

    /// The same for one that [`Inspector::continues`] a picture.
    #[inline(always)]
    pub fn admit_predicted(&mut self, offer: Offer, leased: impl Fn() -> bool) -> Verdict {
        // Spelt out, so that the compiler leaves out all that other packets need.
        let unit = Unit {
            role: Role::PICTURE,
            flags: 0,
            ..self.inspector.unit
        };
        let picked = self.tx.cuts(&unit, offer.bytes);
        self.tx.count(offer, unit.layer(), picked && leased())
    }

    /// The same for a packet that has not been read.
    #[inline(always)]
    pub fn admit_unread(&mut self, offer: Offer, dscp: u8, leased: impl Fn() -> bool) -> Verdict {
        let (tx, unit) = (&mut self.tx, Unit::marked(dscp));
        let picked = tx.picks_alone(unit.rank, offer.bytes);
        tx.count(offer, unit.layer(), picked && leased())
    }

    /// In place of admitting it, for a flow that is [`Tx::POLICED`] under a lease.
    #[inline(always)]
    pub fn police(&mut self, offer: Offer, ecn_capable: bool, nanos: u64) -> Verdict {
        let tx = &mut self.tx;
        let verdict = tx.policer.judge(offer.bytes, ecn_capable, nanos);
        let marked = offer.packets as u16 * u16::from(verdict == Verdict::Mark);
        tx.marked = tx.marked.wrapping_add(marked);
        tx.count(offer, 0, verdict == Verdict::Drop);
        verdict
    }

    /// Whether the packet just admitted, of `len` IP bytes, is to be stamped.
    #[inline(always)]
    pub fn is_stamp_due(&self, len: u32) -> bool {
        len <= self.tx.stamp_room.into()
            && (self.tuple.multicast == 0 || self.tx.sent % GROUP_STAMP_GAP == 1)
    }

    /// The stamp for the packet just admitted. `rx` is the flow's arriving side.
    #[inline(always)]
    pub fn stamp(&self, rx: &Rx, ttl: u8, nanos: u64) -> Stamp {
        let tx = &self.tx;
        let time = stamp::time(nanos);
        let (offered, origin_time, run) = match rx.fresh_sample(tx.epoch) {
            Some(sample) => {
                let since = rx.packets.wrapping_sub(sample.packets) as u16;
                // Every relay of a group passes on the source's run, so that their stamps agree.
                let own = if self.tuple.multicast == 0 { tx.run } else { 0 };
                let offered = sample.stamp.offered.get().wrapping_add(since);
                let origin_time = sample
                    .stamp
                    .origin_time
                    .get()
                    .wrapping_add(time.wrapping_sub(sample.time));
                (offered, origin_time, sample.stamp.run().wrapping_add(own))
            }
            None => (tx.offered as u16, time, tx.run ^ 8),
        };
        let version = if tx.has(Tx::WIDE) {
            stamp::VERSION_WIDE
        } else if tx.marking.rewrites() {
            stamp::VERSION_REWRITTEN
        } else {
            stamp::VERSION
        };
        Stamp {
            version_run: version << 4 | run & 0x0f,
            ttl,
            lambda: tx.lambda,
            survival: tx.survival,
            sent: Be16::new(tx.sent as u16),
            offered: Be16::new(offered),
            time: Be16::new(time),
            origin_time: Be16::new(origin_time),
        }
    }

    /// The stamp for a probe that goes ahead of so many `packets`, just admitted.
    #[inline(always)]
    pub fn probe(&self, rx: &Rx, ttl: u8, nanos: u64, packets: u32) -> Stamp {
        let before = |count: Be16| Be16::new(count.get().wrapping_sub(packets as u16));
        let stamp = self.stamp(rx, ttl, nanos);
        Stamp {
            sent: before(stamp.sent),
            offered: before(stamp.offered),
            ..stamp
        }
    }

    /// Notes that the epoch's stamp has gone out.
    #[inline(always)]
    pub fn stamped(&mut self) {
        self.tx.stamp_epoch = self.tx.epoch;
        self.tx.forgo_stamp();
    }

    /// Gives a new entry its own phase and run.
    #[inline(always)]
    pub fn seed(&mut self, random: u32) {
        self.tx.thinner.seed(random as u16);
        self.tx.run = (random >> 16) as u8;
        self.tx.forgo_stamp();
    }
}
