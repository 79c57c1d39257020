//! One stream on its way to one receiver: which rendition, which frames, and under what numbers.
//!
//! Frames wait in order, and each is judged only when its turn comes. So the link never idles while
//! something decodable could be sent, and nothing has to be known of frames still to come.

use std::collections::VecDeque;
use std::sync::Arc;

use faircast_base::ts::Continuity;
use faircast_common::media::{Rank, break_link};
use rtp_types::RtpPacketMut;

use super::ahead;
use super::ledger::Ledger;
use super::numbers::Numbers;
use super::repairs::Repairs;
use super::source::{Clock, Format, Frame, NextKey, Packet, Source};
use super::wire::SenderInfo;

/// Times are in seconds. What has not gone when a key frame has waited this long is skipped.
const KEY_WAIT: f64 = 0.3;
/// How long a frame may wait that no base layer frame needs. Each higher rank has a step less.
const LAYER_WAIT: f64 = 0.2;
const LAYER_STEP: f64 = 0.03;
/// A repair packet has less than any, so that it goes before a picture does.
const REPAIR_WAIT: f64 = 0.06;

/// A source's rate is believed at this age.
const MATURE: f64 = 1.0;
/// The share of a rendition's rate that it takes to move to it, and to stay.
const ENTER: f64 = 1.1;
const STAY: f64 = 0.9;
/// The wait before a better rendition is tried again. It doubles with each failure.
const RETRY: std::ops::Range<f64> = 4.0..64.0;

/// How often a source is asked for one key frame. Most cameras never answer.
const KEY_REQUESTS: u8 = 3;

const NOTHING: Rank = Rank(8);

/// How long frames may wait.
#[derive(Clone, Copy)]
pub struct WaitLimits {
    /// For any frame.
    pub latency: f64,
    /// Multiplies the shorter waits.
    pub slack: f64,
    /// Repairs wait as long as their frames.
    pub lossy: bool,
}

struct Queued {
    frame: Arc<Frame>,
    /// Added to its timestamps.
    shift: u32,
    /// Its source's payload type, which becomes the track's.
    payload_type: u8,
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
    pub camera: Option<usize>,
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
    /// Whether that frame is renumbered.
    sending_video: bool,
    numbers: Numbers,
    repairs: Repairs,
    /// The player has been given no picture since it joined or resumed.
    starting: bool,
    /// How many more times to ask for a key frame on its behalf.
    pub key_requests: u8,
    /// Until the next key frame, this rank and those above lack a frame that they need.
    cut: Rank,
    kept: bool,
    /// The last key frame followed a cut or a switch.
    spliced: bool,
    /// The player may have started since the last key frame.
    fresh_player: bool,
    continuity: Continuity,
    pub sent_frames: u64,
    pub dropped_frames: u64,
}

impl Track {
    pub fn new(source: &Source, ssrc: u32) -> Self {
        Self {
            ssrc,
            format: source.format(),
            ledger: Ledger::new(),
            source: source.id,
            cname: String::new(),
            camera: source.camera,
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
            sending_video: false,
            numbers: Numbers::default(),
            repairs: Repairs::default(),
            starting: true,
            key_requests: KEY_REQUESTS,
            cut: Rank::KEY,
            kept: false,
            spliced: false,
            fresh_player: false,
            continuity: Continuity::default(),
            sent_frames: 0,
            dropped_frames: 0,
        }
    }

    /// One camera's videos of one format are renditions of each other. Anything else has a track of its own.
    pub fn carries(&self, source: &Source) -> bool {
        let same = self.format.has_renditions() || source.ssrc() == self.ssrc;
        let alike = source.id == self.source || source.format() == self.format && same;
        alike && source.camera == self.camera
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
        if source.id == self.source {
            return self.enqueue(source, frame, false);
        }
        if frame.is_repair() {
            return;
        }
        if !self.format.has_renditions() {
            self.source = source.id;
            return self.enqueue(source, frame, false);
        }
        if (self.choose(now, sources, budget)).is_some_and(|chosen| chosen.id != source.id) {
            return;
        }
        let old = sources.iter().find(|old| old.id == self.source);
        let gone = old.is_none_or(|old| !old.is_live(now));
        // A sender that starts again does so before the old one is known to have stopped.
        let mut frames = vec![frame];
        if gone && old.is_some_and(|old| old.heard <= source.born) {
            let missed = source.first_frames.iter();
            frames.splice(..0, missed.take_while(|missed| !Arc::ptr_eq(missed, frame)));
        }
        if frames[0].is_key() || gone && frames[0].next_key < NextKey::Due {
            self.switch(now, source, frames[0], sources);
            for (index, frame) in frames.into_iter().enumerate() {
                self.enqueue(source, frame, index == 0);
            }
        }
    }

    fn enqueue(&mut self, source: &Source, frame: &Arc<Frame>, switch: bool) {
        (self.format, self.clock) = (source.format(), source.clock);
        if self.cname.is_empty() {
            self.cname.clone_from(&source.cname);
        }
        if frame.is_key() {
            self.keys.push_back(frame.arrived);
        }
        self.queue.push_back(Queued {
            frame: frame.clone(),
            shift: self.offset.wrapping_add(self.skew),
            payload_type: source.payload_type,
            switch,
        });
    }

