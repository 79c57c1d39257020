//! The radio as a whole, under constant-rate flows.

use std::time::Duration;

use faircast_radio::{Frame, Node, Quirks, Radio, Settings, Site, Standard};

/// 1,200 bytes of UDP payload.
const LEN: usize = 1228;
const EF: u8 = 46 << 2;

fn n(mcs: Option<usize>, fading_db: f64) -> Settings {
    Settings {
        standard: Standard::N {
            mcs,
            speed: 1.0,
            fading_db,
        },
        carrier_sense_dbm: -82.0,
    }
}

fn radio(settings: Settings, positions: &[[f64; 2]], seed: u64) -> Radio {
    odd_radio(settings, Quirks::default(), positions, seed)
}

fn odd_radio(settings: Settings, quirks: Quirks, positions: &[[f64; 2]], seed: u64) -> Radio {
    let noise = 0.0;
    let sites = positions.iter().map(|&position| Site { position, noise });
    Radio::with_quirks(&settings, quirks, &sites.collect::<Vec<_>>(), seed)
}

fn pair(settings: Settings, metres: f64) -> Radio {
    radio(settings, &[[0.0, 0.0], [metres, 0.0]], 1)
}

/// Goes from its first node to its last through all those numbered between.
#[derive(Clone, Copy)]
struct Flow {
    ends: [Node; 2],
    pps: u32,
    tos: u8,
}

fn flow(first: Node, last: Node, pps: u32) -> Flow {
    let (ends, tos) = ([first, last], 0);
    Flow { ends, pps, tos }
}

#[derive(Clone, Debug, Default, PartialEq)]
struct Outcome {
    /// Arrivals in the second half of the run, over what was offered in it.
    delivery: f64,
    mean_delay_ms: f64,
    marked: usize,
}

/// Also checks that nothing arrives twice, or out of order.
fn run(mut radio: Radio, flows: &[Flow], seconds: u32) -> Vec<Outcome> {
    let mut rng = fastrand::Rng::with_seed(0);
    let mut due: Vec<_> = flows.iter().map(|_| Duration::ZERO).collect();
    let mut latest = vec![None; flows.len()];
    let mut arrived = vec![Vec::new(); flows.len()];
    let end = Duration::from_secs(seconds.into());
    while radio.now() < end {
        let (next, index) = due.iter().copied().zip(0..).min().unwrap();
        if let Some(arrival) = radio.advance(next) {
            let (node, mut frame) = (arrival.node, arrival.frame);
            let index = frame.flow as usize;
            if node != flows[index].ends[1] {
                frame.to = Some(node + 1);
                radio.send(node, frame);
                continue;
            }
            assert!(latest[index].replace(frame.tag) < Some(frame.tag));
            let delay = radio.now() - Duration::from_nanos(frame.tag);
            arrived[index].extend((radio.now() > end / 2).then_some((delay, frame.is_marked())));
        } else {
            let Flow { ends, pps, tos } = flows[index];
            let frame = Frame {
                to: Some(ends[0] + 1),
                len: LEN,
                flow: index as u64,
                tos,
                tag: next.as_nanos() as u64,
                ..Frame::default()
            };
            radio.send(ends[0], frame);
            due[index] += Duration::from_secs_f64((0.9 + 0.2 * rng.f64()) / f64::from(pps));
        }
    }
    let outcome = |(flow, arrived): (&Flow, Vec<(Duration, bool)>)| Outcome {
        delivery: 2.0 * arrived.len() as f64 / f64::from(flow.pps * seconds),
        mean_delay_ms: arrived.iter().map(|a| a.0.as_secs_f64()).sum::<f64>() * 1e3
            / arrived.len() as f64,
        marked: arrived.iter().filter(|a| a.1).count(),
    };
    flows.iter().zip(arrived).map(outcome).collect()
}

/// Lanes 240 m apart, with hops of 200 m.
fn lanes(settings: Settings, lanes: usize, hops: usize, pps: u32, seed: u64) -> Vec<Outcome> {
    let place = |node| [200 * (node % (hops + 1)), 240 * (node / (hops + 1))].map(|m| m as f64);
    let places: Vec<_> = (0..lanes * (hops + 1)).map(place).collect();
    let firsts = (0..places.len()).step_by(hops + 1);
    let flows: Vec<_> = firsts.map(|first| flow(first, first + hops, pps)).collect();
    run(radio(settings, &places, seed), &flows, 40)
}

