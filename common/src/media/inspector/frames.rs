//! Which of a video's frames a decoder could show, judged from the packets that reach its last router.
//!
//! A frame can be shown if it is whole, and so is every frame that it refers to. Frames that are lost
//! whole leave only a gap in the media's time, so the agent works out how many were sent from that.

use super::{CELLS, Inspector, KNOWN};
use crate::media::codec::Codec;
use crate::media::envelope::Envelope;
use crate::media::ts::{CELL, MAX_CELLS};
use crate::media::{Payload, Rank, Role, Signs, Unit, byte};
use crate::settle::settle;

/// Ticks in a second of video, in RTP and in MPEG-TS.
pub const CLOCK: u32 = 90_000;
/// The flows whose arrivals a router reads at once.
pub const MAX_READ: u32 = 32;
/// Time that jumps by more with nothing lost is a pause or a restart. With loss, it may be a freeze.
const PAUSE: u32 = CLOCK;
const LONGEST_FREEZE: u32 = 120 * CLOCK;
/// Above every rank: no frame lacks what it refers to.
const INTACT: u8 = 8;
/// Pictures in a row that each follow whole missing ones. Chance does not do that: a router is
/// dropping all the frames that nothing refers to.
const PATTERN: u8 = 6;

/// All wrap.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct FrameCounts {
    /// Frames of which anything has come, and those that can be shown.
    begun: u32,
    shown: u32,
    /// The media's time that they span, and the part of it that retransmissions have made whole.
    ticks: u32,
    mended: u32,
    /// Frames with packets missing since the one before.
    gaps: u32,
    /// The others, if they come in step, and the time that they add.
    steady_frames: u32,
    steady_ticks: u32,
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Frames {
    pub counts: FrameCounts,
    /// In ticks: the longest in these eight epochs and in those before, by their parity.
    freezes: [u32; 2],
    /// Timestamps: of the packet at hand, of the picture under way, and the latest of all.
    stamp: u32,
    time: u32,
    newest: u32,
    /// Ticks from one frame to the next: the last such step with nothing missing, and the least.
    step: u32,
    least: u32,
    /// [`FrameCounts::ticks`] at the last frame that can be shown.
    shown_at: u32,
    /// Frames shown, and ticks, when the first of the `holes` opened.
    before: [u32; 2],
    id: u32,
    sequence: u16,
    /// Packets that are missing: just before the one at hand, and since the stream was last intact.
    missing: u16,
    holes: u16,
    /// Where the next MPEG-TS cell begins.
    at: u16,
    /// Bytes that the last datagram's last cell lacks.
    owed: u16,
    flags: u16,
    /// Of the picture under way. Those from `broken` up lack a frame that they refer to.
    rank: Rank,
    broken: u8,
    /// Pictures that begin in the packet at hand.
    pictures: u8,
    /// The video's last continuity counter in MPEG-TS; over 15 if the next may be any.
    counter: u8,
    pattern: u8,
    period: u8,
    _pad: [u8; 2],
}

impl Frames {
    const STARTED: u16 = 1;
    /// The stream has sent since another one's last key frame.
    const HEARD: u16 = 1 << 1;
    /// The picture under way: can be shown so far; has had its last packet.
    const WHOLE: u16 = 1 << 2;
    const CLOSED: u16 = 1 << 3;
    /// Packets are missing since it began; since the last frame that can be shown.
    const GAP: u16 = 1 << 4;
    const FROZEN: u16 = 1 << 5;
    /// The stream has B-frames; has frames that nothing refers to.
    const REORDERS: u16 = 1 << 6;
    const DISPOSABLE: u16 = 1 << 7;
    /// An intra refresh is under way, and nothing is missing since it began.
    const REFRESHING: u16 = 1 << 8;
    /// Its codec has been recognised; some of its packets cannot be read.
    const READ: u16 = 1 << 9;
    const UNREADABLE: u16 = 1 << 10;

    const fn has(&self, flag: u16) -> bool {
        self.flags & flag != 0
    }

    #[inline(always)]
    fn set(&mut self, flag: u16, on: bool) {
        self.flags = self.flags & !flag | (flag * u16::from(on));
    }

    /// For a flow some of whose packets cannot be read, and would pass for lost.
    #[inline(always)]
    pub fn give_up(&mut self) {
        self.flags |= Self::UNREADABLE;
    }

