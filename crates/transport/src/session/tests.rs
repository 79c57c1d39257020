//! A client and a server joined in virtual time, by a wire that the test can tamper with.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::{Client, Route, Server};
use crate::stream::{Ecn, Inbound, Label, Outbound};
use crate::wire::{Data, Feedback, Frame, Piece, Run};
use crate::{Algorithm, Key, NetworkState, Options};

const DELAY: Duration = Duration::from_millis(10);

fn route(port: u16) -> Route {
    Route {
        peer: SocketAddr::from(([192, 0, 2, 1], port)),
        local: None,
    }
}

fn key(byte: u8) -> Option<Key> {
    Some(Key::new(&[byte; 16]).unwrap())
}

fn client(now: Duration, cc: Algorithm, key: Option<Key>) -> Client {
    Client::new(
        now,
        route(7).peer,
        Options {
            cc,
            key,
            ..Options::default()
        },
    )
}

struct Pair {
    now: Duration,
    client: Client,
    server: Server,
    route: Route,
    /// Gives the traffic class that a packet arrives with, or drops it.
    path: Box<dyn FnMut(u8) -> Option<u8>>,
    /// Longer IP packets vanish.
    mtu: usize,
    forward: VecDeque<(Duration, u8, Vec<u8>)>,
    back: VecDeque<(Duration, Vec<u8>)>,
    /// Every packet that went each way.
    taps: [Vec<Vec<u8>>; 2],
    offered: Vec<Bytes>,
    delivered: Vec<Bytes>,
}

impl Pair {
    fn new(cc: Algorithm) -> Self {
        let now = Duration::ZERO;
        Self {
            now,
            client: client(now, cc, key(1)),
            server: Server::new(now, key(1)),
            route: route(1),
            path: Box::new(Some),
            mtu: 1500,
            forward: VecDeque::new(),
            back: VecDeque::new(),
            taps: Default::default(),
            offered: Vec::new(),
            delivered: Vec::new(),
        }
    }

    /// Offers 50 datagrams a second, of 0 to 2000 bytes. Returns how many arrived.
    fn stream(&mut self, seconds: usize) -> usize {
        let before = self.delivered.len();
        for _ in 0..50 * seconds {
            let n = self.offered.len();
            let datagram = Bytes::from(format!("secret {n:3}").repeat(n * 37 % 201));
            self.offered.push(datagram.clone());
            self.client
                .stream
                .push(self.now, datagram, Label::default());
            self.idle(20);
        }
        self.delivered.len() - before
    }

    fn idle(&mut self, millis: u64) {
        for _ in 0..millis / 2 {
            self.now += Duration::from_millis(2);
            self.step();
        }
    }

    fn step(&mut self) {
        let now = self.now;
        while let Some((_, packet)) = self.back.pop_front_if(|(at, _)| *at <= now) {
            self.client.on_packet(now, &packet);
        }
        let mut packet = Vec::new();
        while let Some(class) = self.client.poll_transmit(now, &mut packet) {
            let class = (self.path)(class).filter(|_| packet.len() + 28 <= self.mtu);
            self.forward
                .extend(class.map(|class| (now + DELAY, class, packet.clone())));
            self.taps[0].push(std::mem::take(&mut packet));
        }
        assert!(self.client.timeout() > now, "the sender would spin");

        let mut replies = Vec::new();
        while let Some((_, class, packet)) = self.forward.pop_front_if(|(at, ..)| *at <= now) {
            replies.extend(self.server.on_packet(
                now,
                self.route,
                Ecn::from_traffic_class(class),
                &packet,
            ));
        }
        replies.extend(std::iter::from_fn(|| {
            Some(self.server.poll_transmit(now)?.1)
        }));
        self.back
            .extend(replies.iter().map(|reply| (now + DELAY, reply.clone())));
        self.taps[1].extend(replies);
        self.delivered
            .extend(std::iter::from_fn(|| self.server.poll_datagram(now)));
        assert!(
            self.server.timeout().is_none_or(|timeout| timeout > now),
            "the receiver would spin"
        );
    }
}

