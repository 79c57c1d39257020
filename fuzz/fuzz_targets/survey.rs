//! The messages of surveys, from neighbours with and without the mesh key.

#![no_main]

use std::time::Duration;

use faircast_common::control::NeighborKey;
use faircast_common::report::{self, Header};
use faircast_fuzz::{Step, step, steps};
use faircast_mesh::mail::{self, Delivery};
use faircast_mesh::operator::{MAX_REPLY, Surveys};

faircast_fuzz::target!(seeds(), check);

/// The bits of an action. The lowest two say which neighbour writes.
const KEYED: u8 = 4;
const ASK: u8 = 8;

/// A part's number has four bits.
const MAX_PARTS: usize = 16;

fn neighbor(action: u8) -> NeighborKey {
    NeighborKey {
        mac: [2, 0, 0, 0, 0, action % 4],
        port: 0,
    }
}

/// Answers what has been asked, and returns the records of each message that is due.
fn turn(surveys: &mut Surveys, now: Duration) -> Vec<Vec<u8>> {
    while let Some((id, ..)) = surveys.unanswered() {
        surveys.answer(now, id, &[7; MAX_REPLY]);
    }
    let messages = surveys.poll(now, || Vec::from_iter((0..4).map(neighbor)));
    assert!(surveys.deadline().is_none_or(|due| due > now), "it spins");
    let encode = |message: mail::Message| {
        assert!(mail::size(&message.records) <= mail::ROOM);
        let record = |(kind, body): (u8, Vec<u8>)| {
            [vec![kind, u8::try_from(body.len()).unwrap()], body].concat()
        };
        message.records.into_iter().flat_map(record).collect()
    };
    messages.into_iter().map(encode).collect()
}

fn hear(surveys: &mut Surveys, now: Duration, action: u8, records: &[u8]) -> Option<()> {
    let from = neighbor(action);
    let (mac, mtu) = (from.mac, 1500);
    let report = [&Header { mac, mtu }.to_bytes(), records].concat();
    let (_, records) = report::parse(&report).ok()?;
    let mail = Delivery {
        from,
        authenticated: action & KEYED != 0,
        records: records.map(|r| (r.kind, r.body.to_vec())).collect(),
    };
    surveys.hear(now, &mail);
    Some(())
}

/// What a real neighbour writes while each of the two asks the other.
fn seeds() -> [Vec<u8>; 2] {
    [0, KEYED].map(|keyed| {
        let (mut ours, mut theirs, mut now) = (Surveys::new(1), Surveys::new(2), Duration::ZERO);
        ours.ask(now, vec![0]);
        theirs.ask(now, vec![0]);
        let mut script = step(ASK, 0, &[0]);
        for _ in 0..6 {
            now += Duration::from_millis(16);
            script.extend(step(keyed, 4, &[]));
            for message in turn(&mut ours, now) {
                hear(&mut theirs, now, keyed, &message);
            }
            for message in turn(&mut theirs, now) {
                hear(&mut ours, now, keyed, &message);
                script.extend(step(keyed, 0, &message));
            }
        }
        script
    })
}

fn check(script: &[u8]) {
    let (mut surveys, mut asked) = (Surveys::new(1), Vec::new());
    for Step { action, at, bytes } in steps(script) {
        if action & ASK != 0 {
            asked.extend(surveys.ask(at, bytes.iter().copied().take(32).collect()));
        } else {
            hear(&mut surveys, at, action, bytes);
        }
        turn(&mut surveys, at);
        let mut replies = asked.iter().flat_map(|&id| surveys.replies(id));
        assert!(replies.all(|reply| reply.len() <= MAX_PARTS * 255));
    }
}
