//! The RTP gateway in virtual time. docs/design/gateway.md says which parameters are the paper's.

mod ends;
mod tally;
#[cfg(test)]
mod tests;
mod world;

use std::io;
use std::ops::Range;

use faircast_base::table::{Table, decimal, percent};
use faircast_gateway::Law;

use super::link::Channel;
use super::outcome::Trace;
use super::report::Report;
use ends::Media;
use tally::Tally;

#[derive(Clone)]
struct Session {
    spans: Vec<Range<f64>>,
    start_bps: Option<f64>,
    /// It sends standard reports only.
    plain: bool,
}

/// Times are in seconds.
#[derive(Clone)]
struct Scene {
    law: Law,
    seconds: f64,
    link_bps: f64,
    /// In packets.
    queue: usize,
    /// Each way.
    radio: Channel,
    /// The radio hands over what it has at this interval, as Wi-Fi does with aggregates.
    batch: Option<f64>,
    media: Media,
    sessions: Vec<Session>,
    /// When each TCP flow ends.
    tcp: Vec<f64>,
}

impl Scene {
    /// The paper's tables 1 and 2, or with `tcp` 1 and 3, over `seconds` in place of 2000.
    fn paper(law: Law, radio: Channel, tcp: bool, seconds: f64) -> Self {
        let at = |time: f64| time * seconds / 2000.0;
        let last = if tcp { 2000.0 } else { 1700.0 };
        let session = |(index, kbps): (usize, f64)| Session {
            spans: match index {
                0 | 1 => vec![0.0..at(200.0), at(1000.0)..at(last)],
                2 | 3 => vec![0.0..at(600.0), at(1400.0)..at(last)],
                _ => Vec::from_iter(Some(0.0..seconds)),
            },
            start_bps: Some(1e3 * kbps),
            plain: false,
        };
        let table_1 = [256.0, 640.0, 640.0, 256.0, 256.0, 640.0, 256.0, 640.0];
        let ends = [1700.0, 1700.0, 1700.0, 2000.0, 2000.0, 2000.0].map(at);
        Self {
            law,
            seconds,
            link_bps: 4e6,
            queue: 50,
            radio,
            batch: None,
            media: Media::Constant(1.5e6),
            sessions: table_1.into_iter().enumerate().map(session).collect(),
            tcp: if tcp { ends.into() } else { Vec::new() },
        }
    }

    /// 1.5 Mbit/s of video for `count` receivers that stay.
    fn video(link_bps: f64, count: usize, gop: u32, b_frames: u32) -> Self {
        let seconds = 200.0;
        let session = Session {
            spans: Vec::from_iter(Some(0.0..seconds)),
            start_bps: None,
            plain: false,
        };
        Self {
            law: Law::default(),
            seconds,
            link_bps,
            queue: 50,
            radio: Channel::uniform(0.0),
            batch: None,
            media: Media::Video {
                bps: 1.5e6,
                gop,
                b_frames,
            },
            sessions: vec![session; count],
            tcp: Vec::new(),
        }
    }

    fn run(&self, seeds: Range<u64>) -> Tally {
        let mut tally = Tally::default();
        seeds.for_each(|seed| world::run(self, seed, &mut tally));
        tally
    }

    fn report(&self, report: &mut Report, title: &str) -> Tally {
        let tally = self.run(report.seeds.clone());
        for (index, streams) in tally.first_run.iter().cloned().enumerate() {
            let reno = Vec::new();
            report.draw(title, &format!("RTP{index}"), Trace { streams, reno });
        }
        tally
    }
}

const PAPER_SECONDS: f64 = 2000.0;
const LAWS: [(&str, Law); 2] = [("as printed", Law::Paper), ("gateway", Law::Guarded)];
/// Loses all in one of two states, which last for 200 packets and 3 on average.
const MARKOV: Channel = Channel {
    burst: Some(1.0 - 1.0 / 3.0),
    ..Channel::uniform(1.0 / 200.0)
};
const RADIOS: [(&str, Channel); 2] = [("uniform", Channel::uniform(0.015)), ("Markov", MARKOV)];

