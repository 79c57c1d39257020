//! Runs the library's own senders and receivers over modelled links, in seeded virtual time.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use faircast::transport::machine::{
    Cause, Classifier, Data, Ecn, Feedback, Importance, Inbound, Label, Outbound,
};
use faircast::transport::{Algorithm, Options};
use fastrand::Rng;

use super::judge::{Judge, Ledger, Score};
use super::link::{Link, Spec, exponential};

/// IPv4, UDP, and the session's header and tag.
const ENVELOPE: usize = 55;
/// What a data packet carries besides payload.
pub const OVERHEAD: usize = 80;
const FEEDBACK_SIZE: usize = 91;
const TICK: Duration = Duration::from_millis(1);
const FRAMES_PER_SECOND: f64 = 25.0;
const FRAME_DATAGRAM: usize = 920;

/// An algorithm, or a variation on one.
#[derive(Clone)]
pub struct Contender {
    pub name: String,
    pub options: Options,
    /// Returns `None` for the ideal classifier.
    pub classifier: Arc<dyn Fn() -> Option<Box<dyn Classifier>> + Send + Sync>,
}

impl Contender {
    /// As shipped, but without retransmission, which only ADTFRC's paper has.
    pub fn new(cc: Algorithm) -> Self {
        let mut options = Options::default();
        (options.cc, options.retransmit) = (cc, cc == Algorithm::Adtfrc);
        Self {
            name: cc.to_string(),
            options,
            classifier: Arc::new(move || Some(cc.classifier())),
        }
    }

    pub fn published(cc: Algorithm) -> Self {
        let classifier = Arc::new(move || Some(cc.published_classifier()));
        Self {
            name: format!("{cc}, no backstop"),
            classifier,
            ..Self::new(cc)
        }
    }

    pub fn omni() -> Self {
        Self {
            name: "OMNI".into(),
            classifier: Arc::new(|| None),
            ..Self::new(Algorithm::Tfrc)
        }
    }
}

#[derive(Clone, Copy)]
pub enum Source {
    /// Always has data, in packets of this mean size.
    Greedy(usize),
    /// A key frame of five times the size each second, at this many bits per second in all.
    Video(f64),
}

#[derive(Clone)]
pub struct Scenario {
    /// Every flow crosses this link,
    pub shared: Spec,
    /// and then its own copy of this one.
    pub last_hop: Option<Spec>,
    pub source: Source,
    pub mtu: u16,
    /// They start ten seconds apart.
    pub flows: usize,
    /// Unresponsive Poisson traffic on the shared link: when, and how many bits per second.
    pub cross: Vec<(Range<f64>, f64)>,
    /// The run ends with this span, and only what happens within it counts.
    pub measured: Range<f64>,
}

impl Scenario {
    pub fn new(shared: Spec, source: Source, measured: Range<f64>) -> Self {
        Self {
            shared,
            last_hop: None,
            source,
            mtu: Options::default().mtu,
            flows: 1,
            cross: Vec::new(),
            measured,
        }
    }
}

/// Sums over all flows and seeds.
#[derive(Default)]
pub struct Outcome {
    seconds: f64,
    runs: f64,
    sent: u64,
    overflowed: u64,
    corrupted: u64,
    arrived: u64,
    arrived_bytes: u64,
    payload_bytes: u64,
    delay: f64,
    connections: u64,
    frames: u64,
    frames_shown: u64,
    pub score: Score,
}

impl Outcome {
    /// Bits of IP that arrive per second, which is what the papers count.
    pub fn throughput(&self) -> f64 {
        self.arrived_bytes as f64 * 8.0 / self.seconds
    }

    /// Bits per second of datagrams that arrive whole and in time.
    pub fn goodput(&self) -> f64 {
        self.payload_bytes as f64 * 8.0 / self.seconds
    }

    pub fn congestion_loss(&self) -> f64 {
        self.overflowed as f64 / self.sent as f64
    }

    pub fn channel_loss(&self) -> f64 {
        self.corrupted as f64 / self.sent as f64
    }

    /// The mean one-way delay in seconds.
    pub fn delay(&self) -> f64 {
        self.delay / self.arrived as f64
    }

    pub fn connections(&self) -> f64 {
        self.connections as f64 / self.sent as f64
    }

    /// Seconds of video in each run whose frames did not arrive whole and in time.
    pub fn starvation(&self) -> f64 {
        (self.frames - self.frames_shown) as f64 / FRAMES_PER_SECOND / self.runs
    }

    pub fn accuracy(&self) -> f64 {
        1.0 - (self.score.missed + self.score.false_alarms) as f64 / self.score.losses as f64
    }
}

