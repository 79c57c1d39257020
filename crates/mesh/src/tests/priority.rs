//! Two flows on one hop whose sender serves one of them first, as WMM does.

use super::*;

/// Packets in an epoch from each flow, in the second one's queue, and that the hop carries for each
/// one offered by a flow.
const BURST: u32 = 25;
const ROOM: usize = 25;
const CAPACITY: f32 = 1.4;

/// The second flow's delivery from second 20 to 30, after its queue has been full from the start.
fn starved_delivery(seed: u64) -> f32 {
    let (mut router, mut rng) = (router(0, Law::Level), fastrand::Rng::with_seed(seed));
    let mut entries = [Flow::default(); 2];
    for entry in &mut entries {
        (entry.tuple.protocol, entry.rx.port) = (UDP, 1);
    }
    let mut queues = [VecDeque::new(), VecDeque::from([None; ROOM])];
    let mut asked = VecDeque::from([0.0; 2]);
    let (mut now, mut offered, mut sent) = (Duration::ZERO, 0, [0; 2]);
    let (mut owed, mut credit, mut before) = ([0.0, 0.5], 0.0, 0);
    for epoch in 0..120 {
        let level = Share::from_f32(asked.pop_front().unwrap());
        let mut due = [true; 2];
        for _ in 0..BURST {
            now += EPOCH / BURST;
            offered += 1;
            let nanos = now.as_nanos() as u64;
            for (flow, queue) in queues.iter_mut().enumerate() {
                owed[flow] += level.to_f32();
                if owed[flow] >= 1.0 {
                    owed[flow] -= 1.0;
                    continue;
                }
                sent[flow] += 1;
                let stamp = Stamp {
                    version_run: stamp::VERSION << 4,
                    ttl: 0,
                    lambda: level.to_byte(),
                    survival: level.rest().to_byte(),
                    offered: Be16::new(offered),
                    sent: Be16::new(sent[flow]),
                    time: Be16::new(stamp::time(nanos)),
                    origin_time: Be16::new(stamp::time(nanos)),
                };
                // An epoch's one stamp is lost with its packet.
                queue.push_back(std::mem::take(&mut due[flow]).then_some(stamp));
                queue.truncate(ROOM);
            }
            credit = (credit + CAPACITY * (0.9 + 0.2 * rng.f32())).min(3.0);
            for (queue, entry) in queues.iter_mut().zip(&mut entries) {
                while credit >= 1.0
                    && let Some(packet) = queue.pop_front()
                {
                    credit -= 1.0;
                    entry.rx.count(Offer::single(500));
                    if let Some(stamp) = packet {
                        entry.sample(stamp, SENDER, nanos, epoch);
                    }
                }
            }
        }
        router.read(now, 1, &entries[0]);
        router.read(now, 2, &entries[1]);
        router.close_epoch(now);
        let of_both = |c: &&Complaint| matches!(c.cause, Cause::Queue | Cause::Link);
        let levels = router.complaints().filter(of_both).map(|c| c.lambda);
        asked.push_back(levels.fold(0.0, f32::max));
        if epoch == 79 {
            before = entries[1].rx.packets;
        }
    }
    (entries[1].rx.packets - before) as f32 / (40 * BURST) as f32
}

#[test]
fn a_flow_that_starves_behind_another_is_not_taken_for_a_noisy_link() {
    let deliveries = (0..200).map(|seed| (seed, starved_delivery(seed)));
    let starved: Vec<_> = deliveries.filter(|(_, share)| *share < 0.6).collect();
    assert_eq!(starved, []);
}

#[test]
fn a_call_has_priority_only_where_it_waits_and_loses_little_by_it() {
    let has_priority = |air: [(f32, f32); 2]| {
        let mut hop = Hop::new(48, 4, false);
        hop.bytes = 200;
        hop.run(3, |_| (3.0, 0.0));
        hop.run(5, |_| air[0]);
        hop.run(15, |_| air[1]);
        hop.router.level.invitations().any(|(_, it)| it.calls)
    };
    let (free, crowded, noisy) = ((3.0, 0.0), (0.97, 0.0), (3.0, 0.15));
    assert!(!has_priority([free, free]));
    assert!(has_priority([crowded, free]));
    assert!(!has_priority([crowded, noisy]));
}
