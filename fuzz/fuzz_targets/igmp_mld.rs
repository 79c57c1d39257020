//! IGMP and MLD from the hosts of a LAN, with the queriers behind them.

#![no_main]

use std::net::IpAddr;

use faircast::multicast::membership::message::{self, Event};
use faircast::multicast::membership::querier::Querier;
use faircast_fuzz::{Step, step, steps};
use faircast_mesh::odmrp::is_routed_group;

/// The actions. Mutation would seldom get past a checksum, so most messages are given theirs.
const RAW: u8 = 0;
const IGMP: u8 = 1;
const MLD: u8 = 2;

faircast_fuzz::target!(seeds(), check);

fn seeds() -> Vec<Vec<u8>> {
    let (v4, v6) = (&[239, 1, 1, 1][..], &[0xff; 16][..]);
    let message = |action, parts: &[&[u8]]| step(action, 20, &parts.concat());
    let mut seeds = vec![
        [
            message(IGMP, &[&[0x16, 0, 0, 0], v4]),
            message(IGMP, &[&[0x22, 0, 0, 0, 0, 0, 0, 1, 3, 0, 0, 0], v4]),
            message(IGMP, &[&[0x11, 10, 0, 0], v4, &[2, 125, 0, 0]]),
            message(MLD, &[&[131, 0, 0, 0, 0, 0, 0, 0], v6]),
            message(MLD, &[&[143, 0, 0, 0, 0, 0, 0, 1, 3, 0, 0, 0], v6]),
            message(MLD, &[&[130, 0, 0, 0, 3, 232, 0, 0], v6, &[2, 125, 0, 0]]),
        ]
        .concat(),
    ];
    for mut querier in hosts(1).map(Querier::new) {
        let queries = querier.poll(Default::default());
        seeds.push(step(RAW, 0, &queries[0].to_packet().bytes));
    }
    seeds
}

fn hosts(number: u8) -> [IpAddr; 2] {
    let v6 = [0xfe80, 0, 0, 0, 0, 0, 0, u16::from(number)];
    [[10, 0, 0, number].into(), v6.into()]
}

fn check(script: &[u8]) {
    let (neighbor, mut queriers) = (hosts(1), hosts(2).map(Querier::new));
    for Step { action, at, bytes } in steps(script) {
        let packet = match (action, bytes) {
            (IGMP | MLD, [kind, code, _, _, rest @ ..]) => {
                let from = neighbor[usize::from(action == MLD)];
                message::seal(from, from, [&[*kind, *code, 0, 0], rest].concat()).bytes
            }
            _ => bytes.to_vec(),
        };
        let events = message::parse(&packet).unwrap_or_default();
        for querier in &mut queriers {
            events.iter().for_each(|event| querier.hear(at, *event));
            for query in querier.poll(at) {
                let heard = message::parse(&query.to_packet().bytes);
                assert_eq!(heard, Some(vec![Event::Query(query)]));
            }
            assert!(querier.groups().all(is_routed_group) && querier.groups().count() <= 128);
        }
    }
}