pub fn run(scenario: &Scenario, contender: &Contender, seeds: Range<u64>) -> Outcome {
    let mut outcome = Outcome::default();
    for seed in seeds {
        World::new(scenario, contender, seed, &mut outcome).run();
    }
    outcome
}

struct Packet {
    flow: usize,
    data: Data,
    size: usize,
    sent: f64,
}

enum Event {
    Start(usize),
    Wake(usize),
    Frame(usize, u64),
    Cross(usize),
    LastHop(Packet),
    Arrive(Packet),
    Feedback(usize, Feedback),
}

struct Flow {
    sender: Outbound,
    receiver: Inbound,
    last_hop: Option<Link>,
    ledger: Arc<Mutex<Ledger>>,
    /// The datagrams that each measured frame still lacks.
    frames: BTreeMap<u64, usize>,
    wake: Option<Instant>,
}

struct World<'a> {
    scenario: &'a Scenario,
    contender: &'a Contender,
    outcome: &'a mut Outcome,
    epoch: Instant,
    now: Instant,
    /// The second part of the key keeps simultaneous events in order.
    events: BTreeMap<(Instant, u64), Event>,
    scheduled: u64,
    shared: Link,
    flows: Vec<Flow>,
    rng: Rng,
}

impl<'a> World<'a> {
    fn new(
        scenario: &'a Scenario,
        contender: &'a Contender,
        seed: u64,
        outcome: &'a mut Outcome,
    ) -> Self {
        let (epoch, mut rng) = (Instant::now(), Rng::with_seed(seed));
        let mut options = contender.options.clone();
        options.mtu = scenario.mtu;
        let flows = (0..scenario.flows)
            .map(|_| Flow {
                sender: Outbound::new(epoch, options.clone(), ENVELOPE),
                receiver: Inbound::default(),
                last_hop: scenario
                    .last_hop
                    .clone()
                    .map(|spec| Link::new(spec, &mut rng)),
                ledger: Arc::default(),
                frames: BTreeMap::new(),
                wake: None,
            })
            .collect();
        let shared = Link::new(scenario.shared.clone(), &mut rng);
        Self {
            scenario,
            contender,
            outcome,
            epoch,
            now: epoch,
            events: BTreeMap::new(),
            scheduled: 0,
            shared,
            flows,
            rng,
        }
    }

    fn time(&self) -> f64 {
        (self.now - self.epoch).as_secs_f64()
    }

    fn measuring(&self) -> bool {
        self.scenario.measured.contains(&self.time())
    }

    fn at(&mut self, time: f64, event: Event) {
        self.at_instant(self.epoch + Duration::from_secs_f64(time), event);
    }

    fn at_instant(&mut self, instant: Instant, event: Event) {
        self.scheduled += 1;
        self.events.insert((instant, self.scheduled), event);
    }

    fn run(mut self) {
        let Scenario {
            measured, cross, ..
        } = self.scenario;
        (0..self.flows.len()).for_each(|flow| self.at(10.0 * flow as f64, Event::Start(flow)));
        cross
            .iter()
            .enumerate()
            .for_each(|(index, (span, _))| self.at(span.start, Event::Cross(index)));
        // The last frames need time to arrive.
        let end = self.epoch + Duration::from_secs_f64(measured.end + 2.0);
        while let Some(((now, _), event)) = self.events.pop_first().filter(|((at, _), _)| *at < end)
        {
            self.now = now;
            if let Some(flow) = self.handle(event) {
                self.service(flow);
            }
        }
        self.outcome.seconds += measured.end - measured.start;
        self.outcome.runs += 1.0;
        for flow in self.flows {
            let (score, total) = (
                flow.ledger.lock().expect("one thread").score,
                &mut self.outcome.score,
            );
            total.losses += score.losses;
            total.congestion += score.congestion;
            total.missed += score.missed;
            total.false_alarms += score.false_alarms;
        }
    }

