//! The mesh key, against an eavesdropper who can send anything.

use faircast_base::Key;

use super::chain::{Chain, mac};
use super::*;
use crate::exchange::auth::Auth;
use crate::exchange::neighbors;

fn key(name: u8) -> Key {
    Key::new(&[name; 32]).unwrap()
}

fn keyed(len: usize, law: Law) -> Chain {
    let mut chain = Chain::new(len, law);
    for router in &mut chain.routers {
        router.set_keys(&[key(1)], false);
    }
    chain.run(3);
    chain
}

fn complaint(sequence: u8) -> Complaint {
    Complaint {
        hops_left: 4,
        sequence,
        lambda: 0.5,
        ports: 1,
        ..Complaint::blank(Cause::Queue, SENDER, None)
    }
}

impl Chain {
    /// Gives the first router a complaint to pass on. True if the last obeys it in time.
    fn carries_a_complaint(&mut self) -> bool {
        let sequence = self.now.as_secs() as u8;
        self.routers[0]
            .exchange
            .gossip
            .hear(self.now, complaint(sequence));
        self.run(2);
        let last = self.routers.last().unwrap();
        last.complaints().any(|c| c.sequence == sequence)
    }

    /// Plays router 1 all that router 0 has sent. Returns how many reports it believed.
    fn replay(&mut self) -> usize {
        let mut recorded = self.recorded.clone();
        recorded.retain(|(from, _)| *from == 0);
        let believed = recorded.iter().filter(|(_, report)| {
            self.tick();
            self.send(1, report)
        });
        believed.count()
    }

    fn is_met(&self) -> bool {
        let counts = self.routers.iter().map(|router| router.neighbors().count());
        counts.sum::<usize>() == 2 * (self.routers.len() - 1)
    }
}

#[test]
fn routers_with_the_key_meet_and_then_only_say_hello() {
    let mut chain = keyed(3, Law::Level);
    assert!(chain.is_met() && chain.carries_a_complaint());
    chain.run(20);
    chain.recorded.clear();
    chain.run(80);
    assert!((30..=42).contains(&chain.recorded.len()));
    assert!(
        chain
            .recorded
            .iter()
            .all(|(_, report)| report.len() == Header::LEN + 20)
    );
}

#[test]
fn routers_meet_although_half_of_all_reports_are_lost() {
    let mut chain = Chain::new(20, Law::Level);
    chain.loss = 0.5;
    for router in &mut chain.routers {
        router.set_keys(&[key(1)], false);
    }
    chain.run(90);
    for (number, router) in chain.routers.iter().enumerate() {
        let beside = (0..20_usize).filter(|other| other.abs_diff(number) == 1);
        for mac in beside.map(mac) {
            assert_eq!(router.shared_keys(NeighborKey { mac, port: 0 }), 1);
        }
    }
}

#[test]
fn no_key_or_another_key_counts_for_nothing() {
    for keys in [&[][..], &[key(2)]] {
        let mut chain = Chain::new(2, Law::Level);
        chain.routers[0].set_keys(keys, false);
        chain.routers[1].set_keys(&[key(1)], false);
        chain.run(10);
        assert!(!chain.carries_a_complaint());
        let counts = chain.routers[1].counts();
        assert_eq!(
            (counts.reports_received, chain.routers[1].peers().count()),
            (0, 0)
        );
        assert!(counts.reports_unauthenticated > 0);
    }
}

#[test]
fn every_bit_of_a_report_is_sealed() {
    let mut chain = keyed(2, Law::Level);
    chain.routers[0]
        .exchange
        .gossip
        .hear(chain.now, complaint(1));
    let report = chain.routers[0]
        .reports(chain.now + neighbors::HELLO)
        .remove(0)
        .bytes;
    for bit in 0..8 * report.len() {
        let mut forged = report.clone();
        forged[bit / 8] ^= 1 << (bit % 8);
        assert!(!chain.send(1, &forged), "bit {bit}");
        assert!(!chain.send(1, &report[..bit / 8]));
    }
    let appended = [&report[..], &[kind::GREETING, 0]].concat();
    assert!(!chain.send(1, &appended));
    assert!(chain.send(1, &report));
}

