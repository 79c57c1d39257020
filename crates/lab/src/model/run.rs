//! One run of a scene in virtual time: under plain Linux, under fixed thinning, or under FairCast.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use faircast_common::header::{TCP, UDP};
use faircast_common::tuple::{self, Tuple};

use super::encoder::Encoder;
use super::ends::{self, Ends, Outgoing};
use super::faults::{self, Fault};
use super::host::{Agents, Host};
use super::kernel::{self, CE, Content, Packet, STAMP_LEN};
use super::motion::Motion;
use super::routes::Routes;
use super::thinning::{Cut, Thinning};
use super::timers::{Timer, Timers};
use crate::delivery::{Delivery, Transfer, Window};
use crate::radio::{self, Air, Airtime, Received};
use crate::scene::{Hop, Node, Route, Scene, Traffic};
use crate::schedule::Schedule;
use crate::tally::Tally;

/// The routers meet before the traffic starts. The radio's clock is this far ahead of the scene's.
const WARM_UP: Duration = Duration::from_secs(3);
/// On 802.11n, how long the load stays on after the window: twice the delay of a starved flow.
const N_DRAIN: Duration = Duration::from_secs(5);
/// Between two positions of a moving node.
const STEP: Duration = Duration::from_millis(250);
/// The agent sends its reports as CS6, but for those to one neighbour.
const REPORT_TOS: u8 = 48 << 2;
const REPORT_HEADERS: usize = 28;
/// Connection C of flow N is opened from this port plus N plus C.
const SOURCE_PORT: u16 = 40_000;

#[derive(Clone, Copy)]
pub enum Control<'a> {
    Fixed(&'a [Cut]),
    /// Plain Linux, but each group goes along its tree as unicast frames.
    Copies,
    FairCast(Agents),
}

impl Control<'_> {
    pub const PLAIN: Self = Self::Fixed(&[]);
}

/// All that decides a run, but for its seed. A seed gives the same traffic, fading and motion
/// under every control.
#[derive(Clone, Copy)]
pub struct Trial<'a> {
    pub scene: &'a Scene,
    pub control: Control<'a>,
    /// See [`radio::in_virtual_time`].
    pub quick: bool,
    pub window: Window,
}

pub struct Outcome {
    pub flows: Vec<Delivery>,
    pub transfers: Vec<Transfer>,
    /// By flow, the least, mean and greatest share of its rate that an encoder was told to send.
    pub advice: BTreeMap<usize, [f64; 3]>,
    /// Within the window.
    pub airtime: Airtime,
    /// When FairCast last dropped a packet.
    pub last_drop: Option<Duration>,
}

enum Frame {
    Data(Packet),
    Report(Vec<u8>),
}

struct Run<'a> {
    scene: &'a Scene,
    schedule: &'a Schedule,
    radio: Box<dyn Air>,
    tally: Tally<'a>,
    timers: Timers,
    motion: Motion,
    routes: Routes<'a>,
    thinning: Thinning,
    /// Empty without FairCast.
    hosts: Vec<Host>,
    sends_copies: bool,
    /// By flow, as are the next three. Plain UDP has none.
    ends: Vec<Option<Box<dyn Ends + 'a>>>,
    encoders: BTreeMap<usize, Encoder>,
    tuples: Vec<Tuple>,
    /// Of groups: by sequence number and node, whether the packet has been there.
    seen: Vec<Vec<bool>>,
    /// Indexed by the radio's tag; and the tags of unicast that has arrived, which are used again.
    frames: Vec<Frame>,
    free: Vec<usize>,
    /// Of the packet at hand.
    payload: Vec<u8>,
    last_drop: Option<Duration>,
    rng: fastrand::Rng,
}

impl Trial<'_> {
    pub fn run(&self, seed: u64) -> Result<Outcome> {
        let Self { scene, window, .. } = *self;
        let deadline = match scene.radio.is_n() {
            true => window.end() + N_DRAIN,
            false => window.deadline(),
        };
        let schedule = Schedule::new(scene, seed, deadline)?;
        let mut run = Run::new(self, &schedule, seed)?;
        let mut ids = (0..schedule.packets.len()).peekable();
        let mut run_until = |run: &mut Run, time: Duration| {
            while let Some(id) = ids.next_if(|&id| schedule.packets[id].at < time) {
                run.advance(WARM_UP + schedule.packets[id].at)?;
                run.originate(id)?;
            }
            run.advance(WARM_UP + time)
        };
        run_until(&mut run, window.start())?;
        run.radio.take_airtime()?;
        run_until(&mut run, window.end())?;
        let airtime = run.radio.take_airtime()?;
        while run.now() < deadline && !run.tally.is_final(run.now()) {
            let next = run.now() + STEP;
            run_until(&mut run, next)?;
        }
        Ok(run.finish(airtime))
    }
}

