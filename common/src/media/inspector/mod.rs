//! Follows one flow, and says what each of its packets is.

pub(super) mod frames;
mod predict;

use core::hint::black_box;

use super::codec::{Codec, Place};
use super::envelope::{Envelope, MP2T};
use super::nal::Reader;
use super::track::Track;
use super::ts::Demux;
use super::{Claim, Format, Payload, Rank, Role, SMALL, TRACKS, Unit};
use crate::settle::settle;
use crate::tuple::{DSCP_EF, extra_precedence};

/// Payload types below this name their format (RFC 3551), and none of the codecs here has one.
const FIRST_DYNAMIC: u8 = 35;
/// Packets that show nothing of interest, after which a flow is left unread until it is woken. If they
/// were large too, and so no call's, it is from then on left after one.
const ATTENTION: u8 = 64;
/// Each change of size adds `CHANGE` to a score, and each packet takes one off. Frames end in a packet
/// of odd size, so those of up to 256 packets keep it above `VARIED`.
const CHANGE: u16 = 128;
const VARIED: u16 = 4 * CHANGE;
/// Packets for which two changes of drop precedence show a flow to be layered: more than any key frame.
/// One alone may be a firewall's.
const LAYERED: u16 = 4096;

/// What a flow has been taken for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    /// Nothing has been read yet, or too little.
    Pending,
    H264,
    H265,
    Vp8,
    Vp9,
    Av1,
    /// RTP whose frames show, but not what they hold: SRTP, or another codec.
    Video,
    MpegTs,
    /// RTP with one packet to a timestamp.
    Audio,
    Control,
    /// Its packets differ in drop precedence.
    Layers,
    /// It cannot be read, and its packets vary in size.
    Unknown,
    /// It cannot be read, and its packets are all of one size.
    Steady,
}

/// A protocol around the stream that retransmits it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    Srt,
    Rist,
    WebRtc,
}

/// Which stages a packet goes through.
const NOTHING: u8 = 0;
const STRANGER: u8 = 1;
const KNOWN: u8 = 2;
const CELLS: u8 = 3;
/// Sound, or padding alone, in a stream of pictures.
const ASIDE: u8 = 4;

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Inspector {
    tracks: [Track; TRACKS],
    demux: Demux,

    /// What the latest packet is, and what the stages have found in it.
    pub unit: Unit,
    envelope: Envelope,
    place: Place,
    reader: Reader,
    route: u8,

    /// Packets that have shown nothing since the flow was last woken.
    bored: u8,
    variety: u16,
    layered: u16,
    precedence: u8,
    /// The [`Envelope`] flags that hold for the whole flow.
    carriers: u8,
    /// The track that last had a picture, plus one.
    video: u8,
    /// One bit for each of the last eight packets: it was RTP of a known stream; it was not control.
    rtp: u8,
    data: u8,
    /// The last byte of the latest packet, and one bit for each of eight: it differed from the last.
    tail: u8,
    noise: u8,
    /// 1 while the picture under way is likely to go on.
    expects: u8,
    /// Large packets in a row that have shown nothing, however often the flow was woken.
    blank: u8,
    _pad: [u8; 3],
}

impl Inspector {
    pub fn inspect<P: Payload + ?Sized>(&mut self, format: Format, dscp: u8, payload: &P) -> Unit {
        self.read(format, dscp, payload);
        self.unit
    }

    /// Leaves in [`Self::unit`] what the flow's next packet is.
    #[inline(always)]
    pub fn read<P: Payload + ?Sized>(&mut self, format: Format, dscp: u8, payload: &P) {
        self.sample(format, payload);
        settle(self);
        self.measure(dscp, payload.size());
        settle(self);
        if format == Format::Video {
            self.unit.role = Role::BLIND;
        } else if format.is_read() {
            self.envelope.open(payload);
            settle(self);
            self.find_track(format as u8, payload.size());
            settle(self);
            self.set_aside(payload);
            settle(self);
            self.read_cells(payload);
            settle(self);
            self.read_codec(payload);
            settle(self);
            self.scan(payload);
            settle(self);
            self.describe();
            settle(self);
        }
        self.claim(dscp);
        settle(self);
        self.conclude(dscp);
        settle(self);
        self.predict();
    }