#[test]
fn a_recording_is_never_believed_whoever_restarts() {
    for restarted in [&[][..], &[0], &[1], &[0, 1]] {
        let mut chain = keyed(2, Law::Level);
        assert!(chain.carries_a_complaint());
        let goodbye = chain.routers[0].goodbyes().remove(0).bytes;
        assert!(chain.send(1, &goodbye) && !chain.is_met());
        chain.recorded.push((0, goodbye));
        chain.run(10);
        for &number in restarted {
            chain.restart(number).set_keys(&[key(1)], false);
        }
        // During the new handshake, after it, and once the sender has long been forgotten.
        assert_eq!(chain.replay() + chain.replay(), 0);
        chain.run(3);
        assert!(chain.is_met() && chain.carries_a_complaint());
        chain.routers[0].set_port(chain.now, 0, None);
        chain.run(130);
        assert_eq!(chain.replay() + chain.replay(), 0);
    }
}

#[test]
fn a_report_that_was_overtaken_counts_once() {
    let mut chain = keyed(2, Law::Level);
    let reports = Vec::from_iter(
        (0..100)
            .flat_map(|_| chain.routers[0].goodbyes())
            .map(|report| report.bytes),
    );
    let believed = [199, 100, 100, 72, 71, 199].map(|index| chain.send(1, &reports[index]));
    assert_eq!(believed, [true, true, false, true, false, false]);
}

#[test]
fn keys_come_change_and_go_node_by_node_without_a_report_lost() {
    let mut chain = Chain::new(3, Law::Level);
    chain.run(3);
    let steps = [
        (&[key(1)][..], true),
        (&[key(1)], false),
        (&[key(1), key(2)], false),
        (&[key(2)], false),
        (&[key(2)], true),
        (&[], false),
    ];
    for (keys, accept_unsigned) in steps {
        for number in 0..3 {
            chain.routers[number].set_keys(keys, accept_unsigned);
            chain.routers[number].greet(chain.now);
            assert!(chain.carries_a_complaint() && chain.is_met());
        }
        chain.run(3);
        for router in &chain.routers {
            assert_eq!(router.counts().reports_unauthenticated, 0);
            assert!(
                router
                    .neighbors()
                    .all(|(n, _)| router.shared_keys(n) == keys.len())
            );
        }
    }
}

#[test]
fn stamps_cannot_complain_in_the_place_of_reports() {
    // A stamp with a high lambda, which shows that all but one in a hundred packets were lost.
    let complaints = |mut chain: Chain, from: Mac| {
        for count in 0..40_u16 {
            let stamp = Stamp {
                version_run: stamp::VERSION << 4,
                lambda: 200,
                sent: Be16::new(100 * count),
                offered: Be16::new(100 * count),
                ..Stamp::default()
            };
            let flow = &mut chain.flows[1];
            (flow.tuple.protocol, flow.rx.port, flow.rx.packets) = (UDP, 1, count.into());
            flow.sample(
                stamp,
                from,
                chain.now.as_nanos() as u64,
                chain.orders[1].epoch,
            );
            (0..5).for_each(|_| chain.tick());
        }
        let router = &chain.routers[1];
        (
            router.complaints().count() > 0,
            router.demands().complaints.pop().is_some(),
        )
    };
    assert_eq!(complaints(Chain::new(2, Law::Paper), SENDER), (true, true));
    assert_eq!(complaints(keyed(2, Law::Paper), SENDER), (false, false));
    assert_eq!(complaints(keyed(2, Law::Paper), mac(0)), (true, false));
}

/// The tag is `hashlib.blake2s(report, key=key, person=b"fcreport", digest_size=8)` in Python.
#[test]
fn a_seal_has_the_documented_bytes() {
    let mut auth = Auth::new(0x0102_0304_0506_0708);
    auth.set_keys(&[Key::new(b"0123456789abcdef").unwrap()], false);
    let mut report = Header {
        mac: SENDER,
        mtu: 1500,
    }
    .to_bytes()
    .to_vec();
    auth.seal(&mut report);
    assert_eq!(report, b"\xfc\x01\x02\0\0\0\0\x01\x05\xdc\x06\x10\x01\x02\x03\x04\x05\x06\x07\x08\xa9\xd7\x42\x1b\x12\xec\x44\x9a");
}
