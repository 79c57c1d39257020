//! The agent's side of the flow table, which [`faircast_common::table`] describes.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd, RawFd};

use anyhow::{Context, Result};
use aya::maps::{Array, HashMap, IterableMap, MapData, Stack};
use aya::{Ebpf, EbpfLoader};
use faircast_common::flow::Flow;
use faircast_common::table::{CHUNK, Page};
use nix::errno::Errno;

use super::{sys, take};

type Chunk = Array<MapData, Page>;

pub struct Table {
    /// The kernel's array of the chunks.
    directory: Array<MapData, u32>,
    chunks: Vec<Chunk>,
    slots: HashMap<MapData, u64, u32>,
    free: Stack<MapData, u32>,
    /// By slot: its flow can wait for its page's turn.
    resting: Vec<bool>,
    turn: u32,
}

fn descriptor(map: &MapData) -> RawFd {
    map.fd().as_fd().as_raw_fd()
}

/// Nobody maps it: the flag starts it on a cache line.
fn new_chunk() -> Result<Chunk> {
    const BPF_F_MMAPABLE: u32 = 1 << 10;
    Ok(Array::create(CHUNK / Page::FLOWS, BPF_F_MMAPABLE)?)
}

/// Puts an array of maps like `chunk` in the place of `placeholder`, under the descriptor by which
/// the programs know that. aya can make one only from BTF, which routers' kernels may refuse.
fn make_directory(placeholder: &MapData, chunk: &Chunk, chunks: u32) -> io::Result<()> {
    const BPF_MAP_CREATE: libc::c_int = 0;
    const BPF_MAP_TYPE_ARRAY_OF_MAPS: u32 = 12;
    let like = descriptor(chunk.map()).cast_unsigned();
    let mut attr = [BPF_MAP_TYPE_ARRAY_OF_MAPS, 4, 4, chunks, 0, like];
    // SAFETY: this is how the command's argument starts, it holds no address, and the result is a
    // new descriptor. `placeholder` goes on owning its own, which now names the new map.
    unsafe {
        let directory = OwnedFd::from_raw_fd(sys::bpf(BPF_MAP_CREATE, &mut attr)?);
        Errno::result(libc::dup3(
            directory.as_raw_fd(),
            descriptor(placeholder),
            libc::O_CLOEXEC,
        ))?;
    }
    Ok(())
}