    /// Returns the flow that may now have something to do.
    fn handle(&mut self, event: Event) -> Option<usize> {
        let (now, time) = (self.now, self.time());
        match event {
            Event::Start(flow) => {
                self.start(flow);
                Some(flow)
            }
            Event::Wake(flow) => self.flows[flow]
                .wake
                .take_if(|wake| *wake == now)
                .map(|_| flow),
            Event::Frame(flow, frame) => {
                self.capture(flow, frame);
                Some(flow)
            }
            Event::Cross(index) => {
                let (span, bps) = &self.scenario.cross[index];
                _ = self.shared.forward(time, 1000);
                let next = time + exponential(&mut self.rng, 8000.0 / bps);
                if span.contains(&next) {
                    self.at(next, Event::Cross(index));
                }
                None
            }
            Event::LastHop(packet) => {
                let hop = self.flows[packet.flow].last_hop.as_mut();
                let fate = hop.map_or(Ok(time), |link| link.forward(time, packet.size));
                self.carry(packet, fate, Event::Arrive);
                None
            }
            Event::Arrive(Packet {
                flow,
                data,
                size,
                sent,
            }) => {
                if self.measuring() {
                    self.outcome.arrived += 1;
                    self.outcome.arrived_bytes += size as u64;
                    self.outcome.delay += time - sent;
                }
                self.flows[flow]
                    .receiver
                    .on_data(now, data, size, Ecn::NotEct);
                Some(flow)
            }
            Event::Feedback(flow, feedback) => {
                self.flows[flow].sender.on_feedback(now, &feedback);
                Some(flow)
            }
        }
    }

    fn start(&mut self, index: usize) {
        let links = [Some(&self.scenario.shared), self.scenario.last_hop.as_ref()];
        let rtt = links
            .iter()
            .flatten()
            .map(|link| 2.0 * (link.delay + 700.0 / link.bps))
            .sum();
        let flow = &mut self.flows[index];
        let (make, ledger) = (self.contender.classifier.clone(), flow.ledger.clone());
        flow.sender.open(self.now, Duration::from_secs_f64(rtt));
        flow.receiver.open(
            self.now,
            Box::new(move || {
                Box::new(Judge {
                    classifier: make(),
                    ledger: ledger.clone(),
                })
            }),
        );
        self.at(self.time(), Event::Frame(index, 0));
    }

    fn capture(&mut self, index: usize, frame: u64) {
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

    fn carry(&mut self, packet: Packet, fate: Result<f64, Cause>, next: fn(Packet) -> Event) {
        match fate {
            Ok(time) => self.at(time, next(packet)),
            Err(cause) if self.measuring() => {
                self.outcome.overflowed += u64::from(cause == Cause::Congestion);
                self.outcome.corrupted += u64::from(cause == Cause::Channel);
                self.note(&packet, cause);
            }
            Err(cause) => self.note(&packet, cause),
        }
    }

    fn note(&self, packet: &Packet, cause: Cause) {
        self.flows[packet.flow]
            .ledger
            .lock()
            .expect("one thread")
            .causes
            .insert(packet.data.seq.into(), cause);
    }

    fn service(&mut self, index: usize) {
        self.service_sender(index);
        self.service_receiver(index);
        let flow = &mut self.flows[index];
        let next = flow
            .sender
            .timeout()
            .into_iter()
            .chain(flow.receiver.timeout())
            .min();
        if let Some(next) = next.filter(|&next| flow.wake.is_none_or(|wake| next + TICK < wake)) {
            // A timer is up to a tick late, as tokio's are. Perfect ones would lock in phase
            // with the queue, and decide who is dropped.
            let next = next + TICK.mul_f64(self.rng.f64());
            flow.wake = Some(next);
            self.at_instant(next, Event::Wake(index));
        }
    }

    fn service_sender(&mut self, flow: usize) {
        let time = self.time();
        loop {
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
            let Some(transmit) = sender.poll_transmit(self.now) else {
                return;
            };
            if self.scenario.measured.contains(&time) {
                self.outcome.sent += 1;
                self.outcome.connections += sender.stats().connections as u64;
            }
            let fate = self.shared.forward(time, transmit.size);
            self.carry(
                Packet {
                    flow,
                    data: transmit.data,
                    size: transmit.size,
                    sent: time,
                },
                fate,
                Event::LastHop,
            );
        }
    }

    fn service_receiver(&mut self, index: usize) {
        let (time, measuring) = (self.time(), self.measuring());
        while let Some(feedback) = self.flows[index].receiver.poll_feedback(self.now) {
            let hop = self.flows[index].last_hop.as_mut();
            let fate = hop.map_or(Ok(time), |link| link.back(time, FEEDBACK_SIZE));
            if let Ok(time) = fate.and_then(|time| self.shared.back(time, FEEDBACK_SIZE)) {
                self.at(time, Event::Feedback(index, feedback));
            }
        }
        let flow = &mut self.flows[index];
        while let Some(datagram) = flow.receiver.poll_datagram(self.now) {
            self.outcome.payload_bytes += if measuring { datagram.len() as u64 } else { 0 };
            let frame = datagram
                .first_chunk()
                .map(|&bytes| u64::from_be_bytes(bytes));
            if let Some(lacking) = frame.and_then(|frame| flow.frames.get_mut(&frame)) {
                *lacking -= 1;
                self.outcome.frames_shown += u64::from(*lacking == 0);
            }
        }
    }
}