    /// Takes in the packet that `inspector` has just read in full.
    #[inline(always)]
    pub fn count<P: Payload + ?Sized>(&mut self, inspector: &Inspector, payload: &P, epoch: u16) {
        if inspector.unit.role == Role::LATE {
            let track = &inspector.tracks[inspector.slot()];
            return self.mend(track.id == self.id);
        }
        if inspector.route < KNOWN || !self.follows(inspector) {
            return;
        }
        settle(self);
        self.read(inspector, payload);
        settle(self);
        if self.missing != 0 {
            self.note_gap(&inspector.unit);
        }
        settle(self);
        if self.pictures != 0 {
            self.close(epoch);
            settle(self);
            self.advance(inspector.unit.rank);
            settle(self);
            self.begin(inspector);
        }
        settle(self);
        let ends = inspector.route == KNOWN && inspector.envelope.has(Envelope::MARKER);
        if ends || inspector.unit.role == Role::PICTURE {
            self.set(Self::CLOSED, ends);
        }
    }

    /// Whether the packet is of the stream that is counted. That is the first video, until
    /// it falls silent. What came before is taken to have been whole.
    #[inline(always)]
    fn follows(&mut self, inspector: &Inspector) -> bool {
        let Inspector { unit, envelope, .. } = inspector;
        if inspector.route == CELLS && inspector.demux.has_several_videos() {
            self.flags &= !(Self::STARTED | Self::HEARD);
            return false;
        }
        if !self.has(Self::STARTED) || envelope.id != self.id {
            let may_start =
                unit.begins_group() || unit.has(Unit::FIRST) && !self.has(Self::STARTED);
            if !may_start {
                return false;
            }
            if self.has(Self::HEARD) {
                self.set(Self::HEARD, false);
                return false;
            }
            (self.id, self.sequence) = (envelope.id, envelope.sequence.wrapping_sub(1));
            (self.broken, self.counter) = (INTACT, u8::MAX);
        }
        self.flags |= Self::STARTED | Self::HEARD | (Self::READ * u16::from(unit.has(Unit::READ)));
        true
    }

    /// Finds what is missing before the packet, and which pictures begin in it.
    #[inline(always)]
    fn read<P: Payload + ?Sized>(&mut self, inspector: &Inspector, payload: &P) {
        let envelope = &inspector.envelope;
        // A copy of the last packet is no step, and bare MPEG-TS has no numbers.
        self.missing = (envelope.sequence.wrapping_sub(self.sequence)).saturating_sub(1);
        self.sequence = envelope.sequence;
        if inspector.route != CELLS {
            self.pictures = inspector.unit.has(Unit::FIRST).into();
            self.stamp = envelope.time;
            return;
        }
        let (start, next) = (u32::from(envelope.start), inspector.demux.next_cell());
        let first = (payload.size().wrapping_add(next).wrapping_sub(start)) % CELL;
        // After a gap, a demuxer fills the cell that was cut short from this datagram, and so misses
        // one that begins there.
        let first = first + CELL * u32::from(first < self.owed.into());
        (self.at, self.owed, self.pictures) = ((start + first) as u16, next as u16, 0);
        for _ in 0..MAX_CELLS {
            if !self.read_cell(inspector, payload) {
                break;
            }
        }
    }

    /// False past the end.
    #[inline(always)]
    fn read_cell<P: Payload + ?Sized>(&mut self, inspector: &Inspector, payload: &P) -> bool {
        settle(self);
        let at = u32::from(self.at);
        if at + 4 > payload.size() {
            // A header that runs on into the next datagram may be the video's.
            self.counter |= 0x10 * u8::from(at < payload.size());
            return false;
        }
        let header = payload.word(at);
        self.at = (at + CELL) as u16;
        let (pid, has_payload) = ((header >> 40) as u16 & 0x1fff, byte(header, 3) & 0x10 != 0);
        if pid != inspector.demux.video_pid() || !has_payload {
            return true;
        }
        let counter = byte(header, 3) & 0x0f;
        let skips = (counter != (self.counter.wrapping_add(1) & 0x0f)) & (self.counter < 0x10);
        self.missing |= u16::from(skips & (inspector.envelope.flags == 0));
        self.counter = counter;
        if byte(header, 1) & 0x40 != 0 {
            self.pictures = self.pictures.wrapping_add(1);
            let adaptation = u32::from(byte(header, 3) >> 5 & 1) * (1 + u32::from(byte(header, 4)));
            self.read_time(payload, at + 4 + adaptation);
        }
        true
    }

