//! One station's sending side: its queues, which of them goes next, and at what rate.

use std::collections::{BTreeMap, VecDeque};

use crate::block_ack::{Part, Session, WINDOW};
use crate::edca::{self, Backoff, DCF, EDCA};
use crate::fq_codel::FqCodel;
use crate::frame::{Frame, Node};
use crate::phy::{Phy, Quirks, Rate, Standard};
use crate::rate::RateControl;
use crate::{MILLISECOND, Nanos};

/// AQL: a driver is given no more than it can send in this time.
const AIRTIME_LIMIT: Nanos = 12 * MILLISECOND;
/// How long a tail-drop queue keeps a frame.
const LIFETIME: Nanos = 10_000 * MILLISECOND;

/// Where frames wait for the driver.
enum Backlog {
    Fair(FqCodel),
    /// The driver takes one frame at a time, which counts against `room`.
    TailDrop {
        /// With the times at which they came.
        frames: VecDeque<(Nanos, Frame)>,
        room: usize,
    },
}

/// One access category.
struct Queue {
    backlog: Backlog,
    /// The driver's frames, by receiver. None is empty.
    sessions: BTreeMap<Option<Node>, Session>,
    serial: u64,
    backoff: Backoff,
}

/// A transmission, and the wait for its acknowledgement.
pub struct Exchange {
    queue: usize,
    pub to: Option<Node>,
    pub rate: Rate,
    /// In [`Phy::rates`], for unicast.
    rate_index: usize,
    pub parts: Vec<Part>,
    pub answered: bool,
}

pub struct Station {
    /// The most urgent first.
    queues: Vec<Queue>,
    /// By receiver.
    links: Vec<RateControl>,
    /// `None` while the air is busy. It lies ahead while the air is reserved.
    idle_since: Option<Nanos>,
    reserved_until: Nanos,
    pub exchange: Option<Exchange>,
}

impl Queue {
    fn push(&mut self, now: Nanos, frame: Frame) {
        match &mut self.backlog {
            Backlog::Fair(queue) => queue.push(now, frame),
            Backlog::TailDrop { frames, room } if frames.len() + self.sessions.len() < *room => {
                frames.push_back((now, frame));
            }
            Backlog::TailDrop { .. } => {}
        }
    }

    /// Gives the driver as much as it may hold.
    fn refill(&mut self, now: Nanos, phy: &Phy, links: &[RateControl]) {
        loop {
            let airtime = self.sessions.iter().map(|(to, session)| {
                let rate = to.map_or(&phy.broadcast, |to| &phy.rates[links[to].best()]);
                rate.airtime(session.bytes)
            });
            let next = match (&mut self.backlog, airtime.sum::<Nanos>()) {
                (Backlog::Fair(queue), ..AIRTIME_LIMIT) => queue.pop(now),
                (Backlog::TailDrop { frames, .. }, 0) => std::iter::from_fn(|| frames.pop_front())
                    .find_map(|(came, frame)| (now - came < LIFETIME).then_some(frame)),
                _ => None,
            };
            let Some(frame) = next else {
                return;
            };
            self.serial += 1;
            let session = self.sessions.entry(frame.to).or_default();
            session.push(frame, phy.framing, self.serial);
        }
    }
}

impl Station {
    pub fn new(standard: Standard, quirks: Quirks, phy: &Phy, nodes: usize) -> Self {
        let queue = |category, backlog| Queue {
            backlog,
            sessions: BTreeMap::new(),
            serial: 0,
            backoff: Backoff::new(category, phy),
        };
        let queues = match standard {
            Standard::N { .. } => Vec::from(EDCA.map(|category| {
                let backlog = Backlog::Fair(FqCodel::new(quirks.no_ecn));
                match quirks.no_priority {
                    true => queue(edca::without_priority(category), backlog),
                    false => queue(category, backlog),
                }
            })),
            Standard::B { queue: room, .. } => {
                let frames = VecDeque::new();
                vec![queue(DCF, Backlog::TailDrop { frames, room })]
            }
        };
        Self {
            queues,
            links: vec![RateControl::new(phy.rates.len()); nodes],
            idle_since: Some(0),
            reserved_until: 0,
            exchange: None,
        }
    }