/// The figures of `docs/design/lab.md`, which `--nocapture` shows.
#[test]
fn capacity_agrees_with_ns_3_and_a_middle_lane_fares_no_better() {
    for (count, hops, pps, ns_3, below) in [
        (1, 1, 2500, 0.73, 0.02),
        (1, 3, 700, 0.87, 0.03),
        (3, 1, 1300, 0.32, 0.10),
        (3, 3, 250, 1.00, 0.02),
        (3, 3, 300, 0.99, 0.25),
        (3, 3, 400, 0.40, 0.20),
    ] {
        let flows = lanes(n(Some(2), 0.0), count, hops, pps, 1);
        let worst = flows.iter().map(|f| f.delivery).fold(1.0, f64::min);
        println!("{count} lanes of {hops} hops at {pps}: {worst:.2}, and {ns_3:.2} in ns-3");
        assert!((ns_3 - below..ns_3 + 0.03).contains(&worst), "{worst}");
    }
}

#[test]
fn the_seed_decides_everything() {
    let [a, again, b] = [1, 1, 2].map(|seed| lanes(n(None, 1.0), 2, 2, 900, seed));
    assert_eq!(a, again);
    assert_ne!(a, b);
}

#[test]
fn the_rate_adapts_to_the_distance() {
    for metres in [100.0, 310.0, 400.0] {
        let carried = |mcs| run(pair(n(mcs, 0.0), metres), &[flow(0, 1, 7000)], 16)[0].delivery;
        let best = (0..8).map(|mcs| carried(Some(mcs))).fold(0.0, f64::max);
        let share = carried(None) / best;
        assert!((0.9..1.02).contains(&share), "{share} at {metres} m");
    }
}

#[test]
fn retries_repair_a_link_that_loses_half_its_frames() {
    // MCS 7 needs 19 dB for that, which it has at 283 m.
    let carried = |pps| run(pair(n(Some(7), 0.0), 283.0), &[flow(0, 1, pps)], 10)[0].delivery;
    assert!(carried(1000) > 0.99);
    assert!((0.3..0.55).contains(&carried(6000)));
}

#[test]
fn only_aggregation_makes_use_of_a_high_rate() {
    let carried = |tos| {
        let flow = Flow {
            tos,
            ..flow(0, 1, 7000)
        };
        7000.0 * run(pair(n(Some(7), 0.0), 100.0), &[flow], 4)[0].delivery
    };
    // A frame takes 156 µs. Voice pays 171 µs for each, and best effort 235 µs for 25.
    assert!((carried(EF) - 3050.0).abs() < 50.0, "{}", carried(EF));
    assert!((carried(0) - 6035.0).abs() < 50.0, "{}", carried(0));
}

#[test]
fn a_light_flow_waits_only_for_the_driver_and_voice_not_even_for_that() {
    let voice = Flow {
        tos: EF,
        ..flow(0, 1, 50)
    };
    let flows = [flow(0, 1, 2200), flow(0, 1, 50), voice];
    let [heavy, light, voice] = &run(pair(n(Some(2), 0.0), 100.0), &flows, 10)[..] else {
        panic!("three flows");
    };
    assert!(
        heavy.delivery < 0.85 && heavy.mean_delay_ms > 30.0,
        "{heavy:?}"
    );
    assert!(
        light.delivery > 0.98 && (8.0..18.0).contains(&light.mean_delay_ms),
        "{light:?}"
    );
    assert!(
        voice.delivery > 0.98 && voice.mean_delay_ms < 4.0,
        "{voice:?}"
    );
    assert_eq!(heavy.marked, 0);
}

#[test]
fn an_overload_that_allows_ecn_is_marked() {
    let flow = Flow {
        tos: 2,
        ..flow(0, 1, 2000)
    };
    assert!(run(pair(n(Some(2), 0.0), 100.0), &[flow], 4)[0].marked > 100);
}

