//! Whole routers in virtual time, on links that lose reports.

use std::collections::{BTreeSet, VecDeque};
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use faircast_base::Key;
use faircast_common::Mac;
use faircast_common::class::{Classes, Terms};
use faircast_common::control::NeighborKey;
use faircast_common::flow::Flow;
use faircast_common::header::UDP;
use faircast_common::report::kind;
use faircast_common::share::Share;
use faircast_common::stamp::{self, Be16};
use faircast_common::tuple::{self, Tuple};

use super::*;
use crate::mail::{self, Delivery};
use crate::{EPOCH, Interface, Law, Mode, Router};

const TICK: Duration = Duration::from_millis(2);
const CAMERA: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 0, 0, 1));
/// A busy router's reply, in bytes.
const REPLY: usize = 480;

fn mac(node: usize) -> Mac {
    [2, 0, 0, 0, 1, node as u8]
}

/// Returns how many questions there were.
fn answer(surveys: &mut Surveys, now: Duration, reply: &[u8]) -> usize {
    let one = || {
        let (id, ..) = surveys.unanswered()?;
        surveys.answer(now, id, reply);
        Some(())
    };
    std::iter::from_fn(one).count()
}

struct Node {
    router: Router,
    surveys: Surveys,
    inheritance: Inheritance,
    flow: Option<Flow>,
    /// It ignores mail, as the first release does.
    old: bool,
}

struct Mesh {
    nodes: Vec<Node>,
    width: usize,
    now: Duration,
    rng: fastrand::Rng,
    loss: f32,
    air: VecDeque<(usize, Vec<u8>)>,
    messages: usize,
    /// Seconds for which mail has been on the air of 802.11n at its slowest, if each frame takes two tries.
    airtime: f32,
}