fn tuple_of(scene: &Scene, index: usize) -> Tuple {
    let (flow, destination) = (&scene.flows[index], scene.destination(index));
    let mut ports = [SOURCE_PORT + index as u16, destination.port()];
    if let Traffic::Pages { .. } = flow.traffic {
        ports.reverse();
    }
    Tuple {
        src: tuple::words(scene.address(flow.source())),
        dst: tuple::words(destination.ip()),
        src_port: ports[0],
        dst_port: ports[1],
        protocol: if flow.traffic.is_tcp() { TCP } else { UDP },
        dscp: tuple::dscp_class(flow.dscp),
        multicast: destination.ip().is_multicast().into(),
        ..Tuple::default()
    }
}

impl<'a> Run<'a> {
    fn new(trial: &Trial<'a>, schedule: &'a Schedule, seed: u64) -> Result<Self> {
        let scene = trial.scene;
        let mut rng = fastrand::Rng::with_seed(!seed);
        let mut run = Self {
            scene,
            schedule,
            radio: radio::in_virtual_time(scene, seed, trial.quick)?,
            tally: Tally::new(scene, &schedule.packets, trial.window),
            timers: Timers::default(),
            motion: Motion::new(scene, rng.fork()),
            routes: Routes::new(scene),
            thinning: Thinning::new(match trial.control {
                Control::Fixed(cuts) => cuts,
                _ => &[],
            }),
            hosts: Vec::new(),
            sends_copies: matches!(trial.control, Control::Copies),
            ends: Vec::new(),
            encoders: BTreeMap::new(),
            tuples: Vec::from_iter((0..scene.flows.len()).map(|index| tuple_of(scene, index))),
            seen: vec![Vec::new(); scene.flows.len()],
            frames: Vec::new(),
            free: Vec::new(),
            payload: Vec::new(),
            last_drop: None,
            rng: fastrand::Rng::with_seed(seed).fork(),
        };
        for index in 0..scene.flows.len() {
            let pace = run.thinning.pace(index);
            (run.ends).push(ends::of(scene, schedule, index, pace, &mut rng));
            run.timers.set(Timer::Ends(index), WARM_UP);
        }
        if let Control::FairCast(mut agents) = trial.control {
            agents.on_demand |= scene.is_on_demand();
            for node in 0..scene.nodes.len() {
                run.hosts.push(Host::new(scene, node, agents, &mut rng)?);
                run.timers.set(Timer::Host(node), Duration::ZERO);
            }
            for (index, _) in scene.scheduled().filter(|(_, flow)| flow.advised) {
                (run.encoders).insert(index, Encoder::new(scene, schedule, index, trial.window));
            }
            if agents.faults {
                run.timers.set(Timer::Fault, WARM_UP);
            }
        }
        if scene.speed > 0.0 {
            run.timers.set(Timer::Step, WARM_UP);
        }
        Ok(run)
    }

    fn finish(self, airtime: Airtime) -> Outcome {
        Outcome {
            flows: self.tally.deliveries(),
            transfers: self.tally.transfers(),
            advice: (self.encoders.iter())
                .map(|(flow, encoder)| (*flow, encoder.range()))
                .collect(),
            airtime,
            last_drop: self.last_drop,
        }
    }

    /// By the scene's clock.
    fn now(&self) -> Duration {
        self.radio.now().saturating_sub(WARM_UP)
    }

    fn advance(&mut self, until: Duration) -> Result<()> {
        loop {
            let due = self.timers.earliest();
            match self.radio.advance(due.min(until))? {
                Some(received) => self.receive(received)?,
                None if due > until => return Ok(()),
                None => match self.timers.pop() {
                    Some(Timer::Step) => self.step()?,
                    Some(Timer::Fault) => self.strike()?,
                    Some(Timer::Host(node)) => self.wake(node)?,
                    Some(Timer::Ends(flow)) => self.pump(flow)?,
                    None => {}
                },
            }
        }
    }

    fn step(&mut self) -> Result<()> {
        self.motion.step(STEP);
        self.routes.follow(self.now(), &self.motion.places);
        self.timers.set(Timer::Step, self.radio.now() + STEP);
        self.radio.move_to(&self.motion.places)
    }

    fn strike(&mut self) -> Result<()> {
        let (now, (fault, node, gap)) = (
            self.radio.now(),
            faults::draw(&mut self.rng, self.hosts.len()),
        );
        self.timers.set(Timer::Fault, now + gap);
        if let Fault::Detour = fault {
            self.routes.avoid(node);
        }
        self.hosts[node].suffer(now, fault, self.scene, &mut self.rng)
    }

