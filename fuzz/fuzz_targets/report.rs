//! Reports and the stamps of flows, with a whole router behind them.

#![no_main]

use std::net::IpAddr;
use std::time::Duration;

use faircast::agent::operator::Management;
use faircast::transport::Key;
use faircast_common::class::Terms;
use faircast_common::control::MAX_NEIGHBORS;
use faircast_common::flow::{Flow, Tx};
use faircast_common::header::UDP;
use faircast_common::report::{self, Header, Record, kind};
use faircast_common::stamp::{self, Stamp};
use faircast_common::{Mac, tuple};
use faircast_fuzz::{Step, step, steps};
use faircast_mesh::odmrp::advert::{Advert, Route, TreeId};
use faircast_mesh::units::{Airtime, Rate};
use faircast_mesh::{Cause, Complaint, Interface, Law, Load, Mode, Router, Tally};

const OURS: Mac = [2, 0, 0, 0, 0, 1];
const THEIRS: Mac = [2, 0, 0, 0, 0, 2];
const GROUP: [u8; 4] = [239, 1, 1, 1];
const START: Duration = Duration::from_secs(100);

/// The bits of a script's first byte.
const PAPER: u8 = 1;
const KEYED: u8 = 2;
const LENIENT: u8 = 4;
const MULTICAST: u8 = 8;
const RESPONSIVE: u8 = 16;

/// Any other action is a report.
const STAMP: u8 = 1;

faircast_fuzz::target!(seeds(), check);

fn router(settings: u8, mac: Mac) -> Router {
    let law = if settings & PAPER == 0 {
        Law::Level
    } else {
        Law::Paper
    };
    let mut router = Router::new(START, law, Mode::Enforce, mac[5].into());
    if settings & KEYED != 0 {
        router.set_keys(&[Key::new(&[1; 16]).unwrap()], settings & LENIENT != 0);
    }
    let (mtu, address) = (1500, None);
    router.set_port(START, 0, Some(Interface { mac, mtu, address }));
    router.set_on_demand(true);
    router.set_groups(faircast_mesh::groups::Setting {
        members: [GROUP.into()].into(),
        ..Default::default()
    });
    router
}

fn flow(settings: u8) -> Flow {
    let mut flow = Flow::default();
    flow.tuple.protocol = UDP;
    if settings & MULTICAST != 0 {
        (flow.tuple.dst, flow.tuple.multicast) = (tuple::words(GROUP.into()), 1);
    }
    (flow.rx.port, flow.tx.port, flow.tx.next_hop) = (1, 1, THEIRS);
    (flow.tx.terms, flow.tx.flags) = (Terms::DEFAULT, Tx::PEER);
    if settings & RESPONSIVE != 0 {
        flow.tx.flags |= Tx::ECN;
    }
    flow
}

fn seeds() -> Vec<Vec<u8>> {
    let complaint = |cause| Complaint {
        hops_left: 2,
        lambda: 0.3,
        load: Load {
            rate: Rate(5e4),
            cost: Some(Airtime(1e-6)),
            is_group: false,
            is_copied: false,
        },
        ..Complaint::blank(cause, THEIRS, None)
    };
    let advert = Advert {
        tree: TreeId {
            group: GROUP.into(),
            origin: 1,
        },
        round: 1,
        ended: false,
        serial: 1,
        route: Some(Route::default()),
        joins: false,
        asks: false,
        hold: Duration::from_secs(8),
        children: 0,
        suspect: None,
        fixed: false,
        copies: true,
        calm: false,
    };
    let script = |settings| {
        let mut script = vec![settings];
        let (mut peer, flow) = (router(settings, THEIRS), flow(settings).tuple.id());
        for (n, cause) in (1..).zip([Cause::Queue, Cause::Collision, Cause::Paper]) {
            let stamp = [0x10, 64, 0, 255, n, 0, n, 0, 4 * n, 0, 4 * n, 0];
            script.extend(step(STAMP, 30, &[&stamp[..], &[200]].concat()));
            let (next_hop, stamp) = (OURS, Stamp::from_bytes(stamp));
            let records = [
                (kind::COMPLAINT, complaint(cause).encode()),
                (
                    kind::TALLY,
                    Tally {
                        flow,
                        next_hop,
                        stamp,
                    }
                    .encode(),
                ),
                advert.encode(),
                (
                    kind::TERMS,
                    [&flow.to_be_bytes()[..], b"\x80\0\x02\0\0\0\0\x03cam"].concat(),
                ),
                (
                    kind::GROUP_LOSS,
                    [&(flow as u32).to_be_bytes()[..], &[120, 0, 1, 90, 0x60]].concat(),
                ),
            ];
            let mut report = Header {
                mac: THEIRS,
                mtu: 1500,
            }
            .to_bytes()
            .to_vec();
            for (kind, body) in records {
                report.extend([&[kind, body.len() as u8], &body[..]].concat());
            }
            script.extend(step(0, 16, &report));
            // Prefer the flows of 0.0.0.0 for nine seconds.
            let question = [0, 0, 0, n, 8, 2, 1, 0, 0, 0, 0, 0, 1, 0x80, 4, 1, 9];
            report.truncate(Header::LEN);
            report.extend([&[kind::QUESTION, question.len() as u8], &question[..]].concat());
            script.extend(step(0, 0, &report));
            for report in peer.reports(START + Duration::from_secs(n.into())) {
                script.extend(step(0, 16, &report.bytes));
            }
        }
        script
    };
    (0..32).map(script).collect()
}

