//! The events to come, in virtual time.

use std::collections::BTreeMap;

/// Simultaneous events keep the order in which they were added.
pub struct Agenda<Time, Event> {
    events: BTreeMap<(Time, u64), Event>,
    added: u64,
}

impl<Time, Event> Default for Agenda<Time, Event> {
    fn default() -> Self {
        let events = BTreeMap::new();
        Self { events, added: 0 }
    }
}

impl<Time: Ord + Copy, Event> Agenda<Time, Event> {
    pub fn earliest(&self) -> Option<Time> {
        self.events.first_key_value().map(|((time, _), _)| *time)
    }

    pub fn add(&mut self, time: Time, event: Event) {
        self.added += 1;
        self.events.insert((time, self.added), event);
    }

    /// The earliest event, if its time is `due`.
    pub fn next(&mut self, due: impl Fn(Time) -> bool) -> Option<(Time, Event)> {
        let first = self.events.first_entry()?;
        due(first.key().0).then(|| (first.key().0, first.remove()))
    }
}