    fn wake(&mut self, node: Node) -> Result<()> {
        for (to, report) in self.hosts[node].wake(&*self.radio)? {
            let frame = radio::Frame {
                to,
                len: REPORT_HEADERS + report.len(),
                tos: to.map_or(REPORT_TOS, |_| 0),
                control: true,
                tag: self.keep(Frame::Report(report)),
                ..radio::Frame::default()
            };
            self.radio.send(node, frame)?;
        }
        (self.timers).set(Timer::Host(node), self.hosts[node].deadline());
        Ok(())
    }

    /// Returns the tag that the radio carries in its place.
    fn keep(&mut self, frame: Frame) -> u64 {
        let tag = self.free.pop().unwrap_or(self.frames.len());
        match self.frames.get_mut(tag) {
            Some(used) => *used = frame,
            None => self.frames.push(frame),
        }
        tag as u64
    }

    fn receive(&mut self, received: Received) -> Result<()> {
        let Received {
            time,
            node,
            from,
            tag,
            marked,
        } = received;
        let mut packet = match &self.frames[tag as usize] {
            Frame::Data(packet) => *packet,
            Frame::Report(report) => {
                self.hosts[node].hear(time, from, report)?;
                (self.timers).set(Timer::Host(node), self.hosts[node].deadline());
                return Ok(());
            }
        };
        if packet.tuple.multicast == 0 {
            self.free.push(tag as usize);
        }
        if marked {
            packet.ecn = CE;
        }
        let is_new = self.is_new(&packet, node);
        if let Some(host) = self.hosts.get_mut(node) {
            host.arrive(time, &mut packet, from, is_new);
        }
        let now = self.now();
        match packet.content {
            _ if !is_new => return Ok(()),
            Content::Scheduled(id) => self.tally.record(id, node, now),
            _ if node == self.ends_of(&packet)[1] => {
                let ports = [packet.tuple.src_port, packet.tuple.dst_port];
                let connection = usize::from(ports[0].max(ports[1]) - SOURCE_PORT) - packet.flow;
                let ends = self.ends[packet.flow].as_mut().expect("they sent it");
                ends.receive(now, connection, packet.content, &mut self.tally);
                return self.pump(packet.flow);
            }
            _ => {}
        }
        self.forward(node, Some(from), packet).map(drop)
    }

    /// Notes that the packet has been at `node`. Only a group's can come twice.
    fn is_new(&mut self, packet: &Packet, node: Node) -> bool {
        let (Content::Scheduled(id), 1) = (packet.content, packet.tuple.multicast) else {
            return true;
        };
        let seen = &mut self.seen[packet.flow];
        let place = self.schedule.packets[id].seq * self.scene.nodes.len() + node;
        seen.resize(seen.len().max(place + 1), false);
        !std::mem::replace(&mut seen[place], true)
    }

    fn originate(&mut self, id: usize) -> Result<()> {
        let scheduled = &self.schedule.packets[id];
        let (flow, now) = (&self.scene.flows[scheduled.flow], self.radio.now());
        let source = flow.source();
        if let Some(ends) = &mut self.ends[scheduled.flow] {
            if flow.traffic.is_tcp() || self.thinning.keeps(self.scene, scheduled, source) {
                ends.make(scheduled.at, id);
            }
            return self.pump(scheduled.flow);
        }
        let packet = Packet {
            flow: scheduled.flow,
            content: Content::Scheduled(id),
            tuple: Tuple {
                dscp: tuple::dscp_class(scheduled.dscp),
                ..self.tuples[scheduled.flow]
            },
            dscp: scheduled.dscp,
            ecn: 0,
            len: self.scene.ip_len(scheduled.bytes) as u16,
            stamp: None,
        };
        if let Some(encoder) = self.encoders.get_mut(&packet.flow)
            && !encoder.makes(scheduled, || {
                self.hosts[source].advise(now, packet.tuple.id())
            })
        {
            (flow.receivers().iter()).for_each(|node| self.tally.record(id, *node, scheduled.at));
            return Ok(());
        }
        self.is_new(&packet, source);
        self.forward(source, None, packet).map(drop)
    }

    fn goes_back(&self, packet: &Packet) -> bool {
        packet.tuple.src != self.tuples[packet.flow].src
    }

    /// Where a unicast packet comes from, and where it goes.
    fn ends_of(&self, packet: &Packet) -> [Node; 2] {
        let flow = &self.scene.flows[packet.flow];
        match self.goes_back(packet) {
            false => [flow.source(), flow.receivers()[0]],
            true => [flow.receivers()[0], flow.source()],
        }
    }

