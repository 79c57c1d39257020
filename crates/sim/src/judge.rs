//! Scores a classifier against the true cause of each loss, or stands in for the ideal one.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use faircast_transport::NetworkState;
use faircast_transport::machine::{Arrival, Cause, Classifier};

#[derive(Clone, Copy, Default)]
pub struct Score {
    pub losses: u64,
    pub congestion: u64,
    /// Congestion taken for something else: the error that makes a flow unfair.
    pub missed: u64,
    pub false_alarms: u64,
}

#[derive(Default)]
pub struct Ledger {
    /// The cause of each loss not yet judged, by connection and sequence number.
    pub causes: HashMap<(u16, u64), Cause>,
    /// That of the packet now arriving. MULTFRC numbers each connection apart.
    pub connection: u16,
    pub score: Score,
}

pub struct Judge {
    /// `None` is OMNI, which reads the ledger.
    pub classifier: Option<Box<dyn Classifier>>,
    pub ledger: Arc<Mutex<Ledger>>,
}

impl Classifier for Judge {
    fn observe(&mut self, packet: &Arrival) {
        if let Some(classifier) = &mut self.classifier {
            classifier.observe(packet);
        }
    }

    fn classify(&mut self, packet: &Arrival) -> Cause {
        let Ledger {
            causes,
            connection,
            score,
        } = &mut *self.ledger.lock().expect("one thread");
        // A packet that is only late has no entry.
        let truth: Vec<_> = (packet.seq - packet.gap..packet.seq)
            .filter_map(|seq| causes.remove(&(*connection, seq)))
            .collect();
        let congestion = truth
            .iter()
            .filter(|&&cause| cause == Cause::Congestion)
            .count() as u64;
        let verdict = match &mut self.classifier {
            Some(classifier) => classifier.classify(packet),
            None if congestion > 0 => Cause::Congestion,
            None => Cause::Channel,
        };
        score.losses += truth.len() as u64;
        score.congestion += congestion;
        match verdict {
            Cause::Congestion => score.false_alarms += truth.len() as u64 - congestion,
            _ => score.missed += congestion,
        }
        verdict
    }

    fn has_overshot(&self) -> bool {
        self.classifier
            .as_ref()
            .is_some_and(|classifier| classifier.has_overshot())
    }

    fn state(&self) -> NetworkState {
        self.classifier
            .as_ref()
            .map_or(NetworkState::Normal, |classifier| classifier.state())
    }
}
