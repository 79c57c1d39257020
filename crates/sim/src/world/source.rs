//! The applications that feed the streams.

use faircast_transport::Algorithm;
use faircast_transport::machine::{Importance, Label};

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
        let Source::Video(bps) = self.scenario.source else {
            return;
        };
        let (importance, weight) = match frame % FRAMES_PER_SECOND as u64 {
            0 => (Importance::Essential, 5.0),
            n if n % 3 == 0 => (Importance::Reference, 1.0),
            _ => (Importance::Disposable, 1.0),
        };
        let size = (bps / 8.0 * weight / (FRAMES_PER_SECOND + 4.0)) as usize;
        let count = size.div_ceil(FRAME_DATAGRAM);
        let mut datagram = frame.to_be_bytes().to_vec();
        datagram.resize(size / count, 0);
        for _ in 0..count {
            self.flows[index].sender.push(
                self.now,
                datagram.clone().into(),
                Label {
                    importance,
                    rank: 0,
                    frame: Some(frame),
                },
            );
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
