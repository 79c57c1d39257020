//! The law on a fluid model of one hop, and on arbitrary reports. `cargo sim model` has the radio.

mod chain;
mod crowd;
mod groups;
mod hostile;
mod keys;
mod priority;
mod tallies;

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr};

use faircast_common::Mac;
use faircast_common::control::NeighborKey;
use faircast_common::flow::{Flow, Offer};
use faircast_common::header::UDP;
use faircast_common::report::{Header, kind};
use faircast_common::share::Share;
use faircast_common::stamp::{self, Be16, Stamp};
use faircast_common::tuple::{self, Tuple};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::exchange::records;
use crate::units::{Airtime, Rate};

const SENDER: Mac = [2, 0, 0, 0, 0, 1];
const LOCALHOST: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

fn router(number: u8, law: Law) -> Router {
    let mut router = Router::new(Duration::ZERO, law, Mode::Enforce, number.into());
    let interface = Interface {
        mac: [2, 0, 0, 0, 1, number],
        mtu: 1500,
        address: None,
    };
    router.set_port(Duration::ZERO, 0, Some(interface));
    router
}

fn report(kind: u8, body: &[u8]) -> Vec<u8> {
    let header = Header {
        mac: SENDER,
        mtu: 1500,
    };
    [&header.to_bytes()[..], &[kind, body.len() as u8], body].concat()
}

/// One flow that reaches a router through a queue. What the router asks takes a second to bite.
struct Hop {
    router: Router,
    entry: Flow,
    now: Duration,
    rng: fastrand::Rng,
    pps: u32,
    bytes: u32,
    room: usize,
    queue: VecDeque<Stamp>,
    asked: VecDeque<(f32, f32)>,
    counts: [u16; 2],
    owed: f32,
    credit: f32,
}

impl Hop {
    fn new(pps: u32, room: usize, multicast: bool) -> Self {
        let mut entry = Flow::default();
        let group = IpAddr::from([239, 1, 1, 1]);
        entry.tuple = Tuple {
            dst: tuple::words(group),
            protocol: UDP,
            multicast: multicast.into(),
            ..Tuple::default()
        };
        entry.rx.port = 1;
        let mut router = router(0, Law::Level);
        router.set_groups(crate::groups::Setting {
            members: [group].into(),
            ..Default::default()
        });
        Self {
            router,
            entry,
            now: Duration::ZERO,
            rng: fastrand::Rng::with_seed(pps.into()),
            pps,
            bytes: 500,
            room,
            queue: VecDeque::new(),
            asked: [(0.0, 0.0); 4].into(),
            counts: [0; 2],
            owed: 0.0,
            credit: 0.0,
        }
    }

    /// `air` gives the hop's capacity, as a share of the flow, and its loss, when the neighbours
    /// stand at a level. Returns the flow's delivery and the neighbours' mean level.
    fn run(&mut self, seconds: u32, air: impl Fn(f32) -> (f32, f32)) -> (f32, f32) {
        let (before, mut levels) = (self.entry.rx.packets, 0.0);
        for _ in 0..4 * seconds {
            let (own, neighbors) = self.asked.pop_front().unwrap();
            levels += neighbors;
            for _ in 0..self.pps / 4 {
                self.packet_time(own, air(neighbors));
            }
            self.router.read(self.now, 1, &self.entry);
            self.router.close_epoch(self.now);
            let of = |causes: [Cause; 2]| {
                let asked = self
                    .router
                    .complaints()
                    .filter(|c| causes.contains(&c.cause));
                asked.map(|c| c.lambda).fold(0.0, f32::max)
            };
            let asked = (
                of([Cause::Queue, Cause::Link]),
                of([Cause::Queue, Cause::Collision]),
            );
            self.asked.push_back(asked);
        }
        let delivered = (self.entry.rx.packets - before) as f32;
        (
            delivered / (seconds * self.pps) as f32,
            levels / (4 * seconds) as f32,
        )
    }

