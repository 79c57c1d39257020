//! Runs the stations on their channel, one event after another.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::mem;
use std::time::Duration;

use crate::airtime::{Airtime, Meter};
use crate::channel::Channel;
use crate::frame::{Frame, Node};
use crate::phy::{Phy, Quirks, Settings};
use crate::station::Station;
use crate::{MICROSECOND, MILLISECOND, Nanos};

/// How long a frame is in the air before others notice it.
const DETECTION: Nanos = 4 * MICROSECOND;
/// How often links fade and rates adapt: Minstrel's interval.
const UPDATE: Nanos = 50 * MILLISECOND;

#[derive(Clone, Copy, Debug)]
pub struct Site {
    /// Metres.
    pub position: [f64; 2],
    /// The share of frames that the host loses after they were acknowledged.
    pub noise: f64,
}

#[derive(Clone, Debug)]
pub struct Arrival {
    pub node: Node,
    pub from: Node,
    pub frame: Frame,
}

/// What happens at a node. Events of the same instant go in this order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    DataEnds,
    AckEnds {
        to: Node,
    },
    RtsEnds,
    CtsEnds {
        to: Node,
    },
    ExchangeEnds,
    CtsStarts {
        to: Node,
    },
    DataStarts,
    AckStarts {
        to: Node,
        is_control: bool,
    },
    Noticed,
    HandOver,
    /// A backoff runs out, unless the station's plans have changed since.
    Turn,
    Update,
}

pub struct Radio {
    now: Nanos,
    phy: Phy,
    /// From the start of an RTS to that of its data; 0 without them.
    lead: Nanos,
    channel: Channel,
    stations: Vec<Station>,
    /// By node, whether the air was busy when its station was last told.
    sensed: Vec<bool>,
    /// By node: the frames on their way from the host to the station, and the host's noise.
    outboxes: Vec<Vec<Frame>>,
    noise: Vec<f64>,
    events: BinaryHeap<Reverse<(Nanos, Event, Node)>>,
    arrivals: VecDeque<Arrival>,
    meter: Meter,
    rng: fastrand::Rng,
    /// Apart from `rng`, so that a seed fades alike under any traffic.
    weather: fastrand::Rng,
}

impl Radio {
    pub fn new(settings: &Settings, sites: &[Site], seed: u64) -> Self {
        Self::with_quirks(settings, Quirks::default(), sites, seed)
    }

    pub fn with_quirks(settings: &Settings, quirks: Quirks, sites: &[Site], seed: u64) -> Self {
        let (phy, nodes) = (settings.phy().with(quirks), sites.len());
        let places: Vec<_> = sites.iter().map(|site| site.position).collect();
        let station = |_| Station::new(settings.standard, quirks, &phy, nodes);
        Self {
            now: 0,
            lead: Nanos::from(quirks.rts) * (phy.handshake().iter().sum::<Nanos>() + 2 * phy.sifs),
            channel: Channel::new(&phy, settings.carrier_sense_dbm, &places),
            stations: sites.iter().map(station).collect(),
            sensed: vec![false; nodes],
            outboxes: vec![Vec::new(); nodes],
            noise: sites.iter().map(|site| site.noise).collect(),
            events: [Reverse((0, Event::Update, 0))].into(),
            arrivals: VecDeque::new(),
            meter: Meter::new(nodes),
            rng: fastrand::Rng::with_seed(seed),
            weather: fastrand::Rng::with_seed(seed).fork(),
            phy,
        }
    }

    pub fn now(&self) -> Duration {
        Duration::from_nanos(self.now)
    }

    /// Queues a frame at `from`, now. One for a node that does not exist is lost.
    pub fn send(&mut self, from: Node, frame: Frame) {
        if frame.to.is_some_and(|to| to >= self.stations.len()) {
            return;
        }
        if self.outboxes[from].is_empty() {
            let delay = self.rng.u64(self.phy.hand_over.clone());
            self.schedule(self.now + delay, Event::HandOver, from);
        }
        self.outboxes[from].push(frame);
    }

    /// Moves the clock to the next arrival, or to `until` if none comes sooner.
    pub fn advance(&mut self, until: Duration) -> Option<Arrival> {
        let until = until.as_nanos() as Nanos;
        while self.arrivals.is_empty() {
            let Some(&Reverse((time, event, node))) = self.events.peek().filter(|e| e.0.0 <= until)
            else {
                self.now = self.now.max(until);
                break;
            };
            self.events.pop();
            self.now = time;
            self.handle(event, node);
        }
        self.arrivals.pop_front()
    }