    /// The decoding time in the PES header at `pes`, or the presentation time if they are the same
    /// (ISO/IEC 13818-1, 2.4.3.7).
    #[inline(always)]
    fn read_time<P: Payload + ?Sized>(&mut self, payload: &P, pes: u32) {
        let flags = payload.byte(pes + 7);
        let at = pes + 9 + 5 * u32::from(flags >> 6 & 1);
        let bits = payload.word(at) >> 24;
        if flags & 0x80 != 0 && at + 5 <= payload.size() {
            self.stamp =
                ((bits >> 33) << 30 | (bits >> 17 & 0x7fff) << 15 | bits >> 1 & 0x7fff) as u32;
        }
    }

    #[inline(always)]
    fn note_gap(&mut self, unit: &Unit) {
        if self.holes == 0 {
            self.before = [self.counts.shown, self.counts.ticks];
        }
        self.holes = self.holes.saturating_add(self.missing);
        self.flags |= Self::GAP | Self::FROZEN;
        if !self.has(Self::CLOSED) || unit.role == Role::PICTURE && self.pictures == 0 {
            self.spoil();
        }
    }

    /// The picture under way is lost, and with it all that refer to it.
    #[inline(always)]
    fn spoil(&mut self) {
        self.flags &= !Self::WHOLE;
        if self.rank.is_reference() {
            self.break_from(self.rank.max(Rank::REFERENCE));
        }
    }

    #[inline(always)]
    fn break_from(&mut self, rank: Rank) {
        self.broken = self.broken.min(rank.0);
        self.flags &= !Self::REFRESHING;
    }

    /// Ends the picture under way.
    #[inline(always)]
    fn close(&mut self, epoch: u16) {
        let (period, side) = (
            (epoch >> 3) as u8,
            core::hint::black_box(usize::from(epoch >> 3)) % 2,
        );
        if core::mem::replace(&mut self.period, period) != period {
            self.freezes[side] = 0;
        }
        if self.has(Self::WHOLE) {
            self.freezes[side] = self.freezes[side].max(self.freeze());
            (self.counts.shown, self.shown_at) =
                (self.counts.shown.wrapping_add(1), self.counts.ticks);
            self.set(Self::FROZEN, self.has(Self::GAP));
        }
    }

    /// Ticks since the last frame that can be shown, if any is missing since.
    #[inline(always)]
    fn freeze(&self) -> u32 {
        self.counts.ticks.wrapping_sub(self.shown_at) * u32::from(self.has(Self::FROZEN))
    }

    /// Moves on to the time of a new picture of this `rank`, and judges the frames that it skips.
    #[inline(always)]
    fn advance(&mut self, rank: Rank) {
        let (lead, gap) = (self.stamp.wrapping_sub(self.newest), self.has(Self::GAP));
        let apart = (self.stamp.wrapping_sub(self.time) as i32).unsigned_abs();
        let is_behind = lead.wrapping_neg().wrapping_sub(1) < PAUSE;
        let jumps = !is_behind && lead > if gap { LONGEST_FREEZE } else { PAUSE };
        let added = if jumps {
            self.step
        } else {
            lead * u32::from(!is_behind)
        };
        (self.time, self.newest) = (self.stamp, if is_behind { self.newest } else { self.stamp });
        // Nothing, and no step yet, both wrap to the most.
        self.least = (self.least.wrapping_sub(1).min(apart.wrapping_sub(1))).wrapping_add(1);
        self.flags |= ((Self::REORDERS | Self::DISPOSABLE) * u16::from(is_behind))
            | (Self::DISPOSABLE * u16::from(rank > Rank::REFERENCE));
        let (counts, pictures) = (&mut self.counts, u32::from(self.pictures));
        counts.begun = counts.begun.wrapping_add(pictures);
        counts.ticks = counts.ticks.wrapping_add(added);
        counts.gaps = counts.gaps.wrapping_add(gap.into());
        if !gap {
            // One gap in sixteen leaves the counters of MPEG-TS in order, and shows only in the time.
            let is_in_step = u32::from(added <= self.step.wrapping_mul(3));
            counts.steady_frames = counts.steady_frames.wrapping_add(pictures * is_in_step);
            counts.steady_ticks = counts.steady_ticks.wrapping_add(added * is_in_step);
            (self.step, self.pattern) = (added, 0);
            return;
        }
        settle(self);
        self.pattern = self.pattern.saturating_add(1) * u8::from(self.has(Self::CLOSED));
        self.flags |= Self::DISPOSABLE * u16::from(self.pattern >= PATTERN);
        // Whole frames that are missing do harm unless the stream has some that nothing refers to.
        // Those are what routers drop, while the air seldom takes all of a frame. A B-frame that is
        // later than all before it shows that its second reference is missing.
        let skips = added > self.step.saturating_add(self.step / 2);
        let is_orphan = self.has(Self::REORDERS) && !rank.is_reference() && added != 0;
        if skips && !self.has(Self::DISPOSABLE) || is_orphan {
            self.break_from(Rank::REFERENCE);
        }
    }

