//! The applications that feed the streams.

use faircast_transport::Algorithm;
use faircast_transport::machine::{Label, Picture};

use super::{Event, World};
use crate::scenario::{FRAMES_PER_SECOND, Source};

/// What a data packet carries besides payload.
const OVERHEAD: usize = 80;
const FRAME_DATAGRAM: usize = 920;

impl World<'_> {
    pub(super) fn top_up(&mut self, flow: usize) {
        let sender = &mut self.flows[flow].sender;
        while let Source::Greedy(size) = self.scenario.source
            && sender.has_room()
        {
            // WMPLD makes two packets of each datagram.
            let packets = if self.contender.options.cc == Algorithm::Wmpld {
                2
            } else {
                1
            };
            sender.push(
                self.now,
                vec![0; packets * (size - OVERHEAD)].into(),
                Label::default(),
            );
        }
    }

    pub(super) fn capture(&mut self, index: usize, frame: u64) {
        let bps = match self.scenario.source {
            Source::Greedy(_) => return,
            Source::Video(bps) => bps,
            Source::Following => {
                let allowed = self.flows[index].sender.stats().allowed_bps as f64;
                self.outcome
                    .allowed
                    .extend(self.measuring().then_some(allowed));
                allowed
            }
        };
        let (rank, weight) = match frame % FRAMES_PER_SECOND as u64 {
            0 => (1, 5.0),
            n if n % 3 == 0 => (2, 1.0),
            _ => (3, 1.0),
        };
        let picture = Picture {
            track: 0,
            group: 1 + frame / FRAMES_PER_SECOND as u64,
            frame: 1 + frame,
            rank,
        };
        let size = (bps / 8.0 * weight / (FRAMES_PER_SECOND + 4.0)).max(8.0) as usize;
        let count = size.div_ceil(FRAME_DATAGRAM);
        let mut datagram = frame.to_be_bytes().to_vec();
        datagram.resize(size / count, 0);
        for _ in 0..count {
            self.flows[index]
                .sender
                .push(self.now, datagram.clone().into(), picture.into());
        }
        if self.measuring() {
            self.flows[index].frames.insert(frame, count);
            self.outcome.frames += 1;
        }
        self.at(
            self.time() + 1.0 / FRAMES_PER_SECOND,
            Event::Frame(index, frame + 1),
        );
    }
}