    fn packet_time(&mut self, level: f32, (capacity, loss): (f32, f32)) {
        self.now += Duration::from_secs(1) / self.pps;
        let nanos = self.now.as_nanos() as u64;
        self.counts[0] = self.counts[0].wrapping_add(1);
        self.owed += level;
        if self.owed >= 1.0 {
            self.owed -= 1.0;
        } else {
            self.counts[1] = self.counts[1].wrapping_add(1);
            let (level, time) = (Share::from_f32(level), Be16::new(stamp::time(nanos)));
            self.queue.push_back(Stamp {
                version_run: stamp::VERSION << 4,
                lambda: level.to_byte(),
                survival: level.rest().to_byte(),
                offered: Be16::new(self.counts[0]),
                sent: Be16::new(self.counts[1]),
                time,
                origin_time: time,
                ..Stamp::default()
            });
            self.queue.truncate(self.room);
        }
        self.credit = self.credit.min(1.0) + capacity;
        while self.credit >= 1.0
            && let Some(stamp) = self.queue.pop_front()
        {
            self.credit -= 1.0;
            if self.rng.f32() >= loss {
                self.entry.rx.count(Offer::single(self.bytes));
                self.entry
                    .sample(stamp, SENDER, nanos, self.router.flows.epoch);
            }
        }
    }
}

fn complaint() -> impl Strategy<Value = Complaint> {
    let body = prop::collection::vec(any::<u8>(), 22);
    (0..5_u8, body).prop_map(|(cause, mut body)| {
        body[0] = cause << 4 | body[0] & 0x0f;
        Complaint::decode(&body).unwrap()
    })
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn a_starved_flow_finds_the_common_level_and_lets_go(
        unaided in 0.1_f32..0.7,
        gain in 0.7_f32..2.0,
        quarter_rate in 6_u32..100,
        room in 8_u64..200,
    ) {
        let mut hop = Hop::new(4 * quarter_rate, room as usize, false);
        let air = |level: f32| (unaided + gain * level, 0.0);
        let fair = 1.0 - (1.0 - unaided) / (1.0 + gain);
        hop.run(30, air);
        let (delivery, level) = hop.run(30, air);
        prop_assert!(delivery.min(1.0 - level) > 0.92 * fair, "{delivery} and {level}, not {fair}");
        hop.run(14, |_| (3.0, 0.0));
        prop_assert!(hop.run(1, |_| (3.0, 0.0)).0 > 0.99);
        hop.run(40, |_| (3.0, 0.0));
        prop_assert_eq!(hop.router.complaints().count(), 0);
    }

    #[test]
    fn nobody_yields_for_long_to_noise(loss in 0.05_f32..0.5, quarter_rate in 4_u32..50, multicast: bool) {
        let mut hop = Hop::new(4 * quarter_rate, 50, multicast);
        let (_, level) = hop.run(900, |_| (3.0, loss));
        prop_assert!(level < 0.06, "{level}");
    }

    #[test]
    fn neighbours_yield_to_collisions(loss in 0.25_f32..0.5, quarter_rate in 5_u32..50) {
        let mut hop = Hop::new(4 * quarter_rate, 50, true);
        let (delivery, level) = hop.run(300, |level| (3.0, loss * (1.0 - 1.8 * level).max(0.0)));
        prop_assert!(delivery > 1.0 - 0.85 * loss && level < loss, "{delivery} at {level}");
    }

    #[test]
    fn a_link_that_is_just_slow_ends_up_thinning_itself(capacity in 0.3_f32..0.8, quarter_rate in 6_u32..100) {
        let mut hop = Hop::new(4 * quarter_rate, 50, false);
        hop.run(30, |_| (capacity, 0.0));
        let (delivery, level) = hop.run(120, |_| (capacity, 0.0));
        prop_assert!(delivery > 0.9 * capacity && level < 0.08, "{delivery} at {level}");
    }
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn records_survive_the_wire_and_a_longer_future(complaint in complaint(), tally: [u8; 26], extra: [u8; 3]) {
        let mut body = complaint.encode();
        prop_assert_eq!(Complaint::decode(&body), Some(complaint));
        body.resize(22, 0);
        prop_assert_eq!(Complaint::decode(&[&body[..], &extra].concat()), Some(complaint));
        prop_assert_eq!(Tally::decode(&[&tally[..], &extra].concat()).unwrap().encode(), tally);
        prop_assert_eq!(Tally::decode(&tally[..25]), None);
    }

    #[test]
    fn whatever_is_heard_is_passed_on_briefly_and_expires(
        complaints in prop::collection::vec(complaint(), 0..40),
        garbage in prop::collection::vec((0..=kind::GROUP_LOSS, prop::collection::vec(any::<u8>(), 0..40)), 0..10),
        paper: bool,
    ) {
        let mut router = router(0, if paper { Law::Paper } else { Law::Level });
        let complaints = complaints.iter().map(|complaint| (kind::COMPLAINT, complaint.encode()));
        for (kind, body) in complaints.chain(garbage) {
            let bytes = report(kind, &body);
            prop_assert_eq!(router.receive(Duration::ZERO, 0, LOCALHOST, &bytes, |_| None), Ok(()));
            prop_assert!(router.receive(Duration::ZERO, 0, LOCALHOST, &bytes[..11], |_| None).is_err());
        }
        for epoch in 1..32 {
            router.close_epoch(EPOCH * epoch);
            // Six complaints, and four group losses of up to 39 bytes.
            prop_assert!(router.reports(EPOCH * epoch).iter().all(|report| report.bytes.len() < 160 + 4 * 39));
        }
        prop_assert_eq!(router.close_epoch(EPOCH * 32).levels[0], Share::NONE);
    }
}

