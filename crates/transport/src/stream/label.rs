//! How much each datagram matters, from the same parser that FairCast runs in the kernel.

use bytes::Bytes;
use faircast_base::ts::{self, CELL};
use faircast_common::media::{self, Inspector, Rank, Role, Unit};
use serde::Deserialize;

use super::seams::{Joiner, Seam};

/// Pictures after which a group is taken to have ended, so that a cut does too: in a stream that has
/// shown no key frame, and in one that has.
const KEYLESS_GROUP: u32 = 50;
const LONGEST_GROUP: u32 = 1000;

/// What a stream's datagrams hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum))]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Format {
    /// Tell from the packets: video in RTP or SRTP, and MPEG-TS
    #[default]
    Auto,
    /// RTP with H.264
    H264,
    /// RTP with H.265
    H265,
    /// Never look inside
    Opaque,
}

/// Ordered from the first to be dropped to the last.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Importance {
    /// Frames that nothing depends on, and the higher temporal layers.
    Disposable,
    /// Not a format that is understood.
    #[default]
    Unknown,
    Reference,
    /// Key frames, parameter sets and audio.
    Essential,
}

impl Importance {
    /// AF4x (RFC 4594) tells routers what to drop first, which encryption would otherwise hide.
    /// All three map to one Wi-Fi access category, so they are not reordered.
    pub fn dscp(self) -> u8 {
        match self {
            Self::Essential => 34,
            Self::Reference => 36,
            Self::Disposable => 38,
            Self::Unknown => 0,
        }
    }
}

/// Where a picture stands among those that it may be predicted from.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Picture {
    pub track: u8,
    /// Both rise, over all tracks. Group 0 lasts until the first key frame that is seen.
    pub group: u64,
    pub frame: u64,
    /// As [`Rank`].
    pub rank: u8,
}

impl Picture {
    /// Stands for all that came before the format was recognised.
    pub(super) const UNREAD: Self = Self {
        track: 0,
        group: 0,
        frame: 0,
        rank: Rank::KEY.0,
    };

    pub(super) fn is_reference(self) -> bool {
        Rank(self.rank).is_reference()
    }

    /// Whether all the rest of its group needs it.
    pub(super) fn is_base(self) -> bool {
        self.rank <= Rank::REFERENCE.0
    }

    /// Whether it is `other`, or may be predicted from it.
    pub(super) fn needs(self, other: Self) -> bool {
        let follows = self.group == other.group && self.frame > other.frame;
        self.frame == other.frame || follows && other.is_reference() && self.rank >= other.rank
    }

    pub(super) fn supersedes(self, other: Self) -> bool {
        self.track == other.track && self.group > other.group
    }
}

/// Where the video lies in a datagram of MPEG-TS, which may hold audio too.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Cells {
    pid: u16,
    /// The picture that ends in it, and the number of that one's cells.
    ending: Option<(Picture, usize)>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Label {
    pub importance: Importance,
    /// The last that it holds a part of.
    pub picture: Option<Picture>,
    cells: Option<Cells>,
    pub(super) seam: Option<Seam>,
}

impl From<Picture> for Label {
    fn from(picture: Picture) -> Self {
        Self {
            importance: match Rank(picture.rank) {
                Rank::ESSENTIAL | Rank::KEY => Importance::Essential,
                Rank::REFERENCE => Importance::Reference,
                _ => Importance::Disposable,
            },
            picture: Some(picture),
            ..Self::default()
        }
    }
}

impl Label {
    fn ending(&self) -> Option<(Picture, usize)> {
        self.cells?.ending
    }

    pub(super) fn pictures(&self) -> impl Iterator<Item = Picture> {
        let ending = self.ending().map(|(picture, _)| picture);
        ending.into_iter().chain(self.picture)
    }

