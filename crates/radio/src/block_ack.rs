//! The frames that a driver holds for one receiver, and that receiver's reorder buffer.

use std::collections::VecDeque;
use std::ops::Range;

use crate::frame::Frame;
use crate::phy::Rate;
use crate::{MILLISECOND, Nanos};

/// Frames that one block acknowledgement covers.
pub const WINDOW: usize = 64;
/// The longest that an aggregate may hold the air.
const LONGEST: Nanos = 4 * MILLISECOND;

struct Entry {
    /// Until the receiver hands it up.
    frame: Option<Frame>,
    /// With the MAC's framing.
    bytes: usize,
    control: bool,
    /// Its place among all frames that the driver has taken.
    serial: u64,
    tries: u32,
    /// The receiver has it, whether or not the sender knows.
    received: bool,
    /// The sender has finished with it.
    closed: bool,
}

/// One frame of an aggregate.
pub struct Part {
    entry: usize,
    pub on_air: Range<Nanos>,
    pub control: bool,
}

/// The first entry is always open.
#[derive(Default)]
pub struct Session {
    entries: VecDeque<Entry>,
    /// Of the open entries.
    pub bytes: usize,
}

impl Session {
    pub fn push(&mut self, frame: Frame, framing: usize, serial: u64) {
        let bytes = frame.len + framing;
        self.bytes += bytes;
        self.entries.push_back(Entry {
            control: frame.control,
            frame: Some(frame),
            bytes,
            serial,
            tries: 0,
            received: false,
            closed: false,
        });
    }

    /// The serial number of the oldest frame, and how often it has been tried.
    pub fn oldest(&self) -> Option<(u64, u32)> {
        self.entries
            .front()
            .map(|first| (first.serial, first.tries))
    }

    /// What goes out in one transmission from `now` on, out of the first `window` frames.
    pub fn aggregate(&self, now: Nanos, rate: &Rate, window: usize) -> Vec<Part> {
        let mut parts = Vec::new();
        let mut start = now + rate.preamble;
        let entries = self.entries.iter().take(window).enumerate();
        for (index, entry) in entries.filter(|(_, entry)| !entry.closed) {
            let end = start + rate.airtime(entry.bytes);
            if end > now + LONGEST && !parts.is_empty() {
                break;
            }
            parts.push(Part {
                entry: index,
                on_air: start..end,
                control: entry.control,
            });
            start = end;
        }
        parts
    }

    pub fn receive(&mut self, part: &Part) {
        self.entries[part.entry].received = true;
    }

    /// Ends an exchange, and returns how many frames were acknowledged.
    pub fn acknowledge(&mut self, parts: &[Part], answered: bool, tries: u32) -> usize {
        let mut acknowledged = 0;
        for part in parts {
            let entry = &mut self.entries[part.entry];
            let arrived = answered && entry.received;
            acknowledged += usize::from(arrived);
            entry.tries += 1;
            if arrived || entry.tries == tries {
                entry.closed = true;
                self.bytes -= entry.bytes;
            }
        }
        acknowledged
    }

    /// Hands frames up in order, so that one that is still being tried holds back the rest.
    pub fn release(&mut self, mut hand_up: impl FnMut(Frame)) {
        let entries = self.entries.iter_mut();
        let settled = entries.take_while(|entry| entry.received || entry.closed);
        let received = settled.filter(|entry| entry.received);
        received
            .filter_map(|entry| entry.frame.take())
            .for_each(&mut hand_up);
        while self.entries.pop_front_if(|entry| entry.closed).is_some() {}
    }

    /// Takes the oldest frame, for a broadcast, which nobody acknowledges.
    pub fn pop(&mut self) -> Option<Frame> {
        let entry = self.entries.pop_front()?;
        self.bytes -= entry.bytes;
        entry.frame
    }
}
