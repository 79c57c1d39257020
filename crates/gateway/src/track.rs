//! One stream on its way to one receiver: which rendition, which frames, and under what numbers.
//!
//! Frames wait in order, and each is judged only when its turn comes. So the link never idles while
//! something decodable could be sent, and nothing has to be known of frames still to come.

use std::collections::VecDeque;
use std::sync::Arc;

use faircast_common::media::Rank;
use rtp_types::RtpPacketMut;

use super::ahead;
use super::ledger::Ledger;
use super::source::{Clock, Format, Frame, Packet, Source, nal, ts};
use super::wire::SenderInfo;

/// Times are in seconds. What has not gone when a key frame has waited this long is skipped.
const KEY_WAIT: f64 = 0.3;
/// How long a frame may wait that no base layer frame needs. Each higher rank has a step less.
const LAYER_WAIT: f64 = 0.2;
const LAYER_STEP: f64 = 0.03;
/// Multiplies those while the rate is ample, since the wait is then only a burst's.
const AMPLE: f64 = 5.0;

/// A source's rate is believed at this age.
const MATURE: f64 = 1.0;
/// The share of a rendition's rate that it takes to move to it, and to stay.
const ENTER: f64 = 1.1;
const STAY: f64 = 0.9;
/// The wait before a better rendition is tried again. It doubles with each failure.
const RETRY: std::ops::Range<f64> = 4.0..64.0;

const NOTHING: Rank = Rank(8);

/// How long frames may wait.
#[derive(Clone, Copy)]
pub struct WaitLimits {
    /// For any frame.
    pub latency: f64,
    /// The rate is too low for the whole stream.
    pub tight: bool,
}

struct Queued {
    frame: Arc<Frame>,
    /// Added to its timestamps.
    shift: u32,
    /// The first frame of another source.
    switch: bool,
}

pub struct Track {
    pub ssrc: u32,
    pub format: Format,
    pub ledger: Ledger,
    /// The id of the source that feeds it, and its name.
    pub source: u64,
    pub cname: String,
    payload_type: u8,
    clock: Clock,
    /// Puts the source's timestamps on the first source's line,
    offset: u32,
    /// and past those that had been sent at the switch.
    skew: u32,
    newest: Option<u32>,
    /// When a better rendition may be tried, and the wait that led to that.
    retry: (f64, f64),

    queue: VecDeque<Queued>,
    /// When each queued key frame arrived.
    keys: VecDeque<f64>,
    /// What is left of the frame being sent, and when that arrived.
    sending: VecDeque<Packet>,
    sending_since: f64,
    /// Sequence numbers to skip, for packets that the player must know to be missing.
    gap: u16,
    /// Until the next key frame, this rank and those above lack a frame that they need.
    cut: Rank,
    kept: bool,
    /// The last key frame followed a cut or a switch.
    spliced: bool,
    /// The player may have started since the last key frame.
    pub fresh_player: bool,
    continuity: ts::Continuity,
    pub sent_frames: u64,
    pub dropped_frames: u64,
}

impl Track {
    pub fn new(source: &Source, first_sequence: u16) -> Self {
        Self {
            ssrc: source.ssrc(),
            format: source.format(),
            ledger: Ledger::new(first_sequence),
            source: source.id,
            cname: String::new(),
            payload_type: source.payload_type,
            clock: source.clock,
            offset: 0,
            skew: 0,
            newest: None,
            retry: (0.0, 0.0),
            queue: VecDeque::new(),
            keys: VecDeque::new(),
            sending: VecDeque::new(),
            sending_since: 0.0,
            gap: 0,
            cut: Rank::KEY,
            kept: false,
            spliced: false,
            fresh_player: false,
            continuity: ts::Continuity::default(),
            sent_frames: 0,
            dropped_frames: 0,
        }
    }

    /// Videos of one format are renditions of each other. Anything else has a track of its own.
    pub fn carries(&self, source: &Source) -> bool {
        source.format() == self.format && (self.format.is_video() || source.ssrc() == self.ssrc)
    }