    /// Sends what either end of a flow has ready.
    fn pump(&mut self, flow: usize) -> Result<()> {
        let (now, Some(mut ends)) = (self.now(), self.ends[flow].take()) else {
            return Ok(());
        };
        while let Some(outgoing) = ends.poll(now, &mut self.tally) {
            let packet = self.packet_of(flow, &outgoing);
            let has_left = self.forward(self.ends_of(&packet)[0], None, packet)?;
            ends.offered(now, &outgoing, has_left);
        }
        if let Some(due) = ends.deadline() {
            self.timers.set(Timer::Ends(flow), WARM_UP + due);
        }
        self.ends[flow] = Some(ends);
        Ok(())
    }

    fn packet_of(&self, flow: usize, outgoing: &Outgoing) -> Packet {
        let mut tuple = self.tuples[flow];
        *(&mut tuple.src_port).max(&mut tuple.dst_port) += outgoing.connection as u16;
        Packet {
            flow,
            content: outgoing.content,
            tuple: if outgoing.back {
                tuple.reversed()
            } else {
                tuple
            },
            dscp: self.scene.flows[flow].dscp,
            ecn: 0,
            len: match outgoing.content {
                Content::Tcp(segment) => segment.ip_len(),
                Content::Srt(message) => self.scene.ip_len(message.len) as u16,
                Content::Scheduled(_) => unreachable!("plain UDP has no ends"),
            },
            stamp: None,
        }
    }

    /// False if the node drops the packet, or has nowhere to send it.
    fn forward(&mut self, node: Node, from: Option<Node>, packet: Packet) -> Result<bool> {
        let flow = &self.scene.flows[packet.flow];
        if self.sends_copies && !flow.tree().is_empty() {
            for &[_, child] in flow.tree().iter().filter(|link| link[0] == node) {
                self.transmit(node, Some(child), packet)?;
            }
            return Ok(true);
        }
        let hop = (self.routes).next_hop(packet.flow, node, self.goes_back(&packet));
        if let Route::Multicast { group, .. } = flow.route
            && let Some(host) = self.hosts.get_mut(node)
        {
            for to in host.hops(group, from, hop.is_some()) {
                self.send(node, to, packet)?;
            }
            return Ok(true);
        }
        hop.map_or(Ok(false), |to| self.send(node, to, packet))
    }

    /// False if the node drops the packet.
    fn send(&mut self, node: Node, to: Hop, mut packet: Packet) -> Result<bool> {
        let (flow, now) = (&self.scene.flows[packet.flow], self.radio.now());
        let back = self.goes_back(&packet);
        if let Some(host) = self.hosts.get_mut(node) {
            if let Some(preference) = flow
                .prefer
                .filter(|p| !back && now >= WARM_UP + Duration::from_secs(p.at))
            {
                host.prefer(packet.tuple.id(), preference.weight);
            }
            match packet.content {
                Content::Scheduled(id) => self.schedule.write(id, &mut self.payload),
                Content::Srt(message) => message.write(&mut self.payload),
                Content::Tcp(segment) => {
                    let is_camera = matches!(flow.traffic, Traffic::Camera(_));
                    kernel::write_tcp(segment, is_camera, &mut self.payload);
                }
            }
            let Some(passed) = host.depart(now, packet, &self.payload, to) else {
                self.last_drop = Some(self.now());
                return Ok(false);
            };
            packet = passed;
        } else if let Content::Scheduled(id) = packet.content
            && !(self.thinning).keeps(self.scene, &self.schedule.packets[id], node)
        {
            return Ok(false);
        }
        let Content::Tcp(burst) = packet.content else {
            return self.transmit(node, to, packet).map(|()| true);
        };
        for segment in burst.split() {
            (packet.content, packet.len) = (Content::Tcp(segment), segment.ip_len());
            self.transmit(node, to, packet)?;
        }
        Ok(true)
    }

    fn transmit(&mut self, node: Node, to: Hop, packet: Packet) -> Result<()> {
        let Tuple {
            src_port, dst_port, ..
        } = packet.tuple;
        let frame = radio::Frame {
            to,
            len: (packet.len + packet.stamp.map_or(0, |_| STAMP_LEN)).into(),
            // As the kernel's hash would, this tells each direction of each connection apart.
            flow: u64::from(src_port) << 16 | u64::from(dst_port),
            tos: packet.tos(),
            tag: self.keep(Frame::Data(packet)),
            ..radio::Frame::default()
        };
        self.radio.send(node, frame)
    }
}