    #[inline(always)]
    fn begin(&mut self, inspector: &Inspector) {
        let (unit, signs) = (&inspector.unit, inspector.reader.signs);
        // AV1 marks only the packets that are not a frame's first.
        let is_av1 = inspector.tracks[inspector.slot()].belief.codec == Codec::AV1;
        let has_head = inspector.route == CELLS
            || signs.has(Signs::FIRST)
            || is_av1 && !signs.has(Signs::CONTINUES);
        let is_headless = self.has(Self::GAP) && !has_head;
        // A picture that has all that it refers to lets the layers above it start afresh.
        let restarts = unit.rank.0 < self.broken && unit.rank.is_reference();
        if restarts || unit.has(Unit::RECOVERS) && self.has(Self::REFRESHING) {
            (self.broken, self.holes) = (INTACT, self.missing * u16::from(is_headless));
            self.before = [self.counts.shown, self.counts.ticks];
        }
        settle(self);
        self.rank = unit.rank;
        self.flags =
            self.flags & !Self::GAP | (Self::REFRESHING * u16::from(unit.has(Unit::RECOVERS)));
        self.set(Self::WHOLE, unit.rank.0 < self.broken);
        if is_headless {
            self.spoil();
        }
        // Others that begin in the same datagram have ended in it too.
        let others = u32::from(self.pictures.wrapping_sub(1)) * u32::from(self.has(Self::WHOLE));
        self.counts.shown = self.counts.shown.wrapping_add(others);
    }

    /// A late packet fills a hole. Once all are filled, nothing has been lost since the first.
    #[inline(always)]
    fn mend(&mut self, is_own: bool) {
        if is_own && self.holes == 1 {
            let (counts, [shown, ticks]) = (&mut self.counts, self.before);
            counts.mended = counts.mended.wrapping_add(counts.ticks.wrapping_sub(ticks));
            (counts.shown, self.broken) = (shown, INTACT);
            self.flags = self.flags & !Self::FROZEN | Self::WHOLE;
        }
        self.holes = self.holes.saturating_sub(is_own.into());
    }

    /// For the agent: the share of the frames sent since `earlier` that can be shown. `None` if the
    /// packets do not tell.
    pub fn shown_since(&self, earlier: &FrameCounts) -> Option<f32> {
        let since = |count: fn(&FrameCounts) -> u32| {
            count(&self.counts).wrapping_sub(count(earlier)) as i32 as f32
        };
        let (begun, ticks, steady) = (
            since(|c| c.begun),
            since(|c| c.ticks),
            since(|c| c.steady_ticks),
        );
        if !self.has(Self::READ) || self.has(Self::UNREADABLE) || ticks <= 0.0 {
            return None;
        }
        let interval = match () {
            () if since(|c| c.gaps) == 0.0 => ticks / begun,
            // B-frames add no time, so losing them would bias the mean. But they come at a fixed rate.
            () if self.has(Self::REORDERS) => self.least as f32,
            () if steady > 0.0 => steady / since(|c| c.steady_frames),
            () if self.step > 0 => self.least as f32,
            // No two frames have ever come in a row.
            () => return None,
        };
        let shown = since(|c| c.shown) + since(|c| c.mended) / interval;
        Some((shown / (ticks / interval).max(begun)).clamp(0.0, 1.0))
    }

    /// In ticks: the longest freeze that has ended in the last 2 s or more, or that has not ended.
    pub fn longest_freeze(&self) -> u32 {
        let ongoing = self.freeze() * u32::from(!self.has(Self::WHOLE));
        ongoing.max(self.freezes[0]).max(self.freezes[1])
    }
}