    /// Leaves in [`Self::unit`] what a packet is that is not read.
    #[inline(always)]
    pub fn skip(&mut self, dscp: u8) {
        let size = self.unit.size;
        self.expects = 0;
        self.unit = Unit {
            size,
            ..Unit::marked(dscp)
        };
    }

    /// Has the next packets read in full, after [`Self::is_bored`].
    #[inline(always)]
    pub fn wake(&mut self) {
        (self.bored, self.expects) = (0, 0);
    }

    /// Whether [`Unit::marked`] will do for now.
    #[inline(always)]
    pub fn is_bored(&self) -> bool {
        self.bored.max(self.blank) >= ATTENTION
    }

    #[inline(always)]
    pub fn has_pictures(&self) -> bool {
        self.video != 0
    }

    #[inline(always)]
    pub fn is_webrtc(&self) -> bool {
        self.carriers & Envelope::ICE != 0 && self.video != 0
    }

    #[inline(always)]
    fn slot(&self) -> usize {
        black_box(usize::from(self.unit.track)) % TRACKS
    }

    #[inline(always)]
    fn sample<P: Payload + ?Sized>(&mut self, format: Format, payload: &P) {
        if format.is_read() {
            let tail = payload.byte(payload.size().wrapping_sub(1));
            self.noise = self.noise << 1 | u8::from(tail != self.tail);
            self.tail = tail;
        }
    }

    /// Whether the flow looks encrypted: ciphertext seldom ends twice in the same byte.
    #[inline(always)]
    fn is_noise(&self) -> bool {
        self.noise & 3 != 0
    }

    /// Takes in what shows without reading the packet.
    #[inline(always)]
    fn measure(&mut self, dscp: u8, size: u32) {
        let changed = size != self.unit.size.into();
        self.variety =
            (self.variety.saturating_sub(1) + CHANGE * u16::from(changed)).min(2 * VARIED);
        // Counted from 1, so that the first packet is no change.
        let precedence = 1 + extra_precedence(dscp);
        self.layered = match self.precedence != 0 && self.precedence != precedence {
            true => (self.layered + LAYERED).min(2 * LAYERED),
            false => self.layered.saturating_sub(1),
        };
        self.precedence = precedence;
        self.unit = Unit {
            size: size as u16,
            claim: if size <= SMALL {
                Claim::SMALL
            } else {
                Claim::NONE
            },
            ..Unit::marked(dscp)
        };
        (self.envelope, self.reader) = Default::default();
        self.route = NOTHING;
    }

    #[inline(always)]
    fn find_track(&mut self, format: u8, size: u32) {
        if self.envelope.has(Envelope::CONTROL) {
            return;
        }
        self.route = STRANGER;
        if !self.envelope.has(Envelope::RTP | Envelope::SRT) {
            return;
        }
        let id = self.envelope.id;
        // The slot with this id, or else the weakest. A free one has id 0, as a stream may too.
        let keys = (0..).zip(&self.tracks).map(|(slot, track)| {
            let other = u32::from((track.id != id) | (track.life == 0));
            other << 16 | u32::from(track.life) << 8 | slot
        });
        self.unit.track = keys.fold(u32::MAX, u32::min) as u8;
        settle(self);
        self.enter_track(format, size);
    }

    #[inline(always)]
    fn enter_track(&mut self, format: u8, size: u32) {
        let track = &mut self.tracks[self.slot()];
        let envelope = &self.envelope;
        if track.id != envelope.id || track.life == 0 {
            track.life = track.life.saturating_sub((size > SMALL).into());
            if track.life != 0 {
                return;
            }
            let named = match Format::from_byte(format) {
                Format::H264 => Codec::H264,
                Format::H265 => Codec::H265,
                _ => Codec::UNKNOWN,
            };
            *track = Track::new(envelope, named);
            if named == Codec::UNKNOWN {
                track.follow(envelope, size, false);
                return;
            }
        }
        self.unit.time = envelope.time;
        if track.is_behind(envelope) {
            (self.unit.role, self.unit.rank, self.route) = (Role::LATE, Rank::ESSENTIAL, NOTHING);
            if track.has_been_large() {
                self.unit.claim = Claim::NONE;
            }
        } else {
            self.place = track.follow(envelope, size, self.variety > CHANGE);
            self.route = KNOWN;
        }
    }