#[test]
fn an_exempt_flood_is_handed_back_to_codel() {
    let mut hop = Hop::new(100, 500, false);
    let invited = |hop: &Hop| hop.router.level.invitations().next().map(|(_, it)| it.ecn);
    assert_eq!(invited(&hop), None);
    hop.run(5, |_| (2.0, 0.0));
    assert_eq!(invited(&hop), Some(true));
    // No thinning keeps up with this.
    hop.run(6, |_| (0.1, 0.0));
    assert_eq!(invited(&hop), Some(false));
    hop.run(10, |_| (2.0, 0.0));
    assert_eq!(invited(&hop), Some(true));
}

#[test]
fn counts_that_jump_are_not_taken_for_loss() {
    let mut hop = Hop::new(48, 50, false);
    hop.run(12, |_| (2.0, 0.0));
    hop.counts = hop.counts.map(|count| count.wrapping_add(26_000));
    hop.run(1, |_| (2.0, 0.0));
    assert_eq!(hop.router.meters()[&1].hop.share(), Some(0.0));
}

#[test]
fn a_complaint_travels_as_far_as_its_hops_and_no_further() {
    let mut chain: Vec<_> = (0..5).map(|number| router(number, Law::Level)).collect();
    let complaint = Complaint {
        hops_left: 3,
        lambda: 0.25,
        ..Complaint::blank(Cause::Queue, SENDER, None)
    };
    let first = report(kind::COMPLAINT, &complaint.encode());
    chain[0]
        .receive(Duration::ZERO, 0, LOCALHOST, &first, |_| None)
        .unwrap();
    for now in (0..2000).map(Duration::from_millis) {
        for from in 0..chain.len() - 1 {
            for report in chain[from].reports(now) {
                chain[from + 1]
                    .receive(now, 0, LOCALHOST, &report.bytes, |_| None)
                    .unwrap();
            }
        }
    }
    let levels = chain
        .iter_mut()
        .map(|router| router.close_epoch(Duration::from_secs(2)).levels[0].to_byte());
    assert_eq!(levels.collect::<Vec<_>>(), [64, 64, 64, 0, 0]);
}

#[test]
fn a_report_has_the_documented_bytes() {
    let complaint = Complaint {
        hops_left: 4,
        sequence: 7,
        lambda: 0.25,
        load: Load {
            rate: Rate(16384.0),
            cost: Some(Airtime(1.0 / 4096.0)),
            is_group: true,
            is_copied: false,
        },
        spare_hops: 2,
        headroom: 2.0,
        subject: 0x1122_3344,
        ..Complaint::blank(Cause::Collision, SENDER, Some([10, 0, 0, 1].into()))
    };
    let expected = b"\xfc\x01\x02\0\0\0\0\x01\x05\xdc\x01\x16\x24\x07\x40\0\x70\x11\x22\x33\x44\x02\0\0\0\0\x01\x0a\0\0\x01\x12\x08\x40";
    assert_eq!(report(kind::COMPLAINT, &complaint.encode()), expected);
}

#[test]
fn a_healthy_router_only_says_hello() {
    let mut hop = Hop::new(100, 50, false);
    let mut reports = 0;
    for _ in 0..80 {
        assert_eq!(hop.run(1, |_| (3.0, 0.0)), (1.0, 0.0));
        reports += hop.router.reports(hop.now).len();
    }
    assert!((10..=14).contains(&reports), "{reports}");
}