#[test]
fn every_algorithm_delivers_everything_in_order_through_loss() {
    for cc in Algorithm::ALL {
        let mut pair = Pair::new(cc);
        let mut count = 0;
        pair.path = Box::new(move |class| {
            count += 1;
            (count % 31 != 0).then_some(class)
        });
        pair.stream(3);
        pair.idle(600);
        assert!(
            pair.delivered == pair.offered,
            "{cc}: {:?}",
            pair.client.stats()
        );
        assert!(pair.client.stats().retransmitted_packets > 0);
        assert!(
            !pair.taps[0]
                .concat()
                .windows(6)
                .any(|window| window == b"secret")
        );
    }
}

#[test]
fn a_lost_last_packet_is_recovered() {
    let mut pair = Pair::new(Algorithm::Adtfrc);
    pair.idle(1000);
    pair.path = Box::new(|_| None);
    pair.client
        .stream
        .push(pair.now, "last".into(), Label::default());
    pair.idle(4);
    pair.path = Box::new(Some);
    pair.idle(200);
    assert_eq!(pair.delivered, ["last"]);
}

#[test]
fn no_data_leaves_until_the_receiver_has_proved_itself() {
    for server_key in [key(2), None] {
        let mut pair = Pair::new(Algorithm::Tfrc);
        pair.server = Server::new(pair.now, server_key);
        assert_eq!(pair.stream(2), 0);
        assert_eq!(pair.client.stats().sent_packets, 0);
        assert!(pair.taps[1].is_empty());
    }
}

#[test]
fn a_replayed_session_gets_one_small_reply_and_delivers_nothing() {
    let mut pair = Pair::new(Algorithm::Tfrc);
    pair.stream(1);
    let mut server = Server::new(pair.now, key(1));
    let replies: Vec<_> = pair.taps[0]
        .iter()
        .filter_map(|packet| server.on_packet(pair.now, route(1), Ecn::NotEct, packet))
        .collect();
    assert!(matches!(&replies[..], [welcome] if welcome.len() <= pair.taps[0][0].len()));
    assert_eq!(server.poll_datagram(pair.now), None);
    assert_eq!(server.stats(pair.now).sessions, 0);
}

#[test]
fn a_flood_of_hellos_is_rate_limited() {
    let mut pair = Pair::new(Algorithm::Tfrc);
    pair.step();
    let hello = &pair.taps[0][0];
    let replies = (0..200).filter_map(|port| {
        pair.server
            .on_packet(pair.now, route(port), Ecn::NotEct, hello)
    });
    assert_eq!(replies.count(), 11);
}

#[test]
fn replayed_or_altered_feedback_changes_nothing() {
    let mut pair = Pair::new(Algorithm::Tfrc);
    pair.stream(1);
    let (_, fresh) = pair.back.pop_back().unwrap_or_else(|| {
        pair.idle(10);
        pair.back.pop_back().unwrap()
    });
    let altered = (0..fresh.len()).flat_map(|index| {
        let mut flipped = fresh.clone();
        flipped[index] ^= 1;
        [flipped, fresh[..index].to_vec()]
    });
    let replayed = pair.taps[1][..20].iter().chain(&pair.taps[0]).cloned();
    let mut expected = pair.client.stats();
    for packet in altered.chain(replayed) {
        pair.client.on_packet(pair.now, &packet);
        expected.rejected_packets += 1;
    }
    assert_eq!(pair.client.stats(), expected);
}

