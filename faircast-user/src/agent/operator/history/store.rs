//! A bounded set of records, in memory and, if there is one, in a file.

use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, Result};
use faircast_base::TokenBucket;

use super::file::{self, SLOTS};
use super::record::Record;

/// News waits this long for more, since one trouble makes several records.
const GATHER: Duration = Duration::from_secs(5);
/// A record that has only grown longer waits this long.
const ROUTINE: Duration = Duration::from_secs(600);
/// A clock that moves by more than these seconds against the steady one has been set.
const STEP_S: u64 = 2;

struct Slot {
    record: Record,
    /// It was made since the daemon started, and so by the present clock.
    is_recent: bool,
    is_saved: bool,
}

#[derive(Default)]
pub struct Store {
    slots: Vec<Option<Slot>>,
    /// Seconds since 1970 when the steady clock read 0.
    origin: Option<i64>,
    file: Option<Arc<File>>,
    /// On a thread, since flash may take seconds.
    writing: Option<JoinHandle<io::Result<()>>>,
    due: Option<Duration>,
    /// Writes: eight at once, and then one in ten minutes, which spares a router's flash.
    writes: TokenBucket<8, 4_800_000>,
    /// Why the file is not being written.
    pub trouble: Option<String>,
}

impl Store {
    /// Before the first record.
    pub fn open(&mut self, path: &Path) -> Result<()> {
        let opened = file::open(path)
            .with_context(|| format!("cannot keep the history in {}", path.display()));
        let (file, records) = opened.inspect_err(|e| self.trouble = Some(format!("{e:#}")))?;
        let slot = |record| Slot {
            record: Record {
                ongoing: false,
                ..record
            },
            is_recent: false,
            is_saved: true,
        };
        self.slots = records.into_iter().map(|record| record.map(slot)).collect();
        self.file = Some(Arc::new(file));
        Ok(())
    }

    /// A router without a battery starts in the past, until NTP sets its clock. What it has
    /// recorded by then moves with the clock.
    pub fn set_clock(&mut self, now: Duration, wall: u64) {
        let origin = wall as i64 - now.as_secs() as i64;
        let step = origin - *self.origin.get_or_insert(origin);
        if step.unsigned_abs() > STEP_S {
            self.origin = Some(origin);
            for slot in self
                .slots
                .iter_mut()
                .flatten()
                .filter(|slot| slot.is_recent)
            {
                slot.record.time = slot.record.time.saturating_add_signed(step);
                slot.is_saved = false;
            }
            self.save_by(now + GATHER);
        }
    }

    /// Seconds since 1970 at a time of the steady clock.
    pub fn wall(&self, time: Duration) -> u64 {
        time.as_secs()
            .saturating_add_signed(self.origin.unwrap_or(0))
    }

    pub fn records(&self) -> impl Iterator<Item = &Record> {
        self.slots.iter().flatten().map(|slot| &slot.record)
    }

    /// Gives the slot for a new record. Once all are taken, that is the one whose record matters
    /// least for its age, so that a day of trifles does not push out last night's outage.
    pub fn make_room(&mut self, now: Duration) -> usize {
        if self.slots.len() < SLOTS {
            self.slots.push(None);
            return self.slots.len() - 1;
        }
        let wall = self.wall(now);
        let worth = |index: &usize| {
            let record = &self.slots[*index].as_ref()?.record;
            let hours = 1 + wall.abs_diff(record.time + u64::from(record.seconds)) / 3600;
            Some((record.ongoing, record.gravity() / hours, record.time))
        };
        (0..SLOTS).min_by_key(worth).unwrap_or(0)
    }

    pub fn put(&mut self, now: Duration, index: usize, record: Record) {
        let goes_on =
            record.ongoing && self.slots[index].as_ref().is_some_and(|s| s.record.ongoing);
        self.save_by(now + if goes_on { ROUTINE } else { GATHER });
        self.slots[index] = Some(Slot {
            record,
            is_recent: true,
            is_saved: false,
        });
    }

    fn save_by(&mut self, time: Duration) {
        self.due = Some(self.due.map_or(time, |due| due.min(time)));
    }

    /// Starts a write if one is due. Returns whether it has.
    pub fn save(&mut self, now: Duration) -> bool {
        if self.writing.as_ref().is_some_and(JoinHandle::is_finished) {
            self.wait();
        }
        let is_due = self.writing.is_none() && self.due.is_some_and(|due| due <= now);
        let starts = is_due && self.file.is_some() && self.writes.take(now, 1);
        if starts {
            self.write();
        }
        starts
    }

    /// Saves all, and waits for that.
    pub fn close(&mut self) {
        self.wait();
        self.write();
        self.wait();
    }

    fn write(&mut self) {
        let Some(file) = self.file.clone() else {
            return;
        };
        let mut records = Vec::new();
        for (index, slot) in self.slots.iter_mut().enumerate() {
            if let Some(slot) = slot.as_mut().filter(|slot| !slot.is_saved) {
                slot.is_saved = true;
                records.push((index, slot.record.clone()));
            }
        }
        self.due = None;
        let thread = thread::Builder::new().name("history".into());
        match thread.spawn(move || file::write(&file, &records)) {
            Ok(writing) => self.writing = Some(writing),
            Err(error) => self.fail(&error),
        }
    }

    /// For the write that is under way.
    pub fn wait(&mut self) {
        match self.writing.take().and_then(|writing| writing.join().ok()) {
            Some(Ok(())) => self.trouble = None,
            Some(Err(error)) => self.fail(&error),
            None => {}
        }
    }

    fn fail(&mut self, error: &io::Error) {
        for slot in self.slots.iter_mut().flatten() {
            slot.is_saved &= !slot.is_recent;
        }
        self.due = Some(Duration::ZERO);
        let trouble = format!("cannot write the history's file: {error}");
        if self.trouble.replace(trouble.clone()).is_none() {
            log::warn!("{trouble}");
        }
    }
}
