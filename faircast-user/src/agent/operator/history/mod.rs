//! What has gone wrong at this router. Each second's troubles are joined into incidents.

mod file;
pub mod record;
mod store;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use faircast_base::TokenBucket;
use log::info;

use self::record::{Peer, Record};
use self::store::Store;
use crate::snapshot::Frames;
use crate::snapshot::history::Kind;
use crate::snapshot::units::duration;

/// Seconds of trouble that make an incident. Less is the air's usual weather.
const CONFIRMED: u32 = 3;
/// An incident ends after this long without its trouble, so that one which flickers is one.
const QUIET: Duration = Duration::from_secs(20);
/// Incidents that are followed at once.
const MAX_OPEN: usize = 48;
/// Neighbours that are heard this soon after the start were there before it.
const ROLL_CALL: Duration = Duration::from_secs(20);
/// Seconds for which a router that has gone is missed.
const MISSED_S: u64 = 86_400;

/// An incident that has not ended.
struct Open {
    /// With the means so far.
    record: Record,
    began: Duration,
    last: Duration,
    seconds_seen: u32,
    slot: Option<usize>,
}

#[derive(Default)]
pub struct History {
    store: Store,
    open: Vec<Open>,
    started: Option<Duration>,
    /// With when each was last heard.
    neighbors: Vec<(Peer, Duration)>,
    /// Lines in the log: twenty at once, and then one in 30 s. And those left out since the last.
    lines: TokenBucket<20, 600_000>,
    unlogged: u32,
}

impl History {
    /// Takes up what the file holds, and keeps all there from now on.
    pub fn keep_in(&mut self, path: &Path) -> Result<()> {
        self.store.open(path)
    }

    /// Why nothing is being saved, although it should be.
    pub fn trouble(&self) -> Option<&str> {
        self.store.trouble.as_deref()
    }

    /// Once a second. `troubles` are those of this moment, worst first.
    pub fn update(
        &mut self,
        now: Duration,
        wall: u64,
        troubles: Vec<Record>,
        neighbors: Vec<(Peer, Duration)>,
    ) {
        self.store.set_clock(now, wall);
        if self.started.is_none() {
            self.started = Some(now);
            self.note(now, now, Record::new(Kind::Started, None));
        }
        self.follow_neighbors(now, neighbors);
        troubles
            .into_iter()
            .for_each(|trouble| self.extend(now, trouble));
        self.end(now, QUIET);
        self.store.save(now);
    }

    /// When the daemon stops.
    pub fn close(&mut self, now: Duration) {
        self.end(now, Duration::ZERO);
        self.note(now, now, Record::new(Kind::Stopped, None));
        self.store.close();
    }

    /// Those that touch the time between so many seconds ago and so many, gravest first, and with
    /// their ages in place of their times.
    pub fn between(&self, now: Duration, since_s: u32, until_s: u32) -> Vec<Record> {
        let aged = self
            .store
            .records()
            .map(|r| r.mirrored(self.store.wall(now)));
        let mut records = Vec::from_iter(aged.filter(|record| {
            let ended = record.time.saturating_sub(record.seconds.into());
            record.time >= until_s.into() && (record.ongoing || ended <= since_s.into())
        }));
        records.sort_by_key(|record| (u64::MAX - record.gravity(), record.time));
        records
    }

    /// How each neighbour went that has not come back, likewise.
    pub fn missing(&self, now: Duration) -> Vec<Record> {
        let mac = |record: &Record| record.peer.map(|peer| peer.mac);
        let mut missing = self.between(now, MISSED_S as u32, 0);
        missing.retain(|record| matches!(record.kind, Kind::Went | Kind::Came));
        let mut known = Vec::from_iter(self.neighbors.iter().map(|(peer, _)| Some(peer.mac)));
        // They are equally grave, so each neighbour's latest is its first.
        missing.retain(|record| {
            let is_latest = !known.contains(&mac(record));
            known.extend(is_latest.then(|| mac(record)));
            is_latest && record.kind == Kind::Went
        });
        missing
    }