    pub fn push(&mut self, now: Nanos, frame: Frame, phy: &Phy, rng: &mut fastrand::Rng) {
        let index = edca::category_of(&frame).min(self.queues.len() - 1);
        let queue = &mut self.queues[index];
        if queue.sessions.is_empty() {
            let is_busy = self.idle_since.is_none_or(|since| since > now);
            queue.backoff.wake(now, is_busy, rng);
        }
        queue.push(now, frame);
        queue.refill(now, phy, &self.links);
    }

    /// The index of the rate that it now uses towards a station.
    pub fn rate_to(&self, to: Node) -> usize {
        self.links[to].best()
    }

    /// The air counts as busy until then, whatever the station senses.
    pub fn reserve(&mut self, until: Nanos) {
        self.reserved_until = self.reserved_until.max(until);
    }

    pub fn is_reserved(&self, now: Nanos) -> bool {
        self.reserved_until > now
    }

    /// Stops or resumes the backoffs. True if that is a change.
    pub fn sense(&mut self, now: Nanos, is_busy: bool) -> bool {
        match (is_busy || self.exchange.is_some(), self.idle_since) {
            (true, Some(since)) => {
                (self.queues.iter_mut()).for_each(|queue| queue.backoff.freeze(since, now));
                self.idle_since = None;
            }
            (false, None) => self.idle_since = Some(now.max(self.reserved_until)),
            _ => return false,
        }
        true
    }

    /// When the station will send if the air stays idle, and from which queue.
    pub fn next_turn(&self) -> Option<(Nanos, usize)> {
        let since = self.idle_since?;
        let queues = self.queues.iter().zip(0..);
        let waiting = queues.filter(|(queue, _)| !queue.sessions.is_empty());
        waiting
            .map(|(queue, index)| (queue.backoff.due(since), index))
            .min()
    }

    /// Serves the receiver whose frame has waited longest. Unicast starts `lead` later.
    pub fn begin(
        &mut self,
        now: Nanos,
        lead: Nanos,
        index: usize,
        phy: &Phy,
        rng: &mut fastrand::Rng,
    ) -> &Exchange {
        let Queue {
            sessions, backoff, ..
        } = &self.queues[index];
        let oldest = sessions
            .iter()
            .filter_map(|(to, s)| Some((s.oldest()?, *to)));
        let ((_, tries), to) = oldest.min().expect("only a queue with frames gets a turn");
        let link = to.map(|to| &self.links[to]);
        let probe = link
            .filter(|_| backoff.failures == 0)
            .and_then(|link| link.probe(rng));
        let usual = link.map_or(0, |link| link.after(tries.max(backoff.failures)));
        let rate_index = probe.unwrap_or(usual);
        let rate = to.map_or(phy.broadcast, |_| phy.rates[rate_index]);
        let aggregates = backoff.category.aggregates && to.is_some() && probe.is_none();
        self.exchange.insert(Exchange {
            queue: index,
            to,
            rate,
            rate_index,
            parts: sessions[&to].aggregate(
                now + to.map_or(0, |_| lead),
                &rate,
                if aggregates { WINDOW } else { 1 },
            ),
            answered: to.is_none(),
        })
    }

    /// The exchange that is under way, and the frames that it draws on.
    pub fn under_way(&mut self) -> (&Exchange, &mut Session) {
        let exchange = self.exchange.as_ref().expect("an exchange has begun");
        let session = self.queues[exchange.queue].sessions.get_mut(&exchange.to);
        (exchange, session.expect("a session outlives its exchange"))
    }

    /// Ends the exchange. Returns its receiver's frames that a lost one no longer holds back.
    pub fn finish(&mut self, now: Nanos, phy: &Phy, rng: &mut fastrand::Rng) -> Vec<Frame> {
        let mut released = Vec::new();
        let (exchange, session) = self.under_way();
        let &Exchange {
            queue,
            to,
            rate_index,
            answered,
            ..
        } = exchange;
        if let Some(to) = to {
            let sent = exchange.parts.len();
            let acknowledged = session.acknowledge(&exchange.parts, answered, phy.tries);
            session.release(|frame| released.push(frame));
            self.links[to].count(rate_index, sent, acknowledged);
        }
        self.exchange = None;
        let queue = &mut self.queues[queue];
        queue
            .sessions
            .retain(|_, session| session.oldest().is_some());
        queue.backoff.restart(answered, rng);
        queue.refill(now, phy, &self.links);
        released
    }

    pub fn adapt_rates(&mut self, phy: &Phy) {
        (self.links.iter_mut()).for_each(|link| link.close_interval(&phy.rates));
    }
}