    /// Some cameras send an MPEG program stream, with each piece of sound at the start of a packet.
    #[inline(always)]
    fn set_aside<P: Payload + ?Sized>(&mut self, payload: &P) {
        const PACK: u64 = 0x0000_01ba;
        const AUDIO: u64 = 0x0000_01c0;
        if self.route != KNOWN || !self.envelope.has(Envelope::RTP) {
            return;
        }
        let start = u32::from(self.place.start);
        let is_aside = match self.tracks[self.slot()].belief.codec {
            Codec::UNKNOWN => {
                let (first, stuffing) = (payload.word(start) >> 32, payload.byte(start + 13) & 7);
                let header = (14 + u32::from(stuffing)) * u32::from(first == PACK);
                payload.word(start + header) >> 32 & !0x1f == AUDIO
            }
            _ => {
                self.envelope.has(Envelope::PADDED)
                    && start + u32::from(self.tail) >= payload.size()
            }
        };
        if is_aside {
            self.route = ASIDE;
        }
    }

    #[inline(always)]
    fn read_cells<P: Payload + ?Sized>(&mut self, payload: &P) {
        let known = self.route == KNOWN;
        if matches!(self.route, NOTHING | ASIDE)
            || known && self.tracks[self.slot()].belief.codec != Codec::UNKNOWN
        {
            return;
        }
        let start = if known { self.place.start.into() } else { 0 };
        let search = self.bored == 0 || known && self.envelope.payload_type == MP2T;
        if self.demux.read(&mut self.reader, payload, start, search) {
            settle(self);
            self.demux.identify(&mut self.reader, payload);
            if self.route == STRANGER {
                // Whatever its first bytes looked like, it has no envelope.
                (self.envelope, self.unit.track) = Default::default();
            }
            self.route = CELLS;
        }
    }

    #[inline(always)]
    fn read_codec<P: Payload + ?Sized>(&mut self, payload: &P) {
        let track = &mut self.tracks[self.slot()];
        let dynamic = self.envelope.payload_type >= FIRST_DYNAMIC;
        if self.route == KNOWN && (dynamic || track.belief.codec != Codec::UNKNOWN) {
            track.belief.read(&mut self.reader, payload, &self.place);
        }
    }

    #[inline(always)]
    fn scan<P: Payload + ?Sized>(&mut self, payload: &P) {
        let codec = self.tracks[self.slot()].belief.codec;
        let h265 = match self.route {
            CELLS => self.demux.is_h265(),
            KNOWN if codec.has_nal_units() => codec == Codec::H265,
            _ => return,
        };
        self.reader.scan(h265, payload);
    }

    #[inline(always)]
    fn describe(&mut self) {
        if self.route == CELLS {
            self.demux.describe(&self.reader.signs, &mut self.unit);
            return;
        }
        if self.route == ASIDE {
            self.unit.set(Role::SIDE, Rank::ESSENTIAL);
            return;
        }
        if self.route == KNOWN {
            let track = &mut self.tracks[self.slot()];
            track.describe(&mut self.reader.signs, &mut self.unit, &self.place);
            settle(self);
            self.find_original();
            settle(self);
        }
        // SRT and RIST carry video, even when they hide its frames.
        let is_srt = self.envelope.has(Envelope::SRT) && self.route == KNOWN;
        let is_rist = self.envelope.has(Envelope::RIST) && self.route == STRANGER;
        if (is_srt || is_rist) && self.unit.role == Role::MARKED {
            self.unit.role = Role::BLIND;
        }
    }

    /// Gives a retransmission in a stream of its own to the stream that it repairs.
    #[inline(always)]
    fn find_original(&mut self) {
        let is_read = self.tracks[self.slot()].belief.codec != Codec::UNKNOWN;
        if is_read || !self.envelope.has(Envelope::RTP) {
            return;
        }
        for (slot, track) in (0..).zip(&self.tracks) {
            if track.is_repaired_by(&self.envelope) {
                (self.unit.role, self.unit.rank) = (Role::LATE, Rank::ESSENTIAL);
                (self.unit.track, self.unit.flags) = (slot, 0);
                break;
            }
        }
    }

