//! What a meter makes of tallies, which an agent times.

use faircast_common::flow::Sample;

use super::*;
use crate::measure::TICK;

/// The delay that a flow of 100 packets an epoch shows, if its third tally is 300 ms late and
/// `passed` later packets have arrived before it.
fn delay_shown(passed: u32) -> Option<f32> {
    let mut meter = Meter::new(Duration::ZERO);
    meter.entry.rx.port = 1;
    let mut tally = |epoch: u16, late: f32, passed: u32| {
        let (sent, at) = (100 * epoch, f32::from(epoch) / 4.0);
        let time = Be16::new((at / TICK) as u16);
        let sample = Sample {
            stamp: Stamp {
                sent: Be16::new(sent),
                offered: Be16::new(sent),
                time,
                origin_time: time,
                ..Stamp::default()
            },
            packets: u32::from(sent) + passed,
            time: ((at + late) / TICK) as u16,
            epoch,
            from: SENDER,
            ..Sample::default()
        };
        meter.tally(Duration::from_secs_f32(at + late), sample)
    };
    tally(1, 0.0, 0);
    tally(2, 0.0, 0);
    tally(3, 0.3, passed).map(|interval| interval.path_delay.0)
}

#[test]
fn a_tally_that_packets_have_overtaken_shows_no_queue() {
    assert!(delay_shown(0) > Some(0.29));
    assert_eq!([60, 120].map(delay_shown), [None; 2]);
}