impl Table {
    /// `sets` is `Hints::sets`, which the loader only borrows.
    pub fn size<'a>(loader: &mut EbpfLoader<'a>, max_flows: u32, sets: &'a u32) {
        loader
            .map_max_entries("CHUNKS", max_flows.div_ceil(CHUNK))
            .map_max_entries("SLOTS", max_flows)
            .map_max_entries("FREE", max_flows)
            .map_max_entries("HINTS", *sets)
            .override_global("HINT_SETS", sets, true);
    }

    /// With one chunk.
    pub fn new(ebpf: &mut Ebpf) -> Result<Self> {
        let mut table = Self {
            directory: take(ebpf, "CHUNKS")?,
            chunks: Vec::new(),
            slots: take(ebpf, "SLOTS")?,
            free: take(ebpf, "FREE")?,
            resting: Vec::new(),
            turn: 0,
        };
        let first = new_chunk()?;
        make_directory(table.directory.map(), &first, table.directory.len())?;
        table.add(first)?;
        Ok(table)
    }

    pub fn reserve(&mut self, flows: usize) -> Result<()> {
        let wanted = flows
            .div_ceil(CHUNK as usize)
            .min(self.directory.len() as usize);
        (self.chunks.len()..wanted).try_for_each(|_| self.add(new_chunk()?))
    }

    pub fn can_grow(&self) -> bool {
        self.chunks.len() < self.directory.len() as usize
    }

    fn add(&mut self, chunk: Chunk) -> Result<()> {
        let index = self.chunks.len() as u32;
        (self.directory).set(index, descriptor(chunk.map()).cast_unsigned(), 0)?;
        self.chunks.push(chunk);
        self.resting
            .resize(self.chunks.len() * CHUNK as usize, false);
        // The lowest on top, so that a few flows lie in a few pages.
        for slot in (index * CHUNK..self.free.capacity().min((index + 1) * CHUNK)).rev() {
            self.free.push(slot, 0)?;
        }
        Ok(())
    }

    /// Reads the page that holds `slot`. aya would copy it twice more.
    fn read_page<'a>(&self, slot: u32, page: &'a mut MaybeUninit<Page>) -> Result<&'a Page> {
        const BPF_MAP_LOOKUP_ELEM: libc::c_int = 1;

        #[repr(C)]
        struct Lookup {
            map: [u32; 2],
            key: u64,
            value: u64,
        }

        let chunk = self.chunks.get((slot / CHUNK) as usize);
        let index = slot % CHUNK / Page::FLOWS;
        let mut lookup = Lookup {
            map: [
                descriptor(chunk.context("no such slot")?.map()).cast_unsigned(),
                0,
            ],
            key: &raw const index as u64,
            value: page.as_mut_ptr() as u64,
        };
        // SAFETY: a chunk's keys are `u32` and its values pages, which are plain integers. The call
        // fills all of one.
        unsafe {
            sys::bpf(BPF_MAP_LOOKUP_ELEM, &mut lookup)?;
            Ok(page.assume_init_ref())
        }
    }

    pub fn get(&self, key: u64) -> Option<Flow> {
        let (slot, mut page) = (self.slots.get(&key, 0).ok()?, MaybeUninit::uninit());
        Some(self.read_page(slot, &mut page).ok()?.flows[(slot % Page::FLOWS) as usize])
    }

    pub fn for_each(&self, mut visit: impl FnMut(u64, &Flow)) -> Result<()> {
        self.visit(self.taken(|_| true)?, |_, key, flow| visit(key, flow))
    }

    /// A flow for which `rests` returns true is left out of all but one in `turns` of these calls.
    pub fn for_each_due(
        &mut self,
        turns: u32,
        mut rests: impl FnMut(u64, &Flow) -> bool,
    ) -> Result<()> {
        self.turn = (self.turn + 1) % turns;
        let due = self.taken(|slot| {
            slot / Page::FLOWS % turns == self.turn
                || self.resting.get(slot as usize) != Some(&true)
        })?;
        let mut resting = std::mem::take(&mut self.resting);
        let visited = self.visit(due, |slot, key, flow| {
            resting[slot as usize] = rests(key, flow);
        });
        self.resting = resting;
        visited
    }

    fn visit(
        &self,
        mut taken: Vec<(u32, u64)>,
        mut visit: impl FnMut(u32, u64, &Flow),
    ) -> Result<()> {
        taken.sort_unstable_by_key(|(slot, _)| *slot);
        let mut page = MaybeUninit::uninit();
        for neighbors in taken.chunk_by(|(a, _), (b, _)| a / Page::FLOWS == b / Page::FLOWS) {
            let page = self.read_page(neighbors[0].0, &mut page)?;
            for &(slot, key) in neighbors {
                visit(slot, key, &page.flows[(slot % Page::FLOWS) as usize]);
            }
        }
        Ok(())
    }

    pub fn remove(&mut self, key: u64) -> Result<()> {
        if let Ok(slot) = self.slots.get(&key, 0) {
            self.slots.remove(&key)?;
            self.resting[slot as usize] = false;
            self.free.push(slot, 0)?;
        }
        Ok(())
    }

    /// The slots in use that are `wanted`, and their keys, read many to a system call.
    fn taken(&self, wanted: impl Fn(u32) -> bool) -> io::Result<Vec<(u32, u64)>> {
        const BPF_MAP_LOOKUP_BATCH: libc::c_int = 24;
        const BATCH: usize = 1024;

        #[repr(C)]
        #[derive(Default)]
        struct Batch {
            from: u64,
            next: u64,
            keys: u64,
            values: u64,
            count: u32,
            map: u32,
            flags: [u64; 2],
        }

        let (mut slots, mut keys) = ([0_u32; BATCH], [0_u64; BATCH]);
        let (mut bucket, mut taken) = (0_u32, Vec::new());
        loop {
            let cursor = &raw mut bucket as u64;
            let mut batch = Batch {
                from: cursor,
                next: cursor,
                keys: keys.as_mut_ptr() as u64,
                values: slots.as_mut_ptr() as u64,
                count: BATCH as u32,
                map: descriptor(self.slots.map()).cast_unsigned(),
                ..Batch::default()
            };
            // SAFETY: there is room for `count` entries, whose sizes aya has checked against the
            // map, and a hash map's cursor is a `u32`.
            let finished = match unsafe { sys::bpf(BPF_MAP_LOOKUP_BATCH, &mut batch) } {
                Ok(_) => false,
                Err(error) if error.raw_os_error() == Some(libc::ENOENT) => true,
                Err(error) => return Err(error),
            };
            let entries = slots.iter().copied().zip(keys.iter().copied());
            taken.extend(
                entries
                    .take(batch.count as usize)
                    .filter(|(slot, _)| wanted(*slot)),
            );
            if finished {
                return Ok(taken);
            }
        }
    }
}