#[test]
fn either_end_may_restart() {
    let mut pair = Pair::new(Algorithm::Adtfrc);
    pair.stream(1);
    pair.server = Server::new(pair.now, key(1));
    pair.stream(3);
    assert!(pair.stream(1) >= 49);
    assert_eq!(pair.client.stats().sessions, 2);

    (pair.client, pair.route) = (client(pair.now, Algorithm::Wmpld, key(1)), route(2));
    pair.stream(4);
    assert!(pair.stream(1) >= 49);
    assert_eq!(pair.server.stats(pair.now).cc, Some(Algorithm::Wmpld));
}

#[test]
fn a_sender_that_moves_keeps_its_session_and_a_replay_moves_nothing() {
    let mut pair = Pair::new(Algorithm::Delay);
    pair.stream(1);
    pair.route = route(2);
    pair.stream(1);
    pair.idle(100);
    for packet in &pair.taps[0][..50] {
        pair.server
            .on_packet(pair.now, route(3), Ecn::NotEct, packet);
    }
    assert_eq!(pair.server.stats(pair.now).peer, Some(route(2).peer));
    assert_eq!(pair.delivered, pair.offered);
    assert_eq!(pair.server.stats(pair.now).sessions, 1);
}

#[test]
fn the_mtu_of_a_black_hole_is_found_and_followed() {
    let mut pair = Pair::new(Algorithm::Delay);
    // The second is found when losses begin, and the third when a larger size is tried again.
    for (mtu, seconds) in [(1350, 5), (700, 12), (1420, 31)] {
        pair.mtu = mtu;
        pair.stream(seconds.min(12));
        pair.idle(1000 * (seconds as u64).saturating_sub(12));
        let (sent, before) = (pair.taps[0].len(), pair.client.stats().lost_packets);
        for len in mtu - 100..mtu - 70 {
            (pair.client.stream).push(pair.now, vec![0; len].into(), Label::default());
            pair.idle(40);
        }
        let longest = pair.taps[0][sent..].iter().map(|packet| packet.len() + 28);
        let longest = longest.filter(|&len| len <= mtu).max().unwrap();
        assert!(longest >= mtu - 8, "{longest} of {mtu}");
        assert_eq!(pair.client.stats().lost_packets, before, "{mtu}");
    }
}

#[test]
fn a_ceiling_holds_until_it_is_lifted() {
    let mut pair = Pair::new(Algorithm::Delay);
    pair.stream(1);
    pair.client.stream.set_ceiling(Some(100_000));
    let before = pair.client.stats().sent_bytes;
    pair.stream(2);
    let stats = pair.client.stats();
    assert!((22_000..28_000).contains(&(stats.sent_bytes - before)));
    assert!(stats.allowed_bps < 100_000);
    pair.client.stream.set_ceiling(None);
    pair.stream(1);
    assert!(pair.stream(1) >= 49);
}

#[test]
fn a_second_sender_cannot_take_over_a_live_stream() {
    let mut pair = Pair::new(Algorithm::Tfrc);
    pair.stream(1);
    let (mut second, mut hello) = (client(pair.now, Algorithm::Tfrc, key(1)), Vec::new());
    second.poll_transmit(pair.now, &mut hello);
    second.on_packet(
        pair.now,
        &pair
            .server
            .on_packet(pair.now, route(2), Ecn::NotEct, &hello)
            .unwrap(),
    );
    assert_eq!(second.stats().sessions, 0);
    assert!(pair.stream(1) >= 49);
}

#[test]
fn a_short_outage_keeps_the_session_and_a_long_one_closes_it() {
    for (seconds, state, sessions) in [
        (4, NetworkState::Disconnected, 1),
        (11, NetworkState::Connecting, 2),
    ] {
        let mut pair = Pair::new(Algorithm::Adtfrc);
        pair.stream(1);
        pair.path = Box::new(|_| None);
        pair.stream(seconds);
        assert_eq!(
            (pair.client.stats().state, pair.client.stats().allowed_bps),
            (state, 0)
        );
        pair.path = Box::new(Some);
        pair.stream(2);
        assert!(pair.stream(1) >= 49);
        assert_eq!(pair.client.stats().sessions, sessions);
    }
}

