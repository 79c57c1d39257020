//! A stream that is not RTP at all, such as bare MPEG-TS. Nothing can be reported of it, so it goes
//! on as it comes.

use std::net::SocketAddr;

use super::{Channel, Gateway, Transmit};

/// Datagrams from one port that make a stream, and the longest pause in one, in seconds.
const STREAM: usize = 8;
const MAX_PAUSE: f64 = 1.0;

#[derive(Default)]
pub struct Run {
    /// Its sender, and when that was last heard.
    last: Option<(SocketAddr, f64)>,
    count: usize,
    waiting: Vec<Vec<u8>>,
}

impl Gateway {
    pub(super) fn on_foreign(&mut self, now: f64, from: SocketAddr, datagram: &[u8]) {
        // Beside RTP it is noise, which must not take the link from the receivers' streams.
        if (self.sources.iter()).any(|source| source.is_confirmed() && source.is_live(now)) {
            return;
        }
        let run = &mut self.foreign;
        match run.last.filter(|(_, heard)| now - heard < MAX_PAUSE) {
            Some((sender, _)) if sender != from => {
                if run.count == STREAM {
                    self.turn_away(from, "a gateway takes one stream that is not RTP");
                }
                return;
            }
            Some(_) => {}
            None => *run = Run::default(),
        }
        run.last = Some((from, now));
        run.count = STREAM.min(run.count + 1);
        run.waiting.push(datagram.to_vec());
        if run.count == STREAM {
            for bytes in run.waiting.drain(..) {
                let served = self.receivers.iter().filter(|r| r.is_served());
                self.control.extend(served.map(|receiver| Transmit {
                    channel: Channel::Rtp,
                    to: receiver.address,
                    bytes: bytes.clone(),
                }));
            }
        }
    }
}