impl Mesh {
    /// A grid whose routers know their neighbours. Only then do links begin to lose.
    fn new(seed: u64, [width, height]: [usize; 2], keys: &[Key], loss: f32) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let node = |number| {
            let mut router = Router::new(Duration::ZERO, Law::Level, Mode::Enforce, rng.u64(..));
            router.set_keys(keys, false);
            let interface = Interface {
                mac: mac(number),
                mtu: 1500,
                address: None,
            };
            router.set_port(Duration::ZERO, 0, Some(interface));
            Node {
                router,
                surveys: Surveys::new(rng.u64(..)),
                inheritance: Inheritance::default(),
                flow: None,
                old: false,
            }
        };
        let mut mesh = Self {
            nodes: (0..width * height).map(node).collect(),
            width,
            now: Duration::ZERO,
            rng,
            loss: 0.0,
            air: VecDeque::new(),
            messages: 0,
            airtime: 0.0,
        };
        mesh.run(Duration::from_secs(2));
        mesh.loss = loss;
        mesh
    }

    fn run(&mut self, time: Duration) {
        (0..time.div_duration_f32(TICK) as u32).for_each(|_| self.tick());
    }

    fn tick(&mut self) {
        self.now += TICK;
        let (now, len, width) = (self.now, self.nodes.len(), self.width);
        for (to, bytes) in std::mem::take(&mut self.air) {
            let node = &mut self.nodes[to];
            (node.router.receive(now, 0, CAMERA, &bytes, |_| None)).unwrap();
            if let Some(mail) = node.router.take_mail().filter(|_| !node.old) {
                node.surveys.hear(now, &mail);
                node.inheritance.hear(now, &node.router, &mail);
            }
        }
        for (number, node) in self.nodes.iter_mut().enumerate() {
            let router = &mut node.router;
            let phase = now + TICK * 37 * number as u32;
            let is_epoch = phase.as_millis().is_multiple_of(EPOCH.as_millis());
            if is_epoch {
                if let Some(flow) = &mut node.flow {
                    (flow.tx.offered, flow.tx.bytes) = (flow.tx.offered + 25, flow.tx.bytes + 9000);
                    router.read(now, flow.tuple.id(), flow);
                }
                router.close_epoch(now);
            }
            answer(&mut node.surveys, now, &[number as u8; REPLY]);
            let neighbors = || router.neighbors().map(|(key, _)| key).collect();
            let mut messages = node.surveys.poll(now, neighbors);
            if is_epoch || node.inheritance.deadline().is_some_and(|due| due <= now) {
                messages.extend(node.inheritance.update(now, router));
            }
            self.messages += messages.len();
            assert!(
                messages
                    .iter()
                    .all(|l| mail::size(&l.records) <= mail::ROOM)
            );
            let mut reports = router.post(messages);
            for report in &reports {
                let (preambles, bps) = report.to.map_or((192e-6, 1e6), |_| (100e-6, 6.5e6));
                self.airtime += 2.0 * (preambles + 8.0 * (report.bytes.len() + 64) as f32 / bps);
            }
            if router.deadline() <= now {
                reports.extend(router.reports(now));
            }
            for report in reports {
                let apart = |other: usize| {
                    (other % width).abs_diff(number % width)
                        + (other / width).abs_diff(number / width)
                };
                for to in (0..len).filter(|&other| apart(other) == 1) {
                    if report.to.is_none_or(|wanted| wanted == mac(to))
                        && self.rng.f32() >= self.loss
                    {
                        self.air.push_back((to, report.bytes.clone()));
                    }
                }
            }
        }
    }

    /// Who answers the router in the corner, and when the last of them has.
    fn survey(&mut self) -> (BTreeSet<u8>, Duration) {
        let (start, len) = (self.now, self.nodes.len());
        let id = self.nodes[0].surveys.ask(start, vec![1]).unwrap();
        while self.now < start + PATIENCE && self.nodes[0].surveys.replies(id).len() < len {
            self.run(10 * TICK);
        }
        let replies = self.nodes[0].surveys.replies(id);
        assert!(replies.iter().all(|reply| *reply == [reply[0]; REPLY]));
        (
            replies.iter().map(|reply| reply[0]).collect(),
            self.now - start,
        )
    }

    /// Sends a camera along a chain.
    fn with_camera(mut self) -> Self {
        for (number, node) in self.nodes.iter_mut().enumerate() {
            let tuple = Tuple {
                src: tuple::words(CAMERA),
                protocol: UDP,
                ..Tuple::default()
            };
            let mut flow = Flow {
                tuple,
                ..Flow::default()
            };
            (flow.tx.port, flow.tx.next_hop) = (1, mac(number + 1));
            if number > 0 {
                (flow.rx.port, flow.rx.sample.from) = (1, mac(number - 1));
            }
            node.flow = Some(flow);
        }
        self.run(Duration::from_secs(1));
        self
    }

    fn give_class(&mut self, number: usize, weight: u16, tolerance: Share) {
        let terms = Terms {
            weight,
            tolerance,
            number: 1,
            ..Terms::DEFAULT
        };
        let (node, mut classes) = (&mut self.nodes[number], Classes::default());
        (classes.len, classes.list[0].terms, classes.list[0].dscp) = (1, terms, [u32::MAX; 2]);
        node.router.set_classes(classes);
        (node.inheritance).set_names(vec!["default".into(), format!("of-{number}")]);
        node.flow.as_mut().unwrap().tx.terms = terms;
    }

    fn classes(&self) -> Vec<Class> {
        let class = |node: &Node| {
            node.inheritance
                .class(&node.router, &node.flow.unwrap().tuple)
        };
        self.nodes.iter().map(class).collect()
    }

    fn overridden_weights(&self) -> Vec<Option<u16>> {
        let weight = |node: &Node| Some(node.inheritance.overrides().values().next()?.weight);
        self.nodes.iter().map(weight).collect()
    }
}

#[test]
fn a_hundred_routers_answer_within_three_seconds_and_then_fall_silent() {
    let key = Key::new(b"a secret that is long enough to be one").unwrap();
    for (seed, keys) in [(1, &[][..]), (2, &[]), (3, &[key])] {
        let mut mesh = Mesh::new(seed, [10, 10], keys, 0.2);
        assert_eq!(mesh.messages, 0);
        let (answered, time) = mesh.survey();
        println!("{} keys: {time:?}, {} messages", keys.len(), mesh.messages);
        assert_eq!(answered.len(), 100);
        assert!(time < Duration::from_secs(3));
        mesh.run(PATIENCE);
        assert!(
            mesh.nodes
                .iter()
                .all(|node| node.surveys.deadline().is_none())
        );
    }
}

#[test]
fn watching_takes_a_hundredth_of_the_air() {
    const WATCHED: Duration = Duration::from_secs(400);
    for (shape, watchers) in [([5, 3], &[0][..]), ([3, 2], &[0, 2, 4])] {
        let mut mesh = Mesh::new(1, shape, &[], 0.2);
        let (mut open, mut surveys) = (Vec::new(), 0);
        while mesh.now < WATCHED {
            for &watcher in watchers {
                let own = &mut mesh.nodes[watcher].surveys;
                let ended = open.extract_if(.., |(asker, _)| *asker == watcher);
                ended.for_each(|(_, id)| own.charge(mesh.now, id));
                if own.budget.is_rested(mesh.now) {
                    open.push((watcher, own.ask(mesh.now, vec![1]).unwrap()));
                    surveys += 1;
                }
                mesh.run(Duration::from_secs(1));
            }
        }
        let share = mesh.airtime / WATCHED.as_secs_f32();
        println!("{shape:?}: {surveys} surveys took {share} of the air");
        assert!((0.005..0.0125).contains(&share) && surveys > 7);
    }
}