#[test]
fn ecn_is_given_up_where_it_is_cleared_or_dropped() {
    let paths: [fn(u8) -> Option<u8>; 2] = [
        |class| Some(class & !3),
        |class| (class & 3 == 0).then_some(class),
    ];
    for (path, cc) in paths
        .into_iter()
        .flat_map(|path| [(path, Algorithm::Tfrc), (path, Algorithm::Adtfrc)])
    {
        for working_at_first in [false, true] {
            let mut pair = Pair::new(cc);
            if working_at_first {
                pair.stream(1);
                assert!(pair.client.stats().ecn);
            }
            pair.path = Box::new(path);
            pair.stream(9);
            assert!(
                pair.stream(1) >= 45,
                "{cc}, {working_at_first}: {:?}",
                pair.client.stats()
            );
            assert!(!pair.client.stats().ecn);
        }
    }
}

#[test]
fn marks_slow_every_algorithm_down() {
    for cc in Algorithm::ALL {
        let mut pair = Pair::new(cc);
        pair.path = Box::new(|class| Some(if class & 3 == 0 { class } else { class | 3 }));
        pair.stream(2);
        assert!(pair.stream(1) < 10, "{cc}: {:?}", pair.client.stats());
    }
}

/// Numbers that are often small or extreme.
fn edgy() -> impl Strategy<Value = u32> {
    prop_oneof![
        0..4_u32,
        0..64_u32,
        Just(u32::MAX),
        Just(i32::MAX as u32),
        any::<u32>()
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn any_bytes_decode_to_what_they_encode_or_to_nothing(kind in 0..9_u8, rest in prop::collection::vec(0..3_u8, 0..64)) {
        let bytes = [&[kind][..], &rest].concat();
        if let Some(frame) = Frame::decode(&bytes) {
            let mut again = Vec::new();
            frame.encode(&mut again);
            prop_assert_eq!(again.len(), bytes.len());
        }
    }

    /// A peer that has the key can still send nonsense.
    #[test]
    fn nonsense_from_the_peer_breaks_neither_end(cc in 1..=10_u8, steps in prop::collection::vec(prop::array::uniform8(edgy()), 100)) {
        let (cc, mut now) = (Algorithm::from_wire(cc).unwrap(), Duration::ZERO);
        let mut outbound = Outbound::new(now, Options { cc, max_bps: Some(8_000_000), ..Options::default() }, 55);
        let mut inbound = Inbound::default();
        outbound.open(now, DELAY);
        inbound.open(now, Box::new(move || cc.classifier()));
        for [wait, connection, seq, time, rtt, a, b, c] in steps {
            now += Duration::from_micros((wait % 3_000_000).into());
            let (connection, rtt) = (connection as u16 % 2, Duration::from_micros(rtt.into()));
            outbound.push(now, vec![0; a as usize % 3000].into(), Label::default());
            while outbound.poll_transmit(now).is_some() {}
            outbound.on_feedback(now, &Feedback {
                connection,
                echo: seq,
                held: rtt,
                receive_rate: a,
                loss_event_rate: f64::from(b) / f64::from(u32::MAX),
                missing: vec![Run { first: c, count: a as u16 }],
                ..Feedback::default()
            });
            prop_assert!((0.0..=1e6).contains(&outbound.rate()));

            let total = (b as u16).max(1);
            let piece = Piece { datagram: a, offset: c as u16 % total, total, hold: rtt, bytes: "x".into() };
            inbound.on_data(now, Data { connection, seq, sent_us: time, rtt, piece: Some(piece), parity: None }, 81, Ecn::from_traffic_class(c as u8));
            while let Some(feedback) = inbound.poll_feedback(now) {
                prop_assert!((0.0..=1.0).contains(&feedback.loss_event_rate));
            }
        }
    }
}
