//! MPEG transport streams (ISO/IEC 13818-1), cut into datagrams anywhere.
//!
//! Only cells known to be video or stuffing may go, so audio and subtitles are kept without reading a
//! program map. The tables that are repeated several times a second go only with video around them.

use super::codec::Codec;
use super::nal::{self, Reader};
use super::track::begin_picture;
use super::{Payload, Rank, Role, Signs, Unit, byte};
use crate::settle::settle;

pub const CELL: u32 = 188;
/// As many as can begin within an Ethernet MTU.
pub const MAX_CELLS: u32 = 8;
const SYNC: u8 = 0x47;
const STUFFING: u16 = 0x1fff;
/// Datagrams for which lost sync is searched for.
const MAX_LIFE: u8 = 8;
/// Pictures in a row of one PID, after which another is taken to have ended.
const ALONE: u8 = 64;

// What a datagram holds, or one cell.
const VIDEO: u8 = 1;
const OTHER: u8 = 2;
const SCRAMBLED: u8 = 4;
/// A picture begins, behind other video, and with the random access flag.
const BEGINS: u8 = 8;
const STRADDLES: u8 = 16;
const RANDOM_ACCESS: u8 = 32;
const TABLE: u8 = 64;

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Demux {
    /// The two PIDs that last began a picture. PID 0 is always a table.
    video: [u16; 2],
    /// Where the next cell begins: in this datagram, and once that is read, in the next.
    at: u16,
    /// Rises with each datagram in sync, and falls with each that is not.
    life: u8,
    /// What this datagram holds, and what its last cell does, which may run on into the next.
    holds: u8,
    last: u8,
    /// Of the picture under way.
    rank: Rank,
    codec: Codec,
    /// Pictures of `video[0]` in a row.
    alone: u8,
}

impl Demux {
    pub fn is_alive(&self) -> bool {
        self.life > 1
    }

    /// Where the first cell of the next datagram begins.
    pub fn next_cell(&self) -> u32 {
        self.at.into()
    }

    pub fn video_pid(&self) -> u16 {
        self.video[0]
    }

    pub fn has_several_videos(&self) -> bool {
        self.video[1] != 0
    }

    pub fn is_h265(&self) -> bool {
        self.codec == Codec::H265
    }

    /// Whether the payload from `start` on is MPEG-TS. If a picture begins in it, `reader` is left to
    /// scan its first bytes. Searching for sync costs some fifty reads, so for a flow that has not
    /// been MPEG-TS it is done only if `search` is set.
    #[inline(always)]
    pub fn read<P: Payload + ?Sized>(
        &mut self,
        reader: &mut Reader,
        payload: &P,
        start: u32,
        search: bool,
    ) -> bool {
        let found = self.align(payload, start, search) && self.cells(reader, payload);
        settle(self);
        self.life = match found {
            true => self.life.saturating_add(1).min(MAX_LIFE),
            false => self.life.saturating_sub(1),
        };
        found
    }

    #[inline(always)]
    fn align<P: Payload + ?Sized>(&mut self, payload: &P, start: u32, search: bool) -> bool {
        let (size, expected) = (payload.size(), start + u32::from(self.at));
        let syncs = |at: u32| at >= size || payload.byte(at) == SYNC;
        if self.life != 0 && syncs(expected) && syncs(expected + CELL) && start < size {
            self.holds = if self.at == 0 { 0 } else { self.last };
            self.at = expected as u16;
            return true;
        }
        (self.at, self.holds) = (start as u16, 0);
        if size >= start + CELL && syncs(start) && syncs(start + CELL) {
            return true;
        }
        if search || self.life != 0 {
            self.holds = OTHER;
            for _ in 0..CELL.div_ceil(8) {
                if self.search(payload) {
                    return true;
                }
            }
        }
        self.at = 0;
        false
    }

    /// Looks among the next eight bytes for a sync byte with another a cell behind it.
    #[inline(always)]
    fn search<P: Payload + ?Sized>(&mut self, payload: &P) -> bool {
        settle(self);
        let at = u32::from(self.at);
        let syncs = |at| nal::bytes_equal(payload.word(at), SYNC);
        let pairs = syncs(at) & syncs(at + CELL);
        self.at = (at + nal::first_marked(pairs)) as u16;
        pairs != 0
    }

    #[inline(always)]
    fn cells<P: Payload + ?Sized>(&mut self, reader: &mut Reader, payload: &P) -> bool {
        for _ in 0..MAX_CELLS {
            if !self.cell(reader, payload) {
                break;
            }
        }
        settle(self);
        let beyond = u32::from(self.at).checked_sub(payload.size());
        self.at = beyond.unwrap_or(0) as u16;
        beyond.is_some()
    }

