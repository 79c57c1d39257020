//! The frames of a stream, as a peer that has the key could send them to either end.

#![no_main]

use std::time::Duration;

use clap::ValueEnum;
use faircast::transport::machine::{Ecn, Frame, Inbound, Label, Outbound};
use faircast::transport::{Algorithm, Options};
use faircast_fuzz::{Step, assert_survives_json, drain, step, steps};

faircast_fuzz::target!(seeds(), check);

/// The script's first byte picks the algorithm.
fn ends(algorithm: u8, now: Duration) -> Option<(Outbound, Inbound)> {
    let cc = *Algorithm::value_variants().get(usize::from(algorithm))?;
    let mut options = Options::default();
    options.cc = cc;
    let (mut sender, mut receiver) = (Outbound::new(now, options, 55), Inbound::default());
    sender.open(now, Duration::from_millis(20));
    receiver.open(now, Box::new(move || cc.classifier()));
    sender.extend(1420);
    if cc == Algorithm::Delay {
        receiver.hasten();
    }
    Some((sender, receiver))
}

fn encode(frame: &Frame) -> Vec<u8> {
    let mut bytes = Vec::new();
    frame.encode(&mut bytes);
    bytes
}

/// Hands `frame` to its end, and returns what both have to say.
fn turn(
    ends: &mut (Outbound, Inbound),
    now: Duration,
    frame: Option<Frame>,
    ecn: Ecn,
) -> Vec<Frame> {
    let (sender, receiver) = ends;
    match frame {
        Some(Frame::Data(data)) => receiver.on_data(now, data, 100, ecn),
        Some(Frame::Feedback(feedback)) => sender.on_feedback(now, &feedback),
        Some(Frame::GivenUp(runs)) => receiver.on_given_up(now, &runs),
        _ => {}
    }
    sender.push(now, "datagram".into(), Label::default());
    drain(|| receiver.poll_datagram(now));
    let mut frames = drain(|| Some(Frame::Data(sender.poll_transmit(now)?.data)));
    frames.extend(drain(|| receiver.poll_feedback(now).map(Frame::Feedback)));
    frames
}

fn seeds() -> impl Iterator<Item = Vec<u8>> {
    (0..).map_while(|algorithm| {
        let mut now = Duration::ZERO;
        let mut ends = ends(algorithm, now)?;
        let (mut script, mut wire) = (vec![algorithm], Vec::new());
        for _ in 0..16 {
            now += Duration::from_millis(25);
            let frame = (!wire.is_empty()).then(|| wire.remove(0));
            script.extend(step(0, 5, &frame.as_ref().map(encode).unwrap_or_default()));
            wire.extend(turn(&mut ends, now, frame, Ecn::NotEct));
        }
        Some(script)
    })
}

fn check(input: &[u8]) -> Option<()> {
    let ((&algorithm, script), start) = (input.split_first()?, Duration::ZERO);
    let mut ends = ends(algorithm, start)?;
    for Step { action, at, bytes } in steps(script) {
        let frame = Frame::decode(bytes);
        if let Some(frame @ Frame::Data(_)) = &frame {
            assert_eq!(Frame::decode(&encode(frame)).as_ref(), Some(frame));
        }
        for said in turn(
            &mut ends,
            start + at,
            frame,
            Ecn::from_traffic_class(action),
        ) {
            assert!(Frame::decode(&encode(&said)).is_some(), "{said:?}");
        }
        let rate = ends.0.rate();
        assert!(rate.is_finite() && rate >= 0.0, "{rate}");
    }
    assert_survives_json((ends.0.stats(), ends.1.stats()));
    Some(())
}
