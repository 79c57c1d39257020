//! Takes pictures out of MPEG-TS (ISO/IEC 13818-1), cell by cell, and leaves a valid stream.

use faircast_common::media::{Format, Inspector, Role, Unit};

pub const CELL: usize = 188;
pub const SYNC: u8 = 0x47;
const STUFFING: u16 = 0x1fff;
const UNIT_START: u8 = 0x40;
const HAS_PAYLOAD: u8 = 0x10;
const HAS_ADAPTATION: u8 = 0x20;
const HAS_PCR: u8 = 0x10;
const MAX_PIDS: usize = 64;
/// Units begun in other PIDs with no picture between, after which the video is taken to have ended.
/// That is some ten seconds of tables and audio.
const ABSENT: u16 = 512;

pub type Cell = [u8; CELL];

pub fn pid(cell: &Cell) -> u16 {
    u16::from_be_bytes([cell[1] & 0x1f, cell[2]])
}

pub fn is_stuffing(cell: &Cell) -> bool {
    pid(cell) == STUFFING
}

/// `None` unless `bytes` are whole cells and nothing else.
pub fn cells(bytes: &[u8]) -> Option<&[Cell]> {
    let (cells, rest) = bytes.as_chunks();
    (rest.is_empty() && cells.iter().all(|cell| cell[0] == SYNC)).then_some(cells)
}

/// The first video PID to appear, for as long as it lasts. Any other is kept whole, like audio.
#[derive(Default)]
pub struct Video {
    pid: Option<u16>,
    absent: u16,
    inspector: Inspector,
}

impl Video {
    pub fn is_known(&self) -> bool {
        self.pid.is_some()
    }

    pub fn holds(&self, cell: &Cell) -> bool {
        self.pid == Some(pid(cell))
    }

    /// The picture that begins in this cell, if one does.
    pub fn begins(&mut self, cell: &Cell) -> Option<Unit> {
        if cell[1] & UNIT_START == 0 {
            return None;
        }
        if self.is_known() && !self.holds(cell) {
            self.absent += 1;
            if self.absent == ABSENT {
                *self = Self::default();
            }
            return None;
        }
        let unit = self.inspector.inspect(Format::MpegTs, 0, &cell[..]);
        (unit.role == Role::PICTURE && unit.has(Unit::FIRST)).then(|| {
            (self.pid, self.absent) = (Some(pid(cell)), 0);
            unit
        })
    }
}

/// The programme's clock often rides with the pictures. This is a cell with that alone.
pub fn clock_of(cell: &Cell) -> Option<Cell> {
    let has_pcr = cell[3] & HAS_ADAPTATION != 0 && cell[4] >= 7 && cell[5] & HAS_PCR != 0;
    has_pcr.then(|| {
        let mut bare = [0xff; CELL];
        let control = HAS_ADAPTATION | cell[3] & 0x0f;
        bare[..6].copy_from_slice(&[SYNC, cell[1] & 0x1f, cell[2], control, 183, HAS_PCR]);
        bare[6..12].copy_from_slice(&cell[6..12]);
        bare
    })
}

struct Counter {
    pid: u16,
    last: u8,
    /// Added to the source's counter.
    offset: u8,
    spliced: bool,
}

/// Hides a splice from each PID's continuity counter. A loss anywhere else stays visible.
#[derive(Default)]
pub struct Continuity(Vec<Counter>);

impl Continuity {
    /// What comes next need not follow what came last.
    pub fn splice(&mut self) {
        self.0.iter_mut().for_each(|counter| counter.spliced = true);
    }

    pub fn renumber(&mut self, cells: &mut [u8]) {
        for cell in cells.as_chunks_mut().0 {
            let (pid, given, counts) = (pid(cell), cell[3] & 0x0f, cell[3] & HAS_PAYLOAD != 0);
            if let Some(counter) = self.0.iter_mut().find(|counter| counter.pid == pid) {
                if counter.spliced {
                    counter.offset = (counter.last + u8::from(counts)).wrapping_sub(given);
                    counter.spliced = !counts;
                }
                counter.last = given.wrapping_add(counter.offset) & 0x0f;
                cell[3] = cell[3] & 0xf0 | counter.last;
            } else if self.0.len() < MAX_PIDS && pid != STUFFING {
                self.0.push(Counter {
                    pid,
                    last: given,
                    offset: 0,
                    spliced: false,
                });
            }
        }
    }
}
