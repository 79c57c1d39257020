//! A router with more flows than it can give orders to one by one.

use faircast_common::control::MAX_DIRECTIVES;

use super::*;
use crate::measure::CROWD;

/// Bytes an epoch: 400 and 400,000 a second.
const LIGHT: u32 = 100;
const HEAVY: u32 = 100_000;

/// Reads the flows as the daemon does, for 4 s. Returns the readings of the last second.
fn run(router: &mut Router, flows: &mut [Flow], bytes: impl Fn(usize) -> u32) -> usize {
    let mut readings = 0;
    for epoch in 0..4 * REST {
        let now = router.flows.closed + EPOCH;
        for (key, flow) in (0..).zip(&mut *flows) {
            (flow.tuple.protocol, flow.tx.port) = (UDP, 1);
            flow.tx.offered += 1;
            flow.tx.bytes += bytes(key as usize);
            if !router.rests(key) || key as u32 % REST == epoch % REST {
                router.read(now, key, flow);
                readings += usize::from(epoch >= 3 * REST);
            }
        }
        router.close_epoch(now);
    }
    readings
}

#[test]
fn trickles_rest_only_in_a_crowd_keep_their_rate_and_wake_when_they_grow() {
    let (mut router, mut flows) = (router(0, Law::Level), vec![Flow::default(); 2 * CROWD]);
    let each_epoch = REST as usize;
    assert_eq!(
        run(&mut router, &mut flows[..CROWD], |_| LIGHT),
        each_epoch * CROWD
    );
    assert_eq!(run(&mut router, &mut flows, |_| LIGHT), flows.len());
    let mut rates = router.meters().values().map(|meter| meter.byte_rate.0);
    assert!(rates.all(|rate| (rate - 400.0).abs() < 1.0));

    let readings = run(&mut router, &mut flows, |key| {
        if key == 7 { HEAVY } else { LIGHT }
    });
    assert_eq!(readings, flows.len() - 1 + each_epoch);
    assert!(router.meters()[&7].byte_rate.0 > 3.7 * HEAVY as f32);
}

#[test]
fn heavy_flows_rest_too_unless_there_is_a_directive_left_for_them() {
    let room = MAX_DIRECTIVES as usize;
    let (mut router, mut flows) = (router(0, Law::Level), vec![Flow::default(); 2 * room]);
    let readings = run(&mut router, &mut flows, |_| HEAVY);
    assert_eq!(readings, REST as usize * room + room);
    assert!(router.rests(7));

    run(&mut router, &mut flows, |key| HEAVY << u32::from(key == 7));
    assert!(!router.rests(7));
}
