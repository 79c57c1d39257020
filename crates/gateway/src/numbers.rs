//! The sequence numbers of one track. They begin as the source's. Frames that are dropped from video
//! leave no hole, but packets that never reached the gateway do: only the player can conceal those.

use std::collections::VecDeque;

use super::ledger::Ledger;
use super::source::{MAX_MISORDER, Packet};

const MAX_HOLES: usize = 64;

struct Hole {
    /// The number after it: the source's, and the track's.
    end: (u16, u16),
    len: u16,
}

#[derive(Default)]
pub struct Numbers {
    /// Numbers to skip, for packets that the player must know to be missing.
    gap: u16,
    /// Newest first.
    holes: VecDeque<Hole>,
}

impl Numbers {
    pub fn skip(&mut self, count: u16) {
        self.gap = self.gap.max(count);
    }

    /// `None` for a late packet whose hole is not known.
    pub fn assign(&mut self, packet: &Packet, ledger: &Ledger) -> Option<u16> {
        let given = packet.rtp().sequence_number();
        if packet.late {
            return self.holes.iter().find_map(|hole| {
                let back = hole.end.0.wrapping_sub(given);
                ((1..=hole.len).contains(&back)).then(|| hole.end.1.wrapping_sub(back))
            });
        }
        let skipped = packet.missing.max(std::mem::take(&mut self.gap));
        let (number, len) = match ledger.next() {
            Some(next) => (next.wrapping_add(skipped), packet.missing),
            None => (given, MAX_MISORDER),
        };
        if len > 0 {
            self.holes.truncate(MAX_HOLES - 1);
            let end = (given, number);
            self.holes.push_front(Hole { end, len });
        }
        Some(number)
    }
}