    /// Takes the pictures that are cut out of the datagram. False if nothing is left.
    pub(super) fn strip(&mut self, bytes: &mut Bytes, is_cut: impl Fn(Picture) -> bool) -> bool {
        if !self.pictures().any(&is_cut) {
            return true;
        }
        let (Some(Cells { pid, ending }), Some(seam)) = (self.cells, self.seam) else {
            return false;
        };
        let own = self.picture.filter(|&picture| !is_cut(picture));
        let kept_ending = ending.filter(|&(picture, _)| !is_cut(picture));
        let (header, cells) = bytes.split_at(seam.header);
        let (cells, _) = cells.as_chunks::<CELL>();
        let (mut kept, mut video) = (header.to_vec(), 0);
        for cell in cells.iter().filter(|cell| !ts::is_stuffing(cell)) {
            video += usize::from(ts::pid(cell) == pid);
            let stays = match ending {
                _ if ts::pid(cell) != pid => true,
                Some((_, count)) if video <= count => kept_ending.is_some(),
                _ => own.is_some(),
            };
            kept.extend(cell.iter().filter(|_| stays));
        }
        self.picture = own.or(kept_ending.map(|(picture, _)| picture));
        self.cells = Some(Cells { pid, ending: None });
        if self.picture.is_none() {
            self.importance = Importance::Essential;
        }
        *bytes = kept.into();
        bytes.len() >= CELL
    }
}

#[derive(Clone, Copy, Default)]
struct Track {
    picture: Option<Picture>,
    has_keys: bool,
    in_group: u32,
}

pub struct Labeller {
    format: media::Format,
    inspector: Inspector,
    joiner: Joiner,
    video: ts::Video,
    /// The last datagram was MPEG-TS with video, and not just in sync by chance.
    is_ts: bool,
    tracks: [Track; media::TRACKS],
    frames: u64,
}

impl Labeller {
    pub fn new(format: Format) -> Self {
        let format = match format {
            Format::Auto => media::Format::Auto,
            Format::H264 => media::Format::H264,
            Format::H265 => media::Format::H265,
            Format::Opaque => media::Format::Opaque,
        };
        Self {
            format,
            inspector: Inspector::default(),
            joiner: Joiner::default(),
            video: ts::Video::default(),
            is_ts: false,
            tracks: Default::default(),
            frames: 0,
        }
    }

    /// The datagram may be changed, and only the queue that takes it with its label changes it back.
    pub fn label(&mut self, datagram: &mut Bytes) -> Label {
        let unit = self.inspector.inspect(self.format, 0, &datagram[..]);
        let mut label = Label::default();
        if !matches!(unit.role, Role::MARKED | Role::BLIND) {
            label.importance = match unit.layer() {
                0 => Importance::Essential,
                1 => Importance::Reference,
                _ => Importance::Disposable,
            };
        }
        if self.format != media::Format::Opaque {
            self.read_stream(datagram, &mut label);
        }
        if !self.is_ts && unit.role == Role::PICTURE {
            if unit.has(Unit::FIRST) {
                self.begin(unit);
            }
            let picture = self.tracks[usize::from(unit.track)].picture;
            label.picture = picture.filter(|_| !unit.has(Unit::MIXED));
        }
        label
    }

    fn read_stream(&mut self, datagram: &mut Bytes, label: &mut Label) {
        let Some((joined, seam)) = self.joiner.join(datagram) else {
            self.is_ts = false;
            return;
        };
        let mut read = *label;
        let (cells, begun) = joined[seam.header..].as_chunks();
        // Other packets may come between those of whole cells.
        self.is_ts |= self.video.is_known() && begun.is_empty();
        self.read_cells(cells, &mut read);
        if !self.is_ts {
            return self.joiner.forget();
        }
        // The inspector reads only what fits an Ethernet frame.
        if read.importance == Importance::Unknown {
            read.importance = (read.picture).map_or(Importance::Essential, |picture| {
                Label::from(picture).importance
            });
        }
        read.seam = Some(seam);
        (*datagram, *label) = (joined, read);
    }

    fn read_cells(&mut self, cells: &[ts::Cell], label: &mut Label) {
        let (mut ending, mut count) = (None, 0);
        for cell in cells {
            if let Some(mut unit) = self.video.begins(cell) {
                // Of several pictures in one datagram, those of two groups must not share a fate.
                let last = label.picture.map(|picture| (picture, count));
                let group = |ending: Option<(Picture, _)>| ending.map(|(picture, _)| picture.group);
                if ending.is_none() || group(ending) == group(last) {
                    ending = last;
                }
                (unit.track, self.is_ts) = (0, true);
                self.begin(unit);
            }
            if self.video.holds(cell) {
                let pid = ts::pid(cell);
                (label.picture, label.cells) =
                    (self.tracks[0].picture, Some(Cells { pid, ending }));
                count += 1;
            }
        }
    }

