//! The agent's side of the flow table, which [`faircast_common::table`] describes.

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use anyhow::Result;
use aya::maps::{Array, HashMap, IterableMap, MapData, Stack};
use aya::{Ebpf, EbpfLoader};
use faircast_common::flow::Flow;
use faircast_common::table::Page;

use super::{sys, take};

pub struct Table {
    flows: Array<MapData, Page>,
    slots: HashMap<MapData, u64, u32>,
    free: Stack<MapData, u32>,
}

impl Table {
    /// `sets` is `Hints::sets`, which the loader only borrows.
    pub fn size<'a>(loader: &mut EbpfLoader<'a>, max_flows: u32, sets: &'a u32) {
        loader
            .map_max_entries("FLOWS", max_flows.div_ceil(Page::FLOWS))
            .map_max_entries("SLOTS", max_flows)
            .map_max_entries("FREE", max_flows)
            .map_max_entries("HINTS", *sets)
            .override_global("HINT_SETS", sets, true);
    }

    pub fn new(ebpf: &mut Ebpf) -> Result<Self> {
        let mut free: Stack<_, _> = take(ebpf, "FREE")?;
        // The lowest on top, so that a few flows lie in a few pages.
        for slot in (0..free.capacity()).rev() {
            free.push(slot, 0)?;
        }
        Ok(Self {
            flows: take(ebpf, "FLOWS")?,
            slots: take(ebpf, "SLOTS")?,
            free,
        })
    }

    pub fn get(&self, key: u64) -> Option<Flow> {
        let slot = self.slots.get(&key, 0).ok()?;
        let page = self.flows.get(&(slot / Page::FLOWS), 0).ok()?;
        Some(page.flows[(slot % Page::FLOWS) as usize])
    }

    pub fn for_each(&self, mut visit: impl FnMut(u64, &Flow)) -> Result<()> {
        let mut taken = self.taken()?;
        taken.sort_unstable_by_key(|(slot, _)| *slot);
        for neighbors in taken.chunk_by(|(a, _), (b, _)| a / Page::FLOWS == b / Page::FLOWS) {
            let page = self.flows.get(&(neighbors[0].0 / Page::FLOWS), 0)?;
            for (slot, key) in neighbors {
                visit(*key, &page.flows[(slot % Page::FLOWS) as usize]);
            }
        }
        Ok(())
    }

    pub fn remove(&mut self, key: u64) -> Result<()> {
        if let Ok(slot) = self.slots.get(&key, 0) {
            self.slots.remove(&key)?;
            self.free.push(slot, 0)?;
        }
        Ok(())
    }

    /// Every slot in use and its key, read many to a system call.
    fn taken(&self) -> io::Result<Vec<(u32, u64)>> {
        const BPF_MAP_LOOKUP_BATCH: libc::c_int = 24;
        const CHUNK: usize = 1024;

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

        let (mut slots, mut keys) = ([0_u32; CHUNK], [0_u64; CHUNK]);
        let (mut bucket, mut taken) = (0_u32, Vec::new());
        loop {
            let cursor = &raw mut bucket as u64;
            let mut batch = Batch {
                from: cursor,
                next: cursor,
                keys: keys.as_mut_ptr() as u64,
                values: slots.as_mut_ptr() as u64,
                count: CHUNK as u32,
                map: self.slots.map().fd().as_fd().as_raw_fd() as u32,
                ..Batch::default()
            };
            // SAFETY: there is room for `count` entries, whose sizes aya has checked against the
            // map, and a hash map's cursor is a `u32`.
            let finished = match unsafe { sys::bpf(BPF_MAP_LOOKUP_BATCH, &mut batch) } {
                Ok(()) => false,
                Err(error) if error.raw_os_error() == Some(libc::ENOENT) => true,
                Err(error) => return Err(error),
            };
            let entries = slots.iter().copied().zip(keys.iter().copied());
            taken.extend(entries.take(batch.count as usize));
            if finished {
                return Ok(taken);
            }
        }
    }
}
