//! MPEG-TS in RTP (RFC 2250). One packet mixes pictures, audio and tables, so frames are cut
//! between its cells, and packed anew.

use faircast_common::media::{Format, Inspector, Rank, Unit};

use super::Packet;

const CELL: usize = 188;
const CELLS_PER_PACKET: usize = 7;
const SYNC: u8 = 0x47;
const STUFFING: u16 = 0x1fff;
const HAS_PAYLOAD: u8 = 0x10;
const HAS_ADAPTATION: u8 = 0x20;
const HAS_PCR: u8 = 0x10;
const MAX_PIDS: usize = 64;

pub type Cell = [u8; CELL];

fn pid(cell: &Cell) -> u16 {
    u16::from_be_bytes([cell[1] & 0x1f, cell[2]])
}

pub fn has_whole_cells(packet: &Packet) -> bool {
    packet.rtp().payload().len().is_multiple_of(CELL)
}

/// All but stuffing.
pub fn cells(payload: &[u8]) -> impl Iterator<Item = &Cell> {
    let cells = payload.as_chunks().0.iter();
    cells.filter(|cell| cell[0] == SYNC && pid(cell) != STUFFING)
}

/// The first video PID to appear. Any other is kept whole, like audio.
#[derive(Default)]
pub struct Video {
    pid: Option<u16>,
    inspector: Inspector,
}

impl Video {
    pub fn is_known(&self) -> bool {
        self.pid.is_some()
    }

    /// The rank of the picture that begins in this cell, if one does.
    pub fn begins(&mut self, cell: &Cell) -> Option<Rank> {
        if self.pid.is_some_and(|video| video != pid(cell)) {
            return None;
        }
        let unit = self.inspector.inspect(Format::MpegTs, 0, &cell[..]);
        unit.has(Unit::FIRST).then(|| {
            self.pid = Some(pid(cell));
            // A receiver can start at an intra refresh too.
            let start = unit.has(Unit::RECOVERS);
            if start {
                Rank::KEY
            } else {
                unit.rank.min(Rank::REFERENCE)
            }
        })
    }

    /// What is left of a cell without the picture. The programme's clock often rides with it.
    pub fn residue(&self, cell: &Cell) -> Option<Cell> {
        if self.pid != Some(pid(cell)) {
            return Some(*cell);
        }
        let has_pcr = cell[3] & HAS_ADAPTATION != 0 && cell[4] >= 7 && cell[5] & HAS_PCR != 0;
        has_pcr.then(|| {
            let mut bare = [0xff; CELL];
            let control = HAS_ADAPTATION | cell[3] & 0x0f;
            bare[..6].copy_from_slice(&[SYNC, cell[1] & 0x1f, cell[2], control, 183, HAS_PCR]);
            bare[6..12].copy_from_slice(&cell[6..12]);
            bare
        })
    }
}

pub fn pack(payload_type: u8, timestamp: u32, cells: &[Cell]) -> Vec<Packet> {
    let packet = |cells: &[Cell]| Packet::new(payload_type, timestamp, cells.as_flattened());
    cells.chunks(CELLS_PER_PACKET).map(packet).collect()
}

/// Each PID's continuity counter, as one receiver has seen it.
#[derive(Default)]
pub struct Continuity(Vec<(u16, u8)>);

impl Continuity {
    pub fn renumber(&mut self, payload: &mut [u8]) {
        for cell in payload.as_chunks_mut().0 {
            let pid = pid(cell);
            if let Some((_, counter)) = self.0.iter_mut().find(|(known, _)| *known == pid) {
                *counter = (*counter + u8::from(cell[3] & HAS_PAYLOAD != 0)) & 0x0f;
                cell[3] = cell[3] & 0xf0 | *counter;
            } else if self.0.len() < MAX_PIDS {
                self.0.push((pid, cell[3] & 0x0f));
            }
        }
    }
}
