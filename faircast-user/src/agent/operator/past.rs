//! The routers' incidents and readings, put together by the asker's clock.

use super::history::record::Record;
use super::topology::Topology;
use super::trend::{LEN, STEP};
use crate::snapshot::history::{History, Incident, Kind, Point, Trend};
use crate::snapshot::round;

/// Incidents in one answer, which then stays under 256 kB.
const MAX_INCIDENTS: usize = 500;

/// `trouble` is with the asker's own file.
pub fn history(topology: &Topology, wall: u64, trouble: Option<&str>) -> History {
    let mut records = Vec::<(usize, &Record)>::new();
    let mut gaps = Vec::from_iter(trouble.map(|trouble| format!("This router {trouble}.")));
    for (at, account) in topology.routers.iter().enumerate() {
        let name = topology.label(at);
        records.extend(account.incidents.iter().map(|record| (at, record)));
        let told = account.incidents.len();
        match account.head.policy.map(|policy| policy.incidents as usize) {
            None => gaps.push(format!("{name} is too old to keep a history.")),
            Some(all) if all > told => gaps.push(format!(
                "{name} has {} lesser incidents more; ask there, or for a shorter time.",
                all - told
            )),
            Some(_) => {}
        }
    }
    // A flow's last router tells of harm that a router before it has named the hop for. That adds
    // nothing, unless it knows the frames.
    let named = Vec::from_iter(
        records
            .iter()
            .map(|(_, r)| *r)
            .filter(|r| r.kind == Kind::Suffered && r.peer.is_some()),
    );
    records.retain(|(_, record)| {
        let repeats = |hop: &&Record| hop.flow == record.flow && hop.overlaps(record);
        record.kind != Kind::Suffered
            || record.peer.is_some()
            || record.frames.is_some()
            || !named.iter().any(repeats)
    });
    let silent = topology.silent.iter().map(|&mac| topology.name(mac));
    gaps.extend(silent.map(|name| format!("{name} is old or silent.")));
    if let Some(more @ 1..) = records.len().checked_sub(MAX_INCIDENTS) {
        gaps.push(format!(
            "{more} lesser incidents are left out; ask for a shorter time."
        ));
    }
    let mut order = |key: fn(&Record) -> u64| {
        records.sort_by_key(|(_, record)| u64::MAX - key(record));
        records.truncate(MAX_INCIDENTS);
    };
    order(Record::gravity);
    order(|aged| u64::MAX - aged.time);
    let incident = |(at, record): (usize, &Record)| {
        let (router, peer) = (
            topology.label(at),
            record.peer.map(|p| topology.name(p.mac)),
        );
        Incident {
            time: record.mirrored(wall).time,
            seconds: record.seconds,
            ongoing: record.ongoing,
            kind: record.kind,
            source: record.flow.map(|[source, _]| source),
            destination: record.flow.map(|[_, destination]| destination),
            cause: record.cause,
            share: record.share.map(round),
            delay_ms: record.delay_ms.map(f32::round),
            frames: record.frames,
            text: record.words(&router, peer.as_deref()),
            router,
            peer,
        }
    };
    History {
        now: wall,
        incidents: records.into_iter().map(incident).collect(),
        gaps,
    }
}

pub fn trend(topology: &Topology, wall: u64, trouble: Option<&str>) -> Trend {
    let point = |age: usize| {
        let mut readings = topology
            .routers
            .iter()
            .filter_map(|r| r.readings.get(age))
            .peekable();
        readings.peek()?;
        let time = wall.saturating_sub(age as u64 * STEP.as_secs());
        let first = Point {
            time,
            ..Point::default()
        };
        Some(readings.fold(first, |point, reading| Point {
            time,
            level: point.level.max(f32::from(reading.level_percent) / 100.0),
            loss: point.loss.max(f32::from(reading.loss_percent) / 100.0),
            delay_ms: point.delay_ms.max(reading.delay_ms.into()),
            rate_bps: point.rate_bps + 1000 * u64::from(reading.kbps),
        }))
    };
    Trend {
        history: history(topology, wall, trouble),
        points: (0..LEN).rev().filter_map(point).collect(),
    }
}
