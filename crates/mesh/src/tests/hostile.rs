//! What a neighbour can do where there is no key: the agent and the kernel's decisions together.

use faircast_common::class::Terms;
use faircast_common::control::MAX_NEIGHBORS;
use faircast_common::flow::{Route, Tx, Verdict};

use super::chain::{Chain, mac};
use super::*;

/// Routers that forward the flow. One more receives it.
const HOPS: usize = 3;
const PACKETS_PER_TICK: u32 = 4;

#[derive(Clone, Debug)]
enum Forgery {
    /// With whether it names the flow, the link, or neither.
    Complaint(Complaint, u8),
    Stamp(Stamp),
    Tally(Stamp),
    /// In the name of the router before or after. 0 is a goodbye.
    Mtu(u16, bool),
    Replay(prop::sample::Index),
}

fn forgery() -> impl Strategy<Value = Forgery> {
    let stamp = || {
        (any::<[u8; 12]>(), any::<bool>()).prop_map(|(bytes, whole)| Stamp {
            version_run: stamp::VERSION << 4 | bytes[0] & 1,
            survival: if whole { u8::MAX } else { bytes[3] },
            ..Stamp::from_bytes(bytes)
        })
    };
    let mtu = prop_oneof![Just(0), Just(500), any::<u16>()];
    prop_oneof![
        2 => (complaint(), 0..3_u8).prop_map(|(c, named)| Forgery::Complaint(c, named)),
        1 => stamp().prop_map(Forgery::Stamp),
        1 => stamp().prop_map(Forgery::Tally),
        1 => (mtu, any::<bool>()).prop_map(|(mtu, after)| Forgery::Mtu(mtu, after)),
        1 => any::<prop::sample::Index>().prop_map(Forgery::Replay),
    ]
}

impl Chain {
    fn with_flow(law: Law, tolerance: f32, flags: u8) -> Self {
        let mut chain = Self::new(HOPS + 1, law);
        chain.run(2);
        for flow in &mut chain.flows {
            (flow.tuple.protocol, flow.tx.flags) = (UDP, flags);
            flow.tx.terms = Terms {
                tolerance: Share::from_f32(tolerance),
                ..Terms::DEFAULT
            };
        }
        chain
    }

    /// Takes one packet as far as it gets, as the eBPF programs would.
    fn forward(&mut self) {
        let offer = Offer::single(1000);
        let nanos = self.now.as_nanos() as u64;
        for hop in 0..HOPS {
            let (flow, orders) = (&mut self.flows[hop], &self.orders[hop]);
            if flow.tx.epoch != orders.epoch {
                let peer = self.routers[hop]
                    .peers()
                    .find(|(key, _)| key.mac == mac(hop + 1));
                let directive = orders.directives.get(&flow.tuple.id()).copied();
                let route = Route {
                    epoch: orders.epoch,
                    port: 0,
                    next_hop: mac(hop + 1),
                    peer: peer.map(|(_, peer)| peer).unwrap_or_default(),
                    upstream: flow.rx.survival(orders.epoch),
                    directive: directive.unwrap_or(flow.fallback(orders.levels[0])),
                };
                flow.refresh(&route, 16);
            }
            let verdict = match flow.tx.has(Tx::POLICED) {
                true => flow.police(offer, false, nanos),
                false => flow.admit_unread(offer, 0, || true),
            };
            if verdict == Verdict::Drop {
                return;
            }
            let due = offer.bytes <= flow.tx.stamp_room.into();
            let stamp = due.then(|| flow.stamp(&flow.rx, 0, nanos));
            if due {
                flow.stamped();
            }
            let next = &mut self.flows[hop + 1];
            next.rx.port = 1;
            next.rx.count(offer);
            if let Some(stamp) = stamp {
                next.sample(stamp, mac(hop), nanos, self.orders[hop + 1].epoch);
            }
        }
    }

    fn forge(&mut self, hop: usize, forgery: &Forgery) {
        let id = self.flows[hop].tuple.id();
        let bytes = match *forgery {
            Forgery::Complaint(complaint, named) => {
                let (subject, origin) = match named {
                    0 => (short_id(id), mac(hop + 1)),
                    1 => (records::short_mac(mac(hop)), mac(hop + 1)),
                    _ => (complaint.subject, complaint.origin),
                };
                let sequence = (self.now.as_millis() / 250) as u8;
                let complaint = Complaint {
                    subject,
                    origin,
                    sequence,
                    ..complaint
                };
                report(kind::COMPLAINT, &complaint.encode())
            }
            Forgery::Stamp(stamp) => {
                let (nanos, epoch) = (self.now.as_nanos() as u64, self.orders[hop].epoch);
                self.flows[hop].rx.port = 1;
                return self.flows[hop].sample(stamp, mac(hop.wrapping_sub(1)), nanos, epoch);
            }
            Forgery::Tally(stamp) => {
                let tally = Tally {
                    flow: id,
                    next_hop: mac(hop),
                    stamp,
                };
                report(kind::TALLY, &tally.encode())
            }
            Forgery::Mtu(mtu, after) => {
                let mac = mac(if after { hop + 1 } else { hop.wrapping_sub(1) });
                Header { mac, mtu }.to_bytes().to_vec()
            }
            Forgery::Replay(index) => index.get(&self.recorded).1.clone(),
        };
        self.send(hop, &bytes);
    }

