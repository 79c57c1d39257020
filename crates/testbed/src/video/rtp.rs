//! Turns what arrived of an RTP H.264 stream (RFC 6184) back into frames, holes and all.

use anyhow::{Result, ensure};
use faircast_tests::video::{FU_A, h264};

use super::format::{FILM_GOP, Format};

const IDR: u8 = 5;
const SPS: u8 = 7;

/// Expects the lab's own senders: no header extensions, and no reordering.
pub struct Recording {
    format: Format,
    /// In decoding order: the RTP timestamp, and the NAL units in Annex B form.
    frames: Vec<(u32, Vec<u8>)>,
    /// The timestamp of the clip's first frame, which ffmpeg draws at random.
    origin: Option<u32>,
    /// The sequence number that would continue the last fragment.
    continuation: Option<u16>,
}

impl Recording {
    /// Without an `origin`, it is a film whose sequence numbers start at 0.
    pub fn new(format: Format, origin: Option<u32>) -> Self {
        Self {
            format,
            frames: Vec::new(),
            origin,
            continuation: None,
        }
    }

    pub fn push(&mut self, packet: &[u8]) {
        let Some((header, payload @ [first, rest @ ..])) = packet.split_first_chunk::<12>() else {
            return;
        };
        let seq = u16::from_be_bytes([header[2], header[3]]);
        let timestamp = u32::from_be_bytes([header[4], header[5], header[6], header[7]]);
        if self.frames.last().is_none_or(|last| last.0 != timestamp) {
            self.frames.push((timestamp, Vec::new()));
        }
        let is_first_frame = self.frames.len() == 1;
        let frame = &mut self.frames.last_mut().expect("just pushed").1;
        let continues = self.continuation.take() == Some(seq);

        let (kind, starts) = match (first & 0x1f, rest) {
            (FU_A, [fragment, ..]) => (fragment & 0x1f, fragment & 0x80 != 0),
            (kind, _) => (kind, true),
        };
        // A unit is kept up to its first hole, and the decoder conceals the rest.
        if starts || continues {
            frame.extend(h264(payload));
            self.continuation = Some(seq.wrapping_add(1));
        }
        // Every frame takes a packet, so no second key frame comes this early.
        let in_first_key_frame =
            seq == 0 || usize::from(seq) < FILM_GOP && matches!(kind, IDR | SPS);
        if is_first_frame && in_first_key_frame {
            self.origin.get_or_insert(timestamp);
        }
    }

    /// Whether the sender has moved so far on that nothing before `frame` can still come.
    pub fn is_past(&self, frame: usize) -> bool {
        let latest = self.frames.last().and_then(|last| self.number(last.0));
        latest.is_some_and(|latest| latest as usize >= frame + self.format.fps / 2)
    }

    fn number(&self, timestamp: u32) -> Option<u32> {
        let ticks = 90_000 / self.format.fps as u32;
        Some((timestamp.wrapping_sub(self.origin?) + ticks / 2) / ticks)
    }

    pub fn to_ivf(&self) -> Result<Vec<u8>> {
        ensure!(
            self.origin.is_some(),
            "none of the first key frame arrived; start the video before the other load"
        );
        let frames = self.frames.iter().filter(|(_, units)| !units.is_empty());
        let numbered =
            frames.filter_map(|(time, units)| Some((self.number(*time)?, units.clone())));
        Ok(self.format.ivf(&numbered.collect::<Vec<_>>()))
    }
}

#[cfg(test)]
mod tests {
    use faircast_tests::video::STAP_A;

    use super::*;
    use crate::video::format::FILM;

    const TICKS_PER_FRAME: u32 = 3600;
    /// Just below the wrap.
    const ORIGIN: u32 = u32::MAX - 100;

    fn record(packets: &[(u16, u32, &[u8])]) -> Recording {
        let mut recording = Recording::new(FILM, None);
        for &(seq, frame, payload) in packets {
            let time = ORIGIN.wrapping_add(frame * TICKS_PER_FRAME).to_be_bytes();
            recording
                .push(&[&[0x80, 96], &seq.to_be_bytes()[..], &time, &[0; 4], payload].concat());
        }
        recording
    }

    #[test]
    fn units_are_rebuilt_up_to_their_first_hole() {
        let recording = record(&[
            (0, 0, &[STAP_A, 0, 2, 0x67, 1, 0, 2, 0x68, 2]),
            (1, 0, &[0x7c, 0x85, 3]),
            (2, 0, &[0x7c, 0x05, 4]),
            (4, 0, &[0x7c, 0x45, 6]),
            (6, 3, &[0x41, 7]),
        ]);
        let ivf = recording.to_ivf().unwrap();
        let expected: [&[u8]; 4] = [
            &[19, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0],
            &[
                0, 0, 0, 1, 0x67, 1, 0, 0, 0, 1, 0x68, 2, 0, 0, 0, 1, 0x65, 3, 4,
            ],
            &[6, 0, 0, 0, 3, 0, 0, 0, 0, 0, 0, 0],
            &[0, 0, 0, 1, 0x41, 7],
        ];
        assert_eq!(ivf[32..], expected.concat());
    }

    #[test]
    fn only_the_first_key_frame_can_place_the_others() {
        assert!(record(&[(2, 0, &[0x7c, 0x05, 4])]).to_ivf().is_ok());
        assert!(record(&[(6, 3, &[0x41, 7])]).to_ivf().is_err());
        assert!(record(&[(90, 50, &[0x65, 7])]).to_ivf().is_err());
    }
}
