//! What the law does differently when the subject is a group.

use super::*;

const VIDEO: u32 = 7;
const VIDEO_RATE: f32 = 30_000.0;
/// The video's rate and loss.
const HEALTHY: (f32, f32) = (VIDEO_RATE, 0.05);
const LINK: NeighborKey = NeighborKey {
    mac: SENDER,
    port: 0,
};

/// The body of a group loss with one member, which loses `loss`.
fn group_loss(subject: u32, rate: f32, loss: f32) -> Vec<u8> {
    let (rate, loss) = (records::rate_to_byte(rate), Share::from_f32(loss).to_byte());
    [&subject.to_be_bytes()[..], &[rate, 0, 1, loss, 3 << 5]].concat()
}

fn hear(router: &mut Router, now: Duration, kind: u8, body: &[u8]) {
    let bytes = report(kind, body);
    (router.receive(now, 0, LOCALHOST, &bytes, |_| None)).unwrap();
}

/// Runs as [`Hop::run`] does, while another group, of `rate`, is known to lose `theirs`.
fn beside(
    hop: &mut Hop,
    (rate, theirs): (f32, f32),
    seconds: u16,
    air: impl Fn(f32) -> (f32, f32),
) -> f32 {
    let mut delivered = 0.0;
    for _ in 0..seconds {
        let body = group_loss(VIDEO, rate, theirs);
        hear(&mut hop.router, hop.now, kind::GROUP_LOSS, &body);
        delivered += hop.run(1, &air).0;
    }
    delivered / f32::from(seconds)
}

#[test]
fn a_starved_group_is_helped_and_a_deep_queue_stays_short() {
    for (unaided, gain, room) in [(0.3, 1.4, 50), (0.3, 1.4, 2000), (0.93, 0.0, 2000)] {
        let mut hop = Hop::new(100, room, true);
        let air = |level: f32| (unaided + gain * level, 0.0);
        let fair = 1.0 - (1.0 - unaided) / (1.0 + gain);
        beside(&mut hop, HEALTHY, 90, air);
        let delivery = beside(&mut hop, HEALTHY, 200, air);
        let delay = hop.router.health(LINK).unwrap().delay;
        assert!(delivery > 0.92 * fair, "{delivery}, not {fair}");
        assert!(delay < 2.5, "{delay} s with room for {room}");
    }
}

#[test]
fn a_light_group_is_spared_unless_its_bytes_cost_more_air_than_the_subjects() {
    let owed = |rate: f32, subject_is_group: bool| {
        let mut router = router(0, Law::Level);
        let complaint = Complaint {
            hops_left: 4,
            lambda: 0.25,
            load: Load {
                rate: Rate(VIDEO_RATE),
                cost: None,
                is_group: subject_is_group,
                is_copied: false,
            },
            subject: VIDEO,
            ..Complaint::blank(Cause::Queue, SENDER, None)
        };
        let now = Duration::ZERO;
        hear(&mut router, now, kind::COMPLAINT, &complaint.encode());
        let mut meter = Meter::new(now);
        (
            meter.entry.tuple.multicast,
            meter.entry.tx.port,
            meter.byte_rate,
        ) = (1, 1, Rate(rate));
        router.demands().of(&meter).is_some()
    };
    let (light, heavy) = (VIDEO_RATE / 6.0, VIDEO_RATE / 2.0);
    assert!(!owed(light, true));
    assert!(owed(heavy, true) && owed(light, false));
}

#[test]
fn only_a_light_group_that_is_worse_off_gets_a_second_path() {
    let run = |hop: &mut Hop, loss: f32, rival| {
        beside(hop, rival, 40, |_| (3.0, loss));
        !hop.router.second_paths().is_empty()
    };
    let audio = || Hop::new(12, 50, true);
    assert!(!run(&mut audio(), 0.02, (VIDEO_RATE, 0.0)));
    assert!(!run(&mut audio(), 0.4, (VIDEO_RATE, 0.7)));
    assert!(!run(&mut audio(), 0.4, (VIDEO_RATE / 3.0, 0.05)));

    let mut hop = audio();
    assert!(run(&mut hop, 0.4, HEALTHY));
    hop.router.set_policy(Law::Level, Mode::Observe);
    assert!(!run(&mut hop, 0.4, HEALTHY));
    hop.router.set_policy(Law::Level, Mode::Enforce);
    assert!(run(&mut hop, 0.4, HEALTHY) && !run(&mut hop, 0.0, HEALTHY));
}

#[test]
fn a_starved_member_names_a_second_upstream_in_its_reply() {
    let names_second = |loss: f32| {
        let mut hop = Hop::new(12, 50, true);
        hop.router.set_on_demand(true);
        let mut flags = Vec::new();
        for round in 0..20 {
            // Two neighbours, each one hop from the source of 239.1.1.1.
            for tag in [1, 2] {
                let query = [
                    0, round, 0, round, 0, 0, 0, 9, 1, 0, 1, 1, 239, 1, 1, 1, 0, tag,
                ];
                let mut bytes = report(kind::JOIN_QUERY, &query);
                bytes[7] = tag;
                (hop.router.receive(hop.now, 0, LOCALHOST, &bytes, |_| None)).unwrap();
            }
            beside(&mut hop, HEALTHY, 1, |_| (3.0, loss));
            for report in hop.router.reports(hop.now) {
                let (_, records) = faircast_common::report::parse(&report.bytes).unwrap();
                let replies = records.filter(|record| record.kind == kind::JOIN_REPLY);
                flags.extend(replies.map(|reply| reply.body[0]));
            }
        }
        assert!(!flags.is_empty());
        flags.iter().any(|flags| flags & 16 != 0)
    };
    assert_eq!([0.0, 0.4].map(names_second), [false, true]);
}
