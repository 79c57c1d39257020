//! The flow table: its slots, and the hints before them.

use std::sync::Barrier;
use std::thread;

use anyhow::Result;
use faircast_common::flow::Flow;
use faircast_common::table::Hints;
use faircast_tests::packet::{Family, Packet};
use faircast_tests::rig::{self, Hook, Rig, WEST};

/// Several pages, and not a whole number of them.
const FLOWS: u32 = 200;

fn nth(n: u32) -> Packet {
    rig::leaving(Family::V4).with(|p| p.ports[0] = 10_000 + n as u16)
}

fn flows(rig: &Rig) -> Result<Vec<(u64, Flow)>> {
    let mut flows = Vec::new();
    rig.plane
        .for_each_flow(|key, flow| flows.push((key, *flow)))?;
    Ok(flows)
}

#[test]
fn flows_that_crowd_each_other_out_of_the_hints_are_counted_exactly() -> Result<()> {
    Rig::with(FLOWS, |rig| {
        let in_one_set = |p: &Packet| Hints::set(rig::key(p), Hints::sets(FLOWS)) == 0;
        let crowd: Vec<_> = (0..).map(nth).filter(in_one_set).take(20).collect();
        for packet in crowd.iter().cycle().take(5 * crowd.len()) {
            let arriving = packet.with(|p| p.macs[1] = rig::mac(WEST));
            rig.send(Hook::In(WEST), &arriving)?;
            rig.send(Hook::Out, packet)?;
        }
        for flow in crowd.iter().map(|packet| rig.flow(packet)) {
            assert_eq!((flow.rx.packets, flow.tx.sent), (5, 5));
        }
        Ok(())
    })
}

#[test]
fn every_slot_is_used_again_and_starts_blank() -> Result<()> {
    Rig::with(FLOWS, |rig| {
        // The second and third generation meet the hints of flows with their own keys.
        for first in [0, 0, FLOWS / 2, 5 * FLOWS] {
            rig.reset()?;
            for n in first..first + FLOWS + 10 {
                rig.run(Hook::Out, &nth(n).frame(), 3)?;
            }
            let flows = flows(rig)?;
            assert_eq!(flows.len(), FLOWS as usize);
            for (key, flow) in flows {
                assert_eq!((flow.tuple.id(), flow.tx.sent), (key, 3));
            }
        }
        assert_eq!(rig.plane.counters()?.untracked, 4 * 10 * 3);
        Ok(())
    })
}

#[test]
fn two_cores_that_meet_a_new_flow_together_take_one_slot() -> Result<()> {
    Rig::with(FLOWS, |rig| {
        let frames: Vec<_> = (0..FLOWS).map(|n| nth(n).frame()).collect();
        let context = rig.context(Hook::Out, &frames[0]);
        let (program, barrier) = (&*rig.plane.program(Hook::Out.program())?, Barrier::new(2));
        let race = || {
            let send = |frame: &&Vec<u8>| {
                barrier.wait();
                rig::test_run(program, &context, frame, 1).is_ok()
            };
            frames[1..].iter().filter(send).count()
        };
        let sent = thread::scope(|scope| [scope.spawn(race), scope.spawn(race)].map(|t| t.join()));
        assert_eq!(sent.map(Result::ok), [Some(frames.len() - 1); 2]);
        rig.run(Hook::Out, &frames[0], 1)?;
        assert_eq!(flows(rig)?.len(), FLOWS as usize);
        Ok(())
    })
}

#[test]
fn a_flow_that_rests_is_read_once_in_a_round_and_its_successor_at_once() -> Result<()> {
    Rig::with(FLOWS, |rig| {
        (0..FLOWS).try_for_each(|n| rig.send(Hook::Out, &nth(n)).map(drop))?;
        let busy = rig::key(&nth(0));
        let read = |rig: &mut Rig, calls| {
            let mut keys = Vec::new();
            for _ in 0..calls {
                rig.plane.for_each_due_flow(4, |key, _| {
                    keys.push(key);
                    key != busy
                })?;
            }
            anyhow::Ok(keys)
        };
        assert_eq!(read(rig, 1)?.len(), FLOWS as usize);
        assert_eq!(read(rig, 4)?.len(), FLOWS as usize - 1 + 4);
        rig.plane.remove_flows(&[rig::key(&nth(1))]);
        rig.send(Hook::Out, &nth(FLOWS))?;
        assert!(read(rig, 1)?.contains(&rig::key(&nth(FLOWS))));
        Ok(())
    })
}