    /// The best rendition that fits `budget`, or else the smallest.
    fn choose<'a>(&self, now: f64, sources: &'a [Source], budget: f64) -> Option<&'a Source> {
        let live = || (sources.iter()).filter(|s| self.carries(s) && s.is_live(now));
        let current = live().find(|source| source.id == self.source);
        let known = || live().filter(|s| now - s.born >= MATURE || s.id == self.source);
        let fits = |source: &&Source| match current {
            Some(current) if source.id == current.id => STAY * source.bps() <= budget,
            // Two of about the same rate are not worth a switch.
            Some(current) if source.bps() > current.bps() => {
                now >= self.retry.0
                    && source.bps() > ENTER * current.bps()
                    && ENTER * source.bps() <= budget
            }
            _ => source.bps() <= budget,
        };
        let rate = |source: &&Source| source.bps() as u64;
        (known().filter(fits).max_by_key(rate)).or_else(|| known().min_by_key(rate))
    }

    /// Takes a frame of any source that it [carries](Self::carries).
    pub fn offer(
        &mut self,
        now: f64,
        (source, frame): (&Source, &Arc<Frame>),
        sources: &[Source],
        budget: f64,
    ) {
        let switch = source.id != self.source;
        if switch {
            let chosen = || (self.choose(now, sources, budget)).is_none_or(|s| s.id == source.id);
            let opens = frame.is_key() || source.is_sound_alone() && now - source.born >= MATURE;
            if !self.format.is_video() {
                self.source = source.id;
            } else if opens && chosen() {
                self.switch(now, source, frame, sources);
            } else {
                return;
            }
        }
        self.clock = source.clock;
        if self.cname.is_empty() {
            self.cname.clone_from(&source.cname);
        }
        if frame.is_key() {
            self.keys.push_back(frame.arrived);
        }
        self.queue.push_back(Queued {
            frame: frame.clone(),
            shift: self.offset.wrapping_add(self.skew),
            switch,
        });
    }

    fn switch(&mut self, now: f64, to: &Source, key: &Frame, sources: &[Source]) {
        match (sources.iter()).find(|source| source.id == self.source && source.is_live(now)) {
            Some(from) if from.bps() > to.bps() => {
                let failed = now - self.retry.0 < RETRY.end;
                let wait = if failed { 2.0 * self.retry.1 } else { 0.0 };
                let wait = wait.clamp(RETRY.start, RETRY.end);
                self.retry = (now + wait, wait);
            }
            Some(_) => {}
            None => self.payload_type = to.payload_type,
        }
        self.source = to.id;
        self.offset = self.offset.wrapping_add(to.clock.offset_to(&self.clock));
        let start = key.timestamp.wrapping_add(self.offset);
        // The old rendition's frames from this instant on would be shown twice.
        let repeats =
            |queued: &Queued| ahead(queued.frame.timestamp.wrapping_add(queued.shift), start) >= 0;
        let first = self.queue.iter().position(repeats);
        for queued in self.queue.drain(first.unwrap_or(self.queue.len())..) {
            if queued.frame.is_key() {
                self.keys.pop_back();
            }
        }
        let overlap = self.newest.map_or(-1, |newest| ahead(newest, start));
        // Just past the last would do, but a player may round timestamps to frames.
        self.skew = u32::try_from(overlap).map_or(0, |overlap| overlap + 3600);
    }

    /// When the oldest frame that is still here arrived.
    pub fn oldest(&self) -> Option<f64> {
        let sending = self.sending.front().map(|_| self.sending_since);
        sending.or(self.queue.front().map(|queued| queued.frame.arrived))
    }

    /// Forgets all that waits. Video resumes at the next key frame.
    pub fn clear(&mut self) {
        self.dropped_frames += self.queue.len() as u64;
        self.queue.clear();
        self.keys.clear();
        self.gap = self.gap.max((!self.sending.is_empty()).into());
        self.sending.clear();
        (self.cut, self.kept) = (Rank::KEY, false);
    }

    /// The next packet, numbered.
    pub fn pull(&mut self, now: f64, limits: WaitLimits) -> Option<Vec<u8>> {
        while self.sending.is_empty() {
            let queued = self.queue.pop_front()?;
            self.take(now, &queued, limits);
        }
        let Packet { mut bytes, missing } = self.sending.pop_front()?;
        let missing = missing.max(std::mem::take(&mut self.gap));
        let mut rtp = RtpPacketMut::parse(&mut bytes).ok()?;
        let (timestamp, octets) = (rtp.timestamp(), rtp.payload_len());
        rtp.set_sequence_number(self.ledger.record(now, timestamp, octets, missing));
        Some(bytes)
    }

    fn take(&mut self, now: f64, queued: &Queued, limits: WaitLimits) {
        let frame = &*queued.frame;
        if frame.is_key() {
            self.keys.pop_front();
        }
        if queued.switch {
            self.cut = Rank::KEY;
        }
        if !frame.continues {
            self.kept = self.judge(now, frame, limits);
            *match self.kept {
                true => &mut self.sent_frames,
                false => &mut self.dropped_frames,
            } += 1;
        }
        if let Some(first) = frame.packets.first().filter(|_| !self.kept) {
            // What was lost just before a dropped frame may be needed by those after it.
            self.gap = self.gap.max(first.missing);
        }
        let opens = self.kept && frame.is_key();
        let introduce = opens && (std::mem::take(&mut self.fresh_player) || self.spliced);
        let preamble = frame.preamble.iter().filter(|_| introduce);
        let body = match self.kept {
            true => &frame.packets[..],
            // The residue alone may be more than the link can take.
            false if now - frame.arrived > limits.latency + 1.0 => &[],
            false => &frame.residue,
        };
        for packet in preamble.chain(body) {
            let mut packet = packet.clone();
            self.rewrite(&mut packet, frame, queued.shift);
            self.sending.push_back(packet);
        }
        self.sending_since = frame.arrived;
    }

    /// Whether to send a frame whose turn has come.
    fn judge(&mut self, now: f64, frame: &Frame, limits: WaitLimits) -> bool {
        let (rank, waited) = (frame.rank, now - frame.arrived);
        let slack = if limits.tight { 1.0 } else { AMPLE };
        if !self.format.is_video() || rank == Rank::ESSENTIAL {
            let limit = match rank {
                Rank::ESSENTIAL => limits.latency,
                _ => limits.latency.min(slack * LAYER_WAIT),
            };
            return waited <= limit;
        }
        let limit = match rank.0.checked_sub(Rank::REFERENCE.0 + 1) {
            Some(steps) => slack * (LAYER_WAIT - LAYER_STEP * f64::from(steps)),
            None => f64::INFINITY,
        };
        let overtaken = (self.keys.front()).is_some_and(|key| now - key > slack * KEY_WAIT);
        let late = overtaken || waited > limit.min(limits.latency);
        if rank == Rank::KEY && !late {
            self.spliced = self.cut <= Rank::REFERENCE;
            self.cut = NOTHING;
            return true;
        }
        if frame.leading && self.spliced {
            return false;
        }
        let keep = !late && rank < self.cut;
        if !keep {
            // A frame that its own layer can spare may yet serve the layers above, and the last
            // rank holds several layers.
            let spare = !rank.is_reference() && rank.0 + 1 < NOTHING.0;
            self.cut = self.cut.min(Rank(rank.0 + u8::from(spare)));
        }
        keep
    }

    fn rewrite(&mut self, packet: &mut Packet, frame: &Frame, shift: u32) {
        let Ok(mut rtp) = RtpPacketMut::parse(&mut packet.bytes) else {
            return;
        };
        let timestamp = rtp.timestamp().wrapping_add(shift);
        rtp.set_timestamp(timestamp);
        rtp.set_ssrc(self.ssrc);
        if self
            .newest
            .is_none_or(|newest| ahead(timestamp, newest) > 0)
        {
            self.newest = Some(timestamp);
        }
        if self.format.is_video() {
            _ = rtp.set_payload_type(self.payload_type);
        }
        match self.format {
            Format::Mpegts => self.continuity.renumber(rtp.payload_mut()),
            Format::H265 if self.spliced && frame.rank == Rank::KEY => {
                nal::break_link(rtp.payload_mut());
            }
            _ => {}
        }
    }

    /// `None` until a packet has been sent. `epoch` is the NTP time of time zero.
    pub fn sender_info(&self, now: f64, epoch: u64) -> Option<SenderInfo> {
        let (ntp, timestamp) = self.clock.pair(now, epoch);
        self.ledger.last().map(|last| SenderInfo {
            ntp,
            timestamp: timestamp.wrapping_add(self.offset).wrapping_add(self.skew),
            packets: last.packets,
            octets: last.octets,
        })
    }
}
