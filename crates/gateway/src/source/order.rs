//! Undoes reordering and duplication on the way to the gateway, which renumbering would hide.

use std::collections::VecDeque;

use super::Packet;
use crate::reception::MAX_DROPOUT;

/// How long a hole is waited for, in seconds.
const MAX_WAIT: f64 = 0.04;
const MAX_HELD: usize = 256;
/// As in RFC 3550, A.1.
const MAX_MISORDER: u16 = 100;

pub struct Order {
    next: u16,
    /// Sequence number, arrival and datagram, in order.
    held: VecDeque<(u16, f64, Vec<u8>)>,
}

impl Order {
    pub fn new(first: u16) -> Self {
        Self {
            next: first,
            held: VecDeque::new(),
        }
    }

    pub fn is_near(&self, sequence: u16) -> bool {
        sequence.wrapping_sub(self.next).wrapping_add(MAX_MISORDER) < MAX_MISORDER + MAX_DROPOUT
    }

    pub fn push(&mut self, now: f64, sequence: u16, datagram: &[u8]) {
        let distance = |sequence: u16| sequence.wrapping_sub(self.next);
        let place = self
            .held
            .binary_search_by_key(&distance(sequence), |held| distance(held.0));
        if let (Err(index), true) = (place, distance(sequence) < MAX_DROPOUT) {
            self.held.insert(index, (sequence, now, datagram.to_vec()));
        }
    }

    pub fn pop(&mut self, now: f64) -> Option<Packet> {
        let full = self.held.len() > MAX_HELD;
        let (sequence, _, bytes) = self.held.pop_front_if(|(sequence, arrived, _)| {
            *sequence == self.next || full || now - *arrived >= MAX_WAIT
        })?;
        let missing = sequence.wrapping_sub(self.next);
        self.next = sequence.wrapping_add(1);
        Some(Packet { bytes, missing })
    }
}
