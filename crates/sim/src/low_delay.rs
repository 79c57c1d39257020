//! What `delay` is held to: a full link, a short queue, a steady published rate, and a share beside TCP.

use std::io;

use faircast_base::table::{Table, percent};
use faircast_transport::Algorithm;

use super::contender::Contender;
use super::link::{Channel, Spec};
use super::outcome::Outcome;
use super::report::Report;
use super::scenario::{Scenario, Source};

const PACKET: usize = 1396;
const RATES: [f64; 4] = [0.5e6, 2e6, 10e6, 50e6];

/// An RTT of 40 ms, and a queue of so many seconds.
fn path(bps: f64, loss: f64, queue: f64, source: Source) -> Scenario {
    let packets = ((bps * queue / 8.0) as usize / PACKET).max(4);
    let link = Spec::new(bps, 0.02, packets, Channel::uniform(loss));
    Scenario::new(link, source, 10.0..50.0)
}

/// Cubic begins at `start`, and the stream at 10 s.
fn contest(bps: f64, queue: f64, start: f64) -> Scenario {
    Scenario {
        start: 10.0,
        cubic: Some(start..f64::INFINITY),
        measured: 30.0..120.0,
        ..path(bps, 0.0, queue, Source::Greedy(PACKET))
    }
}

fn usage(outcome: &Outcome, bps: f64, loss: f64) -> f64 {
    outcome.throughput() / (bps * (1.0 - loss))
}

/// As a share of half the link.
fn share(outcome: &Outcome) -> f64 {
    2.0 * outcome.throughput() / (outcome.throughput() + outcome.tcp_throughput())
}

pub fn study(report: &mut Report) -> io::Result<()> {
    alone(report, &RATES)?;
    beside_cubic(report, &RATES)
}

fn header(first: &str, rates: &[f64]) -> Table {
    let rates = rates.iter().map(|bps| format!(" | {} Mbit/s", bps / 1e6));
    Table::new(&format!("{first}{}", String::from_iter(rates)))
}

fn alone(report: &Report, rates: &[f64]) -> io::Result<()> {
    let delay = Contender::new(Algorithm::Delay);
    let mut table = header("loss | queue", rates).titled(
        "Use of the link / queueing in ms at the 95th percentile / swing of allowed_bps when an encoder follows it",
    );
    for (loss, queue) in [0.0, 0.02, 0.1].map(|l| [(l, 0.02), (l, 2.0)]).concat() {
        let name = format!("{} | {} ms", percent(loss), queue * 1e3);
        let cells = rates.iter().map(|&bps| {
            let [bulk, video] = [Source::Greedy(PACKET), Source::Following]
                .map(|source| report.measure(&path(bps, loss, queue, source), &delay));
            format!(
                "{} / {:.0} / {}",
                percent(usage(&bulk, bps, loss)),
                bulk.queueing(0.95) * 1e3,
                percent(video.swing())
            )
        });
        table.row(format_args!(
            "{name} | {}",
            Vec::from_iter(cells).join(" | ")
        ));
    }
    table.print()
}

fn beside_cubic(report: &mut Report, rates: &[f64]) -> io::Result<()> {
    let delay = Contender::new(Algorithm::Delay);
    let mut table =
        header("first | queue", rates).titled("Beside one Cubic flow, of an even share");
    for (first, start) in [("stream", 20.0), ("Cubic", 0.0)] {
        for queue in [0.05, 0.3, 2.0] {
            let name = format!("{first} | {} ms", queue * 1e3);
            let cells = rates.iter().map(|&bps| {
                let title = format!("{first} first, {bps} bit/s, queue of {queue} s");
                percent(share(&report.run(
                    &title,
                    &contest(bps, queue, start),
                    &delay,
                )))
            });
            table.row(format_args!(
                "{name} | {}",
                Vec::from_iter(cells).join(" | ")
            ));
        }
    }
    table.print()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::world;

    fn run(scenario: &Scenario) -> Outcome {
        world::run(scenario, &Contender::new(Algorithm::Delay), 0..1)
    }

    #[test]
    fn fills_the_link_behind_a_short_queue() {
        for (bps, loss, queue) in [(0.5e6, 0.1, 2.0), (2e6, 0.0, 2.0), (5e6, 0.1, 0.02)] {
            let outcome = run(&path(bps, loss, queue, Source::Greedy(PACKET)));
            let (usage, queueing) = (usage(&outcome, bps, loss), outcome.queueing(0.95));
            assert!(usage > 0.85 && queueing < 0.08, "{bps}: {usage} {queueing}");
            assert!(
                outcome.congestion_loss() < 0.02,
                "{}",
                outcome.congestion_loss()
            );
        }
    }

    #[test]
    fn an_encoder_that_follows_the_rate_holds_steady() {
        let outcome = run(&path(1e6, 0.0, 2.0, Source::Following));
        assert!(outcome.swing() < 0.1, "{}", outcome.swing());
        assert!(usage(&outcome, 1e6, 0.0) > 0.85 && outcome.starvation() < 1.0);
    }

    #[test]
    fn holds_a_share_beside_cubic_and_empties_the_queue_when_that_ends() {
        for start in [0.0, 20.0] {
            let share = share(&run(&contest(2e6, 0.3, start)));
            assert!((0.5..1.5).contains(&share), "{start}: {share}");
        }
        let after = run(&Scenario {
            cubic: Some(20.0..50.0),
            measured: 70.0..90.0,
            ..contest(2e6, 0.3, 0.0)
        });
        assert!(after.queueing(0.95) < 0.08, "{}", after.queueing(0.95));
    }

    #[test]
    fn three_streams_keep_their_common_queue_short() {
        let outcome = run(&Scenario {
            flows: 3,
            measured: 40.0..100.0,
            ..path(3e6, 0.0, 2.0, Source::Greedy(PACKET))
        });
        assert!(outcome.queueing(0.95) < 0.1, "{}", outcome.queueing(0.95));
        assert!(usage(&outcome, 3e6, 0.0) > 0.9);
    }

    #[test]
    fn parity_repairs_what_retransmission_would_be_too_late_for() {
        let link = Spec::new(5e6, 0.1, 100, Channel::uniform(0.05));
        let scenario = Scenario::new(link, Source::Video(1e6), 5.0..15.0);
        let [delay, adtfrc] = [Algorithm::Delay, Algorithm::Adtfrc].map(|cc| {
            let mut contender = Contender::new(cc);
            contender.options.latency = std::time::Duration::from_millis(150);
            world::run(&scenario, &contender, 0..1).starvation()
        });
        assert!(delay < 0.2 && adtfrc > 1.0, "{delay} {adtfrc}");
    }
}
