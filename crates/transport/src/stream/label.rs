//! How much each datagram matters, from the same parser that FairCast runs in the kernel.

use faircast_common::media::{self, Content, Inspector, Rank, Role, Unit};
use serde::Deserialize;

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

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Label {
    pub importance: Importance,
    /// Within one importance, the highest rank goes first.
    pub rank: u8,
    /// Datagrams of one frame are dropped together.
    pub frame: Option<u64>,
}

pub struct Labeller {
    format: media::Format,
    inspector: Inspector,
    /// The number of each stream's latest frame, and of all.
    frame: [u64; media::TRACKS],
    frames: u64,
    last_rank: Rank,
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
            frame: [0; media::TRACKS],
            frames: 0,
            last_rank: Rank::ESSENTIAL,
        }
    }

    pub fn label(&mut self, datagram: &[u8]) -> Label {
        let unit = self.inspector.inspect(self.format, 0, datagram);
        if matches!(unit.role, Role::MARKED | Role::BLIND) {
            return Label::default();
        }
        // A hole in MPEG-TS damages all up to the next key picture, so those count as one frame.
        let cells = self.inspector.content() == Content::MpegTs;
        let rank = unit.rank;
        let frame = &mut self.frame[usize::from(unit.track)];
        if unit.has(Unit::FIRST) {
            let last = std::mem::replace(&mut self.last_rank, rank);
            if !cells || rank == Rank::KEY || last != rank {
                self.frames += 1;
                *frame = self.frames;
            }
        }
        let mixed = unit.has(Unit::MIXED);
        let importance = match unit.layer() {
            0 => Importance::Essential,
            1 => Importance::Reference,
            _ => Importance::Disposable,
        };
        Label {
            importance,
            rank: if mixed { 0 } else { rank.0 },
            frame: (unit.role == Role::PICTURE && !mixed).then_some(*frame),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rtp(timestamp: u8, nal: u8) -> Vec<u8> {
        vec![
            0x80, 96, 0, 0, 0, 0, 0, timestamp, 0, 0, 0, 1, nal, 0x88, 0x84, 0,
        ]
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
        .map(|(timestamp, nal)| labeller.label(&rtp(timestamp, nal)));
        assert_eq!(
            labels.map(|label| label.importance.dscp()),
            [34, 34, 34, 36, 38, 38]
        );
        assert_eq!(
            labels.map(|label| label.frame),
            [None, Some(1), Some(1), Some(2), Some(3), Some(4)]
        );
    }

    #[test]
    fn h264_is_recognised_within_a_few_frames_unless_it_is_opaque() {
        for (format, last) in [(Format::Auto, 36), (Format::Opaque, 0)] {
            let mut labeller = Labeller::new(format);
            let marks = [1, 2, 3, 4, 5, 6].map(|time| labeller.label(&rtp(time, 0x41)));
            assert_eq!(marks[0], Label::default());
            assert_eq!(marks[5].importance.dscp(), last);
        }
    }
}
