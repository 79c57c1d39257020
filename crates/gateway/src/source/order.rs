//! Undoes reordering and duplication on the way to the gateway, which renumbering would hide, and
//! follows a sender whose numbers jump.

use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hasher};

use super::Packet;
use crate::reception::MAX_DROPOUT;

/// How long a hole is waited for, in seconds.
const MAX_WAIT: f64 = 0.04;
const MAX_HELD: usize = 256;
/// As in RFC 3550, A.1.
pub const MAX_MISORDER: u16 = 100;
/// Bytes that tell one packet from another with the same number: the header, and what follows it.
const TELLING: usize = 48;

/// What became of a sequence number.
#[derive(Clone, Copy, PartialEq)]
enum Past {
    /// A fingerprint.
    Seen(u64),
    Missed,
}

struct Held {
    sequence: u16,
    arrived: f64,
    bytes: Vec<u8>,
}

pub struct Order {
    next: u16,
    /// Of the numbers before `next`, newest first.
    past: VecDeque<Past>,
    held: VecDeque<Held>,
    /// It fits nowhere. The next packet shows whether it is a stray, or the numbers have jumped.
    misfit: Option<Held>,
    /// Repairs from another stream and their arrivals, which wait for the packets that they name.
    behind: VecDeque<(f64, Packet)>,
    ready: VecDeque<Packet>,
}

fn fingerprint(bytes: &[u8]) -> Past {
    let mut hasher = DefaultHasher::new();
    hasher.write_usize(bytes.len());
    hasher.write(&bytes[..bytes.len().min(TELLING)]);
    hasher.write(&bytes[bytes.len().saturating_sub(TELLING)..]);
    Past::Seen(hasher.finish())
}

impl Order {
    pub fn new(first: u16) -> Self {
        Self {
            next: first,
            // The first packet may have overtaken a few.
            past: [Past::Missed; 3].into(),
            held: VecDeque::new(),
            misfit: None,
            behind: VecDeque::new(),
            ready: VecDeque::new(),
        }
    }

    pub fn is_near(&self, sequence: u16) -> bool {
        sequence.wrapping_sub(self.next).wrapping_add(MAX_MISORDER) < MAX_MISORDER + MAX_DROPOUT
    }

    pub fn push(&mut self, now: f64, sequence: u16, datagram: &[u8]) {
        let packet = Held {
            sequence,
            arrived: now,
            bytes: datagram.to_vec(),
        };
        let misfit = self.misfit.take();
        // After a short step back, new numbers soon pass for those that were due.
        let follows = |misfit: &Held| misfit.sequence.wrapping_add(1) == sequence;
        let packet = match misfit.as_ref().is_some_and(follows) {
            true => Some(packet),
            false => self.place(packet),
        };
        self.misfit = match (packet, misfit) {
            (Some(packet), Some(misfit)) => {
                self.jump(misfit);
                self.place(packet)
            }
            (packet, _) => packet,
        };
    }

    pub fn push_behind(&mut self, now: f64, packet: Packet) {
        if self.behind.len() < MAX_HELD {
            self.behind.push_back((now, packet));
        }
    }

    /// Gives the packet back if it fits nowhere.
    fn place(&mut self, packet: Held) -> Option<Held> {
        let distance = |sequence: u16| sequence.wrapping_sub(self.next);
        let ahead = distance(packet.sequence);
        if ahead < MAX_DROPOUT {
            match (self.held).binary_search_by_key(&ahead, |held| distance(held.sequence)) {
                Ok(index) if self.held[index].bytes != packet.bytes => return Some(packet),
                Ok(_) => {}
                Err(index) => self.held.insert(index, packet),
            }
            return None;
        }
        let print = fingerprint(&packet.bytes);
        match self.past.get_mut(usize::from(!ahead)) {
            Some(past @ Past::Missed) => {
                *past = print;
                self.ready.push_back(Packet {
                    late: true,
                    ..Packet::whole(packet.bytes)
                });
                None
            }
            Some(past) if *past == print => None,
            _ => Some(packet),
        }
    }

    fn jump(&mut self, first: Held) {
        while let Some(held) = self.held.pop_front() {
            self.release(held);
        }
        self.past.clear();
        self.next = first.sequence;
        self.release(first);
    }

    fn release(&mut self, packet: Held) {
        let missing = packet.sequence.wrapping_sub(self.next);
        self.next = packet.sequence.wrapping_add(1);
        (0..missing).for_each(|_| self.past.push_front(Past::Missed));
        self.past.push_front(fingerprint(&packet.bytes));
        self.past.truncate(MAX_DROPOUT.into());
        self.ready.push_back(Packet {
            missing,
            ..Packet::whole(packet.bytes)
        });
    }

    pub fn pop(&mut self, now: f64) -> Option<Packet> {
        let waited = |held: &Held| now - held.arrived >= MAX_WAIT;
        if let Some(first) = self.misfit.take_if(|held| waited(held)) {
            self.jump(first);
        }
        let (next, full) = (self.next, self.held.len() > MAX_HELD);
        if (self.held.front()).is_some_and(|held| held.sequence == next || full || waited(held))
            && let Some(held) = self.held.pop_front()
        {
            self.release(held);
        }
        let oldest = self.held.front().map_or(f64::INFINITY, |held| held.arrived);
        if self.ready.is_empty() && self.behind.front().is_some_and(|(at, _)| *at < oldest) {
            return self.behind.pop_front().map(|(_, packet)| packet);
        }
        self.ready.pop_front()
    }
}