#[test]
fn a_question_goes_round_an_old_router_and_stops_at_one_with_another_key() {
    let keys = [
        b"one secret that is long enough...",
        b"and another secret, just as long.",
    ];
    let keys = keys.map(|secret| Key::new(secret).unwrap());
    let mut mesh = Mesh::new(1, [3, 2], &keys[..1], 0.0);
    mesh.nodes[1].old = true;
    mesh.nodes[5].router.set_keys(&keys[1..], false);
    assert_eq!(mesh.survey().0, [0, 3, 4].into());
}

fn question(id: u8, authenticated: bool) -> Delivery {
    Delivery {
        from: NeighborKey::default(),
        authenticated,
        records: vec![(kind::QUESTION, vec![0, 0, 0, id, 9, 1])],
    }
}

#[test]
fn a_stranger_gets_little_more_than_it_sent_and_only_so_often() {
    let sent = |authenticated| {
        let mut surveys = Surveys::new(1);
        surveys.hear(Duration::ZERO, &question(0, authenticated));
        answer(&mut surveys, Duration::ZERO, &[0; MAX_REPLY]);
        let messages = (0..2000).flat_map(|tick| surveys.poll(TICK * tick, Vec::new));
        messages.map(|l| 40 + mail::size(&l.records)).sum::<usize>()
    };
    assert!((1..=3 * 48).contains(&sent(false)) && sent(true) > MAX_REPLY);

    let mut surveys = Surveys::new(1);
    (0..200).for_each(|id| surveys.hear(Duration::ZERO, &question(id, true)));
    let answered = answer(&mut surveys, Duration::ZERO, &[]);
    let asked = (0..200).filter_map(|_| surveys.ask(Duration::ZERO, Vec::new()));
    assert_eq!((answered, asked.count()), (16, 8));
}

#[test]
fn garbled_mail_is_survived() {
    let mut mesh = Mesh::new(1, [2, 1], &[], 0.0).with_camera();
    let (node, rng) = (&mut mesh.nodes[1], &mut mesh.rng);
    let flow = node.flow.unwrap().tuple.id().to_be_bytes();
    for tick in 0..20_000 {
        let (now, mut mail) = (mesh.now + TICK * tick, question(0, rng.bool()));
        mail.from.mac = mac(rng.usize(..2));
        let survey = (tick / 500).to_be_bytes();
        mail.records = Vec::from_iter((0..rng.u8(..4)).map(|_| {
            let kind = rng.u8(kind::QUESTION..=kind::TERMS);
            let head = if kind == kind::TERMS {
                &flow[..]
            } else {
                &survey
            };
            let mut body = [head, &[(); 40].map(|()| rng.u8(..) >> rng.u8(..8))].concat();
            body.truncate(rng.usize(..48));
            (kind, body)
        }));
        node.surveys.hear(now, &mail);
        node.inheritance.hear(now, &node.router, &mail);
        answer(&mut node.surveys, now, &[0; 300]);
        let mut messages = node.surveys.poll(now, Vec::new);
        messages.extend(node.inheritance.update(now, &node.router));
        assert!(
            messages
                .iter()
                .all(|l| mail::size(&l.records) <= mail::ROOM)
        );
        let allowed =
            |terms: &Terms| terms.tolerance <= Terms::DEFAULT.tolerance && terms.weight > 0;
        assert!(node.inheritance.overrides().values().all(allowed));
    }
}

#[test]
fn a_class_holds_along_the_path_except_where_a_router_has_its_own() {
    let mut mesh = Mesh::new(1, [5, 1], &[], 0.2).with_camera();
    mesh.run(Duration::from_secs(10));
    assert_eq!(mesh.messages, 0);
    mesh.give_class(0, 2560, Share::ALL);
    mesh.give_class(2, 512, Share::percent(10));
    mesh.run(Duration::from_secs(2));
    let weights = [None, Some(2560), None, Some(2560), Some(2560)];
    for _ in 0..60 {
        assert_eq!(mesh.overridden_weights(), weights);
        mesh.run(Duration::from_secs(1));
    }
    let classes = mesh.classes();
    let names = Vec::from_iter(classes.iter().map(|class| &class.name));
    assert_eq!(names, ["of-0", "of-0", "of-2", "of-0", "of-0"]);
    assert_eq!(classes[4].terms.tolerance, Terms::DEFAULT.tolerance);
    // A report in four seconds for each hop, after the first few.
    assert!(mesh.messages < 4 * (62 / 4 + 10), "{}", mesh.messages);
}