    /// Says why the packet should be spared, if it should.
    #[inline(always)]
    fn claim(&mut self, dscp: u8) {
        let (rtp, small) = (
            self.envelope.has(Envelope::RTP),
            self.unit.claim == Claim::SMALL,
        );
        // Nothing can vouch for a flow's first packet.
        let followed = self.route == KNOWN || self.route == STRANGER && self.data == 0;
        // Beside video, large packets are its repairs, and would use up the call's allowance.
        let sound = (rtp && followed && self.tracks[self.slot()].may_be_sound())
            && (u32::from(self.unit.size) <= SMALL || self.video == 0);
        if self.envelope.has(Envelope::CONTROL) {
            self.unit.claim = Claim::CONTROL;
        } else if sound || small && (dscp == DSCP_EF || self.is_noise()) {
            self.unit.claim = Claim::VOICE;
        }
    }

    #[inline(always)]
    fn conclude(&mut self, dscp: u8) {
        let (unit, envelope) = (&mut self.unit, &self.envelope);
        let (tracked, control) = (
            matches!(self.route, KNOWN | ASIDE),
            envelope.has(Envelope::CONTROL),
        );
        let rtp = envelope.has(Envelope::RTP);
        if unit.role == Role::PICTURE && tracked {
            self.video = unit.track + 1;
        }
        // Frames that can be read tell more than any marks.
        let slot = black_box(usize::from(unit.track)) % TRACKS;
        let is_read = self.route == CELLS || self.tracks[slot].belief.codec != Codec::UNKNOWN;
        if self.layered > LAYERED && !is_read {
            unit.set(Role::MARKED, Unit::marked(dscp).rank);
        }
        let certain =
            Envelope::ICE | Envelope::RIST | (Envelope::SRT * u8::from(self.route >= KNOWN));
        self.carriers |= envelope.flags & certain;
        self.rtp = self.rtp << 1
            | u8::from((rtp || unit.role == Role::PICTURE) && (tracked || unit.role == Role::LATE));
        self.data = self.data << 1 | u8::from(!control);
        let dull = unit.role == Role::MARKED && !control && !tracked && self.route != CELLS;
        // From 1, because a flow is searched for MPEG-TS only when it has just been woken.
        self.bored = 1 + self.bored.min(ATTENTION) * u8::from(dull);
        let is_blank = dull && unit.claim == Claim::NONE && self.layered == 0;
        self.blank = (self.blank.min(ATTENTION) + 1) * u8::from(is_blank);
    }

    /// The flow's main stream.
    pub fn content(&self) -> Content {
        let video = self.tracks.get(usize::from(self.video).wrapping_sub(1));
        let video = video.filter(|track| track.is_video() && self.rtp != 0);
        match video.map(|track| track.belief.codec) {
            _ if self.precedence == 0 => Content::Pending,
            _ if self.demux.is_alive() => Content::MpegTs,
            _ if self.layered > LAYERED && self.unit.role == Role::MARKED => Content::Layers,
            Some(Codec::H264) => Content::H264,
            Some(Codec::H265) => Content::H265,
            Some(Codec::VP8) => Content::Vp8,
            Some(Codec::VP9) => Content::Vp9,
            Some(Codec::AV1) => Content::Av1,
            Some(_) => Content::Video,
            None if self.data == 0 => Content::Control,
            None if self.rtp != 0 => Content::Audio,
            None if self.unit.role == Role::BLIND || self.variety > VARIED => Content::Unknown,
            None => Content::Steady,
        }
    }

    /// Whether the latest packet's stream may yet turn out to be H.264, H.265 or MPEG-TS.
    pub fn is_undecided(&self) -> bool {
        let dynamic = self.envelope.payload_type >= FIRST_DYNAMIC;
        self.route == CELLS || dynamic && self.tracks[self.slot()].belief.may_have_nal_units()
    }

    pub fn transport(&self) -> Option<Transport> {
        let has = |flag: u8| self.carriers & flag != 0;
        match () {
            () if self.is_webrtc() => Some(Transport::WebRtc),
            () if has(Envelope::RIST) => Some(Transport::Rist),
            () if has(Envelope::SRT) => Some(Transport::Srt),
            () => None,
        }
    }
}