    /// Puts every station in a new place.
    pub fn move_to(&mut self, places: &[[f64; 2]]) {
        self.channel.place(&self.phy, places);
    }

    /// The bit rate at which `from` now sends to a station, or for `None` to all.
    pub fn bps(&self, from: Node, to: Option<Node>) -> u64 {
        let unicast = |to| &self.phy.rates[self.stations[from].rate_to(to)];
        (to.map_or(&self.phy.broadcast, unicast).mbps * 1e6) as u64
    }

    /// The mean signal of one station at another.
    pub fn dbm(&self, from: Node, to: Node) -> f64 {
        self.channel.mean_dbm(from, to)
    }

    /// The airtime since the last call.
    pub fn take_airtime(&mut self) -> Airtime {
        self.meter.take()
    }

    fn schedule(&mut self, time: Nanos, event: Event, node: Node) {
        self.events.push(Reverse((time, event, node)));
    }

    fn handle(&mut self, event: Event, node: Node) {
        let now = self.now;
        match event {
            Event::HandOver => {
                for frame in mem::take(&mut self.outboxes[node]) {
                    self.stations[node].push(now, frame, &self.phy, &mut self.rng);
                }
                self.plan(node);
            }
            Event::Turn => match self.stations[node].next_turn() {
                Some((due, queue)) if due <= now => self.begin(node, queue),
                _ => {}
            },
            Event::Noticed => {
                self.channel.notice(node, now);
                self.sense_everywhere();
            }
            Event::RtsEnds => self.end_rts(node),
            Event::CtsStarts { to } => {
                self.transmit(
                    node,
                    now + self.phy.handshake()[1],
                    0,
                    Event::CtsEnds { to },
                );
            }
            Event::CtsEnds { to } => self.end_cts(node, to),
            Event::DataStarts => self.send_data(node),
            Event::DataEnds => self.end_data(node),
            Event::AckStarts { to, is_control } => {
                let control = if is_control { self.phy.ack } else { 0 };
                self.transmit(node, now + self.phy.ack, control, Event::AckEnds { to });
            }
            Event::AckEnds { to } => self.end_ack(node, to),
            Event::ExchangeEnds => {
                for frame in self.stations[node].finish(now, &self.phy, &mut self.rng) {
                    self.deliver(frame.to.expect("only unicast is held back"), node, frame);
                }
                self.sense(node);
            }
            Event::Update => {
                self.channel.fade(UPDATE, &mut self.weather);
                (self.stations.iter_mut()).for_each(|station| station.adapt_rates(&self.phy));
                self.schedule(now + UPDATE, Event::Update, node);
            }
        }
    }

    fn plan(&mut self, node: Node) {
        if let Some((due, _)) = self.stations[node].next_turn() {
            self.schedule(due.max(self.now), Event::Turn, node);
        }
    }

    fn sense(&mut self, node: Node) {
        self.sensed[node] = self.channel.is_busy(node);
        if self.stations[node].sense(self.now, self.sensed[node]) {
            self.plan(node);
        }
    }

    fn sense_everywhere(&mut self) {
        for node in 0..self.sensed.len() {
            if self.sensed[node] != self.channel.is_busy(node) {
                self.sense(node);
            }
        }
    }

    fn transmit(&mut self, from: Node, end: Nanos, control: Nanos, ending: Event) {
        (self.meter).count(end - self.now, control, self.channel.sensing(from));
        self.channel.start(from, self.now);
        self.schedule(self.now + DETECTION, Event::Noticed, from);
        self.schedule(end, ending, from);
        self.sense(from);
    }

    fn begin(&mut self, from: Node, queue: usize) {
        let (now, lead) = (self.now, self.lead);
        let exchange = self.stations[from].begin(now, lead, queue, &self.phy, &mut self.rng);
        match exchange.to {
            Some(_) if lead > 0 => {
                self.transmit(from, now + self.phy.handshake()[0], 0, Event::RtsEnds)
            }
            _ => self.send_data(from),
        }
    }

    /// Ends an RTS or a CTS that lasted so long, and returns who could read it.
    fn readers(&mut self, from: Node, lasted: Nanos) -> Vec<Node> {
        let mut heard = self.channel.stop(from, self.now);
        let on_air = self.now - lasted..self.now;
        heard.retain(|&at| self.rng.f64() < self.channel.survival(at, &self.phy.basic, &on_air));
        heard
    }

