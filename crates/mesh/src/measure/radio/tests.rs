use proptest::prelude::*;

use super::*;
use crate::{EPOCH, Interface, Law, Mode, Router};

const PEER: Mac = [2, 0, 0, 0, 0, 2];

fn on(frequency_mhz: u32, width_mhz: u32) -> Readings {
    Readings {
        channel: Some(Channel {
            frequency_mhz,
            width_mhz,
        }),
        ..Readings::default()
    }
}

fn with(station: Station) -> Readings {
    Readings {
        stations: [(PEER, station)].into(),
        ..on(2412, 20)
    }
}

/// Slot 0, after the readings of epochs 0 to `last`.
fn after(last: u32, readings: impl Fn(u64) -> Readings) -> Radios {
    let mut radios = Radios::default();
    (0..=last).for_each(|n| radios.set(EPOCH * n, 0, readings(n.into())));
    radios
}

#[track_caller]
fn assert_near(found: Option<impl Into<f32>>, expected: Option<f32>, what: &str) {
    let found = found.map(Into::into);
    let near = |(found, expected): (f32, f32)| (found - expected).abs() <= 0.02 * expected;
    let same = found.zip(expected).map_or(found == expected, near);
    assert!(same, "{what}: {found:?}, not {expected:?}");
}

/// At 8 Mbit/s, so a microsecond for a byte; a retry for every other packet; and 2 µs measured.
fn busy(n: u64) -> Station {
    Station {
        signal_dbm: None,
        tx_bps: Some(8_000_000),
        rx_bps: Some(2_000_000),
        airtime_us: Some(100_000 * n),
        bytes: Some(50_000 * n),
        packets: Some(50 * n),
        retries: Some(25 * n),
        queue: None,
    }
}

#[test]
fn a_set_mcast_rate_prices_broadcasts_on_any_port() {
    let mut radios = Radios::default();
    assert_eq!(radios.cost_to(0, None), None);
    radios.mcast_bps = Some(24_000_000);
    assert_eq!(radios.cost_to(0, None), Some(Airtime(8.0 / 24e6)));
}