    /// Another player may be watching from here on.
    pub fn restart(&mut self) {
        (self.fresh_player, self.starting, self.key_requests) = (true, true, KEY_REQUESTS);
    }

    /// Whether its player has to do without a key frame, and the source should hear of it.
    pub fn wants_key(&self) -> bool {
        self.key_requests > 0 && self.format.is_video() && self.keys.is_empty()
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
        self.numbers.skip((!self.sending.is_empty()).into());
        self.sending.clear();
        (self.cut, self.kept) = (Rank::KEY, false);
    }

    /// The next packet, numbered.
    pub fn pull(&mut self, now: f64, limits: WaitLimits) -> Option<Vec<u8>> {
        loop {
            let Some(mut packet) = self.sending.pop_front() else {
                let queued = self.queue.pop_front()?;
                self.take(now, &queued, limits);
                continue;
            };
            if let Some(repair) = packet.repair.filter(|_| self.sending_video)
                && !self.repairs.readdress(&mut packet, repair)
            {
                self.numbers.skip(packet.missing);
                continue;
            }
            if !packet.is_numbered() {
                return Some(packet.bytes);
            }
            let given = packet.rtp().sequence_number();
            // What cannot be read keeps its numbers: a drop must show, and SRTP signs them.
            let number = match self.sending_video {
                true => self.numbers.assign(&packet, &self.ledger),
                false => Some(given),
            };
            if let (Some(number), Ok(mut rtp)) = (number, RtpPacketMut::parse(&mut packet.bytes)) {
                rtp.set_sequence_number(number);
                if !packet.late {
                    (self.ledger).record(now, number, rtp.timestamp(), rtp.payload_len());
                    self.repairs.on_sent(given, &packet);
                }
                return Some(packet.bytes);
            }
        }
    }

    fn take(&mut self, now: f64, queued: &Queued, limits: WaitLimits) {
        let frame = &*queued.frame;
        if frame.is_key() {
            self.keys.pop_front();
        }
        if queued.switch {
            (self.cut, self.starting) = (Rank::KEY, true);
            self.continuity.splice();
        }
        (self.sending_since, self.sending_video) = (frame.arrived, frame.format.is_video());
        if frame.is_repair() {
            return self.take_repair(now - frame.arrived, queued, limits);
        }
        let late = frame.packets[0].late;
        if !frame.continues && !late {
            self.kept = self.judge(now, frame, limits);
            *match self.kept {
                true => &mut self.sent_frames,
                false => &mut self.dropped_frames,
            } += 1;
        }
        if !self.kept {
            // What was lost just before a dropped frame may be needed by those after it.
            self.numbers.skip(frame.packets[0].missing);
            self.continuity.splice();
        }
        let opens = self.kept && frame.is_key();
        let introduce = opens && (std::mem::take(&mut self.fresh_player) || self.spliced);
        let preamble = frame.preamble.iter().filter(|_| introduce);
        let body = match self.kept || late {
            true => &frame.packets[..],
            // The residue alone may be more than the link can take.
            false if now - frame.arrived > limits.latency + 1.0 => &[],
            false => &frame.residue,
        };
        for packet in preamble.chain(body) {
            self.send(packet, queued);
        }
    }

    fn take_repair(&mut self, waited: f64, queued: &Queued, limits: WaitLimits) {
        let packet = &queued.frame.packets[0];
        let is_spare = !limits.lossy && waited > limits.slack * REPAIR_WAIT;
        if self.kept && !is_spare && waited <= limits.latency {
            self.send(packet, queued);
        } else {
            self.numbers.skip(packet.missing);
        }
    }

    fn send(&mut self, original: &Packet, queued: &Queued) {
        let mut packet = original.clone();
        if packet.is_numbered() {
            self.rewrite(&mut packet, queued);
        }
        packet.altered |= packet.bytes != original.bytes;
        self.sending.push_back(packet);
    }

    /// Whether to send a frame whose turn has come.
    fn judge(&mut self, now: f64, frame: &Frame, limits: WaitLimits) -> bool {
        let (rank, waited) = (frame.rank, now - frame.arrived);
        let slack = limits.slack;
        if !frame.format.is_video() || rank == Rank::ESSENTIAL {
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
            (self.cut, self.starting, self.key_requests) = (NOTHING, false, 0);
            return true;
        }
        // A newcomer waits for a key frame only if one is due, and nobody waits for none.
        let awaited = if self.starting {
            NextKey::Due
        } else {
            NextKey::Possible
        };
        if frame.next_key < awaited && !late {
            self.fresh_player |= self.starting;
            (self.cut, self.starting) = (NOTHING, false);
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

    fn rewrite(&mut self, packet: &mut Packet, queued: &Queued) {
        let (frame, shift, media) = (&*queued.frame, queued.shift, packet.media_offset());
        let in_turn = !packet.late && packet.repair.is_none();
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
        if frame.format.has_renditions() && rtp.payload_type() == queued.payload_type {
            _ = rtp.set_payload_type(self.payload_type);
        }
        match frame.format {
            Format::Mpegts if in_turn => self.continuity.renumber(rtp.payload_mut()),
            Format::H265 if self.spliced && frame.rank == Rank::KEY => {
                break_link(&mut rtp.payload_mut()[media..]);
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
