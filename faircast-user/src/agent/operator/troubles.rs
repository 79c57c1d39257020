//! What is wrong at this router just now, for its history.

use std::time::Duration;

use faircast_common::Mac;
use faircast_mesh::Router;

use super::account::Seen;
use super::history::record::{Peer, Record};
use crate::snapshot::history::Kind;
use crate::snapshot::mesh::Harm;
use crate::snapshot::{NOTICEABLE, State};

/// With when each was last heard.
pub fn neighbors(router: &Router) -> Vec<(Peer, Duration)> {
    let mut neighbors = Vec::<(Peer, Duration)>::new();
    for (key, neighbor) in router.neighbors() {
        let address = Some(neighbor.address).filter(|address| !address.is_unspecified());
        if neighbors.iter().all(|(peer, _)| peer.mac != key.mac) {
            neighbors.push((
                Peer {
                    mac: key.mac,
                    address,
                },
                neighbor.heard,
            ));
        }
    }
    neighbors
}

/// Bottlenecks, then the flows that suffer, and then those that give way.
pub fn troubles(router: &Router, flows: &[Seen]) -> Vec<Record> {
    let neighbors = neighbors(router);
    let peer = |mac: Mac| {
        let neighbor = neighbors.iter().find(|(peer, _)| peer.mac == mac);
        neighbor.map_or(Peer { mac, address: None }, |(peer, _)| *peer)
    };
    let of = |seen: &Seen, kind, mac: Option<Mac>| Record {
        flow: Some([seen.source, seen.destination]),
        frames: seen.detail.frames.filter(|_| kind == Kind::Suffered),
        ..Record::new(kind, mac.map(peer))
    };
    let bottlenecks = router.neighbors().filter_map(|(key, _)| {
        let level = router.health(key)?.lambda;
        (level > 0.0).then(|| Record {
            share: Some(level),
            ..Record::new(Kind::Bottleneck, Some(peer(key.mac)))
        })
    });
    let harmed = flows.iter().filter(|seen| seen.is_harmed());
    let suffered = harmed.map(|seen| {
        if seen.loss > Some(NOTICEABLE) || seen.harm == Harm::Queue {
            Record {
                cause: Some(seen.harm),
                share: seen.loss,
                delay_ms: seen.delay_ms,
                ..of(seen, Kind::Suffered, seen.from)
            }
        } else {
            Record {
                share: seen.path_loss,
                delay_ms: seen.detail.path_delay_ms,
                ..of(seen, Kind::Suffered, None)
            }
        }
    });
    let yielded = flows.iter().filter(|seen| seen.is_held());
    let yielded = yielded.map(|seen| match seen.state {
        State::Slowed => of(seen, Kind::Slowed, seen.asked_by),
        _ => Record {
            share: Some(seen.taken),
            ..of(seen, Kind::Yielded, seen.asked_by)
        },
    });
    bottlenecks.chain(suffered).chain(yielded).collect()
}
