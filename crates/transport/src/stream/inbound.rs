//! The receiving end of a stream.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;

use super::Ecn;
use super::fec::Restorer;
use super::playout::Playout;
use super::reassembly::Reassembly;
use crate::cc::{Classifier, MAX_CONNECTIONS, Monitor};
use crate::wire::{Data, Feedback, Run, Totals};
use crate::{NetworkState, ReceiverStats};

const RATE_WINDOW: Duration = Duration::from_secs(1);

type MakeClassifier = Box<dyn FnMut() -> Box<dyn Classifier> + Send>;

/// What belongs to one session.
struct Link {
    make_classifier: MakeClassifier,
    connections: Vec<Monitor>,
    /// The sender wants prompt reports, and may send parity.
    eager: bool,
    restorer: Restorer,
    playout: Playout,
    reassembly: Reassembly,
    totals: Totals,
    /// The start of the window for `received_bps`, and the bytes delivered before it.
    window: (Duration, u64),
}

#[derive(Default)]
pub struct Inbound {
    link: Option<Link>,
    ready: VecDeque<Bytes>,
    stats: ReceiverStats,
}

impl Inbound {
    pub fn open(&mut self, now: Duration, make_classifier: MakeClassifier) {
        self.close();
        self.stats.sessions += 1;
        self.link = Some(Link {
            make_classifier,
            connections: Vec::new(),
            eager: false,
            restorer: Restorer::default(),
            playout: Playout::default(),
            reassembly: Reassembly::default(),
            totals: Totals::default(),
            window: (now, self.stats.delivered_bytes),
        });
    }

    /// Releases whatever was waiting for a retransmission.
    pub fn close(&mut self) {
        if let Some(mut link) = self.link.take() {
            self.stats.skipped_datagrams += link.reassembly.release(None, &mut self.ready);
        }
        self.stats.state = NetworkState::Connecting;
        (
            self.stats.received_bps,
            self.stats.rtt_ms,
            self.stats.loss_event_rate,
        ) = (0, 0.0, 0.0);
    }

    /// Serves a sender that has said that it runs `delay`.
    pub fn hasten(&mut self) {
        if let Some(link) = &mut self.link {
            link.eager = true;
        }
    }

    pub fn on_given_up(&mut self, now: Duration, runs: &[Run]) {
        if let Some(link) = &mut self.link {
            for &run in runs {
                link.reassembly.give_up(now, run);
            }
        }
    }

    /// `size` is that of the IP packet.
    pub fn on_data(&mut self, now: Duration, data: Data, size: usize, ecn: Ecn) {
        let Some(link) = &mut self.link else {
            return;
        };
        let (marked, eager) = (ecn == Ecn::Ce, link.eager);
        let lost = link
            .connection(data.connection)
            .on_data(now, &data, size, marked, eager);
        let mut restored = None;
        match data.parity {
            Some(parity) => restored = link.restorer.on_parity(data.seq, parity),
            None if eager => link.restorer.on_packet(data.seq, data.piece.clone()),
            None => {}
        }
        let (mut datagrams, mut delivered) = (0, 0);
        for piece in data.piece.into_iter().chain(restored.into_iter().flatten()) {
            let due = link.playout.schedule(now, data.sent_us, piece.hold);
            if let Some(len) = link.reassembly.insert(now, due, piece) {
                (datagrams, delivered) = (datagrams + 1, delivered + len);
            }
        }

        let totals = &mut link.totals;
        totals.lost = totals.lost.wrapping_add(lost as u32);
        totals.ect = totals.ect.wrapping_add((ecn != Ecn::NotEct).into());
        totals.ce = totals.ce.wrapping_add(marked.into());
        totals.delivered_bytes = totals.delivered_bytes.wrapping_add(delivered as u32);

        let stats = &mut self.stats;
        stats.rtt_ms = data.rtt.as_secs_f64() * 1e3;
        stats.received_packets += 1;
        stats.lost_packets += lost;
        stats.marked_packets += u64::from(marked);
        stats.delivered_datagrams += datagrams;
        stats.delivered_bytes += delivered as u64;
        stats.skipped_datagrams += link.reassembly.release(Some(now), &mut self.ready);

        let (since, before) = link.window;
        if now.saturating_sub(since) >= RATE_WINDOW {
            stats.received_bps = ((stats.delivered_bytes - before) as f64 * 8.0
                / now.saturating_sub(since).as_secs_f64()) as u64;
            link.window = (now, stats.delivered_bytes);
        }
    }

    pub fn poll_feedback(&mut self, now: Duration) -> Option<Feedback> {
        let link = self.link.as_mut()?;
        let feedback = link
            .connections
            .iter_mut()
            .find_map(|c| c.poll_feedback(now, link.totals))?;
        self.stats.state = feedback.state;
        self.stats.loss_event_rate = feedback.loss_event_rate;
        Some(feedback)
    }

    pub fn poll_datagram(&mut self, now: Duration) -> Option<Bytes> {
        if let Some(link) = &mut self.link
            && self.ready.is_empty()
        {
            self.stats.skipped_datagrams += link.reassembly.release(Some(now), &mut self.ready);
        }
        self.ready.pop_front()
    }

    /// When one of the two polls next has something.
    pub fn timeout(&self) -> Option<Duration> {
        let link = self.link.as_ref()?;
        link.connections
            .iter()
            .filter_map(Monitor::timeout)
            .chain(link.reassembly.timeout())
            .min()
    }

    pub fn stats(&self) -> ReceiverStats {
        self.stats.clone()
    }
}

impl Link {
    fn connection(&mut self, id: u16) -> &mut Monitor {
        if let Some(index) = self.connections.iter().position(|c| c.id() == id) {
            return &mut self.connections[index];
        }
        // A closed connection is simply never heard from again.
        if self.connections.len() == 2 * MAX_CONNECTIONS {
            self.connections.sort_by_key(Monitor::last_heard);
            self.connections.remove(0);
        }
        let index = self.connections.len();
        self.connections
            .push(Monitor::new(id, (self.make_classifier)()));
        &mut self.connections[index]
    }
}