#[test]
fn broadcast_goes_once_to_all_in_range_and_counts_as_airtime() {
    let b = Settings {
        standard: Standard::B {
            mbps: 1.0,
            queue: 3,
        },
        carrier_sense_dbm: -96.0,
    };
    // With the preamble, and 42 or 36 bytes of framing.
    for (settings, range, copies, micros) in [(n(None, 0.0), 422.0, 5, 216), (b, 259.0, 3, 1296)] {
        assert_eq!(settings.range().floor(), range);
        let mut radio = radio(
            settings,
            &[[0.0, 0.0], [range, 0.0], [-range - 1.0, 0.0]],
            1,
        );
        for tag in 0..5 {
            let (len, control) = (102, tag == 0);
            radio.send(
                0,
                Frame {
                    len,
                    control,
                    tag,
                    ..Frame::default()
                },
            );
        }
        let heard = std::iter::from_fn(|| radio.advance(Duration::from_secs(1)));
        let heard: Vec<_> = heard.map(|a| (a.node, a.frame.tag)).collect();
        assert_eq!(heard, Vec::from_iter((0..copies).map(|tag| (1, tag))));
        let airtime = radio.take_airtime();
        let seconds = [airtime.all, airtime.control, airtime.control_at_busiest];
        assert_eq!(
            seconds.map(|s| (s * 1e6).round() as u64),
            [copies * micros, micros, micros]
        );
    }
}

#[test]
fn a_receiver_out_of_reach_holds_up_the_others_only_for_a_while() {
    let mut radio = radio(n(None, 0.0), &[[0.0, 0.0], [100.0, 0.0], [900.0, 0.0]], 1);
    for to in [2, 7, 1] {
        radio.send(
            0,
            Frame {
                to: Some(to),
                len: LEN,
                ..Frame::default()
            },
        );
    }
    assert_eq!(radio.advance(Duration::from_secs(1)).unwrap().node, 1);
    assert!(
        radio.now() > Duration::from_millis(30),
        "30 tries come first"
    );
    assert!(radio.advance(Duration::from_secs(2)).is_none());
}

/// With the usual radio, and with one that has this quirk.
fn compare(set: fn(&mut Quirks), metres: &[f64], flows: &[Flow]) -> [Vec<Outcome>; 2] {
    let mut quirks = [Quirks::default(); 2];
    set(&mut quirks[1]);
    let positions = Vec::from_iter(metres.iter().map(|&x| [x, 0.0]));
    quirks.map(|quirks| run(odd_radio(n(Some(2), 0.0), quirks, &positions, 1), flows, 4))
}

#[test]
fn a_queue_without_ecn_marks_nothing() {
    let flows = [Flow {
        tos: 2,
        ..flow(0, 1, 2500)
    }];
    let [usual, odd] = compare(|quirks| quirks.no_ecn = true, &[0.0, 100.0], &flows);
    assert!(
        usual[0].marked > 0 && odd[0].marked == 0,
        "{usual:?} {odd:?}"
    );
}

#[test]
fn without_priority_video_gets_no_more_than_its_neighbour() {
    let flows = [
        Flow {
            tos: 34 << 2,
            ..flow(0, 1, 2500)
        },
        flow(2, 3, 2500),
    ];
    let [usual, odd] = compare(
        |quirks| quirks.no_priority = true,
        &[0.0, 50.0, 0.0, 50.0],
        &flows,
    );
    assert!(usual[0].delivery > 2.0 * usual[1].delivery, "{usual:?}");
    assert!((odd[0].delivery - odd[1].delivery).abs() < 0.08, "{odd:?}");
}

#[test]
fn rts_and_cts_protect_a_receiver_from_a_hidden_sender() {
    let flows = [flow(0, 1, 2500), flow(2, 3, 1000)];
    let [usual, odd] = compare(
        |quirks| quirks.rts = true,
        &[0.0, 300.0, 600.0, 900.0],
        &flows,
    );
    assert!(
        odd[0].delivery > usual[0].delivery + 0.05,
        "{usual:?} {odd:?}"
    );
}