    /// False past the end, and without sync.
    #[inline(always)]
    fn cell<P: Payload + ?Sized>(&mut self, reader: &mut Reader, payload: &P) -> bool {
        settle(self);
        let at = u32::from(self.at);
        let header = payload.word(at);
        if byte(header, 0) != SYNC {
            return false;
        }
        let pid = (header >> 40) as u16 & 0x1fff;
        if byte(header, 1) & 0x40 != 0 {
            self.packet_start(reader, payload, header);
            settle(self);
        }
        self.last = match pid {
            // The PID lies partly in the next datagram.
            _ if at + 3 > payload.size() => OTHER,
            STUFFING => 0,
            _ if byte(header, 3) & 0x80 != 0 => OTHER | SCRAMBLED,
            _ if pid != 0 && (pid == self.video[0] || pid == self.video[1]) => VIDEO,
            _ if is_repeated_table(header) => TABLE,
            _ => OTHER,
        };
        self.holds |= self.last;
        self.at = (at + CELL) as u16;
        true
    }

    /// Notes the picture that begins in the cell with this `header`, if one does.
    #[inline(always)]
    fn packet_start<P: Payload + ?Sized>(&mut self, reader: &mut Reader, payload: &P, header: u64) {
        const VIDEO_START_CODE: u64 = 0x1e;
        const PES_HEADER: u32 = 9;
        let (at, pid) = (u32::from(self.at), (header >> 40) as u16 & 0x1fff);
        let adaptation = u32::from(byte(header, 3) >> 5 & 1) * (1 + u32::from(byte(header, 4)));
        let (pes, end) = (at + 4 + adaptation, (at + CELL).min(payload.size()));
        if pes + 4 > end || payload.word(pes) >> 36 != VIDEO_START_CODE {
            return;
        }
        if self.video[0] != pid {
            (self.video, self.alone) = ([pid, self.video[0]], 0);
        }
        self.alone = self.alone.saturating_add(1);
        let flag = |flag: u8, on: bool| flag * u8::from(on);
        self.holds = self.holds & !RANDOM_ACCESS
            | BEGINS
            | flag(STRADDLES, self.holds & VIDEO != 0)
            | flag(
                RANDOM_ACCESS,
                (adaptation > 1) & (byte(header, 5) & 0x40 != 0),
            );
        let units = pes + PES_HEADER + u32::from(payload.byte(pes + PES_HEADER - 1));
        *reader = Reader::between(units, end);
    }

    /// Learns the codec from the delimiter or parameter set that a picture begins with. Others are
    /// not scanned, but MPEG-2 shows at once whether it has a sequence header.
    #[inline(always)]
    pub fn identify<P: Payload + ?Sized>(&mut self, reader: &mut Reader, payload: &P) {
        if self.holds & BEGINS != 0 {
            let word = reader.peek(payload);
            let unit = word << (8 * nal::start_code(word));
            match word >> 32 {
                0x1b3 => self.holds |= RANDOM_ACCESS,
                0x100 if self.codec == Codec::UNKNOWN => self.holds &= !RANDOM_ACCESS,
                _ => {}
            }
            self.codec = match (byte(unit, 0), byte(unit, 1)) {
                (0x09 | 0x27 | 0x47 | 0x67, _) => Codec::H264,
                (0x40 | 0x46, 1) => Codec::H265,
                _ => self.codec,
            };
        }
        if self.holds & BEGINS == 0 || self.codec == Codec::UNKNOWN {
            *reader = Reader::default();
        }
    }

    /// Says in `unit` what the datagram just read is. `signs` are those of the scan.
    #[inline(always)]
    pub fn describe(&mut self, signs: &Signs, unit: &mut Unit) {
        let holds = |flag: u8| self.holds & flag != 0;
        if self.alone >= ALONE {
            self.video[1] = 0;
        }
        if holds(BEGINS) {
            // Muxers omit the flag, or set it on every picture, so it counts only where the video
            // itself shows nothing.
            let silent = !signs.has_picture() && !signs.has(Signs::REFRESH);
            let key = silent && (signs.has(Signs::SEQUENCE) || holds(RANDOM_ACCESS));
            // No one group of pictures suits two programmes.
            let signs = (*signs | Signs::RECOVERY.when(key)).when(self.video[1] == 0);
            // Pictures share datagrams, and a hole in the counters makes some players discard the
            // picture before it. So none goes by itself, even if nothing refers to it.
            self.rank = begin_picture(signs, unit).min(Rank::REFERENCE);
        }
        if self.video[0] == 0 {
            unit.role = if holds(SCRAMBLED) {
                Role::BLIND
            } else {
                Role::MARKED
            };
        } else if holds(VIDEO) {
            unit.set(Role::PICTURE, self.rank);
            unit.flags |= Unit::READ | (Unit::MIXED * u16::from(holds(OTHER)));
            unit.flags |= Unit::STRADDLES * u16::from(holds(STRADDLES));
        } else if holds(OTHER | TABLE) {
            unit.set(Role::SIDE, Rank::ESSENTIAL);
        } else {
            unit.set(Role::STUFFING, Rank::LEAST);
        }
    }
}

/// Whether the cell with this `header` begins a PAT, PMT or SDT.
#[inline(always)]
fn is_repeated_table(header: u64) -> bool {
    // It starts something, has no adaptation field, and the section follows at once.
    let section =
        byte(header, 1) & 0x40 != 0 && byte(header, 3) & 0x20 == 0 && byte(header, 4) == 0;
    // The syntax bit tells a PAT from the start code of a PES packet.
    section && matches!(byte(header, 5), 0x00 | 0x02 | 0x42) && byte(header, 6) & 0x80 != 0
}