    /// Its readers wait until the data should begin, and from then on they sense that.
    fn end_rts(&mut self, from: Node) {
        let [rts, _] = self.phy.handshake();
        let (readers, data) = (self.readers(from, rts), self.now - rts + self.lead);
        let receiver = self.stations[from].under_way().0.to;
        match receiver {
            Some(to) if readers.contains(&to) && !self.stations[to].is_reserved(self.now) => {
                self.schedule(self.now + self.phy.sifs, Event::CtsStarts { to: from }, to);
            }
            _ => self.schedule(data, Event::ExchangeEnds, from),
        }
        (readers.iter()).for_each(|&node| self.stations[node].reserve(data));
        self.sense_everywhere();
    }

    fn end_cts(&mut self, from: Node, to: Node) {
        let readers = self.readers(from, self.phy.handshake()[1]);
        let parts = &self.stations[to].under_way().0.parts;
        let over = parts[parts.len() - 1].on_air.end + self.phy.sifs + self.phy.ack;
        for &node in readers.iter().filter(|&&node| node != to) {
            self.stations[node].reserve(over);
        }
        let next = match readers.contains(&to) {
            true => Event::DataStarts,
            false => Event::ExchangeEnds,
        };
        self.schedule(self.now + self.phy.sifs, next, to);
        self.sense_everywhere();
    }

    fn send_data(&mut self, from: Node) {
        let (exchange, _) = self.stations[from].under_way();
        // The preamble is charged to the first frame.
        let (mut end, mut control) = (self.now, 0);
        for part in &exchange.parts {
            control += if part.control {
                part.on_air.end - end
            } else {
                0
            };
            end = part.on_air.end;
        }
        self.transmit(from, end, control, Event::DataEnds);
    }

    fn end_data(&mut self, from: Node) {
        let heard = self.channel.stop(from, self.now);
        match self.stations[from].under_way().0.to {
            Some(to) => self.end_unicast(from, to, &heard),
            None => self.end_broadcast(from, &heard),
        }
        self.sense_everywhere();
    }

    fn end_broadcast(&mut self, from: Node, heard: &[Node]) {
        let (exchange, session) = self.stations[from].under_way();
        let (rate, on_air) = (exchange.rate, exchange.parts[0].on_air.clone());
        let frame = session.pop().expect("the frame that was sent");
        for &node in heard {
            if self.rng.f64() < self.channel.survival(node, &rate, &on_air) {
                self.deliver(node, from, frame.clone());
            } else {
                self.stations[node].reserve(self.now + self.phy.eifs);
            }
        }
        self.schedule(self.now, Event::ExchangeEnds, from);
    }

    fn end_unicast(&mut self, from: Node, to: Node, heard: &[Node]) {
        // Whoever heard the frame leaves room for its acknowledgement.
        let over = self.now + self.phy.sifs + self.phy.ack;
        heard
            .iter()
            .for_each(|&node| self.stations[node].reserve(over));
        self.schedule(over, Event::ExchangeEnds, from);
        if !heard.contains(&to) {
            return;
        }
        let (exchange, session) = self.stations[from].under_way();
        let mut answer = None;
        for part in &exchange.parts {
            if self.rng.f64() < self.channel.survival(to, &exchange.rate, &part.on_air) {
                session.receive(part);
                let is_control = part.control;
                answer.get_or_insert(Event::AckStarts {
                    to: from,
                    is_control,
                });
            }
        }
        let mut released = Vec::new();
        session.release(|frame| released.push(frame));
        (released.into_iter()).for_each(|frame| self.deliver(to, from, frame));
        if let Some(answer) = answer {
            self.schedule(self.now + self.phy.sifs, answer, to);
        }
    }

    fn end_ack(&mut self, from: Node, to: Node) {
        let heard = self.channel.stop(from, self.now);
        if heard.contains(&to)
            && let Some(exchange) = &mut self.stations[to].exchange
        {
            let on_air = self.now - self.phy.ack..self.now;
            exchange.answered =
                self.rng.f64() < self.channel.survival(to, &self.phy.ack_rate, &on_air);
        }
        self.sense_everywhere();
    }

    fn deliver(&mut self, node: Node, from: Node, frame: Frame) {
        if self.rng.f64() >= self.noise[node] {
            self.arrivals.push_back(Arrival { node, from, frame });
        }
    }
}
