//! Seeded properties of the per-packet decision.

mod hop;

use faircast_common::media::{Claim, Format, Inspector, Unit};
use hop::{Hop, PER_EPOCH};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const PACKETS: usize = 20_000;

impl Hop {
    /// The percentage of bytes dropped from a stream that repeats `pattern`.
    fn loss(&mut self, pattern: &[(Unit, u32)]) -> f64 {
        let (mut offered, mut lost) = (0, 0);
        for (n, &(unit, bytes)) in pattern.iter().cycle().take(PACKETS).enumerate() {
            offered += bytes;
            lost += if self.passes(n, unit, bytes) {
                0
            } else {
                bytes
            };
        }
        100.0 * f64::from(lost) / f64::from(offered)
    }
}

/// Video may owe up to 16 s of its drops, and these streams last 200 s.
fn slack(level: u16) -> f64 {
    f64::from(level) * 16.0 / 200.0 + 0.1
}

/// What an H.264 packet with this NAL header is.
fn h264(header: u8, frame: u8) -> Unit {
    let payload = [0x80, 96, 0, 0, 0, 0, 0, frame, 0, 0, 0, 0, header, 0];
    Inspector::default().inspect(Format::H264, 0, &payload[..])
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 100,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn an_unmarked_stream_of_like_packets_loses_exactly_its_share(
        level in 0..=100_u16,
        seed: u32,
        sizes in prop_oneof![vec(28..40_u32, 1..3), vec(1150..1500_u32, 1..20)],
    ) {
        let pattern: Vec<_> = sizes.iter().map(|size| (Unit::marked(0), *size)).collect();
        let loss = Hop::new(level, seed).loss(&pattern);
        prop_assert!((loss - f64::from(level)).abs() < 0.05, "{loss}");
    }

    #[test]
    fn no_marking_changes_the_total(
        level in 1..=90_u16,
        seed: u32,
        marks in vec((prop::sample::select(&[34_u8, 34, 36, 38]), 28..1500_u32), 1..40),
    ) {
        let pattern: Vec<_> = marks.iter().map(|&(dscp, size)| (Unit::marked(dscp), size)).collect();
        let loss = Hop::new(level, seed).loss(&pattern);
        prop_assert!((loss - f64::from(level)).abs() < 1.0, "{loss}");
    }

    #[test]
    fn claiming_to_be_vital_gains_nothing(level in 1..=90_u16, seed: u32, size in 28..1500_u32) {
        // Base layer; parameter sets; one key frame that never ends; key frames alone.
        let keys: Vec<_> = (0..=255).map(|frame| h264(0x65, frame)).collect();
        let endless = Unit { flags: 0, ..keys[0] };
        for units in [&[Unit::marked(34)][..], &[h264(0x67, 0)], &[endless], &keys] {
            let pattern: Vec<_> = units.iter().map(|unit| (*unit, size)).collect();
            let loss = Hop::new(level, seed).loss(&pattern);
            prop_assert!((loss - f64::from(level)).abs() < slack(level), "{loss}");
        }
    }

    #[test]
    fn a_call_loses_nothing_and_a_heavy_flow_gains_nothing_by_posing_as_one(
        level in 1..=90_u16,
        seed: u32,
        (claim, light, heavy) in prop::sample::select(&[
            (Claim::SMALL, 92, 120), (Claim::VOICE, 190, 250), (Claim::CONTROL, 380, 500),
        ]),
    ) {
        let loss = |size: u16| {
            let unit = Unit { claim, size, ..Unit::marked(0) };
            Hop::new(level, seed).loss(&[(unit, u32::from(size) + 28)])
        };
        prop_assert_eq!(loss(light), 0.0);
        // It takes up to 4 s of the 200 to be found out.
        prop_assert!((0.97..1.01).contains(&(loss(heavy) / f64::from(level))), "{}", loss(heavy));
    }

    #[test]
    fn any_video_loses_its_share(
        level in 1..=90_u16,
        seed: u32,
        frames in vec((prop::sample::select(&[0x67_u8, 0x65, 0x41, 0x41, 0x41, 1, 1]), 1..5_usize), 2..60),
    ) {
        let packets = |(&(header, count), n)| {
            let first = h264(header, n);
            let rest = std::iter::repeat_n(Unit { flags: 0, ..first }, count - 1);
            std::iter::once(first).chain(rest).map(|unit| (unit, 1000))
        };
        let pattern: Vec<_> = frames.iter().zip(0..).flat_map(packets).collect();
        let loss = Hop::new(level, seed).loss(&pattern);
        prop_assert!((loss - f64::from(level)).abs() < slack(level), "{loss}");
    }

    #[test]
    fn drops_never_lock_onto_a_period(
        level in prop_oneof![prop::sample::select(&[10_u16, 20, 25, 50, 75]), 5..=95_u16],
        seed: u32,
        period in 2..=20_u64,
    ) {
        let period = period as usize;
        let mut hop = Hop::new(level, seed);
        let mut lost = vec![0; period];
        for n in 0..period * 2000 {
            lost[n % period] += u32::from(!hop.passes(n, Unit::marked(0), 1000));
        }
        for lost in lost {
            let loss = f64::from(lost) / 20.0;
            prop_assert!((loss - f64::from(level)).abs() < 3.0, "{loss}");
        }
    }

    #[test]
    fn drops_leave_no_bursts(level in 1..=33_u16, seed: u32) {
        let mut hop = Hop::new(level, seed);
        let passed: Vec<_> = (0..2000).map(|n| hop.passes(n, Unit::marked(0), 1000)).collect();
        prop_assert!(passed.windows(3).all(|three| three.contains(&true)));
    }

    #[test]
    fn a_path_loses_its_highest_level_and_no_more(levels in vec(0..=70_u16, 1..7), seed: u32) {
        let mut hops: Vec<_> = levels.iter().map(|level| Hop::new(*level, seed)).collect();
        let mut delivered = 0;
        for n in 0..PACKETS {
            let mut stamp = None;
            delivered += u32::from(hops.iter_mut().all(|hop| {
                if let Some(stamp) = stamp.take() {
                    hop.flow.sample(stamp, [0; 6], 0, (n / PER_EPOCH + 1) as u16);
                }
                let passes = hop.passes(n, Unit::marked(0), 1000);
                if passes && hop.flow.tx.stamp_room != 0 {
                    stamp = Some(hop.flow.stamp(&hop.flow.rx, 64, 0));
                    hop.flow.stamped();
                }
                passes
            }));
        }
        let loss = 100.0 - 100.0 * f64::from(delivered) / PACKETS as f64;
        let highest = f64::from(levels.iter().copied().max().unwrap_or(0));
        // A later hop leaves a remainder of under 3% alone.
        prop_assert!((highest - 3.5..highest + 0.6).contains(&loss), "{loss}");
    }
}
