//! What one incoming link asks, and of whom.

use faircast_common::control::NeighborKey;

use super::calls::Calls;
use super::queue::{Queue, SETTLE};
use super::reach::{NEAR, RETRY, Reach, Ring};
use super::share::Share;
use super::{Epoch, Observation, Subject};
use crate::exchange::Invitation;
use crate::exchange::records::{self, Complaint, MAX_HOPS, Request};
use crate::measure::{Link, Meter, Nature, Patience};
use crate::units::{Beats, Seconds};

/// After so long without a stamp, the link's level is void.
const GONE: Seconds = Seconds(9.0);
/// How long the heaviest flow's rate is remembered, once it has fallen.
const HEAVIEST_MEMORY: Beats = Beats(30.0);
/// A link that loses more may hide a queue, which so much less than it carries would empty
/// (`a_flow_that_starves_behind_another`).
const SUSPECT_LOSS: f32 = 0.25;
const PAUSE_DEPTH: f32 = 0.12;
/// The queue from which packets are better dropped than marked (`an_exempt_flood`), and the silence
/// after which its length is unknown.
const RUNAWAY: Seconds = Seconds(0.6);
const UNWATCHED: Seconds = Seconds(30.0);

#[derive(Clone, Debug, Default)]
pub struct Watch {
    pub link: Link,
    pub queue: Queue,
    /// In this epoch, yielding would not save what the link's subject loses.
    pub is_excused: bool,
    reach: Reach,
    pub share: Share,
    calls: Calls,
    heaviest: Subject,
    /// The share that [`Self::look_for_queue`] takes, and the time until it may again.
    pause: f32,
    next_pause: Beats,
}

impl Watch {
    pub fn observe(&mut self, hop: &Observation) {
        let (flow, heaviest) = (Subject::of(hop), &mut self.heaviest);
        let is_heavier = [flow.id, 0].contains(&heaviest.id) || flow.load.rate > heaviest.load.rate;
        if is_heavier && !hop.interval.responsive {
            *heaviest = flow;
        }
        let patience = Patience::of(hop.meter, hop.max_delay);
        let delay = (self.link).add(hop.interval, patience, heaviest.id == flow.id);
        self.calls.observe(hop, delay);
        if hop.interval.responsive {
            self.share.observe(hop, delay);
        }
    }

    pub fn silent(&self) -> Seconds {
        self.link.silent.min(self.share.silent)
    }

    pub fn subject(&self) -> u64 {
        self.heaviest.key
    }

    /// CoDel's drops are all that bounds the queue of a flow that cannot be thinned further.
    pub fn invitation(&self) -> Option<Invitation> {
        let is_measured = self.silent() < UNWATCHED && !self.heaviest.load.is_group;
        is_measured.then_some(Invitation {
            ecn: self.link.delay < RUNAWAY,
            calls: self.calls.have_priority(),
        })
    }

    /// A starved flow may lose every stamp.
    fn is_arriving(&self, epoch: &Epoch, within: Seconds) -> bool {
        let is_recent = |meter: &Meter| Seconds::between(meter.last_received, epoch.now) < within;
        let meter = epoch.flows.meters.get(&self.heaviest.key);
        self.heaviest.id != 0 && meter.is_some_and(is_recent)
    }

    /// A queue that was full before its first stamp shows no delay, and its loss passes for noise.
    /// So a link that loses much thins its own flows for a moment, which would empty such a queue.
    fn look_for_queue(&mut self, beats: Beats) {
        self.next_pause -= beats;
        if self.next_pause < RETRY - SETTLE {
            self.pause = 0.0;
        }
        let noise = self.link.noise;
        let is_suspect = !self.queue.is_asking && noise.exceeds(SUSPECT_LOSS);
        if self.next_pause < Beats::ZERO && is_suspect && !self.heaviest.load.is_group {
            let crossing = 1.0 - noise.share().unwrap_or(0.0);
            (self.pause, self.next_pause) = (1.0 - crossing * (1.0 - PAUSE_DEPTH), RETRY);
        }
    }

    pub fn close_epoch(&mut self, from: NeighborKey, epoch: &Epoch) -> [Option<Complaint>; 3] {
        self.calls.close_epoch(from, epoch);
        let [others, own] = self.for_streams(from, epoch);
        [
            others,
            own,
            self.share.close_epoch(epoch, epoch.ports.blank(from.port)),
        ]
    }

    /// Returns what it asks of the neighbours, and of the link's own flows.
    fn for_streams(&mut self, from: NeighborKey, epoch: &Epoch) -> [Option<Complaint>; 2] {
        let mut blank = epoch.ports.blank(from.port);
        blank.scope.is_stream = self.heaviest.nature == Nature::Fragile;
        if self.link.silent > GONE {
            self.queue = Queue::default();
        }
        let beat = self.link.beat();
        if let Some(reading) = self.link.take(epoch.seconds) {
            if !self.queue.is_asking {
                self.reach = Reach::new(&reading);
            }
            if epoch.gossip.has_relief(blank.ports) {
                self.queue.relieve();
            }
            self.queue.update(&reading, self.pause);
            if self.is_excused {
                self.queue.spare_streams();
                self.reach = Reach::new(&reading);
            }
            self.reach.update(&reading);
            self.look_for_queue(reading.beats);
            self.heaviest.load.rate.0 *= 1.0 - reading.beats / HEAVIEST_MEMORY;
        } else if self.link.silent > beat && !self.is_arriving(epoch, beat) {
            // The flow may be gone, or only cut until its next key frame.
            self.heaviest.id = 0;
            return [None; 2];
        }
        let (queue, ring) = (&self.queue, self.reach.ring);
        let (own_level, headroom) = (queue.own_level(), queue.headroom());
        // A broadcast that is shed is lost to the neighbours that keep up too, so it never sheds alone.
        let level = match self.heaviest.load.is_group {
            true => own_level,
            false => queue.level(),
        };
        let others = Complaint {
            hops_left: MAX_HOPS,
            spare_hops: (MAX_HOPS - NEAR) * u8::from(ring == Ring::Near),
            ..(self.heaviest).asks(Request::Yield { level, headroom }, blank)
        };
        let is_alone = queue.is_asking && ring == Ring::Own;
        let is_shedding = own_level > level;
        let request = Request::ThinLink {
            level: own_level.max(self.pause),
            headroom,
            is_brief: is_shedding && !is_alone,
        };
        let own = Complaint {
            subject: records::short_mac(from.mac),
            hops_left: 1,
            ..self.heaviest.asks(request, blank)
        };
        // Any complaint has the sender stamp its groups.
        let wants_stamps = self.link.wants_stamps && !queue.is_asking;
        [
            (queue.is_asking && !is_alone).then_some(others),
            (is_alone || is_shedding || wants_stamps || self.pause > 0.0).then_some(own),
        ]
    }
}
