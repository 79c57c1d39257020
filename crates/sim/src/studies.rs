//! The papers' experiments, in virtual time. docs/design/rate-control.md says which parameters are
//! theirs.

use std::io;
use std::sync::Arc;

use faircast_base::table::{Table, percent};
use faircast_transport::Algorithm::{
    Adtfrc, Biaz, Delay, Multfrc, MultfrcLerd, Spike, Spld, Tfrc, Wmpld, Zigzag,
};
use faircast_transport::machine;

use super::contender::Contender;
use super::link::{Channel, Gilbert, Loss, Spec, spans};
use super::report::Report;
use super::scenario::{Scenario, Source};

pub type Study = fn(&mut Report) -> io::Result<()>;

pub const STUDIES: [(&str, Study); 9] = [
    ("overview", overview),
    ("delay", super::low_delay::study),
    ("adtfrc", adtfrc),
    ("manet", super::manet::study),
    ("multfrc", multfrc),
    ("wmpld", wmpld),
    ("wmpld-assumptions", wmpld_assumptions),
    ("grca", super::grca::paper),
    ("gateway", super::grca::beyond),
];

const CLEAN: Channel = Channel::uniform(0.0);
/// The size of a large packet in WMPLD's paper.
const LARGE: u16 = 1016;

/// Outages and reordering stand in for moving nodes.
fn mobile(bps: f64, cross_traffic: bool, source: Source) -> Scenario {
    let link = Spec {
        outages: spans(1, 20.0, 0.5..3.0, 300.0),
        detours: spans(2, 5.0, 0.05..0.15, 300.0),
        ..Spec::new(bps, 0.025, 50, Channel::uniform(0.05))
    };
    let cross = [50.0..250.0, 100.0..200.0, 130.0..170.0].map(|span| (span, 180e3));
    Scenario {
        cross: if cross_traffic {
            cross.into()
        } else {
            Vec::new()
        },
        ..Scenario::new(link, source, 0.0..300.0)
    }
}

fn adtfrc(report: &mut Report) -> io::Result<()> {
    let mut retransmitting = Contender {
        name: "tfrc, retransmitting".into(),
        ..Contender::new(Tfrc)
    };
    retransmitting.options.retransmit = true;
    let contenders = [
        Contender::new(Tfrc),
        retransmitting,
        Contender::new(Adtfrc),
        Contender::published(Adtfrc),
        Contender::omni(),
    ];
    let mut table = Table::new(
        "path | algorithm | kbit/s | overflow | delay, ms | classified right | congestion missed, of all losses | of congestion losses | starved, s",
    );
    for (path, bps, cross_traffic) in [
        ("2 Mbit/s", 2e6, false),
        ("2 Mbit/s, cross traffic", 2e6, true),
        ("700 kbit/s, cross traffic", 7e5, true),
    ] {
        for contender in &contenders {
            let bulk = mobile(bps, cross_traffic, Source::Greedy(1000));
            let bulk = report.run(path, &bulk, contender);
            let video = mobile(bps, cross_traffic, Source::Video(0.3 * bps));
            let video = report.run(&format!("{path}, video"), &video, contender);
            table.row(format_args!(
                "{path} | {} | {:.0} | {} | {:.0} | {} | {} | {} | {:.0}",
                contender.name,
                bulk.throughput() / 1e3,
                percent(bulk.congestion_loss()),
                bulk.delay() * 1e3,
                percent(bulk.accuracy()),
                percent(bulk.missed()),
                percent(bulk.score.missed as f64 / bulk.score.congestion as f64),
                video.starvation(),
            ));
        }
    }
    table.print()
}

fn multfrc(report: &mut Report) -> io::Result<()> {
    let mut table = Table::new(
        "error rate | tfrc | multfrc | connections | multfrc-lerd | connections | fewer by",
    );
    for loss in [0.01, 0.02, 0.04, 0.08, 0.12, 0.16] {
        let link = Spec::new(1e6, 0.08, 50, Channel::uniform(loss));
        let scenario = Scenario::new(link, Source::Greedy(760), 600.0..900.0);
        let path = format!("{} errors", percent(loss));
        let [(tfrc, _), (plain, many), (lerd, few)] = [Tfrc, Multfrc, MultfrcLerd].map(|cc| {
            let outcome = report.run(&path, &scenario, &Contender::new(cc));
            let usable = 1e6 * (1.0 - loss);
            (outcome.throughput() / usable, outcome.connections())
        });
        let [loss, tfrc, plain, lerd, fewer] =
            [loss, tfrc, plain, lerd, 1.0 - few / many].map(percent);
        table.row(format_args!(
            "{loss} | {tfrc} | {plain} | {many:.1} | {lerd} | {few:.1} | {fewer}"
        ));
    }
    table.print()
}