#[test]
fn a_byte_is_priced_by_the_best_that_the_driver_counts() {
    type Row = (&'static str, fn(u64) -> Station, Option<f32>);
    let rows: [Row; 10] = [
        ("airtime", busy, Some(2e-6)),
        (
            "airtime alone",
            |n| Station {
                tx_bps: None,
                ..busy(n)
            },
            Some(2e-6),
        ),
        (
            "airtime at zero",
            |n| Station {
                airtime_us: Some(0),
                ..busy(n)
            },
            Some(1.5e-6),
        ),
        (
            "airtime that stops",
            |n| Station {
                airtime_us: Some(7),
                ..busy(n)
            },
            Some(1.5e-6),
        ),
        (
            "only hellos",
            |n| Station {
                bytes: Some(100 * n),
                ..busy(n)
            },
            Some(1.5e-6),
        ),
        ("the rate alone", |_| busy(0), Some(1e-6)),
        (
            "a reset",
            |n| busy(if n < 11 { 5000 + n } else { n - 11 }),
            Some(2e-6),
        ),
        (
            "a wrap",
            |n| Station {
                bytes: Some((50_000 * n + (1 << 32) - 575_000) % (1 << 32)),
                ..busy(n)
            },
            Some(2e-6),
        ),
        (
            "a rate of zero",
            |_| Station {
                tx_bps: Some(0),
                ..busy(0)
            },
            None,
        ),
        ("nothing", |_| Station::default(), None),
    ];
    for (what, station, expected) in rows {
        let radios = after(12, |n| with(station(n)));
        assert_near(radios.cost_to(0, Some(PEER)), expected, what);
    }
}

#[test]
fn a_byte_received_is_priced_by_its_rate_or_else_as_one_sent() {
    let cost = |rx_bps| after(4, |n| with(Station { rx_bps, ..busy(n) })).cost_from(0, Some(PEER));
    assert_near(cost(Some(2_000_000)), Some(4e-6), "a rate");
    assert_near(cost(None), Some(2e-6), "none");
    assert_eq!(after(4, |n| with(busy(n))).cost_from(0, Some([4; 6])), None);
}

#[test]
fn multicast_goes_at_the_bands_lowest_rate() {
    for (mhz, width, bps) in [
        (2437, 40, Some(1e6)),
        (5210, 80, Some(6e6)),
        (5900, 10, Some(3e6)),
        (915, 2, None),
    ] {
        let radios = after(0, |_| on(mhz, width));
        assert_near(radios.cost_to(0, None), bps.map(|bps| 8.0 / bps), "sent");
        assert_eq!(radios.cost_from(0, None), radios.cost_to(0, None));
    }
}

#[test]
fn channels_share_air_where_they_overlap() {
    for (a, b, shared) in [
        (on(2412, 20), on(2427, 20), Some(true)),
        (on(2412, 20), on(2437, 20), Some(false)),
        (on(5180, 20), on(5200, 20), Some(false)),
        (on(5210, 80), on(5240, 20), Some(true)),
        (on(2412, 20), Readings::default(), None),
    ] {
        let mut radios = after(0, |_| a.clone());
        radios.set(Duration::ZERO, 1, b);
        assert_eq!(
            [radios.shares_air(0, 1), radios.shares_air(1, 0)],
            [shared; 2]
        );
        assert_eq!(radios.shares_air(0, 2), None);
    }
}

#[test]
fn a_survey_counts_only_if_it_keeps_up_with_the_clock() {
    type Row = (&'static str, fn(u64) -> [u64; 3], Option<f32>);
    let rows: [Row; 7] = [
        ("steady", |n| [250 * n, 200 * n, 50 * n], Some(0.6)),
        (
            "once a second",
            |n| [1000, 800, 200].map(|ms| n / 4 * ms),
            Some(0.6),
        ),
        ("reset", |n| [250, 200, 50].map(|ms| n % 18 * ms), Some(0.6)),
        (
            "own time from the stations",
            |n| [250 * n, 200 * n, 0],
            Some(0.4),
        ),
        ("constant", |_| [800, 100, 0], None),
        ("cleared when read", |n| [250 + n % 2, 200, 50], None),
        ("never busy", |n| [250 * n, 0, 0], None),
    ];
    for (what, times, expected) in rows {
        let radios = after(19, |n| {
            let [active_ms, busy_ms, transmit_ms] = times(n).map(Some);
            Readings {
                survey: Survey {
                    active_ms,
                    busy_ms,
                    transmit_ms,
                },
                ..with(busy(n))
            }
        });
        assert_near(radios.taken_by_others(0), expected, what);
    }
}

#[test]
fn a_queue_is_told_between_its_last_two_readings() {
    let told = |readings: &[[u32; 4]]| {
        let radios = after(readings.len() as u32 - 1, |n| {
            let [sent, dropped, marked, backlog] = readings[n as usize];
            let queue = Some(QueueCounters {
                sent,
                dropped,
                marked,
                backlog,
            });
            Readings {
                multicast: queue,
                ..with(Station { queue, ..busy(n) })
            }
        });
        match Vec::from_iter(radios.queues(0))[..] {
            [] => None,
            [(Some(PEER), q), (None, same)] if q == same => {
                Some([q.sent, q.dropped, q.marked, q.delay])
            }
            ref other => panic!("{other:?}"),
        }
    };
    let standing = Some([90.0, 10.0, 5.0, 0.05]);
    assert_eq!(told(&[[10, 1, 0, 20], [100, 11, 5, 20]]), standing);
    assert_eq!(told(&[[u32::MAX - 9, 1, 0, 20], [80, 11, 5, 20]]), standing);
    assert_eq!(
        told(&[[9, 0, 0, 3]; 4]),
        Some([0.0, 0.0, 0.0, 0.75]),
        "stalled"
    );
    assert_eq!(
        told(&[[9, 0, 0, 0], [9, 0, 0, 30]]),
        Some([0.0; 4]),
        "just come"
    );
    assert_eq!(told(&[[0, 0, 0, 3]; 2]), Some([0.0; 4]), "only a backlog");
    assert_eq!(told(&[[9000, 70, 0, 0], [5, 0, 0, 0]]), None, "reset");
    assert_eq!(told(&[[0; 4]; 3]), None, "bypassed");
    assert_eq!(told(&[[9, 0, 0, 3]]), None, "one reading");
}

#[test]
fn readings_end_with_their_station_their_channel_their_port_or_their_age() {
    let known = || {
        let mut router = Router::new(Duration::ZERO, Law::Level, Mode::Enforce, 1);
        let interface = Interface {
            mac: [2; 6],
            mtu: 1500,
            address: None,
        };
        router.set_port(Duration::ZERO, 0, Some(interface));
        (0..2).for_each(|n| router.set_readings(EPOCH * n, 0, with(busy(n.into()))));
        router.close_epoch(LIFE);
        assert_near(router.radios().retries(0, PEER), Some(0.5), "retries");
        router
    };
    let endings: [fn(&mut Router); 5] = [
        |router| router.set_readings(LIFE, 0, on(2412, 20)),
        |router| {
            router.set_readings(
                LIFE,
                0,
                Readings {
                    channel: on(2437, 20).channel,
                    ..with(busy(2))
                },
            )
        },
        |router| router.set_readings(2 * LIFE, 0, with(busy(2))),
        |router| drop(router.close_epoch(LIFE + EPOCH)),
        |router| {
            router.set_port(LIFE, 0, None);
            // These were on their way when the port went.
            (2..4).for_each(|n| router.set_readings(LIFE, 0, with(busy(n))));
        },
    ];
    for (row, end) in endings.into_iter().enumerate() {
        let mut router = known();
        end(&mut router);
        assert_eq!(router.radios().retries(0, PEER), None, "row {row}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 64,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_counters_give_figures_in_range(
        steps in prop::collection::vec(
            (0..600_u32, prop::array::uniform13(prop_oneof![Just(0), 0..50_000_u64, any::<u64>()])),
            1..20,
        ),
    ) {
        let (mut radios, mut now) = (Radios::default(), Duration::ZERO);
        for (millis, [sent, dropped, marked, backlog, rest @ ..]) in steps {
            let [sent, dropped, marked, backlog] = [sent, dropped, marked, backlog].map(|n| n as u32);
            let [tx_bps, rx_bps, airtime_us, bytes, packets, retries, active_ms, busy_ms, transmit_ms] = rest.map(Some);
            let queue = Some(QueueCounters { sent, dropped, marked, backlog });
            let station = Station { tx_bps, rx_bps, signal_dbm: None, airtime_us, bytes, packets, retries, queue };
            now += Duration::from_millis(millis.into());
            radios.set(now, 0, Readings { survey: Survey { active_ms, busy_ms, transmit_ms }, ..with(station) });
            for cost in [Radios::cost_to, Radios::cost_from].iter().filter_map(|cost| cost(&radios, 0, Some(PEER))) {
                prop_assert!(cost.0.is_finite() && cost.0 > 0.0);
            }
            prop_assert!(radios.taken_by_others(0).is_none_or(|share| (0.0..=1.0).contains(&share)));
            prop_assert!(radios.queues(0).all(|(_, queue)| queue.delay.is_finite() && queue.delay >= 0.0));
        }
    }
}
