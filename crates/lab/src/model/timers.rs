//! One timer for each of many owners.

use std::collections::BTreeMap;
use std::time::Duration;

use faircast_netsim::Agenda;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Timer {
    /// Nodes move, and routes follow.
    Step,
    Fault,
    /// By node.
    Host(usize),
    /// By flow.
    Ends(usize),
}

/// A timer is only ever brought forward, so its owner must bear being woken early.
#[derive(Default)]
pub struct Timers {
    due: BTreeMap<Timer, Duration>,
    /// Also holds the times that were overtaken.
    queue: Agenda<(Duration, Timer), ()>,
}

impl Timers {
    pub fn set(&mut self, timer: Timer, time: Duration) {
        let due = self.due.entry(timer).or_insert(Duration::MAX);
        if time < *due {
            *due = time;
            self.queue.add((time, timer), ());
        }
    }

    /// No timer is due before this.
    pub fn earliest(&self) -> Duration {
        self.queue.earliest().map_or(Duration::MAX, |first| first.0)
    }

    /// The timer that is due at [`Self::earliest`], if there still is one.
    pub fn pop(&mut self) -> Option<Timer> {
        let ((time, timer), ()) = self.queue.next(|_| true)?;
        let due = self.due.get_mut(&timer).filter(|due| **due == time)?;
        *due = Duration::MAX;
        Some(timer)
    }
}
