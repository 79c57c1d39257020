//! MPEG transport streams over UDP (ISO/IEC 13818-1).
//!
//! Only packets known to be video or stuffing may go, so tables, audio, subtitles and anything
//! scrambled are kept without reading a program map.

use super::{Payload, Rank};

const CELL: u32 = 188;
/// As many as fit an Ethernet MTU.
const MAX_CELLS: u32 = 7;
const SYNC: u8 = 0x47;
const STUFFING: u16 = 0x1fff;
const RTP_MP2T: u8 = 33;

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Demux {
    /// The two PIDs that last began a video PES packet. PID 0 is always a table.
    video: [u16; 2],
    /// 1 within a picture that decoding can start from.
    in_key: u8,
    /// The best rank in the datagram so far.
    best: u8,
}

/// The offset of the first cell, if the payload is a whole number of them.
#[inline(always)]
pub fn start<P: Payload + ?Sized>(payload: &P) -> Option<u32> {
    let start = payload.size() % CELL;
    let [first, second] = payload.read(0)?;
    let bare = start == 0 && first == SYNC;
    let in_rtp = start == 12 && first == 0x80 && second & 0x7f == RTP_MP2T;
    let cells = payload.size() / CELL;
    ((bare || in_rtp) && (1..=MAX_CELLS).contains(&cells)).then_some(start)
}

impl Demux {
    /// The rank of the most important cell. `None` until the stream has shown a video PES header,
    /// which with the sync bytes leaves no room for mistaking something else for it.
    #[inline(always)]
    pub fn rank<P: Payload + ?Sized>(&mut self, payload: &P) -> Option<Rank> {
        let mut at = start(payload)?;
        self.best = 7;
        for _ in 0..MAX_CELLS {
            if !self.take_cell(payload, at) {
                return None;
            }
            at += CELL;
            if at >= payload.size() {
                break;
            }
        }
        (self.video[0] != 0).then_some(Rank(self.best & 7))
    }

    /// A function of its own that leaves its result in the map, where the verifier does not follow
    /// it. So the many paths through one cell are one again before the next.
    #[inline(never)]
    fn take_cell<P: Payload + ?Sized>(&mut self, payload: &P, at: u32) -> bool {
        let rank = self.cell(payload, at);
        rank.map(|rank| self.best = self.best.min(rank.0)).is_some()
    }

    #[inline(always)]
    fn cell<P: Payload + ?Sized>(&mut self, payload: &P, at: u32) -> Option<Rank> {
        let [sync, high, low, control, adaptation_len, flags] = payload.read(at)?;
        if sync != SYNC {
            return None;
        }
        let pid = u16::from_be_bytes([high & 0x1f, low]);
        if high & 0x40 != 0 {
            let adapted = control & 0x20 != 0;
            let header = 4 + if adapted {
                1 + u32::from(adaptation_len)
            } else {
                0
            };
            let code = payload.read(at + header).filter(|_| header + 4 <= CELL);
            if code.is_some_and(|code| u32::from_be_bytes(code) >> 4 == 0x1e) {
                if self.video[0] != pid {
                    self.video = [pid, self.video[0]];
                }
                self.in_key = (adapted && adaptation_len != 0 && flags & 0x40 != 0).into();
            }
        }
        Some(match pid {
            STUFFING => Rank(7),
            0 => Rank::ESSENTIAL,
            _ if pid != self.video[0] && pid != self.video[1] => Rank::ESSENTIAL,
            _ if self.in_key != 0 => Rank::KEY,
            _ => Rank::REFERENCE,
        })
    }
}