    fn follow_neighbors(&mut self, now: Duration, neighbors: Vec<(Peer, Duration)>) {
        let lacks = |list: &[(Peer, Duration)], peer: Peer| {
            list.iter().all(|(other, _)| other.mac != peer.mac)
        };
        let before = std::mem::take(&mut self.neighbors);
        for &(peer, heard) in before.iter().filter(|(peer, _)| lacks(&neighbors, *peer)) {
            self.note(now, heard, Record::new(Kind::Went, Some(peer)));
        }
        for &(peer, _) in neighbors.iter().filter(|(peer, _)| lacks(&before, *peer)) {
            let is_it = |record: &Record| record.peer.is_some_and(|gone| gone.mac == peer.mac);
            if self.started < now.checked_sub(ROLL_CALL) || self.missing(now).iter().any(is_it) {
                self.note(now, now, Record::new(Kind::Came, Some(peer)));
            }
        }
        self.neighbors = neighbors;
    }

    /// Records what happened at one moment.
    fn note(&mut self, now: Duration, then: Duration, mut record: Record) {
        record.time = self.store.wall(then);
        // The log tells of the daemon's own coming and going anyway.
        if record.peer.is_some() {
            self.log(now, &record, "");
        }
        let slot = self.store.make_room(now);
        self.store.put(now, slot, record);
    }

    fn extend(&mut self, now: Duration, new: Record) {
        // A flow's trouble is the same incident whoever asks, and whichever way it comes.
        let key = |r: &Record| (r.kind, r.flow, r.peer.filter(|_| r.flow.is_none()));
        let Some(open) = self.open.iter_mut().find(|o| key(&o.record) == key(&new)) else {
            if self.open.len() < MAX_OPEN {
                self.open.push(Open {
                    record: new,
                    began: now,
                    last: now,
                    seconds_seen: 1,
                    slot: None,
                });
            }
            return;
        };
        (open.last, open.seconds_seen) = (now, open.seconds_seen + 1);
        let mean = |old: Option<f32>, new: Option<f32>| match (old, new) {
            (Some(old), Some(new)) => Some(old + (new - old) / open.seconds_seen as f32),
            _ => old.or(new),
        };
        let old = &open.record;
        open.record = Record {
            time: self.store.wall(open.began),
            seconds: (now - open.began).as_secs() as u32 + 1,
            ongoing: true,
            peer: new.peer.or(old.peer),
            cause: new.cause.or(old.cause),
            share: mean(old.share, new.share),
            delay_ms: mean(old.delay_ms, new.delay_ms),
            frames: mean(old.frames.map(|f| f.shown), new.frames.map(|f| f.shown)).map(|shown| {
                let freezes = old
                    .frames
                    .iter()
                    .chain(&new.frames)
                    .map(|f| f.longest_freeze_s);
                Frames {
                    shown,
                    longest_freeze_s: freezes.fold(0.0, f32::max),
                }
            }),
            ..new
        };
        if open.seconds_seen >= CONFIRMED {
            let (is_new, record) = (open.slot.is_none(), open.record.clone());
            let slot = *open.slot.get_or_insert_with(|| self.store.make_room(now));
            if is_new {
                self.log(now, &record, "beginning: ");
            }
            self.store.put(now, slot, record);
        }
    }

    /// Ends the incidents that have been `quiet` for so long.
    fn end(&mut self, now: Duration, quiet: Duration) {
        let ended = Vec::from_iter(self.open.extract_if(.., |open| now >= open.last + quiet));
        for Open {
            mut record,
            slot,
            began,
            ..
        } in ended
        {
            if let Some(slot) = slot {
                (record.time, record.ongoing) = (self.store.wall(began), false);
                let lasted = duration(record.seconds.into());
                self.log(now, &record, &format!("over, after {lasted}: "));
                self.store.put(now, slot, record);
            }
        }
    }

    fn log(&mut self, now: Duration, record: &Record, when: &str) {
        if !self.lines.take(now, 1) {
            self.unlogged = self.unlogged.saturating_add(1);
            return;
        }
        let peer = record.peer.map(Peer::name);
        let words = record.words("this router", peer.as_deref());
        match std::mem::take(&mut self.unlogged) {
            0 => info!("{when}{words}"),
            more => info!("{when}{words} ({more} more lines left out; see `faircastctl history`)"),
        }
    }
}