    /// Repeats every forgery in every tick. Returns the share of the flow that was lost.
    fn suffer(&mut self, seconds: u32, forgeries: &[(usize, Forgery)]) -> f32 {
        let before = self.flows[HOPS].rx.packets;
        for _ in 0..20 * seconds {
            for (hop, forgery) in forgeries {
                self.forge(*hop, forgery);
            }
            (0..PACKETS_PER_TICK).for_each(|_| self.forward());
            self.tick();
        }
        let delivered = self.flows[HOPS].rx.packets - before;
        1.0 - delivered as f32 / (20 * seconds * PACKETS_PER_TICK) as f32
    }
}

/// Asks every router for everything.
fn utmost(law: Law) -> Vec<(usize, Forgery)> {
    let cause = if law == Law::Paper {
        Cause::Paper
    } else {
        Cause::Queue
    };
    let complaint = Complaint {
        hops_left: 15,
        lambda: 1.0,
        subject: 1,
        ..Complaint::blank(cause, SENDER, None)
    };
    Vec::from_iter((0..HOPS).map(|hop| (hop, Forgery::Complaint(complaint, 2))))
}

proptest! {
    #![proptest_config(seeded(128))]

    /// Routers that start at the same moment take a second or two to learn of each other's drops.
    /// That is the margin.
    #[test]
    fn no_forgery_takes_more_than_the_tolerance_over_all_hops(
        tolerance in prop_oneof![1 => Just(0.0), 9 => 0.05_f32..0.8],
        law in prop_oneof![3 => Just(Law::Level), 1 => Just(Law::Paper)],
        flags in prop::sample::select(vec![0, 0, Tx::QUIC]),
        phases in prop::collection::vec((prop::collection::vec((0..HOPS, forgery()), 0..8), any::<bool>()), 3),
    ) {
        let mut chain = Chain::with_flow(law, tolerance, flags);
        let mut lost = 0.0;
        for (mut forgeries, press) in phases {
            forgeries.extend(utmost(law).into_iter().filter(|_| press));
            lost += chain.suffer(10, &forgeries) / 3.0;
        }
        prop_assert!(lost <= 1.1 * tolerance, "{lost}");
        for flow in &chain.flows[..HOPS] {
            let dropped = flow.tx.dropped.iter().sum::<u32>() as f32 / flow.tx.offered as f32;
            prop_assert!(dropped <= tolerance + 0.001, "{dropped} at one hop");
        }
    }
}

#[test]
fn hiding_the_first_routers_drops_gains_nothing() {
    let whole = Stamp {
        version_run: stamp::VERSION << 4,
        survival: u8::MAX,
        ..Stamp::default()
    };
    let rows = [
        vec![],
        vec![(1, Forgery::Stamp(whole)), (2, Forgery::Stamp(whole))],
        vec![(0, Forgery::Mtu(0, true))],
        vec![(0, Forgery::Mtu(0, true)), (1, Forgery::Tally(whole))],
        vec![(0, Forgery::Mtu(500, true)), (1, Forgery::Stamp(whole))],
    ];
    for row in rows {
        let mut chain = Chain::with_flow(Law::Level, 0.4, 0);
        let forgeries = [row.clone(), utmost(Law::Level)].concat();
        chain.suffer(5, &forgeries);
        let lost = chain.suffer(30, &forgeries);
        assert!((lost - 0.4).abs() < 0.01, "{lost} with {row:?}");
    }
}

#[test]
fn a_flood_of_reports_meets_the_quotas_and_fills_no_table_past_its_size() {
    let mut chain = Chain::new(2, Law::Level);
    let flood = |chain: &mut Chain, name: fn(u16) -> u16| {
        let believed = (0..2000).filter(|&count| {
            let [high, low] = name(count).to_be_bytes();
            let mac = [6, 0, 0, 0, high, low];
            let complaint = Complaint {
                hops_left: 15,
                lambda: 0.5,
                subject: count.into(),
                ..Complaint::blank(Cause::Collision, mac, None)
            };
            let mut bytes = Header { mac, mtu: 1500 }.to_bytes().to_vec();
            records::put(&mut bytes, kind::COMPLAINT, &complaint.encode());
            chain.send(1, &bytes)
        });
        believed.count()
    };
    assert_eq!(flood(&mut chain, |_| 0), 100);
    assert!(
        chain.send(1, &report(kind::GREETING, &[])),
        "others are still heard"
    );
    chain.run(1);
    assert!((450..=500).contains(&flood(&mut chain, |count| count % 300)));
    let router = &chain.routers[1];
    assert_eq!(router.peers().count(), MAX_NEIGHBORS as usize);
    assert_eq!(router.complaints().count(), 256);
    assert!(router.complaints().all(|complaint| complaint.hops_left < 4));
    let counts = router.counts();
    assert!(counts.reports_over_limit + counts.reports_without_room >= 3400);
}