#[test]
fn a_preference_crosses_ten_hops_in_two_seconds_and_ends_as_promptly() {
    let mut mesh = Mesh::new(2, [11, 1], &[], 0.2).with_camera();
    let flows = Selector::Address(CAMERA);
    for seconds in [None, Some(3)] {
        let preference = Preference {
            flows,
            weight: 1024,
            until: seconds.map(|seconds| mesh.now + Duration::from_secs(seconds)),
        };
        for node in &mut mesh.nodes {
            (node.inheritance).prefer(mesh.now, &node.router, preference, false);
        }
        mesh.run(Duration::from_secs(2));
        assert_eq!(mesh.overridden_weights(), [Some(1024); 11]);
        let origins = mesh.classes().into_iter().map(|class| class.origin);
        assert!(
            origins.eq([Origin::Preferred]
                .into_iter()
                .chain([Origin::Inherited; 10]))
        );
        mesh.run(Duration::from_secs(1));
        let first = &mut mesh.nodes[0];
        if seconds.is_none() {
            assert_eq!(first.inheritance.undo(mesh.now, &first.router, flows), 1);
        }
        mesh.run(Duration::from_secs(2));
        assert_eq!(mesh.overridden_weights(), [None; 11]);
    }
    mesh.run(Duration::from_secs(2));
    let messages = mesh.messages;
    mesh.run(Duration::from_secs(10));
    assert_eq!(mesh.messages, messages);
}

#[test]
fn a_flow_is_named_by_id_or_by_an_end() {
    for text in [
        "00c0ffee",
        "10.0.0.1",
        "10.0.0.1:5004",
        "fd00::1",
        "[fd00::1]:5004",
    ] {
        assert_eq!(text.parse::<Selector>().unwrap().to_string(), text);
    }
    for text in ["", "camera", "5004", "+0c0ffee", "10.0.0.1:"] {
        assert!(text.parse::<Selector>().is_err(), "{text}");
    }
}

#[test]
fn a_flow_is_late_by_what_its_path_has_added_until_the_path_changes() {
    let mut mesh = Mesh::new(1, [2, 1], &[], 0.0).with_camera();
    let (node, mut now) = (&mut mesh.nodes[1], mesh.now);
    let mut flow = node.flow.unwrap();
    let mut after = |epochs, run, behind_ms: u64| {
        for _ in 0..epochs {
            now += EPOCH;
            let clock = |behind_ms| stamp::time(now.as_nanos() as u64 - behind_ms * 1_000_000);
            let sample = &mut flow.rx.sample;
            (sample.stamp.version_run, sample.time) = (stamp::VERSION << 4 | run, clock(0));
            sample.packets += 10;
            sample.stamp.sent = Be16::new(sample.packets as u16);
            (sample.stamp.offered, sample.stamp.time) = (sample.stamp.sent, Be16::new(clock(0)));
            sample.stamp.origin_time = Be16::new(clock(behind_ms));
            flow.rx.packets = flow.rx.sample.packets;
            node.router.read(now, flow.tuple.id(), &flow);
            node.router.close_epoch(now);
        }
        (10.0 * node.router.meters()[&flow.tuple.id()].path_delay.unwrap().0).round()
    };
    // A new run, from a router whose clock differs by 700 ms.
    let before = after(8, 1, 700);
    (900..1700)
        .step_by(200)
        .for_each(|behind| _ = after(1, 1, behind));
    assert_eq!(
        [before, after(24, 1, 1700), after(4, 2, 1700)],
        [0.0, 10.0, 0.0]
    );
}

#[test]
fn a_command_does_not_cross_a_router_that_seals_for_strangers() {
    let mut mesh = Mesh::new(1, [4, 1], &[], 0.0);
    mesh.nodes[2].surveys.seals_for_strangers = true;
    let id = mesh.nodes[0].surveys.command(mesh.now, vec![1]).unwrap();
    mesh.run(PATIENCE);
    let replies = mesh.nodes[0].surveys.replies(id);
    let answered = BTreeSet::from_iter(replies.iter().map(|reply| reply[0]));
    assert_eq!(answered, [0, 1, 2].into());
    assert_eq!(mesh.survey().0.len(), 4);
}