fn gilbert(byte: f64) -> Channel {
    let loss = Loss { packet: 0.0, byte };
    Channel {
        gilbert: Some(Gilbert {
            good: 23.0,
            bad: 10.0,
            loss,
        }),
        ..CLEAN
    }
}

/// A scenario of WMPLD's section 4, and the capacity of its bottleneck.
fn topology(backbone: bool, flows: usize) -> (Scenario, f64) {
    let (queue, wired, wireless): (_, f64, _) = if flows == 1 {
        (12, 260e3, 800e3)
    } else {
        (18, 1040e3, 1600e3)
    };
    let (shared, last_hop, capacity) = if backbone {
        (
            Spec::new(wireless, 0.03, queue, gilbert(0.0002)),
            None,
            wireless,
        )
    } else {
        let last_hop = Spec::new(150e3, 0.01, queue, gilbert(0.0002));
        (
            Spec::new(wired, 0.02, queue, CLEAN),
            Some(last_hop),
            wired.min(150e3 * flows as f64),
        )
    };
    (
        Scenario {
            last_hop,
            flows,
            mtu: LARGE,
            ..Scenario::new(shared, Source::Greedy(762), 80.0..400.0)
        },
        capacity,
    )
}

fn table_1() -> Scenario {
    let link = Spec::new(260e3, 0.03, 12, gilbert(0.0002));
    Scenario {
        mtu: LARGE,
        ..Scenario::new(link, Source::Greedy(762), 0.0..400.0)
    }
}

fn wmpld(report: &mut Report) -> io::Result<()> {
    let mut table =
        Table::new("K | throughput | channel loss | congestion loss | classified right");
    let with_k = [3, 5, 9, 17, u32::MAX].map(|k| Contender {
        name: if k == u32::MAX {
            "none, no backstop".into()
        } else {
            format!("{k}, no backstop")
        },
        classifier: Arc::new(move || Some(Box::new(machine::Wmpld::new(k)))),
        ..Contender::new(Wmpld)
    });
    for contender in with_k.into_iter().chain([Contender {
        name: "5".into(),
        ..Contender::new(Wmpld)
    }]) {
        let outcome = report.run("Table 1, by K", &table_1(), &contender);
        let shares = [
            outcome.throughput() / 260e3,
            outcome.channel_loss(),
            outcome.congestion_loss(),
            outcome.accuracy(),
        ];
        table.row(format_args!(
            "{} | {}",
            contender.name,
            shares.map(percent).join(" | ")
        ));
    }
    table.print()?;

    let paths = [
        ("last hop, 1 flow", topology(false, 1)),
        ("last hop, 8 flows", topology(false, 8)),
        ("backbone, 1 flow", topology(true, 1)),
        ("backbone, 8 flows", topology(true, 8)),
    ];
    let names = paths.each_ref().map(|(name, _)| *name);
    let mut table = Table::new(&format!("algorithm | {}", names.join(" | ")))
        .titled("Throughput / congestion loss / classified right");
    let named = [Tfrc, Biaz, Spld, Spike, Zigzag, Adtfrc, Wmpld].map(Contender::new);
    for contender in named
        .into_iter()
        .chain([Contender::published(Wmpld), Contender::omni()])
    {
        let cells = paths.each_ref().map(|(path, (scenario, capacity))| {
            let outcome = report.run(path, scenario, &contender);
            [
                outcome.throughput() / capacity,
                outcome.congestion_loss(),
                outcome.accuracy(),
            ]
            .map(percent)
            .join(" / ")
        });
        table.row(format_args!("{} | {}", contender.name, cells.join(" | ")));
    }
    table.print()
}

/// Table 1 at K = 5, over what the paper leaves open.
fn wmpld_assumptions(report: &mut Report) -> io::Result<()> {
    const THRESHOLDS: [f64; 4] = [0.9, 0.7, 0.5, 0.3];
    let names = THRESHOLDS.map(|threshold| format!("threshold {threshold}"));
    let mut table = Table::new(&format!(
        "bad state lasts | one-way delay | {}",
        names.join(" | ")
    ))
    .titled("Throughput / congestion loss");
    for (bad, delay) in [10.0, 0.1].map(|bad| [(bad, 0.03), (bad, 0.005)]).concat() {
        let mut scenario = table_1();
        scenario.shared.delay = delay;
        if let Some(gilbert) = &mut scenario.shared.channel.gilbert {
            (gilbert.good, gilbert.bad) = (2.3 * bad, bad);
        }
        let cells = THRESHOLDS.map(|threshold| {
            let classifier = move || machine::Wmpld::default().with_threshold(threshold);
            let contender = Contender {
                classifier: Arc::new(move || Some(Box::new(classifier()))),
                ..Contender::new(Wmpld)
            };
            let outcome = report.measure(&scenario, &contender);
            let shares = [outcome.throughput() / 260e3, outcome.congestion_loss()];
            shares.map(percent).join(" / ")
        });
        table.row(format_args!(
            "{bad} s | {} ms | {}",
            delay * 1e3,
            cells.join(" | ")
        ));
    }
    table.print()
}