fn check(input: &[u8]) -> Option<()> {
    let (&settings, script) = input.split_first()?;
    let (mut router, mut flow) = (router(settings, OURS), flow(settings));
    let mut management = Management::new(1);
    for Step { action, at, bytes } in steps(script) {
        let now = START + at;
        if action == STAMP {
            arrive(&mut flow, now, bytes);
        } else {
            round_trip(bytes);
            let from = IpAddr::from([10, 0, 0, 2]);
            let _ = router.receive(now, 0, from, bytes, |_| Some(flow.rx));
            management.hear(now, &mut router);
        }
        while let Some((survey, _, account)) = management.take_question(now, &router) {
            management.reply(now, survey, &account);
        }
        router.read(now, flow.tuple.id(), &flow);
        management.epoch(now, &mut router);
        let orders = router.close_epoch(now);
        (flow.rx.epoch, flow.tx.epoch) = (orders.epoch, orders.epoch);

        assert!(router.neighbors().count() <= MAX_NEIGHBORS as usize);
        for complaint in router.complaints() {
            assert!((0.0..=1.0).contains(&complaint.lambda), "{complaint:?}");
        }
        // No script knows the answer to a challenge.
        if settings & (KEYED | LENIENT) == KEYED {
            assert_eq!(router.counts().reports_received, 0);
        }
        for sent in [router.reports(now), management.poll(now, &mut router)].concat() {
            assert!(report::parse(&sent.bytes).is_ok() && sent.bytes.len() <= 1500 - 28);
        }
    }
    Some(())
}

/// As the kernel would record a stamp, and the count of packets that the next byte gives.
fn arrive(flow: &mut Flow, now: Duration, bytes: &[u8]) -> Option<()> {
    let (&stamp, rest) = bytes.split_first_chunk()?;
    let (rx, tx, packets) = (&mut flow.rx, &mut flow.tx, u32::from(*rest.first()?));
    rx.packets += packets;
    (tx.offered, tx.sent, tx.bytes) = (rx.packets, rx.packets, rx.packets * 500);
    let sample = &mut rx.sample;
    (sample.packets, sample.stamp, sample.from) = (rx.packets, Stamp::from_bytes(stamp), THEIRS);
    (sample.time, sample.epoch) = (stamp::time(now.as_nanos() as u64), rx.epoch);
    Some(())
}

fn round_trip(bytes: &[u8]) -> Option<()> {
    let (header, records) = report::parse(bytes).ok()?;
    let mut again = header.to_bytes().to_vec();
    for Record { kind, body } in records {
        again.extend([&[kind, body.len() as u8], body].concat());
        if let Some(complaint) = Complaint::decode(body) {
            assert_eq!(Complaint::decode(&complaint.encode()), Some(complaint));
        }
        if let Some(tally) = Tally::decode(body) {
            assert!(body.starts_with(&tally.encode()));
        }
    }
    assert_eq!(again, bytes);
    Some(())
}