pub fn paper(report: &mut Report) -> io::Result<()> {
    let mut alone = Table::new(
        "loss | law | mean C.O.V. | 95% under | 99% under | utilisation | lost | RTCP | RTCP, peak",
    )
    .titled("Eight sessions that come and go");
    let mut mixed = Table::new("loss | law | RTP/TCP | utilisation | lost | RTCP")
        .titled("The same beside six TCP flows");
    let published = [("6.7%", "0.97", "3.9%"), ("7.1%", "0.91", "4.5%")];
    for ((loss, radio), (lost, ratio, lost_mixed)) in RADIOS.into_iter().zip(published) {
        alone.row(format_args!(
            "{loss} | the paper's figures | 0.086 | 0.14 | 0.20 | 94% | {lost} | about 1% | -"
        ));
        mixed.row(format_args!(
            "{loss} | the paper's figures | {ratio} | - | {lost_mixed} | -"
        ));
        for (name, law) in LAWS {
            let title = format!("{loss} loss, {name}");
            let tally = Scene::paper(law, radio, false, PAPER_SECONDS).report(report, &title);
            alone.row(format_args!(
                "{loss} | {name} | {:.3} | {:.2} | {:.2} | {} | {} | {} | {}",
                tally.cov(),
                tally.cov_under(0.95),
                tally.cov_under(0.99),
                percent(tally.utilisation()),
                percent(tally.loss()),
                percent(tally.rtcp()),
                percent(tally.rtcp_peak),
            ));
            let title = format!("{title}, beside TCP");
            let tally = Scene::paper(law, radio, true, PAPER_SECONDS).report(report, &title);
            mixed.row(format_args!(
                "{loss} | {name} | {:.2} | {} | {} | {}",
                tally.rtp_over_tcp(),
                percent(tally.utilisation()),
                percent(tally.loss()),
                percent(tally.rtcp()),
            ));
        }
    }
    alone.print()?;
    mixed.print()
}

pub fn beyond(report: &mut Report) -> io::Result<()> {
    let four = Scene::video(4e6, 4, 50, 2);
    let with = |change: &dyn Fn(&mut Scene)| {
        let mut scene = four.clone();
        change(&mut scene);
        scene
    };
    let batched = |law| with(&|scene| (scene.law, scene.batch) = (law, Some(0.01)));
    let plain = |count: usize| {
        with(&|scene| (scene.sessions.iter_mut().take(count)).for_each(|s| s.plain = true))
    };
    let scenes = [
        ("4 on 4 Mbit/s", four.clone()),
        ("law as printed", with(&|scene| scene.law = Law::Paper)),
        ("10 ms aggregates", batched(Law::Guarded)),
        ("the same, as printed", batched(Law::Paper)),
        ("no B-frames", Scene::video(4e6, 4, 50, 0)),
        ("no B-frames, 10 s GOP", Scene::video(4e6, 4, 250, 0)),
        ("queue of 10", with(&|scene| scene.queue = 10)),
        ("queue of 500", with(&|scene| scene.queue = 500)),
        ("10% radio loss", with(&|s| s.radio = Channel::uniform(0.1))),
        ("plain receivers", plain(4)),
        ("two of them plain", plain(2)),
        ("beside 4 TCP", with(&|s| s.tcp = vec![s.seconds; 4])),
        ("1 on 1 Mbit/s", Scene::video(1e6, 1, 50, 2)),
        ("16 on 11 Mbit/s", Scene::video(11e6, 16, 50, 2)),
        (
            "4 on 20 Mbit/s, aggregates",
            Scene {
                link_bps: 20e6,
                ..batched(Law::Guarded)
            },
        ),
    ];
    let mut table = Table::new(
        "scene | C.O.V. | utilisation | overflow | queue, ms | frames sent | longest lag, s | RTP/TCP",
    )
    .titled("Variable-rate video of 1.5 Mbit/s");
    for (name, scene) in scenes {
        let tally = scene.report(report, name);
        table.row(format_args!(
            "{name} | {:.3} | {} | {} | {:.0} | {} | {:.1} | {}",
            tally.cov(),
            percent(tally.utilisation()),
            percent(tally.overflow()),
            1e3 * tally.queue(),
            percent(tally.frames_sent()),
            tally.longest_lag,
            decimal(tally.rtp_over_tcp(), 2),
        ));
    }
    table.print()?;

    let mut table = Table::new("link | law | mean C.O.V. | utilisation | lost | RTP/TCP")
        .titled("The paper's scenes on other links, ten times as fast, with uniform loss");
    for (link_bps, queue) in [(2e6, 50), (4e6, 20), (4e6, 150), (6e6, 50)] {
        for (name, law) in LAWS {
            let [alone, mixed] = [false, true].map(|tcp| {
                let mut scene = Scene::paper(law, RADIOS[0].1, tcp, 200.0);
                (scene.link_bps, scene.queue) = (link_bps, queue);
                scene.run(report.seeds.clone())
            });
            table.row(format_args!(
                "{} Mbit/s, queue of {queue} | {name} | {:.3} | {} | {} | {:.2}",
                link_bps / 1e6,
                alone.cov(),
                percent(alone.utilisation()),
                percent(alone.loss()),
                mixed.rtp_over_tcp(),
            ));
        }
    }
    table.print()
}