/// Every algorithm as shipped, on paths that none of the papers chose.
fn overview(report: &mut Report) -> io::Result<()> {
    let simple = |bps, delay, queue, channel| {
        Scenario::new(
            Spec::new(bps, delay, queue, channel),
            Source::Greedy(1396),
            0.0..120.0,
        )
    };
    let paths = [
        ("clean", simple(4e6, 0.02, 50, CLEAN)),
        ("1% loss", simple(4e6, 0.02, 50, Channel::uniform(0.01))),
        ("10% loss", simple(4e6, 0.02, 50, Channel::uniform(0.1))),
        ("bursty bit errors", simple(4e6, 0.02, 50, gilbert(0.0001))),
        (
            "3% loss, queue of 5",
            simple(4e6, 0.02, 5, Channel::uniform(0.03)),
        ),
        ("mobile", mobile(2e6, true, Source::Greedy(1396))),
    ];
    let names = paths.each_ref().map(|(name, _)| *name);
    let mut table = Table::new(&format!("algorithm | {}", names.join(" | ")))
        .titled("Goodput as a share of the link / congestion loss / one-way delay in ms");
    for cc in [Delay, Tfrc, Adtfrc, Multfrc, MultfrcLerd, Wmpld] {
        let mut contender = Contender::new(cc);
        contender.options.retransmit = true;
        let cells = paths.each_ref().map(|(path, scenario)| {
            let outcome = report.run(path, scenario, &contender);
            let share = outcome.goodput() / scenario.shared.bps;
            format!(
                "{} / {} / {:.0}",
                percent(share),
                percent(outcome.congestion_loss()),
                outcome.delay() * 1e3
            )
        });
        table.row(format_args!("{cc} | {}", cells.join(" | ")));
    }
    table.print()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::world::run;

    #[test]
    fn adtfrc_doubles_tfrc_on_a_mobile_path_without_overflowing_it() {
        let scenario = Scenario {
            measured: 0.0..80.0,
            ..mobile(2e6, true, Source::Greedy(1000))
        };
        let [tfrc, adtfrc] = [Tfrc, Adtfrc].map(|cc| run(&scenario, &Contender::new(cc), 0..1));
        assert!(adtfrc.throughput() > 2.0 * tfrc.throughput());
        assert!(adtfrc.accuracy() > 0.8 && adtfrc.missed() < 0.02);
        assert!(adtfrc.congestion_loss() < 0.01);
    }

    #[test]
    fn lerd_fills_a_last_hop_with_eight_percent_errors() {
        let link = Spec::new(1e6, 0.08, 50, Channel::uniform(0.08));
        let scenario = Scenario::new(link, Source::Greedy(760), 100.0..160.0);
        let outcome = run(&scenario, &Contender::new(MultfrcLerd), 0..1);
        assert!(outcome.throughput() > 0.85 * 0.92e6);
        assert!(outcome.connections() < 4.0 && outcome.congestion_loss() < 0.01);
    }

    #[test]
    fn every_algorithm_fills_a_clean_link_and_backs_off_at_its_queue() {
        let scenario = Scenario::new(
            Spec::new(1e6, 0.02, 20, CLEAN),
            Source::Greedy(1000),
            10.0..40.0,
        );
        for cc in [Delay, Tfrc, Adtfrc, MultfrcLerd, Wmpld] {
            let outcome = run(&scenario, &Contender::new(cc), 0..1);
            assert!(outcome.throughput() > 0.9e6, "{cc}");
            assert!(outcome.congestion_loss() < 0.02, "{cc}");
        }
    }

    #[test]
    fn slow_start_does_not_fill_a_queue_of_many_seconds() {
        let scenario = Scenario::new(
            Spec::new(130e3, 0.02, 50, CLEAN),
            Source::Greedy(1396),
            0.0..20.0,
        );
        let [tfrc, adtfrc] = [Tfrc, Adtfrc].map(|cc| run(&scenario, &Contender::new(cc), 0..1));
        assert!(
            adtfrc.delay() < tfrc.delay() / 2.0,
            "{} {}",
            adtfrc.delay(),
            tfrc.delay()
        );
        assert!(adtfrc.throughput() > 0.9 * tfrc.throughput());
    }

    #[test]
    fn a_seed_fixes_the_outcome() {
        let scenario = Scenario {
            measured: 0.0..30.0,
            ..table_1()
        };
        let [a, b, c] =
            [0, 0, 1].map(|seed| run(&scenario, &Contender::new(Wmpld), seed..seed + 1).delay());
        assert!(a == b && a != c);
    }
}