    fn begin(&mut self, unit: Unit) {
        let track = &mut self.tracks[usize::from(unit.track)];
        let is_key = unit.begins_group() || unit.has(Unit::RECOVERS);
        self.frames += 1;
        track.has_keys |= is_key;
        track.in_group += 1;
        let longest = match track.has_keys {
            true => LONGEST_GROUP,
            false => KEYLESS_GROUP,
        };
        let mut group = track.picture.map_or(0, |picture| picture.group);
        if is_key || track.in_group >= longest {
            (group, track.in_group) = (self.frames, 0);
        }
        track.picture = Some(Picture {
            track: unit.track,
            group,
            frame: self.frames,
            rank: unit.rank.0,
        });
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    fn rtp(timestamp: u8, nal: u8) -> Bytes {
        Bytes::from(vec![
            0x80, 96, 0, 0, 0, 0, 0, timestamp, 0, 0, 0, 1, nal, 0x88, 0x84, 0,
        ])
    }

    #[test]
    fn h264_is_labelled_by_frame_and_marked_af4x() {
        let mut labeller = Labeller::new(Format::H264);
        // SPS, an IDR picture in two slices, a reference picture and two that are not.
        let labels = [
            (1, 0x67),
            (1, 0x65),
            (1, 0x65),
            (2, 0x41),
            (3, 0x01),
            (4, 0x01),
        ]
        .map(|(timestamp, nal)| labeller.label(&mut rtp(timestamp, nal)));
        assert_eq!(
            labels.map(|label| label.importance.dscp()),
            [34, 34, 34, 36, 38, 38]
        );
        assert_eq!(
            labels.map(|label| Some(label.picture?.frame)),
            [None, Some(1), Some(1), Some(2), Some(3), Some(4)]
        );
    }

    /// A cell of audio, or of video that begins with `nal` if that is not 0.
    pub fn cell(pid: u8, nal: u8) -> Vec<u8> {
        let mut cell = vec![0x47, 1 | u8::from(nal != 0) << 6, pid, 0x10];
        if nal != 0 {
            cell.extend([0, 0, 1, 0xe0, 0, 0, 0x80, 0, 0]);
            cell.extend([0, 0, 0, 1, 9, 0xf0, 0, 0, 0, 1, nal, 0x88, 0x84]);
        }
        cell.resize(CELL, 0xaa);
        cell
    }

    #[test]
    fn a_cut_in_mpeg_ts_keeps_the_audio_and_the_pictures_on_either_side() {
        type Cells<'a> = &'a [&'a [u8]];
        let [key, next, more, audio] = [cell(0, 0x65), cell(0, 0x41), cell(0, 0), cell(1, 0)];
        let rows: [(Cells, Cells); 5] = [
            (&[&key, &more], &[&key, &more]),
            (&[&more, &next, &audio, &more], &[&more, &audio]),
            (&[&more, &next], &[]),
            (&[&more, &audio], &[&audio]),
            (&[&more, &key, &more], &[&key, &more]),
        ];
        let (mut labeller, mut cut) = (Labeller::new(Format::Auto), None);
        for (given, expected) in rows {
            let mut bytes = Bytes::from(given.concat());
            let mut label = labeller.label(&mut bytes);
            cut = cut.or(label.picture.filter(|picture| picture.frame == 2));
            let left = label.strip(&mut bytes, |p| cut.is_some_and(|cut| p.needs(cut)));
            assert_eq!(
                (left, bytes),
                (!expected.is_empty(), expected.concat().into())
            );
        }
    }

    #[test]
    fn h264_is_recognised_within_a_few_frames_unless_it_is_opaque() {
        for (format, last) in [(Format::Auto, 36), (Format::Opaque, 0)] {
            let mut labeller = Labeller::new(format);
            let marks = [1, 2, 3, 4, 5, 6].map(|time| labeller.label(&mut rtp(time, 0x41)));
            assert_eq!(marks[0], Label::default());
            assert_eq!(marks[5].importance.dscp(), last);
        }
    }
}
